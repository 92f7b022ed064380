//! Media records and their files.

use std::collections::BTreeSet;

use crate::support::*;

#[test]
fn the_media_object_has_every_field_of_cogniacs() {
    let daemon = Daemon::start();
    let media =
        daemon.form("/1/media", &[("title", "{BMW} <3"), ("unknown", "ignored")], &PERSON).ok();
    let fields = "set_assignment num_frames frame video frame_durations duration size network_camera_id resize_urls \
        original_url image_width filename original_landing_url fps uploaded_by_user media_timestamp media_url status \
        media_id external_media_id time_base source_url author_profile_url media_src parent_media_id md5 \
        parent_media_ids meta_tags license tenant_id created_at author preview_url image_height media_format title";
    assert_eq!(fields.split(' ').find(|field| media.get(field).is_none()), None);
    assert_eq!(
        [&media["title"], &media["filename"], &media["uploaded_by_user"]],
        ["{BMW} <3", "upload.bin", "admin"]
    );
    assert_eq!(
        (&media["size"], &media["video"], &media["custom_data"]),
        (&json!(PERSON.len()), &json!(false), &Value::Null)
    );
}

#[test]
fn fields_come_in_any_of_their_forms() {
    let daemon = Daemon::start();
    let route = format!("/1/media/{}", daemon.store(&blank()));
    let json = r#"{"meta_tags": ["a", "b c"], "media_timestamp": "2026-01-31T09:00:00+01:00", "external_media_id": 7}"#;
    let utf16: Vec<u8> =
        format!("\u{feff}{json}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let fields = [
        ("meta_tags", "a"),
        ("meta_tags", "b c"),
        ("media_timestamp", "1769846400"),
        ("external_media_id", "7"),
    ];
    let query = "meta_tags=a,+b+c&media_timestamp=1769846400.0&external_media_id=7";
    let update = |body: &[u8]| {
        daemon
            .post(
                &route,
                json!({"meta_tags": null, "media_timestamp": null, "external_media_id": ""}),
            )
            .ok();
        daemon
            .request(Method::POST, &route)
            .header("content-type", "application/x-www-form-urlencoded")
            .body(body.to_vec())
            .reply()
    };
    for reply in [
        daemon.form("/1/media", &fields, &blank()),
        daemon.send(&format!("/1/media/?{query}"), &blank()),
        update(query.as_bytes()),
        update(json.as_bytes()),
        update(format!("\u{feff}\r\n{json}").as_bytes()),
        update(&utf16),
    ] {
        let media = reply.ok();
        assert_eq!(
            [&media["meta_tags"], &media["media_timestamp"], &media["external_media_id"]],
            [&json!(["a", "b c"]), &json!(1769846400.0), &json!("7")]
        );
    }
    daemon.post(&route, json!({"media_timestamp": 1769846400000u64})).refused(400, "milliseconds");
    daemon.post(&route, json!({"media_timestamp": "yesterday"})).refused(400, "media_timestamp");
}

