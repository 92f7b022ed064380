//! Teaching new things by example.

use crate::{
    clusters::{among, three_things},
    support::*,
};

fn said_by(reply: &Value, application: &str) -> Vec<String> {
    let own = reply["detections"].list().iter().filter(|it| it["app_id"] == application);
    own.map(|it| it["subject_uid"].text().into()).collect()
}

fn count(daemon: &Daemon, uid: &str, query: &str) -> usize {
    daemon.all(&format!("/1/subjects/{uid}/media?{query}")).list().len()
}

#[test]
fn a_named_group_is_recognised_from_then_on_and_the_naming_can_be_undone() {
    let mut daemon = Daemon::start();
    three_things(&daemon);
    let run = daemon.cluster(json!({"filter": among(&["person", "cat", "cup"])}));
    let number =
        |uid: &str| run["groups"].list().iter().position(|it| it["found_as"][0] == uid).unwrap();
    let decide = |daemon: &Daemon, uid: &str, decision: Value| {
        daemon.post(&format!("{}/groups/{}", path_of(&run), number(uid)), decision)
    };
    let says = |daemon: &Daemon, name: &str| said_by(&daemon.process(&view_of(name, 8)), "taught");
    // A group must not join this one, whose zone would shut it out.
    let corner = json!([{"box": {"x0": 0, "y0": 0, "x1": 9, "y1": 9}}]);
    let at_one_place = json!({"name": "place", "type": "nearest_example", "zones": corner,
                              "input_subjects": "camera", "output_subjects": "kite"});
    daemon.post("/1/applications", at_one_place).ok();
    daemon.post(&format!("{}/apply", path_of(&run)), json!({})).ok();
    decide(&daemon, "cat", json!({"name": "Chelsea"})).ok();
    assert_eq!(count(&daemon, "chelsea", "consensus=True"), 6);
    assert_eq!(says(&daemon, "chelsea"), ["chelsea"]);

    daemon.post("/1/applications/taught", json!({"input_subjects": ["cat", "cup", "person"]})).ok();
    daemon.crash_and_restart();
    assert_eq!([says(&daemon, "chelsea"), says(&daemon, "coffee")], [["chelsea"], ["unknown"]]);

    decide(&daemon, "cat", json!({"merge_into": number("cup")})).ok();
    assert_eq!(says(&daemon, "coffee"), ["chelsea"]);
    decide(&daemon, "cup", json!({"dismiss": true})).ok();
    assert_eq!([says(&daemon, "chelsea"), says(&daemon, "coffee")], [["chelsea"], ["unknown"]]);

    // What the first tier finds already is confirmed, and needs no second.
    decide(&daemon, "person", json!({"name": "person"})).ok();
    assert_eq!(count(&daemon, "person", "consensus=True"), 6);
    assert_eq!(
        daemon.get("/1/applications/taught").ok()["output_subjects"],
        json!(["unknown", "chelsea"])
    );
    let subjects = daemon.all("/1/subjects");
    assert_eq!(subjects.list().iter().filter(|it| it["unknown"] == true).count(), 1);
    decide(&daemon, "cat", json!({"name": "a", "application_id": "objects"}))
        .refused(400, "nearest_example");
    decide(&daemon, "cat", json!({"merge_into": 9})).refused(404, "no group 9");
}

