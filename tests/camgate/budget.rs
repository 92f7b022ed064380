//! Everything in the data directory has one budget, and the least valuable goes first.

use std::{fs, process::Command};

use crate::support::*;

const CAPTURE: &str = "/1/subjects/dog/media";

fn add(daemon: &Daemon, bytes: &[u8]) -> String {
    daemon.send(CAPTURE, bytes).ok()["media_id"].text().into()
}

#[test]
fn copies_make_way_before_any_picture_and_an_unfinished_upload_costs_none() {
    let daemon = Daemon::with("[retention]\nmax_size = '1 MB'\n[limits]\nupload = '400 kB'");
    let id = add(&daemon, &noise(200_000, 0));
    let copy = daemon.get(&format!("/1/media/{id}/resized/1334")).bytes();
    let start = json!({"upload_phase": "start", "file_size": 800_000, "md5": md5(b"")});
    let session = daemon.post("/1/media/resumable", start).ok()["upload_session_id"].take();
    let fields = [
        ("upload_phase", "transfer"),
        ("upload_session_id", session.text()),
        ("video_file_chunk_no", "1"),
    ];
    daemon.form("/1/media/resumable", &fields, &[0; 400_000]).ok();
    assert!(copy.len() > 10_000);
    wait_until("the chunk's own file goes", || daemon.media_files().len() == 3);

    (1..4).for_each(|seed| drop(add(&daemon, &noise(200_000, seed))));
    let losses = daemon.status()["retention"].take();
    assert_eq!([&losses["dropped_files"], &losses["abandoned_uploads"]], [0, 0]);
    (4..6).for_each(|seed| drop(add(&daemon, &noise(200_000, seed))));
    daemon.get(&format!("/1/media/{id}/file")).is(404);
    wait_until("four pictures and the upload are left", || daemon.media_files().len() == 5);
}

#[test]
fn a_linked_media_folder_works_and_other_peoples_files_in_it_are_left_alone() {
    let mut daemon = Daemon::start();
    let id = add(&daemon, &blank());
    daemon.stop();
    let (link, folder) = (daemon.data.join("media"), daemon.path("elsewhere"));
    fs::rename(&link, &folder).unwrap();
    std::os::unix::fs::symlink(&folder, &link).unwrap();
    fs::write(folder.join("README.txt"), "Line 3").unwrap();
    let stray = daemon.file_of(&id).with_file_name(format!("{}.jpg", "0".repeat(32)));
    fs::write(&stray, "").unwrap();
    daemon.run();
    wait_until("strays are removed", || !stray.exists());
    assert!(folder.join("README.txt").exists());
    assert_eq!(daemon.get(&format!("/1/media/{id}/file")).bytes(), blank());

    daemon.cli(&["backup"]).arg(daemon.path("backup")).succeeds();
    assert_eq!(files_in(&daemon.path("backup/media")).len(), 1);
}

#[test]
fn a_backup_of_a_damaged_journal_and_a_size_with_no_unit_are_refused() {
    let mut daemon = Daemon::start();
    let ids = [(); 2].map(|()| add(&daemon, &blank()));
    daemon.stop();
    daemon.damage_journal_at(&ids[0]);
    assert_has(&daemon.cli(&["backup"]).arg(daemon.path("backup")).fails(), "journal is damaged");

    daemon.configure("[retention]\nmax_size = 20");
    assert_has(&daemon.cli(&["serve"]).fails(), "give a unit");
}

#[test]
fn what_no_model_has_seen_goes_last_and_is_counted_and_not_failed() {
    let daemon = Daemon::with("[retention]\nmax_size = '1 MB'\n[inference]\nworkers = 1");
    // A pipe in place of a clip keeps its capture pending.
    let stalled = daemon.store(&person_clip(2, &[(0, 1)]));
    let file = daemon.file_of(&stalled);
    fs::remove_file(&file).unwrap();
    Command::new("mkfifo").arg(&file).succeeds();
    fs::hard_link(&file, daemon.path("pipe")).unwrap();
    daemon.post("/1/subjects/camera/media", json!({"media_id": stalled})).ok();
    (0..8).for_each(|seed| drop(add(&daemon, &noise(300_000, seed))));
    assert!(file.exists() && daemon.status()["retention"]["dropped_files"] == 5);

    add(&daemon, &noise(995_000, 0));
    fs::write(daemon.path("pipe"), "").unwrap();
    let status = daemon.status();
    assert_eq!(
        [
            &status["retention"]["unanalysed"],
            &status["pending_captures"],
            &status["failed_captures"]
        ],
        [1, 0, 0]
    );
    daemon.wait_problem("before any model had seen it");
}

