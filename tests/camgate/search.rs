//! Search, held against a plain scan of the same rows.

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};

use crate::support::*;

const OPERATORS: &str =
    "eq ne gt gte lt lte in nin exists is_null contains starts_with ends_with regex";
const FIELDS: [(&str, &str); 8] = [
    ("subject_uid", "/subject/subject_uid"),
    ("probability", "/subject/probability"),
    ("consensus", "/subject/consensus"),
    ("updated_at", "/updated_at"),
    ("from_object", "/media/media_id"),
    ("media.md5", "/media/md5"),
    ("media.filename", "/media/filename"),
    ("metadata.domain_unit", "/media/domain_unit"),
];

fn found(client: &Client, question: &Value) -> Value {
    let (mut rows, mut path) = (Vec::new(), Some("/1/search".to_string()));
    while let Some(address) = path {
        let page = client.post(&address, question.clone()).ok();
        rows.extend_from_slice(page["data"].list());
        path = page["paging"]["next"].as_str().map(String::from);
    }
    rows.into()
}

pub fn is(field: &str, operator: &str, value: impl Into<Value>) -> Value {
    json!({"field": field, "operator": operator, "value": value.into()})
}

/// A filter, and for each row whether it passes.
fn random_filter(random: &mut StdRng, rows: &[Value], depth: u32) -> (Value, Vec<bool>) {
    if depth == 0 || random.random_bool(0.3) {
        return random_condition(random, rows);
    }
    let [(left, a), (right, b)] = [(); 2].map(|()| random_filter(random, rows, depth - 1));
    let both = |join: fn(bool, bool) -> bool| a.iter().zip(&b).map(|(a, b)| join(*a, *b)).collect();
    match random.random_range(0..4) {
        0 => (json!({"NOT": left}), both(|a, _| !a)),
        1 => (json!({"OR": [left, right]}), both(|a, b| a || b)),
        _ => (json!({"AND": [left, right]}), both(|a, b| a && b)),
    }
}

fn random_condition(random: &mut StdRng, rows: &[Value]) -> (Value, Vec<bool>) {
    let (field, pointer) = *FIELDS.choose(random).unwrap();
    let column: Vec<_> = rows.iter().map(|row| row.pointer(pointer).unwrap()).collect();
    let present: Vec<_> = column.iter().filter(|it| !it.is_null()).collect();
    let [one, other] = [(); 2].map(|()| **present.choose(random).unwrap());
    let operators: Vec<_> =
        OPERATORS.split(' ').take(if one.is_number() { 10 } else { 14 }).collect();
    let (operator, is_exact) = (*operators.choose(random).unwrap(), random.random_bool(0.5));
    let fold =
        |it: &Value| it.as_str().map(|it| if is_exact { it.into() } else { it.to_lowercase() });
    let order = |a: &Value, b: &Value| match b.as_f64() {
        Some(b) => a.as_f64()?.partial_cmp(&b),
        None => Some(fold(a)?.cmp(&fold(b)?)),
    };
    let letters = json!(one.as_str().map(|it| &it[..1]));
    let passes = |it: &&Value| {
        let (ranked, equals) = (order(it, one), |to| order(it, to).is_some_and(|it| it.is_eq()));
        let (text, part) = (fold(it).unwrap_or_default(), fold(&letters).unwrap_or_default());
        match operator {
            "eq" | "ne" => equals(one) == (operator == "eq"),
            "in" | "nin" => (equals(one) || equals(other)) == (operator == "in"),
            "exists" | "is_null" => it.is_null() == (operator == "is_null"),
            "gt" => ranked.is_some_and(|it| it.is_gt()),
            "gte" => ranked.is_some_and(|it| it.is_ge()),
            "lt" => ranked.is_some_and(|it| it.is_lt()),
            "lte" => ranked.is_some_and(|it| it.is_le()),
            "starts_with" => text.starts_with(&part),
            "ends_with" => text.ends_with(&part),
            _ => text.contains(&part),
        }
    };
    let value = match operator {
        "in" | "nin" => json!([one, other]),
        "exists" | "is_null" => json!(true),
        "contains" | "starts_with" | "ends_with" | "regex" => letters.clone(),
        _ => one.clone(),
    };
    (
        json!({"field": field, "operator": operator, "value": value, "case_sensitive": is_exact}),
        column.iter().map(passes).collect(),
    )
}

