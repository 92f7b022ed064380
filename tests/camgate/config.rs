//! Settings.

use std::{fs, path::Path};

use crate::support::*;

#[test]
fn a_wrong_setting_stops_the_start_with_its_line_and_the_likely_fix() {
    for (config, expected) in [
        ("\nlisen = '127.0.0.1:1'", "line 2: lisen: unknown key `lisen`; did you mean `listen`?"),
        ("[Limits]", "line 1: Limits: unknown key `Limits`; did you mean `limits`?"),
        ("broker = 'mqtt://x'", "it belongs under [sync]"),
        (
            "[auth]\nlisten = '127.0.0.1:1'",
            "line 2: auth.listen: unknown key `listen`; it belongs above",
        ),
        ("listen = 8000", "line 1: listen: write an address and a port"),
        ("[limits]\nupload = 'big'", "line 2: limits.upload"),
        ("[retention]\nmax_size = 50000", "50000 would be bytes; give a unit, as in \"50000 MB\""),
        ("[retention]\nmin_free = '10'", "line 2: retention.min_free: 10 would be bytes"),
        ("[limits]\nupload = 1.5", "limits.upload: 1.5 would be bytes"),
        ("[retention]\nmax_size = '1,5 GB'", "line 2: retention.max_size: it has a comma"),
        ("[retention]\nmax_age = 90", "retention.max_age: give a unit"),
        ("[sync]\ninterval = '1,5h'", "sync.interval: it has a comma"),
        ("public_url = 'camgate:8000'", "line 1: public_url: write an address"),
        ("[limits]\n\nmegapixels = 0", "line 3: limits.megapixels: it must be more than 0"),
        ("[auth]\nopen_ingest = ['10.0.0.0/33']", "like \"192.168.1.0/24\""),
        (
            "[sync]\nmedia = 'detection'",
            "line 2: sync.media: unknown value `detection`; did you mean `detections`?",
        ),
        ("[sync]\ngateway_id = 'a/#'", "line 2: sync.gateway_id: an id is"),
        ("[sync]\nbroker = 'mqtt://127.0.0.1:1'", "line 1: sync.tenant_id: it is needed"),
        ("[sync]\nbroker = 'http://u:hunter2@x'", "line 2: sync.broker: write it like"),
        ("[sync]\npassword = hunter2", "line 2"),
        ("[inference]\nprovider = 'cuda'", "built without the CUDAExecutionProvider"),
    ] {
        let daemon = Daemon::stopped("serve", config);
        let message = daemon.cli(&["serve"]).fails();
        assert_has(&message, expected);
        assert!(!message.contains("hunter2") && !daemon.data.exists(), "{message}");
    }
    let daemon = Daemon::stopped("serve", "");
    assert_has(
        &daemon.cli(&["serve"]).env("CAMGATE_LIMITS_UPLAOD", "1").fails(),
        "CAMGATE_LIMITS_UPLAOD: unknown key `uplaod`; did you mean `upload`?",
    );
    assert_has(&daemon.cli(&["serve", "--listen", "8000"]).fails(), "--listen: write an address");
    assert_has(&daemon.cli(&["serve", "--config", "absent.toml"]).fails(), "absent.toml");
}

