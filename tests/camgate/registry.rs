//! Deploying, shadowing, rolling back and rolling out.

use std::{
    collections::BTreeSet,
    fs,
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use crate::support::*;

/// A gateway whose subject `bin` feeds version 1 of the model `parts`.
fn with_parts() -> Daemon {
    let daemon = Daemon::start();
    daemon.add_model(Path::new("yolov8.onnx"), "--name parts").succeeds();
    daemon.post("/1/subjects", json!({"name": "bin"})).ok();
    assert_eq!(
        daemon
            .post(
                "/1/applications",
                json!({"name": "sorter", "model_id": "parts", "input_subjects": "bin"})
            )
            .ok()["output_subjects"],
        json!(["nut", "hex_bolt"])
    );
    daemon
}

fn served_by(client: &Client) -> String {
    client.send("/1/process/bin", &blank()).ok()["detections"][0]["model_id"].text().into()
}

#[test]
fn deploys_and_rollbacks_under_load_fail_no_request() {
    let mut daemon = with_parts();
    daemon.add_model(Path::new("moved.onnx"), "--name parts").succeeds();
    assert_eq!(served_by(&daemon), "parts@1");
    let done = AtomicBool::new(false);
    let seen: BTreeSet<_> = thread::scope(|scope| {
        let load = || {
            (0..100_000)
                .take_while(|_| !done.load(Ordering::Relaxed))
                .map(|_| served_by(&daemon))
                .collect::<BTreeSet<_>>()
        };
        let clients = [(); 3].map(|()| scope.spawn(load));
        let mut after_each = Vec::new();
        for command in
            [&["models", "deploy", "parts", "2"][..], &["models", "rollback", "parts"]].repeat(5)
        {
            after_each.push(daemon.cli(command).output().map(|_| served_by(&daemon)).unwrap());
        }
        done.store(true, Ordering::Relaxed);
        assert_eq!(after_each, ["parts@2", "parts@1"].repeat(5));
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    assert_eq!(Vec::from_iter(seen), ["parts@1", "parts@2"]);
    assert_has(&daemon.cli(&["models", "rollback", "parts"]).fails(), "no earlier version");

    daemon.kill();
    daemon.cli(&["models", "deploy", "parts", "2"]).succeeds();
    daemon.run();
    assert_eq!(served_by(&daemon), "parts@2");
}

#[test]
fn a_version_that_cannot_serve_is_not_deployed_and_what_is_in_use_is_not_deleted() {
    let daemon = with_parts();
    let files = || files_in(&daemon.data.join("models"));
    let first_file = files();
    daemon.add_model(Path::new("moved.onnx"), "--name parts --version cut").succeeds();
    let cut = files().into_iter().find(|it| !first_file.contains(it)).unwrap();
    fs::write(&cut, &fs::read(&cut).unwrap()[..100]).unwrap();
    daemon.add_model(Path::new("renamed.onnx"), "--name parts --version other").succeeds();
    assert_has(
        &daemon.add_model(Path::new("yolov5.onnx"), "--name parts --version 1").fails(),
        "another version `1`",
    );
    assert_eq!(files().len(), 3);

    for (version, status, cause) in [
        ("cut", 409, "failed its trial run"),
        ("other", 409, "has the output `nut`"),
        ("9", 404, "no version `9`"),
    ] {
        daemon.post("/1/models/parts/deploy", json!({"version": version})).refused(status, cause);
    }
    assert_eq!(served_by(&daemon), "parts@1");
    daemon.delete("/1/models/parts/versions/1").refused(409, "live");
    daemon.delete("/1/models/parts").refused(409, "application `sorter`");
    daemon.cli(&["models", "delete", "parts", "cut"]).succeeds();
    assert!(!cut.exists() && files().len() == 2);
    daemon.delete("/1/applications/sorter").is(204);
    daemon.delete("/1/models/parts").is(204);
    daemon.delete("/1/models/ppocr").refused(409, "built in");
    assert!(files().is_empty());
}

#[test]
fn a_second_version_needs_none_of_the_first_ones_options_again() {
    let daemon = Daemon::start();
    let add = |options: &str| daemon.add_model(Path::new("colours.onnx"), options).succeeds();
    add("--labels colours.txt --color bgr --scale 1");
    add("--version 2");
    let versions = daemon.get("/1/models/colours").ok()["versions"].take();
    assert_eq!(versions[1]["manifest"], versions[0]["manifest"]);
    assert_eq!(versions[1]["manifest"]["input"]["color"], "bgr");
}

#[test]
fn a_shadow_stores_nothing_and_reports_how_often_it_agrees() {
    let daemon = with_parts();
    for (graph, version, agreed) in [("yolov5.onnx", "same", 3), ("moved.onnx", "moved", 0)] {
        daemon.add_model(Path::new(graph), &format!("--name parts --version {version}")).succeeds();
        daemon.cli(&["models", "shadow", "parts", version]).succeeds();
        for compared in 1..=3 {
            served_by(&daemon);
            wait_until("it has compared", || {
                daemon.get("/1/models/parts").ok()["agreement"]["compared"] == compared
            });
        }
        assert_has(
            &daemon.cli(&["models", "list"]).succeeds(),
            &format!("shadow, agreed on {agreed} of 3"),
        );
    }
    assert_eq!(daemon.all("/1/applications/sorter/detections").each("/model_id"), ["parts@1"; 6]);
    assert_eq!(daemon.post("/1/models/parts/shadow", json!({})).ok()["shadow"], Value::Null);
}

#[test]
fn an_application_whose_model_is_gone_is_named_and_stops_no_other() {
    let mut daemon = with_parts();
    daemon.stop();
    fs::remove_dir_all(daemon.data.join("models")).unwrap();
    daemon.run();
    assert_has(daemon.status()["problems"][0].text(), "the application `sorter` cannot run");
    assert_eq!(daemon.process(&PERSON)["detections"].each("/subject_uid"), ["person"]);
    daemon.add_model(Path::new("yolov8.onnx"), "--name parts --version 1").succeeds();
    assert_eq!(served_by(&daemon), "parts@1");
}

fn roll_out_across_a_cut(tenant_config: &str) {
    let broker = Broker::start();
    let (tenant, listener) =
        (tenant(broker.port, tenant_config), broker.listen("camgate/v1/acme/line-1/up/model"));
    let mut gateway = gateway(broker.port, "max_payload = '32 KiB'");
    let labels = project().join("models/coco.txt");
    tenant
        .add_model(
            &ASSETS.join("models/yolox_nano.onnx"),
            &format!("--name yolox-nano --version square --labels {}", labels.display()),
        )
        .succeeds();
    let desire = |version: &str| {
        tenant.post(
            "/1/gateways/line-1/desired",
            json!({"models": [{"name": "yolox-nano", "version": version}]}),
        )
    };
    let served =
        |gateway: &Daemon| gateway.process(&PERSON)["detections"][0]["model_id"].text().to_owned();
    desire("absent").refused(404, "no version `absent`");

    // First, half a file that a power cut has spoilt.
    let file = tenant.get("/1/models/yolox-nano").ok()["versions"][1]["file"].take();
    let part = gateway.data.join(format!("models/{}.part", file["sha256"].text()));
    let half = &fs::read(ASSETS.join("models/yolox_nano.onnx")).unwrap()[..1_800_000];
    let status =
        |field: &str| tenant.get("/1/gateways/line-1").json()["last_status"]["sync"][field].take();
    fs::write(&part, [&half[1..], b"x"].concat()).unwrap();
    desire("square").ok();
    wait_until("a damaged one is refused", || {
        status("refusal").as_str().is_some_and(|it| it.contains("SHA-256"))
    });
    assert_eq!(served(&gateway), "yolox-nano@0.1.1rc0");

    let proxy = Proxy::to(broker.port);
    proxy.cut_after_download(1_800_000);
    gateway.configure(&sync_config(proxy.port, "line-1", "max_payload = '32 KiB'"));
    gateway.stop();
    let revision = desire("square").ok()["desired"]["revision"].take();
    gateway.run();
    gateway.wait_error("cannot connect");
    let arrived = fs::metadata(&part).unwrap().len();
    assert!((1_000_000..1_800_000).contains(&arrived));
    assert_eq!(served(&gateway), "yolox-nano@0.1.1rc0");
    gateway.crash_and_restart();
    let asked_before = listener.messages("up/model").len();
    proxy.set(Line::Good);
    wait_until("it is applied", || status("state_revision") == revision);
    assert_eq!(listener.messages("up/model")[asked_before]["offset"], arrived);
    assert_eq!(served(&gateway), "yolox-nano@square");

    let revision = desire("0.1.1rc0").ok()["desired"]["revision"].take();
    wait_until("it is rolled back", || status("state_revision") == revision);
    assert_eq!(served(&gateway), "yolox-nano@0.1.1rc0");
}

#[test]
fn a_rollout_that_is_cut_halfway_resumes_while_the_old_version_serves() {
    roll_out_across_a_cut("");
}

#[cfg(feature = "fleet")]
#[test]
fn a_fleet_rolls_out_through_its_object_storage() {
    let postgres = Postgres::start();
    roll_out_across_a_cut(&postgres.tenant_config());
}
