//! `/openapi.json`, held against what the routes really do.

use std::{fs, process::Command};

use crate::support::*;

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
        &scaled(5).to_string(),
    ]);
    run.args([
        "--phases",
        if is_thorough() { "examples,coverage,fuzzing" } else { "examples,fuzzing" },
        "--suppress-health-check",
        "all",
        "--request-timeout",
        "120",
    ]);
    run.args(["--checks", "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"]);
    // These wait for something to happen.
    run.args(["--exclude-path", "/1/events", "--exclude-path", "/1/sources/live"]).succeeds();
    assert!(!daemon.log().contains("ERROR"));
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