#[test]
fn config_check_finds_what_would_stop_a_start_and_changes_nothing() {
    let declared = "[[applications]]\napplication_id = 'sorter'\nmodel_id = 'parts'";
    let mut daemon = Daemon::stopped("serve", declared);
    let check = |daemon: &Daemon| daemon.cli(&["config", "check"]);
    assert_has(
        &check(&daemon).fails(),
        "application `sorter`: model_id: there is no model `parts`",
    );
    daemon.configure("[retention]\nmin_free = '900 PB'");
    assert_has(&check(&daemon).succeeds(), "min_free is more than the whole disk");
    assert!(!daemon.data.exists());

    daemon.configure("");
    daemon.run();
    daemon.add_model(Path::new("yolov8.onnx"), "--name parts").succeeds();
    daemon.configure(declared);
    assert_has(&check(&daemon).succeeds(), "are good");
    daemon.get("/1/applications/sorter").is(404);
    // Only the stored `objects` closes this circle.
    daemon
        .configure(&format!("{declared}\ninput_subjects = ['cat']\noutput_subjects = ['camera']"));
    assert_has(&check(&daemon).fails(), "in a cycle");

    let other = Daemon::stopped("serve", "");
    let on_a_taken_port = check(&other).env("CAMGATE_LISTEN", daemon.address()).fails();
    assert_has(&on_a_taken_port, "cannot listen on");
    fs::write(&other.data, "").unwrap();
    assert_has(&check(&other).fails(), "is not a directory");
    daemon.stop();
    fs::write(daemon.data.join("store.json"), r#"{"format": 99}"#).unwrap();
    assert_has(&check(&daemon).fails(), "the data is in format 99");
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let daemon = Daemon::stopped("serve", "data_dir = '/from/file'");
    let asked = |variable: &str, flags: &[&str]| {
        daemon.cli(&["status"]).env("CAMGATE_DATA_DIR", variable).args(flags).fails()
    };
    assert_has(&asked("", &[]), "/from/file");
    assert_has(&asked("/from/variable", &[]), "/from/variable");
    assert_has(&asked("/from/variable", &["--data-dir", "/from/flag"]), "/from/flag");
}

#[test]
fn variables_set_text_numbers_and_lists() {
    let mut daemon = Daemon::stopped("serve", "[limits]\nmegapixels = 50");
    let variables = [
        ("CAMGATE_LIMITS_MEGAPIXELS", "0.1"),
        ("CAMGATE_SYNC_TENANT_ID", "007"),
        ("CAMGATE_AUTH_OPEN_INGEST", "192.0.2.1, 127.0.0.1"),
    ];
    daemon.variables.extend(variables.map(|(name, value)| (name, value.into())));
    daemon.run();
    daemon.with_key(None).send("/1/media", &PERSON).refused(413, "0.1 megapixels");
    assert_eq!(daemon.get("/1/tenants/current").ok()["tenant_id"], "007");
}

#[test]
fn a_file_works_however_an_editor_saved_it() {
    let daemon = Daemon::stopped("serve", "");
    let text = "# Süd\r\ndata_dir = '/from/Süd'\r\n";
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{text}");
    let read = |bytes: Vec<u8>| {
        fs::write(daemon.path("camgate.toml"), bytes).unwrap();
        daemon.cli(&["status"]).env_remove("CAMGATE_DATA_DIR").fails()
    };
    for bytes in [
        marked.clone().into(),
        text.replace('\n', "").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
    ] {
        assert_has(&read(bytes), "no daemon is running on /from/Süd;");
    }
    assert_has(&read(b"\ndata_dir = 'S\xfcd'".into()), "line 2 is not valid UTF-8");
}

#[test]
fn every_key_in_the_example_file_is_a_real_one() {
    let example = fs::read_to_string(project().join("config/camgate.toml")).unwrap();
    let is_setting = |line: &&str| line.starts_with(|c: char| c.is_ascii_lowercase() || c == '[');
    let all_set: Vec<_> = example
        .lines()
        .map(|line| line.strip_prefix('#').unwrap_or(line))
        .filter(is_setting)
        .collect();
    assert!(all_set.len() > 30);
    assert_has(
        &Daemon::stopped("serve", &all_set.join("\n")).cli(&["status"]).fails(),
        "no daemon is running",
    );
}

#[test]
fn the_device_is_shown_and_one_that_its_provider_lacks_is_named() {
    let daemon = Daemon::with("[inference]\ndevice = 'cpu'");
    assert_eq!(daemon.status()["inference"], json!({"provider": "cpu", "device": "CPU"}));
    for (settings, cause) in [
        ("device = 'GPU'", "set inference.provider too"),
        ("provider = 'cuda'\ndevice = 'GPU'", "the number of the GPU"),
        ("provider = 'openvino'\ndevice = 1", "OpenVINO's name"),
    ] {
        daemon.configure(&format!("[inference]\n{settings}"));
        assert_has(&daemon.cli(&["config", "check"]).fails(), cause);
    }
}
