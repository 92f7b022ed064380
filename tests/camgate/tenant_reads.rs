//! A tenant on either store answers the reading routes as the gateway that sent the records does.

use reqwest::Method;

use crate::support::*;

/// What differs by right: who tells, and what stays on a gateway.
const OWN_FIELDS: [&str; 4] = ["gateway_id", "state", "last_occurrence", "recent_reject"];

fn comparable(value: Value, client: &Client) -> Value {
    match value {
        Value::String(text) => text.replace(client.address(), "").into(),
        Value::Array(items) => items.into_iter().map(|it| comparable(it, client)).collect(),
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(name, _)| !OWN_FIELDS.contains(&name.as_str()))
            .map(|(name, value)| (name, comparable(value, client)))
            .collect(),
        other => other,
    }
}

/// A list's rows from all its pages, or else the whole reply.
fn answer(client: &Client, path: &str) -> Value {
    let first = client.get(path).ok();
    comparable(if first["paging"].is_object() { client.all(path) } else { first }, client)
}

/// Pictures with and without a person, a clip, labels and verdicts. Gives the ids of the media.
fn fill(gateway: &Daemon) -> Vec<String> {
    let rule = json!({"rule_id": "one", "type": "inspection", "input_subject": "camera",
                      "require": [{"subject_uid": "person"}]});
    gateway.post("/1/rules", rule).ok();
    let (clip, blank) = (person_clip(4, &[(0, 3)]), blank());
    let files = [clip, unique(&PERSON, 1), unique(&blank, 2), unique(&PERSON, 3), blank];
    let mut ids = Vec::new();
    for (number, file) in files.iter().enumerate() {
        let fields = format!("filename=it's%20{}&external_media_id=SN{number}", number % 2);
        let reply = gateway.send(&format!("/1/process/camera?{fields}"), file).ok();
        ids.push(reply["media_list"][0]["media_id"].text().to_owned());
    }
    for (id, consensus) in ids[1..].iter().zip(["True", "False", "Sidelined"]) {
        gateway.post("/1/subjects/cat/media", json!({"media_id": id, "consensus": consensus})).ok();
    }
    for (id, probability) in ids.iter().zip([0.7, 0.2, 0.7, 0.9, 0.7]) {
        let claim = json!({"media_id": id, "uncal_prob": probability});
        gateway.post("/1/subjects/cup/media", claim).ok();
    }
    gateway.wait_synced();
    ids
}

fn questions(gateway: &Daemon, ids: &[String]) -> Vec<String> {
    let middle = gateway.get(&format!("/1/media/{}", ids[2])).ok()["created_at"].take();
    let mut paths = Vec::new();
    for list in [
        "/1/media/all/recent?",
        "/1/subjects/cup/media?",
        "/1/subjects/cup/media?sort=probability&",
        "/1/subjects/cup/media?probability_lower=0.7&probability_upper=0.8&",
        "/1/subjects/cat/media?consensus=False&",
        "/1/subjects/person/media?abridged_media=1&",
        "/1/subjects/person/detections?",
        "/1/subjects/cat/detections?only_user=true&",
        "/1/subjects/person/detections?only_model=true&",
        "/1/applications/objects/detections?",
        "/1/occurrences?",
        "/1/occurrences?rule_id=one&verdict=fail&",
        "/1/occurrences?input_subject=camera&external_media_id=SN3&",
    ] {
        paths.extend(["limit=2", "limit=2&reverse=true"].map(|paging| format!("{list}{paging}")));
    }
    paths.extend([
        format!("/1/subjects/camera/media?start={middle}"),
        format!("/1/subjects/camera/media?end={middle}"),
        "/1/media/all/search?filename=it's%200&limit=2".into(),
        "/1/media/all/search?external_media_id=SN3".into(),
        "/1/rules".into(),
        "/1/rules/one/counts?by=hour".into(),
        "/1/applications/objects".into(),
        "/1/subjects/cup".into(),
    ]);
    for id in &ids[..2] {
        paths.extend(["", "/subjects", "/detections"].map(|part| format!("/1/media/{id}{part}")));
    }
    paths
}

#[test]
fn both_stores_give_the_gateways_own_answers() {
    TenantStore::each(|broker, tenant| {
        let (gateway, tenant) = (gateway(broker.port, "media = 'all'"), &tenant.daemon);
        let ids = fill(&gateway);
        for path in questions(&gateway, &ids) {
            let expected = answer(&gateway, &path);
            assert_ne!(expected, json!([]), "{path}");
            assert_eq!(answer(tenant, &path), expected, "{path}");
        }
        for filter in [
            json!({"field": "probability", "operator": "gt", "value": 0.5}),
            json!({"field": "from_bucket", "operator": "eq", "value": "camera"}),
        ] {
            let [expected, found] = [&gateway, tenant].map(|end| {
                comparable(
                    end.post("/1/search", json!({"filter": filter})).ok()["data"].take(),
                    end,
                )
            });
            assert_eq!(found, expected, "{filter}");
        }
        assert_eq!(tenant.get(&format!("/1/media/{}", ids[0])).ok()["gateway_id"], "line-1");

        let (clip, picture) = (format!("/1/media/{}", ids[0]), format!("/1/media/{}", ids[1]));
        for path in [
            format!("{clip}/file"),
            format!("{clip}/frames/2"),
            format!("{clip}/frameTimes"),
            format!("{picture}/thumbnail"),
            format!("{picture}/resized/454"),
        ] {
            assert_eq!(md5(&tenant.get(&path).bytes()), md5(&gateway.get(&path).bytes()), "{path}");
        }
        for (range, status) in [("bytes=4-11", 206), ("bytes=-9", 206), ("bytes=99999999-", 416)] {
            let [expected, part] = [&gateway, tenant].map(|it| {
                it.request(Method::GET, &format!("{clip}/file")).header("range", range).reply()
            });
            assert_eq!(part.headers["content-range"], expected.headers["content-range"]);
            assert_eq!(part.is(status).body, expected.body);
        }

        gateway.delete(&picture).is(204);
        gateway.wait_synced();
        for part in ["", "/file", "/resized/454", "/detections", "/subjects"] {
            tenant.get(&format!("{picture}{part}")).refused(404, "there is no media");
        }
        tenant.get("/1/subjects/absent/media").refused(404, "there is no subject");
    });
}

#[test]
fn both_stores_say_why_a_file_is_not_there() {
    TenantStore::each(|broker, tenant| {
        let gateway = gateway(broker.port, "media = 'none'");
        let id = gateway.send("/1/subjects/cat/media", &PERSON).ok()["media_id"].take();
        gateway.wait_synced();
        for part in ["file", "thumbnail"] {
            tenant.daemon.get(&format!("/1/media/{}/{part}", id.text())).refused(404, "not here");
        }
    });
}