#[test]
fn the_newest_name_wins_and_what_a_person_said_of_a_member_stands() {
    let daemon = Daemon::start();
    three_things(&daemon);
    let name =
        |run: &Value, decision: Value| daemon.post(&format!("{}/groups/0", path_of(run)), decision);
    let first = daemon.cluster(json!({"filter": among(&["cat"])}));
    let mut group =
        daemon.post(&format!("{}/apply", path_of(&first)), json!({})).ok()["groups"][0].take();
    group["typical"][0]["consensus"] = json!("False");
    let unknown = group["subject_uid"].text();
    daemon.post(&format!("/1/subjects/{unknown}/media"), group["typical"][0].clone()).ok();
    name(&first, json!({"name": "kiten"})).ok();
    assert_eq!([count(&daemon, unknown, "consensus=False"), count(&daemon, "kiten", "")], [1, 5]);

    let example = daemon.all("/1/subjects/kiten/media?consensus=True")[0].take();
    let (media_id, focus) = (example["media"]["media_id"].text(), &example["focus"]);
    let doubt = json!({"media_id": media_id, "focus": focus, "answer": "unsure"});
    daemon.post("/1/applications/taught/feedback", doubt).is(204);
    daemon
        .delete(&format!("/1/applications/taught/feedback?media_id={media_id}&focus={focus}"))
        .is(204);

    let second = daemon.cluster(json!({"filter": among(&["cat"])}));
    name(&second, json!({"name": "kitten"})).ok();
    assert_eq!(count(&daemon, "kiten", ""), 0);
    assert_eq!(said_by(&daemon.process(&view_of("chelsea", 8)), "taught"), ["kitten"]);

    let leftovers = daemon.cluster(json!({"filter": among(&["kitten"])}));
    daemon.post("/1/subjects/kitten", json!({"unknown": true})).ok();
    name(&leftovers, json!({"name": "b", "application_id": "new"}))
        .refused(400, "would have no input");
}

#[test]
fn a_few_confirmed_examples_teach_and_a_batch_applies_them_to_what_is_stored() {
    let daemon = Daemon::with(
        "[[applications]]\napplication_id = 'kinds'\ntype = 'nearest_example'\ninput_subjects = ['bench']\noutput_subjects = ['pet', 'drink']",
    );
    let send = |name: &str, view: u32| daemon.send("/1/process/bench", &view_of(name, view)).ok();
    let stored = ["chelsea", "chelsea", "coffee", "astronaut"].map(|name| send(name, 0));
    assert_eq!(count(&daemon, "unknown", ""), 4);

    daemon.form("/1/subjects/pet/media", &[("consensus", "True")], &view_of("chelsea", 3)).ok();
    let subjects = json!([{"subject_uid": "drink", "result": "True"}]);
    let answer = json!({"media_id": stored[2]["media_list"][0]["media_id"], "subjects": subjects});
    assert!(daemon.post("/1/applications/kinds/feedback", answer).status < 300);
    let said = ["chelsea", "coffee", "astronaut"].map(|name| said_by(&send(name, 6), "kinds"));
    assert_eq!(said, [["pet"], ["drink"], ["unknown"]]);

    daemon.run_batch(json!({"subject_uid": "bench"}));
    assert_eq!(
        [count(&daemon, "pet", ""), count(&daemon, "unknown", "probability_lower=0.01")],
        [4, 2]
    );

    let strangers = daemon.cluster(json!({"filter": among(&["unknown"]), "min_cluster_size": 2}));
    daemon.post(&format!("{}/groups/0", path_of(&strangers)), json!({"name": "pilot"})).ok();
    assert_eq!(said_by(&send("astronaut", 4), "kinds"), ["pilot"]);

    daemon.form("/1/subjects/pet/media", &[("consensus", "False")], &view_of("chelsea", 9)).ok();
    assert_eq!([9, 3].map(|view| said_by(&send("chelsea", view), "kinds")), [["unknown"], ["pet"]]);
}

mod public_data {
    use std::fs;

    use super::*;

    /// The boxes that the default model finds in one frame of each second, in order.
    fn boxes_in(daemon: &Daemon, clip: &str, label: &str) -> Vec<(Value, Value)> {
        let arguments = "-i in -vf fps=1 -q:v 2 -f mjpeg";
        let frames = ffmpeg(&fs::read(public_data(clip)).unwrap(), arguments, "frames");
        let starts: Vec<_> =
            memchr::memmem::find_iter(&frames, b"\xff\xd8\xff").chain([frames.len()]).collect();
        let replies = starts.windows(2).map(|it| daemon.process(&frames[it[0]..it[1]]));
        let found = replies
            .flat_map(|it| it["detections"].list().to_vec())
            .filter(|it| it["subject_uid"] == label);
        let boxes = |it: Value| {
            it["app_data"]
                .list()
                .iter()
                .map(|one| (it["media_id"].clone(), json!({"box": one["box"]})))
                .collect::<Vec<_>>()
        };
        found.flat_map(boxes).collect()
    }

