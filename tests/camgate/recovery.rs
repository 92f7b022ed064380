//! Starting on damaged data, and `camgate check`.

use std::{collections::BTreeSet, fs, path::Path};

use crate::support::*;

/// A stopped gateway with some history, and all that it answered.
fn used_gateway() -> (Daemon, BTreeSet<String>) {
    let mut daemon = Daemon::start();
    let ids: Vec<_> = [&*PERSON, &sample("coffee"), &blank()]
        .map(|it| daemon.process(it)["media_list"][0]["media_id"].take())
        .into();
    daemon.add_detections(ids[0].text(), 300);
    daemon.delete(&format!("/1/media/{}", ids[2].text())).is(204);
    daemon.post("/1/subjects/cup/media", json!({"media_id": ids[1], "consensus": "True"})).ok();
    let contents = daemon.contents();
    daemon.stop();
    (daemon, contents)
}

fn spoil(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_deleted_or_damaged_index_is_rebuilt_with_the_same_answers() {
    let (mut daemon, contents) = used_gateway();
    // A second start makes sled write its snapshot.
    daemon.run();
    daemon.kill();
    let (index, sound) = (daemon.data.join("index"), daemon.path("sound"));
    copy_tree(&index, &sound);
    let snapshot =
        files_in(&index).into_iter().find(|it| it.to_string_lossy().contains("snap.")).unwrap();
    let zero_page = |part: &str| {
        spoil(&index.join("db"), |db| {
            let at = memchr::memmem::rfind(db, part.as_bytes()).unwrap() / 4096 * 4096;
            db.iter_mut().skip(at).take(4096).for_each(|byte| *byte = 0);
        })
    };
    let damages: [&dyn Fn(); 8] = [
        &|| fs::remove_dir_all(&index).unwrap(),
        &|| spoil(&snapshot, Vec::clear),
        &|| spoil(&index.join("conf"), |conf| conf.fill(b'x')),
        &|| spoil(&index.join("db"), Vec::clear),
        &|| spoil(&index.join("db"), |db| db.truncate(db.len() / 2)),
        &|| spoil(&index.join("db"), |db| db[..4096].fill(0)),
        &|| zero_page("elsewhere"),
        &|| zero_page("toothbrush"),
    ];
    for damage in damages {
        copy_tree(&sound, &index);
        damage();
        daemon.run();
        assert_same(&contents, &daemon.contents());
        daemon.kill();
    }
    assert_has(&daemon.log(), "rebuilding the index");
    assert!(daemon.data.join("index.damaged").exists());
}

#[test]
fn a_journal_cut_in_its_last_record_opens_with_all_before_it() {
    let (mut daemon, contents) = used_gateway();
    let segment = files_in(&daemon.data.join("journal")).pop().unwrap();
    let whole_length = fs::metadata(&segment).unwrap().len() as usize;
    let (index, earlier_index) = (daemon.data.join("index"), daemon.path("earlier"));
    copy_tree(&index, &earlier_index);
    for kept in [1, 43, 44, 300] {
        daemon.run();
        daemon.process(&PERSON);
        daemon.kill();
        // A write that is torn has never reached the index.
        copy_tree(&earlier_index, &index);
        spoil(&segment, |bytes| bytes.truncate(whole_length + kept));
        daemon.run();
        assert_same(&contents, &daemon.contents());
        wait_until("the file that no event names is gone", || daemon.media_files().len() == 2);
        daemon.stop();
    }
}

#[test]
fn a_file_whose_record_both_journal_and_index_have_lost_is_kept_and_reported() {
    let (mut daemon, _) = used_gateway();
    let segment = files_in(&daemon.data.join("journal")).pop().unwrap();
    let earlier_length = fs::metadata(&segment).unwrap().len() as usize;
    daemon.run();
    daemon.process(&PERSON);
    daemon.kill();
    fs::remove_dir_all(daemon.data.join("index")).unwrap();
    spoil(&segment, |bytes| bytes[earlier_length..].fill(0));
    daemon.run();
    wait_until("the loss is shown", || {
        daemon.status()["problems"].to_string().contains("lost+found")
    });
    assert_eq!(fs::read(&files_in(&daemon.data.join("lost+found"))[0]).unwrap(), *PERSON);
}

#[test]
fn what_the_disk_loses_from_the_journals_end_comes_back_from_the_index() {
    let (mut daemon, _) = used_gateway();
    for repair_first in [false, true] {
        let segment = files_in(&daemon.data.join("journal")).pop().unwrap();
        let earlier_length = fs::metadata(&segment).unwrap().len() as usize;
        daemon.run();
        daemon.process(&PERSON);
        let media_id = daemon.all("/1/subjects/cup/media")[0]["media"]["media_id"].take();
        // The second replaces the first, which leaves a hole among the lost events.
        for consensus in ["Sidelined", "False"] {
            daemon
                .post(
                    "/1/subjects/cup/media",
                    json!({"media_id": media_id, "consensus": consensus}),
                )
                .ok();
        }
        let doomed = daemon.all("/1/subjects/person/media")[0]["media"]["media_id"].take();
        daemon.delete(&format!("/1/media/{}", doomed.text())).is(204);
        let contents = daemon.contents();
        daemon.stop();
        spoil(&segment, |bytes| bytes[earlier_length + 50..].fill(0));

        assert_has(&daemon.cli(&["check"]).fails(), "the journal has lost events");
        if repair_first {
            daemon.cli(&["check", "--repair"]).succeeds();
        }
        daemon.run();
        assert_same(&contents, &daemon.contents());
        daemon.stop();
        assert_has(&daemon.cli(&["check"]).succeeds(), "agree");
    }
    assert_has(&daemon.log(), "the disk lost the journal's end");
}

#[test]
fn damage_in_the_middle_of_the_journal_is_named_and_repaired_from_the_index() {
    let (mut daemon, contents) = used_gateway();
    daemon.damage_journal_at("JPEG");
    assert_has(&daemon.cli(&["check"]).fails(), "the journal has lost events 165 to 169");

    daemon.cli(&["check", "--repair"]).succeeds();
    assert_has(&daemon.cli(&["check"]).succeeds(), "agree");
    daemon.run();
    assert_same(&contents, &daemon.contents());
}

#[test]
fn with_the_index_gone_too_a_repair_keeps_the_rest_and_sets_the_orphan_aside() {
    let (mut daemon, _) = used_gateway();
    daemon.damage_journal_at("JPEG");
    fs::remove_dir_all(daemon.data.join("index")).unwrap();
    let refusal = daemon.cli(&["serve"]).fails();
    for part in ["0000000000000001.log: at byte", "camgate check --repair"] {
        assert_has(&refusal, part);
    }
    daemon.cli(&["check", "--repair"]).succeeds();
    assert_eq!(fs::read(&files_in(&daemon.data.join("lost+found"))[0]).unwrap(), *PERSON);
    daemon.run();
    assert_eq!(daemon.all("/1/subjects/camera/media").each("/media/media_format"), ["PNG"]);
    assert_eq!(daemon.all("/1/subjects/cat/media"), json!([]));
}

#[test]
fn the_deepest_json_that_a_request_can_hold_is_read_back_from_the_journal() {
    let mut daemon = Daemon::with("[limits]\njson_depth = 200");
    let deep = (0..99).fold(json!(1), |inner, _| json!([inner]));
    daemon.post("/1/subjects/cat", json!({"custom_data": deep})).ok();
    daemon.stop();
    fs::remove_dir_all(daemon.data.join("index")).unwrap();
    daemon.run();
    assert_eq!(daemon.get("/1/subjects/cat").ok()["custom_data"], deep);
}

#[test]
fn check_names_missing_altered_and_stray_files_and_repairs_them() {
    let (mut daemon, _) = used_gateway();
    assert_has(&daemon.cli(&["check"]).succeeds(), "Checked 2 media");
    let [missing, altered] = daemon.media_files().try_into().unwrap();
    fs::remove_file(&missing).unwrap();
    spoil(&altered, |bytes| bytes[999] ^= 1);
    let stray = format!("{}.jpg", "0".repeat(32));
    fs::write(missing.with_file_name(&stray), "of no record").unwrap();
    fs::write(missing.with_file_name("notes.txt"), "mine").unwrap();

    let report = daemon.cli(&["check"]).fails();
    assert_has(&report, &format!("has no file: {}", missing.display()));
    assert_has(&report, &format!("not the file that was uploaded: {}", altered.display()));
    assert_has(&report, &stray);
    daemon.cli(&["check", "--repair"]).succeeds();
    daemon.cli(&["check"]).succeeds();
    assert_eq!(files_in(&daemon.data.join("lost+found")).len(), 2);
    assert!(missing.with_file_name("notes.txt").exists());
    daemon.run();
    let media = daemon.all("/1/subjects/person/media")[0]["media"].take();
    assert_eq!(media["status"], "dropped");
    daemon.get(media["media_url"].text()).refused(404, "dropped");
    assert_has(&daemon.cli(&["check"]).fails(), "stop it first");
}

#[test]
fn a_directory_in_use_of_a_newer_format_or_not_ours_is_refused_untouched() {
    let mut daemon = Daemon::start();
    daemon.store(&blank());
    assert_has(&daemon.cli(&["serve", "--listen", "127.0.0.1:0"]).fails(), "another camgate");
    daemon.stop();

    let refused_untouched = |cause: &str| {
        let snapshot = || {
            files_in(&daemon.data)
                .into_iter()
                .map(|path| (fs::read(&path).unwrap(), path))
                .collect::<Vec<_>>()
        };
        let before = snapshot();
        assert_has(&daemon.cli(&["serve"]).fails(), cause);
        assert!(before == snapshot());
    };
    fs::write(daemon.data.join("store.json"), r#"{"format": 99}"#).unwrap();
    refused_untouched("format 99");
    fs::remove_file(daemon.data.join("store.json")).unwrap();
    fs::remove_dir_all(daemon.data.join("journal")).unwrap();
    refused_untouched("no journal");
}

#[test]
fn the_journal_shrinks_to_what_is_live_and_an_index_from_before_that_is_rebuilt() {
    let (mut daemon, _) = used_gateway();
    copy_tree(&daemon.data.join("index"), &daemon.path("old index"));
    daemon.run();
    let doomed = daemon.all("/1/subjects/cup/media")[0]["media"]["media_id"].take();
    daemon.delete(&format!("/1/media/{}", doomed.text())).is(204);
    for round in 0..30 {
        daemon.post("/1/subjects/dog", json!({"description": bulky_text(400_000, round)})).ok();
    }
    wait_until("the journal is compacted", || daemon.journal_bytes() < 7 << 20);
    let contents = daemon.contents();
    daemon.stop();
    copy_tree(&daemon.path("old index"), &daemon.data.join("index"));
    daemon.run();
    assert_same(&contents, &daemon.contents());
    assert_has(&daemon.log(), "older than the journal's last compaction");
}