#[test]
fn a_refusal_names_its_cause_and_is_a_problem_until_there_is_room() {
    let daemon = Daemon::with("[retention]\nmax_size = '500 kB'");
    let labelled =
        daemon.send(&format!("{CAPTURE}?consensus=True"), &noise(400_000, 0)).ok()["media_id"]
            .take();
    daemon.send(CAPTURE, &noise(600_000, 1)).refused(507, "retention.max_size");
    daemon.send(CAPTURE, &noise(200_000, 1)).refused(507, "what is left is labelled");
    daemon.wait_problem("uploads are refused");
    // Retention has passed this picture by, and must come back to it.
    daemon.delete(&format!("{CAPTURE}?media_id={}", labelled.text())).is(204);
    add(&daemon, &noise(200_000, 1));
    assert_eq!(daemon.status()["problems"], json!([]));
    daemon.send(CAPTURE, &noise(250_000, 2)).ok();

    let greedy = Daemon::with("[retention]\nmin_free = '1000 TB'");
    greedy.send(CAPTURE, &blank()).refused(507, "more than the whole disk");
}

#[test]
fn nothing_goes_for_a_file_that_labelled_media_leaves_no_room_for() {
    let mut daemon = Daemon::with("[retention]\nmax_size = '1 MB'");
    let labelled = [0, 1].map(|seed| add(&daemon, &noise(300_000, seed)));
    let label = |media_id: &str, subject: &str| {
        let label = json!({"media_id": media_id, "consensus": "True"});
        daemon.post(&format!("/1/subjects/{subject}/media"), label).ok();
    };
    [(0, "dog"), (0, "cat"), (1, "dog")].iter().for_each(|(at, uid)| label(&labelled[*at], uid));
    daemon.delete(&format!("{CAPTURE}?media_id={}", labelled[0])).is(204);
    add(&daemon, &noise(300_000, 2));
    // The total is worked out anew with the index, here from a label that comes before its media.
    daemon.post(&format!("/1/media/{}", labelled[1]), json!({"title": "later"})).ok();
    for is_rebuilt in [false, true] {
        if is_rebuilt {
            fs::write(daemon.data.join("index.suspect"), "").unwrap();
            daemon.restart();
        }
        daemon.send(CAPTURE, &noise(500_000, 3)).refused(507, "what is left is labelled");
        let start = json!({"upload_phase": "start", "file_size": 500_000, "md5": md5(b"")});
        daemon.post("/1/media/resumable", start).refused(507, "has room for 393.8 kB");
        assert_eq!(daemon.status()["retention"]["dropped_files"], 0);
    }
    daemon.delete(&format!("/1/media/{}", labelled[0])).is(204);
    add(&daemon, &noise(500_000, 3));
    assert_eq!(daemon.status()["retention"]["dropped_files"], 1);
}

#[test]
fn a_clip_with_very_many_detections_is_deleted_and_expired_whole() {
    let broker = Broker::start();
    let (tenant, gateway) =
        (tenant(broker.port, ""), gateway(broker.port, "[retention]\nmax_records = 3000"));
    let [deleted, expired] = [(); 2].map(|()| gateway.store(&blank()));
    gateway.add_detections(&deleted, 1200);
    gateway.delete(&format!("/1/media/{deleted}")).is(204);
    gateway.add_detections(&expired, 2000);
    gateway.wait_synced();
    gateway.add_detections(&gateway.store(&blank()), 1100);
    wait_until("the older has expired", || gateway.status()["media"] == 1);
    gateway.wait_synced();
    assert_eq!([&gateway.status()["detections"], &tenant.status()["detections"]], [1100, 3100]);
}

mod privileged {
    use super::*;

    fn on_disk(megabytes: u32, config: &str) -> (Daemon, Mount) {
        let mut daemon = Daemon::stopped("serve", config);
        let disk = Mount::memory(&daemon.path("disk"), megabytes);
        daemon.data = daemon.path("disk/data");
        (daemon, disk)
    }