    /// The share of `crops` that the application calls `uid`.
    fn share_called(daemon: &Daemon, crops: &[(Value, Value)], uid: &str) -> f64 {
        let is_called = |(media_id, focus): &&(Value, Value)| {
            daemon
                .post("/1/subjects/crops/media", json!({"media_id": media_id, "focus": focus}))
                .ok();
            daemon.finish_work();
            let found = daemon.get(&format!("/1/media/{}/detections", media_id.text())).ok();
            let mut own = found["detections"].list().iter();
            own.rfind(|it| it["app_id"] == "kinds" && it["focus"] == *focus).unwrap()["subject_uid"]
                == uid
        };
        let share = crops.iter().filter(is_called).count() as f64 / crops.len() as f64;
        println!("{share:.3} of {} crops are called {uid}", crops.len());
        share
    }

    #[test]
    #[ignore = "needs CAMGATE_TEST_DATA"]
    fn thorough_people_and_bottles_cluster_apart_and_five_examples_of_each_teach_them() {
        let daemon = Daemon::with(
            "[[applications]]\napplication_id = 'kinds'\ntype = 'nearest_example'\ninput_subjects = ['crops']\noutput_subjects = ['visitor', 'water']",
        );
        let people = boxes_in(&daemon, "video/one-by-one-person-detection.mp4", "person");
        let bottles = boxes_in(&daemon, "video/bottle-detection.mp4", "bottle");
        for settings in [
            json!({}),
            json!({"algorithm": "kmeans", "n_clusters": 2}),
            json!({"algorithm": "dbscan"}),
            json!({"algorithm": "hdbscan"}),
        ] {
            let mut definition = settings.clone();
            definition["filter"] = among(&["person", "bottle"]);
            let run = daemon.cluster(definition);
            let mut tally = vec![[0.0f64; 2]; run["groups"].list().len()];
            for member in daemon.all(&format!("{}/members", path_of(&run))).list() {
                let crop = (member["media_id"].clone(), member["focus"].clone());
                // The hand that moves the bottles is neither.
                let kind = [&people, &bottles].iter().position(|it| it.contains(&crop));
                member["group"]
                    .as_u64()
                    .zip(kind)
                    .inspect(|(group, kind)| tally[*group as usize][*kind] += 1.0);
            }
            let grouped: f64 = tally.iter().flatten().sum();
            let purity = tally.iter().map(|[a, b]| a.max(*b)).sum::<f64>() / grouped;
            println!(
                "{settings}: purity {purity:.3}, {grouped} of {} in {} groups",
                people.len() + bottles.len(),
                tally.len()
            );
            assert!(purity >= 0.95 && grouped > 0.8 * (people.len() + bottles.len()) as f64);
        }

        for (uid, crops) in [("visitor", &people), ("water", &bottles)] {
            for (media_id, focus) in crops.iter().step_by(crops.len() / 15).take(5) {
                let example = json!({"media_id": media_id, "focus": focus, "consensus": "True"});
                daemon.post(&format!("/1/subjects/{uid}/media"), example).ok();
            }
        }
        assert!(share_called(&daemon, &people[people.len() / 3..], "visitor") >= 0.95);
        assert!(share_called(&daemon, &bottles[bottles.len() / 3..], "water") >= 0.95);

        let coco: Value =
            serde_json::from_slice(&fs::read(public_data("coco/instances.json")).unwrap()).unwrap();
        let mut unrelated = Vec::new();
        for image in coco["images"].list() {
            let id = daemon.store(
                &fs::read(public_data("coco/images").join(image["file_name"].text())).unwrap(),
            );
            for it in coco["annotations"].list().iter().filter(|it| it["image_id"] == image["id"]) {
                let [x, y, width, height] = [0, 1, 2, 3].map(|at| it["bbox"][at].number() as u32);
                let focus = json!({"box": {"x0": x, "y0": y, "x1": x + width, "y1": y + height}});
                let is_related = it["category_id"] == 1 || it["category_id"] == 44;
                unrelated
                    .extend((!is_related && width.min(height) >= 24).then(|| (json!(id), focus)));
            }
        }
        assert!(share_called(&daemon, &unrelated, "unknown") >= 0.85);
    }
}
