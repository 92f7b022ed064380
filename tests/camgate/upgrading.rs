//! Data that release 0.2.0 wrote. `tests/released/make.py` says what is in it.

use std::{collections::BTreeMap, fs::File};

use crate::{answers::exported, search::is, support::*};

fn on_old_data(subcommand: &'static str, config: &str) -> Daemon {
    let daemon = Daemon::stopped(subcommand, config);
    let archive = File::open(project().join("tests/released/format-4.tar.gz")).unwrap();
    tar::Archive::new(flate2::read::GzDecoder::new(archive)).unpack(daemon.path("old")).unwrap();
    copy_tree(&daemon.path("old").join(subcommand), &daemon.data);
    daemon.started()
}

/// The names of a camera's pictures that have a nut, the newest first.
fn with_nuts(daemon: &Daemon, camera: &str) -> Vec<String> {
    let filter =
        json!({"AND": [is("input_subject_uid", "eq", camera), is("subject_uid", "eq", "nut")]});
    let found = daemon.post("/1/search", json!({"filter": filter})).ok();
    found["data"].each("/media/filename").into_iter().map(String::from).collect()
}

fn assert_cameras_are_known(daemon: &Daemon) {
    assert_eq!(with_nuts(daemon, "east"), ["corrected", "rejected"]);
    assert_eq!(with_nuts(daemon, "west"), ["confirmed"]);
    let kind = |uid: &str| daemon.get(&format!("/1/subjects/{uid}")).ok()["kind"].take();
    assert_eq!(["east", "west", "nut"].map(kind), ["source", "source", "thing"]);
}

#[test]
fn old_answers_go_to_their_application_and_old_pictures_to_their_camera_at_both_ends() {
    let broker = Broker::start();
    let tenant = on_old_data("tenant", &sync_config(broker.port, "unused", ""));
    assert_eq!(with_nuts(&tenant, "east"), ["corrected", "rejected"]);
    assert_eq!(tenant.all("/1/rules?gateway_id=line-1").each("/rule_id"), ["gate"]);

    let gateway = on_old_data("serve", &sync_config(broker.port, "line-1", "media = 'all'"));
    assert_cameras_are_known(&gateway);
    let by_name = |application: &str| {
        let name = |id: &str| gateway.get(&format!("/1/media/{id}")).ok()["filename"].take();
        let examples = exported(&gateway, application, "").into_iter();
        json!(BTreeMap::from_iter(
            examples.map(|(id, boxes)| (name(&id).text().to_string(), boxes))
        ))
    };
    let left = json!({"corrected": ["nut [1,2,29,38]"], "rejected": []});
    assert_eq!(
        [by_name("left"), by_name("right")],
        [left, json!({"confirmed": ["nut [1,2,29,38]"]})]
    );

    let id = gateway.all("/1/subjects/west/media")[0]["media"]["media_id"].take();
    gateway.delete(&format!("/1/applications/right/feedback?media_id={}", id.text())).is(204);
    assert_eq!(by_name("right"), json!({}));
    gateway.wait_compared();
    assert_cameras_are_known(&tenant);
    assert_same(&gateway.contents(), &tenant.contents());
}