    /// Many times more in records than the disk holds.
    fn send_bulky_records(daemon: &Daemon) {
        for number in 0..2000 {
            let event = bulky_text(11_000, number);
            daemon.form(CAPTURE, &[("custom_data", &event)], &blank()).ok();
        }
        let status = daemon.status();
        assert!(
            status["retention"]["expired_media"].number() > 1000.0
                && status["media"].number() > 20.0,
            "{status}"
        );
    }

    /// Sends the next chunk of a resumable upload.
    fn transfer(daemon: &Daemon, session: &Value, number: u64) -> Reply {
        let number = number.to_string();
        let id = session["upload_session_id"].text();
        let fields = [
            ("upload_phase", "transfer"),
            ("upload_session_id", id),
            ("video_file_chunk_no", &number),
        ];
        daemon.form(
            "/1/media/resumable",
            &fields,
            &vec![0; session["chunk_size"].number() as usize],
        )
    }

    #[test]
    #[ignore = "needs root"]
    fn on_a_full_disk_only_an_upload_that_is_accepted_costs_a_picture() {
        let config =
            "[retention]\nmin_free = '32 MB'\n[limits]\nupload = '4 MB'\nstalled_request = '2s'";
        let (mut daemon, _disk) = on_disk(64, config);
        daemon.run();
        let dropped = |daemon: &Daemon| daemon.status()["retention"]["dropped_files"].number();
        wait_until("the disk is full", || {
            (add(&daemon, &noise(1_000_000, 0)), dropped(&daemon)).1 > 0.0
        });
        // Each look at the disk ends this problem, so after the second, room has been made ahead.
        for _ in 0..2 {
            let huge = json!({"upload_phase": "start", "file_size": 1 << 30, "md5": md5(b"")});
            daemon.post("/1/media/resumable", huge).is(507);
            wait_until("it has looked", || {
                !daemon.status()["problems"].to_string().contains("refused")
            });
        }
        // This leaves room for the index, which grows by a segment at the restart.
        let newest = daemon.get("/1/media/all/recent?limit=1").ok()["data"][0]["media"].take();
        daemon.delete(&format!("/1/media/{}", newest["media_id"].text())).is(204);
        let before = dropped(&daemon);

        daemon.form("/1/models", &[], &vec![0; 10_000_000]).is(400);
        daemon.form("/1/models", &[], &vec![0; 30_000_000]).refused(507, "has not been accepted");
        daemon.send(CAPTURE, &noise(3_900_000, 1)[..3_800_000]).is(400);
        let outside = [("focus", r#"{"box": {"x0": 5000, "y0": 0, "x1": 5001, "y1": 1}}"#)];
        daemon.form(CAPTURE, &outside, &noise(3_800_000, 1)).is(400);
        let start = json!({"upload_phase": "start", "file_size": 8_000_000, "md5": md5(b"")});
        let session = daemon.post("/1/media/resumable", start).ok();
        (1..=2).for_each(|number| drop(transfer(&daemon, &session, number).ok()));
        assert_eq!(dropped(&daemon), before);
        daemon.kill();
        let cut_short = daemon.data.join("media/incoming").join("1".repeat(32));
        fs::write(&cut_short, vec![1; 6_000_000]).unwrap();
        daemon.run();
        wait_until("it has tidied up", || !cut_short.exists());
        assert_eq!(dropped(&daemon), before);

        // The stalled upload gives way to one that needs its room.
        wait_until("the next is taken", || {
            daemon.form("/1/models", &[], &vec![0; 15_000_000]).status == 400
        });
        assert_eq!(daemon.status()["retention"]["abandoned_uploads"], 1);
        assert_eq!(dropped(&daemon), before);
        (1..=2).for_each(|seed| drop(add(&daemon, &noise(3_800_000, seed))));
        assert!(dropped(&daemon) > before);
    }

    #[test]
    #[ignore = "needs root"]
    fn a_full_disk_takes_pictures_beside_an_unfinished_file() {
        let (mut daemon, _disk) = on_disk(64, "[limits]\nupload = '4 MB'");
        daemon.run();
        fs::write(daemon.data.join("models/best.onnx"), vec![1; 6_000_000]).unwrap();
        let start = json!({"upload_phase": "start", "file_size": 12_000_000, "md5": md5(b"")});
        let session = daemon.post("/1/media/resumable", start).ok();
        (1..=2).for_each(|number| drop(transfer(&daemon, &session, number).ok()));
        let picture = noise(600_000, 0);
        (0..70).for_each(|_| drop(add(&daemon, &picture)));
        assert!(daemon.status()["retention"]["dropped_files"].number() > 0.0);
    }

    #[test]
    #[ignore = "needs root"]
    fn a_full_disk_takes_cameras_that_post_together() {
        let (mut daemon, _disk) = on_disk(64, "");
        daemon.run();
        let picture = noise(1_400_000, 0);
        (0..40).for_each(|_| drop(add(&daemon, &picture)));
        daemon.restart();
        std::thread::scope(|scope| {
            (0..12).for_each(|_| drop(scope.spawn(|| add(&daemon, &picture))));
        });
    }

    #[test]
    #[ignore = "needs root"]
    fn large_records_that_the_index_has_no_room_for_wait_in_memory() {
        let (mut daemon, _disk) = on_disk(48, "[retention]\nwhen_full = 'refuse'");
        daemon.run();
        let ids = Vec::from_iter((0..22).map(|seed| {
            let event = bulky_text(40_000, seed);
            daemon.form(CAPTURE, &[("custom_data", &event)], &blank()).ok()["media_id"].take()
        }));
        for (number, id) in ids.iter().enumerate().skip(11) {
            // The other program takes the reserve too, and whatever else is given up.
            fill_disk(&daemon.path(&format!("disk/{number}")));
            assert_ne!(daemon.delete(&format!("/1/media/{}", id.text())).status, 500);
        }
        let count = daemon.status()["media"].take();
        daemon.stop();
        (11..22)
            .for_each(|number| fs::remove_file(daemon.path(&format!("disk/{number}"))).unwrap());
        daemon.run();
        assert_eq!(daemon.status()["media"], count);
        assert!(!daemon.log().contains("rebuilding"));
    }

    #[test]
    #[ignore = "needs root"]
    fn records_go_when_files_no_longer_suffice() {
        let (daemon, _disk) = on_disk(32, &sync_config(free_port(), "line-1", "media = 'all'"));
        send_bulky_records(&daemon.started());
    }

    #[test]
    #[ignore = "needs root"]
    fn a_large_media_disk_does_not_let_records_fill_the_small_one_and_must_be_there() {
        let (mut daemon, _disk) = on_disk(32, "[retention]\nmin_free = '100 MB'");
        let media_disk = Mount::memory(&daemon.data.join("media"), 1000);
        daemon.run();
        send_bulky_records(&daemon);
        daemon.stop();
        drop(media_disk);
        for command in [&["serve"][..], &["check", "--repair"]] {
            assert_has(&daemon.cli(command).fails(), "nothing is mounted there");
        }
        fs::write(daemon.data.join("media/camgate-media-disk"), "").unwrap();
        daemon.cli(&["check", "--repair"]).succeeds();
        // A larger segment could not be compacted on this disk once it is full.
        for segment in files_in(&daemon.data.join("journal")) {
            assert!(fs::metadata(segment).unwrap().len() < 1 << 20);
        }
        daemon.configure("");
        daemon.run();
        add(&daemon, &blank());
    }

    #[test]
    #[ignore = "needs root"]
    fn a_media_disk_that_is_another_stores_or_blank_or_read_only_is_named() {
        let [mut first, mut second] = [(); 2].map(|()| Daemon::stopped("serve", ""));
        second.run();
        second.stop();
        let disk = first.data.join("media");
        let _mount = Mount::memory(&disk, 64);
        first.run();
        let id = add(&first, &blank());
        let wrong_disk = Mount::new(&["--bind"], &disk, &second.data.join("media"));
        assert_has(&second.cli(&["serve"]).fails(), "the media of another camgate");
        drop(wrong_disk);
        assert!(first.file_of(&id).exists());

        Command::new("mount").args(["-o", "remount,ro"]).arg(&disk).succeeds();
        first.wait_problem("has become read-only");
        let _blank_disk = Mount::memory(&disk, 64);
        first.wait_problem("or another disk");
        assert_has(&first.cli(&["backup"]).arg(first.path("backup")).fails(), "or another disk");
        first.stop();
        assert_has(&first.cli(&["serve"]).fails(), "or another disk");
    }

    #[test]
    #[ignore = "needs root"]
    fn files_make_way_when_the_inodes_run_out() {
        let (mut daemon, _disk) = on_disk(200, "");
        let disk = daemon.path("disk");
        Command::new("mount").args(["-o", "remount,nr_inodes=150"]).arg(&disk).succeeds();
        daemon.run();
        // Together they take more than `min_free`, so giving them up is not hopeless.
        (0..200).for_each(|seed| drop(add(&daemon, &noise(300_000, seed))));
        assert!(daemon.status()["retention"]["dropped_files"].number() > 50.0);

        daemon.configure("[retention]\nwhen_full = 'refuse'");
        daemon.restart();
        let refusal = eventually("it refuses", || {
            Some(daemon.send(CAPTURE, &blank())).filter(|reply| reply.status != 200)
        });
        refusal.refused(507, "out of inodes");
    }

    #[test]
    #[ignore = "needs root"]
    fn with_no_byte_free_it_works_starts_and_rebuilds() {
        let (mut daemon, _disk) = on_disk(96, "");
        daemon.run();
        (0..200).for_each(|seed| drop(add(&daemon, &noise(400_000, seed))));
        fill_disk(&daemon.path("disk/first"));
        add(&daemon, &noise(400_000, 0));
        for (filler, rebuilds) in [("disk/second", false), ("disk/third", true)] {
            daemon.kill();
            if rebuilds {
                fs::write(daemon.data.join("index.suspect"), "").unwrap();
            }
            fill_disk(&daemon.path(filler));
            daemon.run();
            add(&daemon, &noise(400_000, 0));
        }
        assert_eq!(daemon.status()["media"], 203);
        assert!(!daemon.data.join("index.damaged").exists());
    }

    #[test]
    #[ignore = "needs root"]
    fn scrap_goes_first_and_nothing_is_given_up_in_vain() {
        let (mut daemon, _disk) = on_disk(96, "[retention]\nmin_free = '40 MB'");
        daemon.run();
        let ids: Vec<_> = (0..5).map(|seed| add(&daemon, &noise(400_000, seed))).collect();
        fs::create_dir(daemon.data.join("journal.damaged")).unwrap();
        fs::write(daemon.data.join("journal.damaged/old.log"), vec![0; 50 << 20]).unwrap();
        wait_until("the scrap is gone", || !daemon.data.join("journal.damaged").exists());

        fill_disk(&daemon.path("disk/other"));
        wait_until("an upload is refused", || {
            daemon.send(CAPTURE, &noise(400_000, 9)).status == 507
        });
        daemon.wait_problem("Other files take");
        fs::remove_file(daemon.path("disk/other")).unwrap();
        wait_until("the problems are gone", || daemon.status()["problems"] == json!([]));
        ids.iter().for_each(|id| drop(daemon.get(&format!("/1/media/{id}/file")).bytes()));
    }

    #[test]
    #[ignore = "needs root"]
    fn the_size_of_an_empty_index_is_not_taken_for_room_that_could_be_made() {
        let (mut daemon, _disk) = on_disk(96, "[retention]\nmin_free = '40 MB'");
        daemon.run();
        (0..5).for_each(|seed| drop(add(&daemon, &noise(400_000, seed))));
        fs::write(daemon.data.join("index/padding"), vec![0; 4 << 20]).unwrap();
        // This leaves the disk short by more than the pictures take, and by less than all does.
        let other = daemon.status()["disk"]["free_bytes"].number() as u64 - 36_000_000;
        let file = fs::File::create(daemon.path("disk/other")).unwrap();
        rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, other).unwrap();
        daemon.send(CAPTURE, &blank()).refused(507, "retention.min_free");
        assert_eq!(daemon.status()["retention"]["dropped_files"], 0);
        assert_eq!(daemon.status()["media"], 5);
    }

    #[test]
    #[ignore = "needs root"]
    fn a_tenant_with_a_full_disk_confirms_nothing_and_both_ends_say_so() {
        let broker = Broker::start();
        let mut tenant = Daemon::stopped("tenant", &sync_config(broker.port, "unused", ""));
        let _disk = Mount::memory(&tenant.path("disk"), 32);
        tenant.data = tenant.path("disk/data");
        let (tenant, gateway) = (tenant.started(), gateway(broker.port, "media = 'all'"));
        gateway.wait_synced();
        fill_disk(&tenant.path("disk/other"));
        add(&gateway, &noise(200_000, 0));
        [&gateway, &tenant].iter().for_each(|end| end.wait_problem("the disk is full"));
        assert!(gateway.sync()["backlog_events"] != 0);
        fs::remove_file(tenant.path("disk/other")).unwrap();
        gateway.wait_compared();
        assert_same(&gateway.contents(), &tenant.contents());
    }
}