#[test]
fn a_unit_always_falls_in_the_same_set_unless_it_is_forced() {
    let daemon = Daemon::start();
    let set = |tag: u32, query: String| {
        daemon.send(&format!("/1/media?{query}"), &unique(&blank(), tag)).ok()["set_assignment"]
            .to_string()
    };
    let by_unit: Vec<_> =
        (0..20).map(|unit| set(unit, format!("domain_unit=serial-{unit}"))).collect();
    assert_eq!(
        by_unit,
        (0..20).map(|unit| set(99, format!("domain_unit=serial-{unit}"))).collect::<Vec<_>>()
    );
    assert_eq!(BTreeSet::from_iter(by_unit).len(), 2);
    assert!((0..10).all(|tag| set(tag, "force_set=Validation".into()) == r#""validation""#));
}

#[test]
fn search_pages_by_each_field_and_follows_updates() {
    let daemon = Daemon::start();
    let upload = |number| {
        daemon.send(
            &format!(
                "/1/media?filename=a%2Fb.jpg&domain_unit=u{}&external_media_id={number}",
                number % 2
            ),
            &blank(),
        )
    };
    let ids: Vec<_> =
        (0..5).map(|number| upload(number).ok()["media_id"].text().to_owned()).collect();
    let found = |query: &str| {
        daemon.all(&format!("/1/media/all/search?limit=2&{query}")).each("/media_id").join(" ")
    };
    assert_eq!(found("filename=a/b.jpg"), ids.join(" "));
    assert_eq!(found(&format!("md5={}", md5(&blank()).to_uppercase())), ids.join(" "));
    assert_eq!(found("domain_unit=u1"), format!("{} {}", ids[1], ids[3]));
    daemon.post(&format!("/1/media/{}", ids[4]), json!({"external_media_id": "new"})).ok();
    assert_eq!([found("external_media_id=4"), found("external_media_id=new")], ["", &ids[4]]);
    daemon.get("/1/media/all/search?md5=a&filename=b").refused(400, "exactly one");
}

#[test]
fn bytes_come_by_range_and_resized_and_go_with_their_media() {
    let daemon = Daemon::start();
    let wide = jpeg(&image::imageops::thumbnail(&pixels(&PERSON), 1000, 500));
    let media = daemon.process(&wide)["media_list"][0].take();
    let part = daemon
        .request(Method::GET, media["media_url"].text())
        .header("range", "bytes=10-19")
        .reply()
        .is(206);
    assert_eq!(
        (&part.body[..], part.headers["content-type"].to_str().unwrap()),
        (&wide[10..20], "image/jpeg")
    );
    for (side, size) in
        [("454", (454, 227)), ("750", (750, 375)), ("1334", (1000, 500)), ("454", (454, 227))]
    {
        assert_eq!(
            pixels(&daemon.get(media["resize_urls"][side].text()).bytes()).dimensions(),
            size
        );
    }
    assert_eq!(daemon.media_files().len(), 4);

    daemon.delete(&format!("/1/media/{}", media["media_id"].text())).is(204);
    daemon.get(media["media_url"].text()).refused(404, "no media");
    assert_eq!([&daemon.status()["associations"], &daemon.status()["detections"]], [0, 0]);
    daemon.assert_stores_nothing();
}

#[test]
fn a_source_url_is_fetched_only_from_allowed_hosts_redirects_included() {
    let other = Mock::start(|_| ("200 OK".into(), blank()));
    let elsewhere = other.url("/secret.jpg");
    let allowed = Mock::start(move |request| match request.path() {
        "/photo.jpg" => ("200 OK".into(), blank()),
        "/moved" | "/moved?channel=1&password=hidden" => {
            ("302 Found\nLocation: /photo.jpg".into(), Vec::new())
        }
        "/away" => (format!("302 Found\nLocation: {elsewhere}"), Vec::new()),
        "/round" => ("302 Found\nLocation: /round".into(), Vec::new()),
        _ => ("404 Not Found".into(), Vec::new()),
    });
    Daemon::start()
        .post("/1/media", json!({"source_url": allowed.url("/photo.jpg")}))
        .refused(403, "outbound.allowed_hosts");
    assert!(allowed.received().is_empty());

    let daemon = Daemon::with(&format!("[outbound]\nallowed_hosts = ['{}']", allowed.address));
    let fetch = |url: String| daemon.post("/1/media", json!({"source_url": url}));
    let media = fetch(format!("http://user:hunter2@{}/moved", allowed.address)).ok();
    assert_eq!([&media["md5"], &media["source_url"]], [&*md5(&blank()), &allowed.url("/moved")]);
    let snapshot = fetch(allowed.url("/moved?channel=1&password=hidden")).ok();
    assert_eq!(snapshot["source_url"], allowed.url("/moved?channel=1&password=***"));
    fetch(other.url("/")).refused(403, &other.address);
    fetch(allowed.url("/away")).refused(403, &other.address);
    fetch(allowed.url("/round")).refused(400, "redirects more than");
    fetch(allowed.url("/gone")).refused(400, "404");
    fetch(format!("file://{}", daemon.path("log").display())).refused(400, "only http");
    assert!(other.received().is_empty());
}
