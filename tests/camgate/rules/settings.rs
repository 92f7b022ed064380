//! Making, changing and declaring rules.

use super::*;

#[test]
fn a_rule_reads_back_with_its_defaults_and_can_be_sent_back_as_it_is() {
    let mut daemon = Daemon::start();
    let fields = json!({"name": "Dock at night", "type": "zone", "input_subject": "camera",
        "polygon": [[0.1, 0.4], [0.9, 0.4], [0.9, 1]], "schedule": {"windows": "22:00-6:00", "days": ["Friday"]}});
    let rule = daemon.post("/1/rules", fields).ok();
    assert_eq!(
        rule["schedule"],
        json!({"windows": ["22:00-06:00"], "days": ["fri"], "timezone": null})
    );
    assert_eq!(
        (&rule["anchor"], &rule["min_count"], &rule["warnings"]),
        (&json!("bottom"), &json!(1), &Value::Null)
    );
    let path = "/1/rules/dock_at_night";
    daemon.restart();
    assert_eq!(daemon.get(path).ok(), rule);
    assert_eq!(daemon.post(path, rule.clone()).ok()["polygon"], rule["polygon"]);

    let changed = daemon.post(path, json!({"max_count": 0, "polygon": null})).ok();
    assert_eq!(
        (&changed["min_count"], &changed["polygon"], &changed["schedule"]),
        (&json!(0), &Value::Null, &rule["schedule"])
    );
    let as_form = daemon.send(path, b"type=Line&line=[[0,0.5],[1,0.5]]&subjects=car,truck").ok();
    assert_eq!((&as_form["anchor"], as_form.get("min_count")), (&json!("centre"), None));
    daemon.delete("/1/subjects/camera").is(409);
    daemon.new_key(json!({"name": "viewer", "role": "review"})).delete(path).is(403);
    daemon.delete(path).is(204);
    daemon.get(path).is(404);
}

#[test]
fn a_mistake_in_a_rule_is_refused_by_name() {
    let daemon = Daemon::start();
    let first =
        add_rule(&daemon, "first", with(zone(), json!({"modbus_unit": 1, "subjects": ["persn"]})));
    assert_has(
        first["warnings"][0].text(),
        "no application looks for `persn` in `camera`; the nearest is `person`",
    );
    assert_has(first["warnings"][1].text(), "until modbus.listen is set");
    let on_a_result = add_rule(&daemon, "second", with(zone(), json!({"input_subject": "person"})));
    assert_has(on_a_result["warnings"][0].text(), "name the subject that the pictures are sent to");
    let requiring = |requirement: Value| with(one_person(), json!({"require": [requirement]}));
    for (fields, status, cause) in [
        (
            json!({"min_second": 3}),
            400,
            "min_second: there is no such field; did you mean `min_seconds`?",
        ),
        (json!({"schedule": {"window": []}}), 400, "did you mean `windows`?"),
        (json!({"schedule": {"windows": ["10pm-6am"]}}), 400, "not a span like"),
        (json!({"schedule": {"days": ["mon-fri"]}}), 400, "list each"),
        (json!({"schedule": {"timezone": "Berlin"}}), 400, "schedule: timezone"),
        (json!({"type": "area"}), 400, "one of zone, line, inspection"),
        (json!({"type": null}), 400, "type: it is needed"),
        (json!({"type": "line"}), 400, "line: it is needed"),
        (json!({"line": [[0, 0], [1, 1]]}), 400, "the type `zone` has no such field"),
        (json!({"type": "line", "line": [[0.5, 0], [0.5, 0]]}), 400, "two different points"),
        (json!({"polygon": [[10, 10], [300, 10], [300, 200]]}), 400, "divide pixels"),
        (json!({"polygon": [[0, 0], [1, 0], [0, 1], [1, 1]]}), 400, "edges cross"),
        (json!({"polygon": [[0, 0], [0.5, 0.5], [1, 1]]}), 400, "lie on one line"),
        (json!({"min_count": 3, "max_count": 2}), 400, "more than max_count"),
        (json!({"min_count": 0}), 400, "every count would be right"),
        (json!({"min_seconds": -1}), 400, "min_seconds"),
        (json!({"input_subject": "camra"}), 400, "did you mean `camera`?"),
        (json!({"post_urls": ["plc.example"]}), 400, "post_urls"),
        (json!({"modbus_unit": 0}), 400, "from 1 to 255"),
        (json!({"modbus_unit": 1}), 409, "cannot both be unit 1"),
        (json!({"rule_id": "first"}), 409, "exists already"),
        (json!({"type": "inspection"}), 400, "require: list 1 to"),
        (requiring(json!({"subject": "cap"})), 400, "did you mean `subject_uid`?"),
        (
            requiring(json!({"subject_uid": "cap", "text": "[A-Z"})),
            400,
            "require[0]: text: this is no regular expression",
        ),
    ] {
        let usual = json!({"rule_id": "new", "type": "zone", "input_subject": "camera"});
        daemon.post("/1/rules", with(usual, fields)).refused(status, cause);
    }
    assert_eq!(daemon.all("/1/rules").each("/rule_id"), ["first", "second"]);
}

#[test]
fn declared_rules_are_exactly_as_the_file_has_them() {
    let rule = |id: &str, more: &str| {
        format!("[[rules]]\nrule_id = '{id}'\ntype = 'zone'\ninput_subject = 'camera'\n{more}\n")
    };
    let mut daemon = Daemon::with(
        &[
            rule("a", "modbus_unit = 1\nmin_seconds = 3"),
            rule("b", "modbus_unit = 2"),
            rule("c", ""),
        ]
        .concat(),
    );
    add_rule(&daemon, "by_hand", zone());
    daemon.configure(&[rule("a", "modbus_unit = 2"), rule("b", "modbus_unit = 1")].concat());
    daemon.restart();
    let rules = daemon.all("/1/rules");
    assert_eq!(rules.each("/rule_id"), ["a", "b", "by_hand"]);
    assert_eq!((&rules[0]["modbus_unit"], rules[0]["min_seconds"].number()), (&json!(2), 0.0));
    daemon.restart();
    assert_eq!(daemon.all("/1/rules"), rules);

    daemon.configure(&rule("a", "modbus_unit = 2"));
    daemon.restart();
    assert_has(&daemon.log(), "deleted the rule `b`, which the config no longer names");

    // This day is not today, even if midnight passes.
    let day =
        (jiff::Timestamp::now() + jiff::SignedDuration::from_hours(72)).strftime("%a").to_string();
    daemon.post("/1/rules/by_hand", json!({"schedule": {"days": [day], "timezone": "UTC"}})).ok();
    assert_has(&daemon.cli(&["status"]).succeeds(), "by_hand is outside its schedule");

    let check = |config: &str| {
        daemon.configure(config);
        daemon.cli(&["config", "check"])
    };
    assert_has(&check(&rule("a", "min_second = 3")).fails(), "did you mean `min_seconds`?");
    assert_has(&check(&rule("a", "line = [[0, 0], [1, 1]]")).fails(), "rule `a`: line");
    assert_has(
        &check(&rule("a", "subjects = ['pallet']")).succeeds(),
        "no application looks for `pallet`",
    );
    assert_has(
        &check("[modbus]\nlisten = '127.0.0.1:0'").succeeds(),
        "modbus.allow lists no address",
    );
    assert_has(&check("[mqtt]\nbroker = 'plant.example'").fails(), "mqtt://host:1883");
}