#[test]
fn any_filter_finds_what_a_plain_scan_finds_in_the_same_order() {
    let (daemon, mut random) = (Daemon::start(), seeded(8));
    for tag in 0..20 {
        let [name, unit] = [(); 2]
            .map(|()| ["Dock", "dock", "OVEN", "x7", "77", "a-D"].choose(&mut random).unwrap());
        let unit = if tag % 3 == 0 { String::new() } else { format!("&domain_unit={unit}") };
        let media_id = daemon
            .send(&format!("/1/media?filename={name}{unit}"), &unique(&blank(), tag))
            .ok()["media_id"]
            .take();
        for subject in ["cat", "cup", "dog"].sample(&mut random, 2) {
            let claim = match *["True", "False", "Sidelined", "", ""].choose(&mut random).unwrap() {
                "" => {
                    json!({"media_id": media_id, "uncal_prob": f64::from(random.random_range(0..=10)) / 10.0})
                }
                consensus => json!({"media_id": media_id, "consensus": consensus}),
            };
            daemon.post(&format!("/1/subjects/{subject}/media"), claim).ok();
        }
    }
    let mut rows = ["cat", "cup", "dog"]
        .map(|uid| daemon.all(&format!("/1/subjects/{uid}/media")).list().to_vec())
        .concat();
    rows.sort_by(|a, b| a["updated_at"].number().total_cmp(&b["updated_at"].number()));
    for _ in 0..scaled(300) {
        let ((filter, passes), reverse) =
            (random_filter(&mut random, &rows, 3), random.random_bool(0.5));
        let mut expected: Vec<_> =
            rows.iter().zip(passes).filter_map(|(row, passes)| passes.then_some(row)).collect();
        if reverse {
            expected.reverse();
        }
        let limit = random.random_range(5..40);
        let mut question =
            json!({"filter": filter, "reverse": reverse, "limit": limit, "sort": "updated_at"});
        assert!(found(&daemon, &question) == json!(expected), "{question}");

        question["sort"] = json!("taken_at");
        let as_taken = found(&daemon, &question);
        let times = as_taken.list().iter().map(|row| row["media"]["taken_at"].number());
        assert!(times.is_sorted_by(|a, b| if reverse { a >= b } else { a <= b }), "{question}");
        assert_eq!(as_taken.list().len(), expected.len(), "{question}");
        assert!(expected.iter().all(|row| as_taken.list().contains(row)), "{question}");
    }
}

#[test]
fn templates_lineage_and_values_within_lists_and_json_can_be_searched() {
    let daemon = Daemon::start();
    let fields = [("meta_tags", "Night,line-3"), ("custom_data", r#"{"lot": {"size": 12}}"#)];
    daemon.form("/1/process/camera", &fields, &PERSON).ok();
    daemon.process(&blank());
    let subjects = |filter: Value| {
        let rows = found(
            &daemon,
            &json!({"filter": filter, "inputs": {"least": 10, "line": 3, "who": ["person"]}}),
        );
        let mut uids = rows.each("/subject/subject_uid");
        uids.sort();
        uids.join(" ")
    };
    assert_eq!(subjects(is("media.meta_tags", "eq", "line-{{INPUT.line}}")), "camera person");
    assert_eq!(subjects(is("metadata.lot.size", "gt", "{{INPUT.least}}")), "camera person");
    assert_eq!(subjects(is("subject_uid", "in", "{{INPUT.who}}")), "person");
    assert_eq!(subjects(is("app_data.box.x1", "gt", 300)), "person");
    assert_eq!(
        subjects(
            json!({"AND": [is("from_bucket", "eq", "camera"), is("app_id", "eq", "objects")]})
        ),
        "person"
    );
    assert_eq!(subjects(is("media.created_at", "lt", "2001-01-01T00:00:00Z")), "");

    for (filter, cause) in [
        (json!({"OR": [is("probabilty", "eq", 1)]}), "did you mean `probability`"),
        (is("probability", "above", 1), "above"),
        (is("subject_uid", "in", "cat"), "takes a list"),
        (is("subject_uid", "regex", "("), "unclosed group"),
        (is("subject_uid", "eq", "{{INPUT.absent}}"), "`absent` is missing"),
        (json!({"XOR": []}), "`XOR`"),
    ] {
        daemon.post("/1/search", json!({"filter": filter})).refused(400, cause);
    }
}

#[test]
fn the_time_taken_is_searched_and_exported_whenever_the_review_was() {
    let daemon = Daemon::start();
    let dated = daemon.send("/1/media?media_timestamp=2026-01-31T08:00:00Z", &blank()).ok();
    let undated = daemon.send("/1/media", &blank()).ok();
    assert_eq!(undated["taken_at"], undated["created_at"]);
    for media in [&dated, &undated] {
        let label = json!({"media_id": media["media_id"], "consensus": "True"});
        daemon.post("/1/subjects/cat/media", label).ok();
    }
    let until = |time: Value| json!({"filter": is("media.taken_at", "lte", time)});
    assert_eq!(found(&daemon, &until(undated["created_at"].clone())).list().len(), 2);
    let table = daemon.post("/1/search/csv", until(json!("2026-02-01T00:00:00Z"))).text();
    let last_cells: Vec<_> = table.lines().filter_map(|line| line.rsplit(',').nth(2)).collect();
    assert_eq!(last_cells, ["media.taken_at", "2026-01-31T08:00:00Z"]);
}

#[test]
fn a_field_with_no_index_is_scanned_in_bounded_pages_with_a_warning() {
    let daemon = Daemon::start();
    daemon.send("/1/subjects/cat/media?filename=needle.jpg", &blank()).ok();
    let at = |n| json!({"box": {"x0": n / 50, "y0": n % 50, "x1": 99, "y1": 99}});
    let many: Vec<_> = (0..2100).map(|n| json!({"subject_uid": "dog", "probability": 0.5, "model_id": "elsewhere", "focus": at(n)})).collect();
    let path = format!("/1/media/{}/detections", daemon.store(&PERSON));
    many.chunks(700).for_each(|some| drop(daemon.post(&path, json!({"detections": some})).ok()));
    let question = json!({"filter": is("media.filename", "starts_with", "needle")});
    let page = daemon.post("/1/search", question.clone()).ok();
    assert_has(page["warnings"][0].text(), "`media.filename` has no index");
    assert_eq!((page["data"].list().len(), found(&daemon, &question).list().len()), (0, 1));

    let page = daemon.post("/1/search", json!({"filter": is("subject_uid", "eq", "cat")})).ok();
    assert_eq!((page["data"].list().len(), page["warnings"].list().len()), (1, 0));
}
