//! Backups, restores, and starts that lack the settings file.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::support::*;

const DECLARED: &str = "[retention]\nmax_records = 1000\n\
    [[cameras]]\nnetwork_camera_id = 'gate'\nurl = 'http://127.0.0.1:9/'\nactive = false\n";

fn with_password() -> Daemon {
    let daemon = Daemon::with(DECLARED);
    daemon.post("/1/networkCameras/gate", json!({"password": "typed"})).ok();
    daemon
}

fn has_password(daemon: &Daemon) -> bool {
    daemon.get("/1/networkCameras/gate").json()["has_password"] == true
}

#[test]
fn a_start_with_the_packages_own_settings_or_with_none_deletes_nothing() {
    let mut daemon = with_password();
    let ids = [(); 3].map(|()| daemon.store(&blank()));
    daemon.variables.push(("CAMGATE_RETENTION_MAX_RECORDS", "1".into()));
    daemon.configure(&fs::read_to_string(project().join("config/camgate.toml")).unwrap());
    daemon.restart();
    daemon.wait_problem("without its settings file");
    daemon.send("/1/media", &blank()).refused(507, "retention.max_records");
    fs::write(daemon.path("camgate.toml"), "").unwrap();
    daemon.restart();
    daemon.wait_problem("without its settings file");
    assert!(has_password(&daemon));
    daemon.stop();

    let log = fs::File::create(daemon.path("log")).unwrap();
    let mut bare = daemon.cli(&["serve"]);
    let bare = Process(bare.env_remove("CAMGATE_CONFIG").stderr(log).spawn().unwrap());
    wait_until("it listens", || daemon.try_get("/healthz").is_some());
    daemon.wait_problem("without its settings file");
    drop(bare);

    daemon.variables.pop();
    daemon.configure(DECLARED);
    daemon.run();
    assert!(has_password(&daemon) && daemon.status()["problems"] == json!([]));
    ids.iter().for_each(|id| drop(daemon.get(&format!("/1/media/{id}/file")).bytes()));
}

#[test]
fn a_gateway_that_synced_under_an_earlier_release_misses_its_settings_too() {
    let mut daemon = Daemon::with(&sync_config(9, "line-1", ""));
    daemon.store(&blank());
    daemon.stop();
    fs::remove_file(daemon.data.join("last-settings.toml")).unwrap();
    fs::write(daemon.path("camgate.toml"), "").unwrap();
    daemon.run();
    daemon.wait_problem("It has synced before");
}

#[test]
fn a_backup_is_private_and_brings_its_settings_to_a_new_box() {
    let old = with_password();
    let backup = old.path("backup");
    fs::create_dir(&backup).unwrap();
    fs::set_permissions(&backup, fs::Permissions::from_mode(0o755)).unwrap();
    camgate().arg("backup").arg(&backup).arg("--data-dir").arg(&old.data).succeeds();
    assert_eq!(backup.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    assert_eq!(fs::read_to_string(backup.join("camgate.toml")).unwrap(), DECLARED);

    let mut new = Daemon::stopped("serve", "log_format = 'json'");
    assert_has(&new.cli(&["restore"]).arg(&backup).succeeds(), "restored-settings.toml");
    new.run();
    new.wait_problem("the settings file lacks [retention], the camera `gate`");
    new.configure(DECLARED);
    new.restart();
    assert!(has_password(&new) && new.status()["problems"] == json!([]));
    new.configure("");
    new.restart();
    new.get("/1/networkCameras/gate").is(404);
}

mod privileged {
    use std::process::Command;

    use super::*;

    #[test]
    #[ignore = "needs root"]
    fn a_restore_that_stopped_halfway_does_not_start_and_can_be_run_again() {
        let (old, mut new) = (Daemon::start(), Daemon::stopped("serve", ""));
        (0..6)
            .for_each(|seed| drop(old.send("/1/subjects/cat/media", &noise(1_000_000, seed)).ok()));
        old.cli(&["backup"]).arg(old.path("backup")).succeeds();
        let _disk = Mount::memory(&new.data, 4);
        new.cli(&["restore"]).arg(old.path("backup")).fails();
        Command::new("mount").args(["-o", "remount,size=100m"]).arg(&new.data).succeeds();
        for command in [&["serve"][..], &["config", "check"]] {
            assert_has(&new.cli(command).fails(), "has not finished");
        }
        new.cli(&["restore"]).arg(old.path("backup")).succeeds();
        new.run();
        assert_same(&old.contents(), &new.contents());
    }
}
