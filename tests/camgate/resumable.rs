//! Uploads in chunks.

use crate::support::*;

const ROUTE: &str = "/1/media/resumable";
const SMALL_CHUNKS: &str = "[limits]\nupload = 100000";

fn start(client: &Client, file: &[u8]) -> String {
    let started = client.post(ROUTE, json!({"upload_phase": "start", "file_size": file.len().to_string(), "filename": "a.png", "md5": md5(file)})).ok();
    assert_eq!(started["chunk_size"], 100_000);
    started["upload_session_id"].text().into()
}

fn transfer(client: &Client, session: &str, number: usize, chunk: &[u8]) -> Reply {
    client.form(
        ROUTE,
        &[
            ("upload_phase", "transfer"),
            ("upload_session_id", session),
            ("video_file_chunk_no", &number.to_string()),
        ],
        chunk,
    )
}

fn finish(client: &Client, session: &str) -> Reply {
    client.post(ROUTE, json!({"upload_phase": "finish", "upload_session_id": session, "title": "late", "subject_uid": "camera"}))
}

#[test]
fn chunks_come_in_any_order_twice_and_across_a_kill() {
    let mut daemon = Daemon::with(SMALL_CHUNKS);
    let (session, chunks) =
        (start(&daemon, &ASTRONAUT), ASTRONAUT.chunks(100_000).collect::<Vec<_>>());
    for number in (2..=chunks.len()).rev().chain([3]) {
        assert_eq!(
            transfer(&daemon, &session, number, chunks[number - 1]).ok()["checksum"],
            md5(chunks[number - 1])
        );
    }
    daemon.kill();
    daemon.run();
    finish(&daemon, &session).refused(400, "chunks [1] have not arrived");
    transfer(&daemon, &session, 1, &[b'x'; 100_000]).ok();
    finish(&daemon, &session).refused(400, "md5");
    transfer(&daemon, &session, 1, chunks[0]).ok();

    let media = finish(&daemon, &session).ok();
    assert_eq!(
        [&media["result"], &media["filename"], &media["title"]],
        ["upload complete", "a.png", "late"]
    );
    assert_eq!(finish(&daemon, &session).ok(), media);
    transfer(&daemon, &session, 1, chunks[1]).is(404);
    assert_eq!(daemon.get(media["media_url"].text()).bytes(), *ASTRONAUT);
    daemon.finish_work();
    assert_eq!(daemon.all("/1/subjects/person/detections").list().len(), 1);
}

#[test]
fn wrong_steps_are_named() {
    let daemon = Daemon::with(SMALL_CHUNKS);
    let session = start(&daemon, b"no picture");
    transfer(&daemon, &session, 0, b"no picture").refused(400, "chunks 1 to 1");
    transfer(&daemon, &session, 1, b"short").refused(400, "must have 10");
    transfer(&daemon, "unknown", 1, b"x").refused(404, "upload_session_id");
    transfer(
        &daemon.new_key(json!({"name": "other", "role": "camera"})),
        &session,
        1,
        b"no picture",
    )
    .is(404);
    transfer(&daemon, &session, 1, b"no picture").ok();
    finish(&daemon, &session).refused(415, "text");
    daemon
        .post(ROUTE, json!({"upload_phase": "start", "file_size": 3e10, "md5": md5(b"")}))
        .refused(413, "limits.resumable_upload");
    daemon
        .post(ROUTE, json!({"upload_phase": "start", "file_size": 1, "md5": "x"}))
        .refused(400, "md5");
    daemon.post(ROUTE, json!({"upload_phase": "start"})).refused(400, "file_size");
}

#[test]
fn an_abandoned_session_expires_with_its_file() {
    let mut daemon = Daemon::with(SMALL_CHUNKS);
    let session = start(&daemon, &ASTRONAUT);
    transfer(&daemon, &session, 1, &ASTRONAUT[..100_000]).ok();
    daemon.configure("[limits]\nupload_session = '1s'");
    daemon.restart();
    daemon.assert_stores_nothing();
    finish(&daemon, &session).refused(404, "expired");
}
