//! Occurrences and totals: finding them, exporting them, keeping them and syncing them.

use std::fs;

use super::*;

fn seconds(time: &str) -> f64 {
    time.parse::<jiff::Timestamp>().unwrap().as_second() as f64
}

#[test]
fn occurrences_are_paged_filtered_and_exported_in_the_order_that_they_happened() {
    let daemon = Daemon::start();
    add_rule(&daemon, "one", one_person());
    daemon.get("/1/occurrences?verdikt=fail").refused(400, "did you mean `verdict`?");
    daemon.get("/1/rules/one/counts?timezon=UTC").refused(400, "did you mean `timezone`?");
    add_rule(
        &daemon,
        "none",
        with(one_person(), json!({"require": [{"subject_uid": "person", "max_count": 0}]})),
    );
    for (minute, people, serial) in
        [(2.0, &[0.5][..], "SN2"), (0.0, &[], "=SN0()"), (1.0, &[], "SN1")]
    {
        let fields = [
            ("external_media_id", serial),
            ("media_timestamp", &(MONDAY + minute * 60.0).to_string()),
        ];
        daemon.form("/1/process/camera", &fields, &scene(people)).ok();
    }
    let serials = |query: &str| {
        daemon.all(&format!("/1/occurrences?limit=1&{query}")).each("/external_media_id").join(" ")
    };
    assert_eq!(serials("input_subject=camera"), "=SN0() =SN0() SN1 SN1 SN2 SN2");
    assert_eq!(serials("rule_id=one&reverse=true"), "SN2 SN1 =SN0()");
    assert_eq!(serials("rule_id=one&verdict=fail"), "=SN0() SN1");
    assert_eq!(
        serials(&format!("verdict=pass&start={}&end={}", MONDAY + 1.0, MONDAY + 120.0)),
        "SN1 SN2"
    );
    assert_eq!(serials("external_media_id=SN2"), "SN2 SN2");
    assert_eq!(serials("subject_uid=person"), "SN2");
    assert_eq!(serials("input_subject=person"), "");
    daemon.get("/1/occurrences?rule_id=ome").refused(404, "there is no rule `ome`");
    daemon.get("/1/occurrences?verdict=good").refused(400, "one of pass, fail, error");

    daemon.cli(&["export", "--rule", "one"]).arg(daemon.path("one.csv")).succeeds();
    let csv = fs::read_to_string(daemon.path("one.csv")).unwrap();
    assert_eq!(csv.lines().count(), 4);
    let first = "2026-01-05T00:00:00Z,2026-01-05T00:00:00Z,one,inspection,fail,\"person: found none, expected 1\",,,'=SN0(),";
    assert!(csv.lines().nth(1).unwrap().starts_with(first), "{csv}");
}

#[test]
fn totals_follow_the_hours_and_days_of_any_time_zone_and_outlive_their_media() {
    let mut daemon = Daemon::start();
    add_rule(&daemon, "one", one_person());
    // Berlin's clocks go back at 01:00 UTC.
    for time in ["24T21:59", "24T22:00", "25T00:20", "25T00:40", "25T01:10", "25T22:59", "25T23:00"]
    {
        process_at(&daemon, seconds(&format!("2026-10-{time}:00Z")), &blank());
        if time == "25T00:20" {
            daemon.restart();
        }
    }
    let rows = |daemon: &Daemon, query: &str| -> Vec<String> {
        let reply = daemon.get(&format!("/1/rules/one/counts?{query}")).ok();
        let row = |row: &Value| format!("{} {}", &row["local_start"].text()[8..], row["fail"]);
        reply["data"].list().iter().map(row).collect()
    };
    let days = ["24T00:00:00+02:00 1", "25T00:00:00+02:00 5", "26T00:00:00+01:00 1"];
    assert_eq!(rows(&daemon, "by=day&timezone=Europe/Berlin"), days);
    let small_hours = "start=2026-10-24T23:00:00Z&end=2026-10-25T03:00:00Z";
    assert_eq!(
        rows(&daemon, &format!("timezone=Europe/Berlin&{small_hours}")),
        [
            "25T01:00:00+02:00 0",
            "25T02:00:00+02:00 2",
            "25T02:00:00+01:00 1",
            "25T03:00:00+01:00 0"
        ]
    );
    assert_eq!(
        rows(&daemon, &format!("timezone=Asia/Kolkata&{small_hours}"))[1..3],
        ["25T05:00:00+05:30 1", "25T06:00:00+05:30 2"]
    );
    assert_eq!(rows(&daemon, "start=0&timezone=UTC").len(), 6, "too long a span to fill");
    let csv = daemon.get("/1/rules/one/counts?by=day&timezone=UTC&format=csv").text();
    assert_has(&csv, "start,date,time,total,forward,backward,pass,fail,error\n");
    assert_has(&csv, "2026-10-25T00:00:00+00:00,2026-10-25,00:00,5,0,0,0,5,0\n");
    daemon.get("/1/rules/one/counts?timezone=Berlin").refused(400, "like Europe/Berlin");

    daemon.configure("[retention]\nmax_age = '1s'");
    daemon.stop();
    fs::remove_dir_all(daemon.data.join("index")).unwrap();
    daemon.run();
    wait_until("the media has gone", || daemon.status()["media"] == 0);
    assert_eq!(occurrences(&daemon, "one"), json!([]));
    assert_eq!(rows(&daemon, "by=day&timezone=Europe/Berlin"), days);
    assert_eq!(state(&daemon, "one")["totals"]["fail"], 7);
    daemon.stop();
    daemon.cli(&["check"]).succeeds();
}

