//! Names that a language model suggests for groups. A mock stands in for its server.

use std::{
    net::TcpListener,
    sync::atomic::{AtomicUsize, Ordering},
};

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::{
    clusters::{among, three_things},
    support::*,
};

const KEY: &str = "the-key-of-the-language-model";

pub fn completion(answer: &str) -> (String, Vec<u8>) {
    let reply = json!({"choices": [{"message": {"role": "assistant", "content": answer}}]});
    ("200 OK".into(), reply.to_string().into())
}

pub fn settings(url: &str) -> String {
    format!("[language_model]\nurl = '{url}'\nmodel = 'eyes'\napi_key = '{KEY}'\n")
}

fn run(daemon: &Daemon, labeling: Value) -> Value {
    let filter = among(&["person", "cat", "cup"]);
    let run = daemon.cluster(json!({"filter": filter, "llm_labeling": labeling}));
    assert_eq!((run["status"].text(), run["groups"].list().len()), ("COMPLETED", 3), "{run}");
    run
}

#[test]
fn each_group_is_asked_about_once_and_only_when_its_cluster_says_so() {
    let answer =
        r#"{"label": "part", "summary": "A part.", "keywords": ["a", "b"], "worn": false}"#;
    let server = Mock::start(move |_| completion(&format!("```json\n{answer}\n```")));
    let mut daemon = Daemon::with(&settings(&server.url("")));
    three_things(&daemon);
    assert_eq!(run(&daemon, Value::Null)["groups"][0]["label"], Value::Null);
    assert!(server.received().is_empty());

    let labeling = json!({"custom_prompt": "Name the part.", "max_samples_per_cluster": 2,
        "response_shape": {"worn": "true or false"}, "media_fields": ["media_format"]});
    let named = run(&daemon, labeling.clone());
    assert_eq!((&named["warnings"], server.received().len()), (&json!([]), 3));
    for group in named["groups"].list() {
        let offered = ["label", "summary", "keywords", "details"].map(|field| &group[field]);
        assert_eq!(json!(offered), json!(["part", "A part.", ["a", "b"], {"worn": false}]));
        assert_eq!(group["subject_uid"], Value::Null);
    }

    let request = &server.received()[0];
    assert_eq!(request.path(), "/v1/chat/completions");
    assert_eq!(request.header("authorization").unwrap(), format!("Bearer {KEY}"));
    let body = request.json();
    assert_eq!([&body["model"], &body["response_format"]["type"]], ["eyes", "json_schema"]);
    let mut required = body["response_format"]["json_schema"]["schema"]["required"].each("");
    required.sort_unstable();
    assert_eq!(required, ["keywords", "label", "summary", "worn"]);
    let parts = &body["messages"][0]["content"];
    assert_eq!(parts.each("/type"), ["text", "text", "image_url", "text", "image_url"]);
    assert_has(parts[0]["text"].text(), "Name the part.");
    assert_has(parts[0]["text"].text(), r#""worn", which is "true or false""#);
    assert_has(parts[1]["text"].text(), "media_format: ");
    let encoded = parts[2]["image_url"]["url"].text().strip_prefix("data:image/jpeg;base64,");
    let picture = pixels(&STANDARD.decode(encoded.unwrap()).unwrap());
    assert!((100..=448).contains(&picture.width().max(picture.height())));

    daemon.restart();
    assert_eq!(run(&daemon, labeling.clone())["groups"].each("/label"), ["part"; 3]);
    assert_eq!(server.received().len(), 3);
    daemon.process(&view_of("chelsea", 1));
    run(&daemon, labeling);
    assert_eq!(server.received().len(), 4);
}

#[test]
fn a_server_that_is_absent_slow_or_babbling_leaves_the_run_complete_with_a_warning() {
    let server = Mock::start(|request| match request.path().split('/').nth(1).unwrap() {
        "prose" => completion("I am only a language model."),
        "endless" => completion(&"word ".repeat(100_000)),
        "thinking" => {
            let message = json!({"content": null, "reasoning_content": "Let me see"});
            let reply = json!({"choices": [{"message": message, "finish_reason": "length"}]});
            ("200 OK".into(), reply.to_string().into())
        }
        "page" => ("200 OK".into(), b"<html>Welcome".into()),
        "moved" => ("307 Elsewhere\nLocation: /prose/chat/completions".into(), Vec::new()),
        _ => {
            let refusal = json!({"error": {"message": format!("{KEY} is\nwrong")}});
            ("401 Unauthorized".into(), refusal.to_string().into())
        }
    });
    let mut daemon = Daemon::start();
    three_things(&daemon);
    let nobody = format!("http://127.0.0.1:{}", free_port());
    let never_answering = TcpListener::bind("127.0.0.1:0").unwrap();
    let slow = format!("http://{}", never_answering.local_addr().unwrap());
    for (config, cause) in [
        (String::new(), "have no [language_model]"),
        (settings(&nobody), "no name for 3 of 3 groups: it cannot be reached"),
        (settings(&server.url("/prose")), "no JSON object with a label"),
        (settings(&server.url("/endless")), "too long"),
        (settings(&server.url("/thinking")), "ran out of tokens"),
        (settings(&server.url("/page")), "check language_model.url"),
        (settings(&server.url("/moved")), "it answered 307"),
        (settings(&server.url("/locked")), "401 Unauthorized: <secret> is wrong"),
        (settings(&slow) + "timeout = '1s'", "within language_model.timeout"),
    ] {
        daemon.configure(&config);
        daemon.restart();
        let run = run(&daemon, json!({}));
        assert_has(run["warnings"][0].text(), cause);
        assert!(run["groups"].list().iter().all(|group| group["label"].is_null()));
    }
    assert!(!daemon.log().contains(KEY));
}

#[test]
fn poor_answers_about_some_groups_do_not_keep_the_others_from_being_asked_about() {
    let asked = AtomicUsize::new(0);
    let server = Mock::start(move |_| match asked.fetch_add(1, Ordering::Relaxed) {
        ..3 => completion("I cannot say."),
        _ => completion(r#"{"label": "part"}"#),
    });
    let daemon = Daemon::with(&settings(&server.url("")));
    three_things(&daemon);
    let filter = among(&["person", "cat", "cup"]);
    let run = daemon.cluster(json!({"filter": filter, "n_clusters": 5, "llm_labeling": {}}));
    assert_has(run["warnings"][0].text(), "no name for 3 of 5 groups");
}

#[test]
fn a_mistyped_setting_is_refused_and_null_stops_the_sending() {
    let daemon = Daemon::start();
    for (labeling, cause) in [
        (json!({"enabled": false}), "enabled"),
        (json!(false), "llm_labeling"),
        (json!({"max_samples_per_cluster": 0}), "from 1 to 12"),
        (json!({"media_fields": ["file_name"]}), "filename"),
    ] {
        let definition = json!({"name": "a", "llm_labeling": labeling});
        daemon.post("/1/clusters", definition).refused(400, cause);
    }
    daemon.post("/1/clusters", json!({"name": "a", "llm_labeling": {}})).ok();
    let by_form = daemon.request(Method::POST, "/1/clusters/a").form(&[("llm_labeling", "null")]);
    assert_eq!(by_form.reply().ok()["llm_labeling"], Value::Null);

    for (config, cause) in [
        ("url = 'ollama:11434'\nmodel = 'eyes'", "language_model.url"),
        ("url = 'http://127.0.0.1:9'", "language_model.model"),
    ] {
        daemon.configure(&format!("[language_model]\n{config}"));
        assert_has(&daemon.cli(&["config", "check"]).fails(), cause);
    }
}
