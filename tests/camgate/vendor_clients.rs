//! Programs that others wrote, against the gateway.

use std::{fs, process::Command};

use crate::support::*;

#[test]
fn cogniacs_python_client_works_unmodified() {
    let daemon = Daemon::with("[auth]\nopen_ingest = ['127.0.0.1']");
    python("vendor_client.py")
        .args([&daemon.url, ADMIN_KEY])
        .arg(ASSETS.join("samples/astronaut.png"))
        .succeeds();
}

#[test]
fn schemathesis_finds_no_server_error_and_no_reply_off_the_schema() {
    let daemon = Daemon::start();
    // Random ids find nothing, so these make the successful replies be checked too.
    let media_id = daemon.process(&person_clip(5, &[(0, 4)]))["media_list"][0]["media_id"].take();
    let config = format!(
        "[[operations]]\ninclude-method = 'GET'\nparameters = {{ 'path.media_id' = {media_id}, 'path.subject_uid' = 'person' }}"
    );
    fs::write(daemon.path("schemathesis.toml"), config).unwrap();
    let mut run = Command::new(cache().join("python/bin/schemathesis"));
    run.current_dir(&daemon.folder)
        .env("NO_PROXY", "*")
        .args(["run", &format!("{}/openapi.json", daemon.url)]);
    run.args([
        "--header",
        &format!("Authorization: Bearer {ADMIN_KEY}"),
        "--seed",
        "1",
        "--max-examples",
        "15",
    ]);
    run.args([
        "--phases",
        "examples,coverage,fuzzing",
        "--suppress-health-check",
        "all",
        "--request-timeout",
        "120",
    ]);
    run.args(["--checks", "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"]);
    run.args(["--exclude-path", "/1/events"]).succeeds();
    assert!(!daemon.log().contains("ERROR"));
}

#[test]
fn a_deepstack_client_gets_the_models_own_labels_and_nothing_is_stored() {
    let daemon = Daemon::start();
    let camera = daemon.new_key(json!({"name": "frigate", "role": "camera"})).key.unwrap();
    let (anonymous, cup) = (daemon.with_key(None), sample("coffee"));
    for route in ["/v1/vision/detection", "/v1/vision/custom/yolox-nano"] {
        let reply =
            anonymous.form(route, &[("api_key", &camera), ("min_confidence", "0.001")], &cup).ok();
        let confidences: Vec<_> =
            reply["predictions"].list().iter().map(|it| it["confidence"].number()).collect();
        assert!(
            reply["success"] == true
                && confidences.len() == 20
                && confidences.is_sorted_by(|a, b| a >= b)
        );
        assert!(reply["predictions"].each("/label").contains(&"dining table"));
    }
    let person = daemon.form("/v1/vision/detection", &[], &PERSON).ok()["predictions"][0].take();
    assert_box_near(
        &json!({"x0": person["x_min"], "y0": person["y_min"], "x1": person["x_max"], "y1": person["y_max"]}),
        PERSON_BOX,
        12.0,
    );
    assert_eq!(
        daemon.send("/v1/vision/custom/list", b"").ok(),
        json!({"success": true, "models": ["yolox-nano"]})
    );

    for (reply, status, cause) in [
        (anonymous.form("/v1/vision/detection", &[("api_key", "")], &cup), 401, "needs a key"),
        (daemon.form("/v1/vision/custom/other", &[], &cup), 404, "no model `other`"),
        (daemon.form("/v1/vision/detection", &[], b"words"), 415, "text"),
    ] {
        let body = reply.is(status).json();
        assert_eq!(body["success"], false);
        assert_has(body["error"].text(), cause);
    }
    daemon.assert_stores_nothing();
}

/// The generator keeps one of two types with the same name, and says nothing.
#[test]
fn no_two_schemas_have_the_same_name() {
    let declaration =
        regex::Regex::new(r"(?s)derive\([^)]*ToSchema.*?(?:struct|enum) (\w+)").unwrap();
    let mut names = std::collections::BTreeSet::new();
    for path in files_in(&project().join("src")) {
        for found in declaration.captures_iter(&fs::read_to_string(&path).unwrap()) {
            assert!(
                names.insert(found[1].to_string()),
                "{} is also in {}",
                &found[1],
                path.display()
            );
        }
    }
    assert!(names.contains("MediaBody"));
}