#[test]
fn both_tenant_stores_add_up_their_gateways_through_a_restore_and_a_rename() {
    TenantStore::each(|broker, tenant| {
        let mut first = gateway(broker.port, "");
        let second = Daemon::with(&sync_config(broker.port, "line-2", ""));
        let rules = [
            with(one_person(), json!({"rule_id": "one"})),
            with(zone(), json!({"rule_id": "bay"})),
        ]
        .map(|rule| with(rule, json!({"input_subject": "camera"})));
        for (id, gateway) in [("line-1", &first), ("line-2", &second)] {
            tenant.daemon.post(&format!("/1/gateways/{id}/desired"), json!({"rules": rules})).ok();
            wait_until("the rules arrive", || gateway.all("/1/rules").list().len() == 2);
            process_at(gateway, MONDAY, &scene(&[0.5]));
        }
        first.cli(&["backup"]).arg(first.path("backup")).succeeds();
        let empty = process_at(&first, MONDAY + 9.0, &scene(&[]))["media_list"][0].take();
        first.wait_synced();
        second.wait_synced();
        assert_eq!(
            tenant.rule_records("one"),
            (vec!["line-1 fail".into(), "line-1 pass".into(), "line-2 pass".into()], 3)
        );
        assert_eq!(
            tenant.rule_records("bay"),
            (vec!["line-1 ended".into(), "line-2 open".into()], 2)
        );
        assert_eq!(tenant.files().len(), 3, "the picture of a fail goes up with no detection too");

        first.delete(&format!("/1/media/{}", empty["media_id"].text())).is(204);
        first.wait_synced();
        first.kill();
        fs::remove_dir_all(&first.data).unwrap();
        first.cli(&["restore"]).arg(first.path("backup")).succeeds();
        first.run();
        first.wait_compared();
        assert_eq!(tenant.rule_records("bay").0[0], "line-1 ended", "an old copy reopens nothing");
        assert_eq!(totals(&first, "one")["total"], 2, "the later count comes back down");
        wait_until("the state has it too", || state(&first, "one")["totals"]["total"] == 2);
        wait_until("the stay has ended", || state(&first, "bay")["open"] == false);
        assert_eq!(occurrences(&first, "bay")[0]["ended_at"], MONDAY + 9.0);
        process_at(&first, MONDAY + 20.0, &scene(&[]));

        first.stop();
        first.configure(&sync_config(broker.port, "line-9", ""));
        first.run();
        tenant.confirm_rename("line-9", "line-1");
        first.wait_compared();
        assert_eq!(
            tenant.rule_records("one"),
            (vec!["line-2 pass".into(), "line-9 fail".into(), "line-9 pass".into()], 4)
        );

        let no_line =
            json!({"rules": [{"rule_id": "gate", "type": "line", "input_subject": "camera"}]});
        tenant.daemon.post("/1/gateways/line-2/desired", no_line).refused(400, "rule `gate`: line");
        tenant.daemon.post("/1/gateways/line-2/desired", json!({"rules": []})).ok();
        wait_until("the rules go", || second.all("/1/rules") == json!([]));
    });
}
