//! What was answered 200 is never lost.

use std::{collections::BTreeMap, fs, sync::mpsc, thread, time::Duration};

use rand::RngExt;

use crate::support::*;

/// Media ids with their bytes, and whether they were captured.
type Acknowledged = BTreeMap<String, (Vec<u8>, bool)>;

/// Uploads from several clients, and kills the daemon at a random moment after its first 200.
fn upload_until_killed(daemon: &mut Daemon, round: u64, acknowledged: &mut Acknowledged) {
    let small = jpeg(&image::imageops::thumbnail(&pixels(&PERSON), 256, 128));
    let (sender, replies) = mpsc::channel();
    let routes =
        ["/1/media", "/1/subjects/camera/media", "/1/process/camera", "/1/subjects/camera/media"];
    for (lane, route) in routes.into_iter().enumerate() {
        let (client, sender, small) = (Client::clone(daemon), sender.clone(), small.clone());
        thread::spawn(move || {
            for number in 0.. {
                let bytes = unique(&small, format!("{round} {lane} {number}"));
                let Some(reply) =
                    client.request(Method::POST, route).body(bytes.clone()).try_reply()
                else {
                    return;
                };
                let reply = reply.ok();
                let media_id =
                    reply.get("media_id").unwrap_or(&reply["media_list"][0]["media_id"]).text();
                sender.send((media_id.to_owned(), (bytes, lane > 0))).unwrap();
                thread::sleep(Duration::from_millis(20));
            }
        });
    }
    drop(sender);
    acknowledged.extend([replies.recv().unwrap()]);
    thread::sleep(Duration::from_millis(seeded(round).random_range(0..200)));
    daemon.kill();
    acknowledged.extend(replies);
}

fn assert_nothing_lost(daemon: &mut Daemon, acknowledged: &Acknowledged) {
    daemon.finish_work();
    let ids =
        |subject: &str| daemon.all(&format!("/1/subjects/{subject}?limit=100&abridged_media=1"));
    let (captured, detected) = (ids("camera/media"), ids("person/detections"));
    let (mut captured, mut detected) =
        (captured.each("/media/media_id"), detected.each("/media/media_id"));
    captured.sort_unstable();
    detected.sort_unstable();
    assert_eq!(captured, detected, "each capture has its detection exactly once");
    for (media_id, (bytes, was_captured)) in acknowledged {
        assert_eq!(&daemon.get(&format!("/1/media/{media_id}/file")).bytes(), bytes);
        assert_eq!(captured.contains(&&**media_id), *was_captured);
    }
    wait_until("unfinished uploads are gone", || {
        daemon.status()["media"] == daemon.media_files().len()
    });
    daemon.stop();
    assert_has(&daemon.cli(&["check"]).succeeds(), "agree");
}

#[test]
fn kills_under_load_lose_nothing_and_detect_each_capture_once() {
    let (mut daemon, mut acknowledged) = (Daemon::start(), Acknowledged::new());
    for round in 0..scaled(50) {
        upload_until_killed(&mut daemon, round, &mut acknowledged);
        daemon.run();
    }
    assert_nothing_lost(&mut daemon, &acknowledged);
}

#[test]
fn a_clip_cut_short_by_a_kill_or_a_stop_gets_each_frame_once() {
    let mut daemon = Daemon::start();
    daemon
        .post(
            "/1/applications/objects",
            json!({"frames_per_second": 0, "output_subjects": ["person"]}),
        )
        .ok();
    let media_id =
        daemon.send("/1/subjects/camera/media", &person_clip(400, &[(0, 399)])).ok()["media_id"]
            .take();
    for interrupt in [Daemon::kill, Daemon::stop] {
        let before = daemon.status()["detections"].take();
        wait_until(
            "it makes progress",
            || matches!(daemon.status(), it if it["detections"] != before || it["pending_captures"] == 0),
        );
        interrupt(&mut daemon);
        daemon.run();
    }
    daemon.finish_work();
    let detections = daemon.get(&format!("/1/media/{}/detections", media_id.text())).ok();
    let (whole, frames) = detections["detections"].list().split_last().unwrap();
    assert!(frames.iter().map(|it| it["focus"]["frame"].number() as u32).eq(0..400));
    assert_eq!(whole["app_data"][0]["segment"], json!({"f0": 0, "f1": 399}));
}

#[test]
fn work_that_keeps_killing_the_process_is_given_up_at_the_third_attempt() {
    let mut daemon = Daemon::start();
    let clip = person_clip(600, &[(0, 599)]);
    let captured = daemon.send("/1/subjects/camera/media", &clip).ok();
    daemon.kill();
    // Opening a pipe never ends, so the work is always in hand when the process dies.
    let path = daemon.file_of(captured["media_id"].text());
    fs::remove_file(&path).unwrap();
    std::process::Command::new("mkfifo").arg(&path).succeeds();
    files_in(&daemon.data.join("running"))
        .iter()
        .for_each(|marker| fs::remove_file(marker).unwrap());
    for _ in 0..3 {
        daemon.run();
        wait_until("the work begins", || !files_in(&daemon.data.join("running")).is_empty());
        assert_eq!(daemon.status()["failed_captures"], 0);
        daemon.kill();
    }
    daemon.run();
    let status = daemon.status();
    assert_eq!([&status["failed_captures"], &status["pending_captures"]], [1, 0]);
    assert_has(status["problems"][0].text(), "3 times");
    let (media_id, capture_id) = (captured["media_id"].text(), captured["capture_id"].text());
    daemon
        .get(&format!("/1/media/{media_id}/detections?wait_capture_id={capture_id}"))
        .refused(409, "3 times");
}

mod privileged {
    use std::process::Command;

    use super::*;

    /// Copying a mounted image gives what a power cut would leave: only what was synced.
    #[test]
    #[ignore = "needs root"]
    fn a_power_cut_loses_nothing_that_was_acknowledged() {
        let (mut daemon, mut acknowledged) = (Daemon::stopped("serve", ""), Acknowledged::new());
        let image = |number: u64| daemon.path(&format!("disk-{number}.img"));
        let (images, mount_point) = ([0, 1, 2, 3, 4].map(image), daemon.path("disk"));
        Command::new("mkfs.ext4").arg("-q").arg(&images[0]).arg("400M").succeeds();
        daemon.data = mount_point.join("data");
        // With no timed commit, the file system does not sync on camgate's behalf.
        let mount = |image| Mount::new(&["-o", "loop,commit=600"], image, &mount_point);
        for (round, pair) in images.windows(2).enumerate() {
            let _disk = mount(&pair[0]);
            daemon.run();
            upload_until_killed(&mut daemon, round as u64, &mut acknowledged);
            fs::write(mount_point.join("unsynced"), "lost").unwrap();
            Command::new("cp").arg("--sparse=always").args(pair).succeeds();
        }
        let _disk = mount(&images[4]);
        assert_ne!(
            fs::read(mount_point.join("unsynced")).unwrap_or_default(),
            b"lost",
            "the copy must lack what was not synced"
        );
        daemon.run();
        assert_nothing_lost(&mut daemon, &acknowledged);
    }
}
