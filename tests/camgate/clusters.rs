//! Embeddings, finding what is similar, and cluster runs.

use std::fs;

use crate::support::*;

const ALGORITHMS: &str =
    "agglomerative kmeans dbscan hdbscan gaussian_mixture spectral mean_shift optics";

/// Six views each of a person, a cat and a cup. Returns each photo's first reply.
pub fn three_things(daemon: &Daemon) -> [Value; 3] {
    ["astronaut", "chelsea", "coffee"].map(|name| {
        (1..6).for_each(|view| drop(daemon.process(&view_of(name, view))));
        daemon.process(&view_of(name, 0))
    })
}

pub fn among(subjects: &[&str]) -> Value {
    json!({"field": "subject_uid", "operator": "in", "value": subjects})
}

fn sizes(run: &Value) -> Vec<f64> {
    run["groups"].list().iter().map(|it| it["size"].number()).collect()
}

fn similar(daemon: &Daemon, detection: &Value, more: &str) -> Value {
    let (media, id) = (detection["media_id"].text(), detection["detection_id"].text());
    let path = format!("/1/media/{media}/similar?detection_id={id}&{more}");
    eventually("all is embedded", || {
        Some(daemon.get(&path).ok()).filter(|it| it["complete"] == true)
    })
}

#[test]
fn thorough_each_algorithm_agrees_with_scikit_learn() {
    let daemon = Daemon::start();
    let options = "--name pixels --head embedding --color rgb --scale 1 --mean 128,128,128";
    daemon.add_model("pixels.onnx".as_ref(), options).succeeds();
    python("clusters.py").args([&daemon.url, ADMIN_KEY]).succeeds();
}

#[test]
fn the_nearest_are_found_by_each_model_apart_and_deleted_media_is_not() {
    let mut daemon = Daemon::start();
    let [_, cat, _] = three_things(&daemon);
    let cat = &cat["detections"][0];
    assert!(!daemon.data.join("vectors").exists());
    let near = similar(&daemon, cat, "limit=99");
    assert_eq!(near["model_id"], "yolox-features@1");
    let scores = |uid: &str| {
        let own = near["data"].list().iter().filter(|it| it["subject_uid"] == uid);
        own.map(|it| it["similarity"].number()).collect::<Vec<_>>()
    };
    assert!(
        scores("cat").len() == 5 && scores("cat")[4] > 0.9 && scores("person")[0] < 0.55,
        "{near}"
    );

    daemon
        .add_model("colours.onnx".as_ref(), "--name colours --head embedding --color rgb --scale 1")
        .succeeds();
    assert_eq!(similar(&daemon, cat, "model_id=colours")["model_id"], "colours@1");
    let embeddings = daemon.all("/1/embeddings");
    assert_eq!([&embeddings[0]["dimensions"], &embeddings[1]["dimensions"]], [3, 128]);
    let path = format!("/1/media/{}/similar", cat["media_id"].text());
    daemon.get(&format!("{path}?model_id=yolox-nano")).refused(400, "not an embedding model");
    daemon
        .get(&format!("{path}?box_index=4&detection_id={}", cat["detection_id"].text()))
        .refused(400, "box_index");

    let newcomer = daemon.process(&view_of("chelsea", 0))["detections"][0].take();
    assert_eq!(
        similar(&daemon, cat, "limit=1")["data"][0]["detection_id"],
        newcomer["detection_id"]
    );
    for subject in ["person", "cup"] {
        for id in daemon.all(&format!("/1/subjects/{subject}/media")).each("/media/media_id") {
            daemon.delete(&format!("/1/media/{id}")).is(204);
        }
    }
    let (left, cats) = (similar(&daemon, cat, "limit=99"), daemon.all("/1/subjects/cat/media"));
    assert!(
        left["data"].each("/media_id").iter().all(|id| cats.each("/media/media_id").contains(id))
    );
    daemon.delete("/1/embeddings/colours").is(204);
    daemon.get(&format!("{path}?model_id=colours")).ok();
    assert_eq!(daemon.all("/1/embeddings").each("/model_id"), ["yolox-features@1"]);
    daemon.delete("/1/models/colours").is(204);
    daemon.restart();
    wait_until("only the cats' vectors are left", || {
        daemon.all("/1/embeddings")[0]["vectors"] == left["data"].list().len() + 1
    });
    assert_eq!(files_in(&daemon.data.join("vectors")).len(), 2);

    daemon.stop();
    fs::remove_dir_all(daemon.data.join("vectors")).unwrap();
    daemon.run();
    assert_eq!(similar(&daemon, cat, "limit=99"), left);
}

#[test]
fn a_run_groups_what_is_uncertain_and_applying_it_makes_unknown_subjects() {
    let (mut daemon, listener) = (Daemon::start(), Mock::accepting());
    three_things(&daemon);
    let filter = among(&["person", "cat", "cup"]);
    let unsure = daemon.cluster(json!({"filter": filter, "uncertainty_threshold": 0.2}));
    assert_eq!((sizes(&unsure), &unsure["groups"][0]["found_as"]), (vec![6.0], &json!(["cat"])));

    let run = daemon.cluster(json!({"filter": filter, "webhook_url": listener.url("/")}));
    assert_eq!((sizes(&run), &run["progress"]), (vec![6.0; 3], &json!(1.0)));
    let told = eventually("the webhook comes", || listener.received().pop()).json();
    assert_eq!(
        [&told["event"], &told["run"]["run_id"]],
        [&json!("cluster_run_ended"), &run["run_id"]]
    );
    daemon.crash_and_restart();
    assert_eq!(daemon.get(&path_of(&run)).ok(), run);

    let apply = || daemon.post(&format!("{}/apply", path_of(&run)), json!({})).ok();
    let (applied, detections) = (apply(), daemon.status()["detections"].take());
    assert_eq!((apply(), &daemon.status()["detections"]), (applied.clone(), &detections));
    for group in applied["groups"].list() {
        let subject = format!("/1/subjects/{}", group["subject_uid"].text());
        assert_eq!(daemon.get(&subject).ok()["unknown"], true);
        let [ours, theirs] = [subject, format!("/1/subjects/{}", group["found_as"][0].text())]
            .map(|it| daemon.all(&format!("{it}/media")));
        let [mut ours, mut theirs] = [ours.each("/media/media_id"), theirs.each("/media/media_id")];
        ours.sort();
        theirs.sort();
        assert_eq!(ours, theirs);
    }
    daemon.delete("/1/clusters/all_2").is(204);
    daemon.restart();
    wait_until("its results are gone", || files_in(&daemon.data.join("clusters")).len() == 1);
}

#[test]
fn a_run_outlasts_a_kill_can_be_cancelled_and_takes_frames_of_clips() {
    let mut daemon = Daemon::start();
    daemon.process(&person_clip(40, &[(10, 29)]));
    daemon.post("/1/clusters", json!({"name": "a"})).ok();
    let first = daemon.post("/1/clusters/a/runs", json!({})).ok();
    daemon.crash_and_restart();
    let first = daemon.ended(&first);
    assert_eq!(sizes(&first), [10.0]);
    let member = &first["groups"][0]["typical"][0];
    assert!((10.0..30.0).contains(&member["focus"]["frame"].number()));
    let thumbnail = daemon.get(&format!(
        "/1/media/{}/thumbnail?focus={}",
        member["media_id"].text(),
        member["focus"]
    ));
    assert_eq!(pixels(&thumbnail.bytes()).height(), 192);

    let cancelled = eventually("a run is cancelled in time", || {
        let run = daemon.post("/1/clusters/a/runs", json!({})).ok();
        Some(daemon.post(&format!("{}/cancel", path_of(&run)), json!({})).ok())
            .filter(|it| it["status"] == "CANCELED")
    });
    daemon.post(&format!("{}/apply", path_of(&cancelled)), json!({})).refused(409, "not completed");
    assert_eq!(daemon.all("/1/clusters/a/runs")[0]["run_id"], cancelled["run_id"]);
}

#[test]
fn embedding_gets_past_media_whose_bytes_were_dropped() {
    let daemon = Daemon::with("[retention]\nmax_size = '60 kB'");
    let media_id = daemon.store(&noise(40_000, 1));
    let boxed = |x| json!({"subject_uid": "cat", "probability": 0.5, "focus": {"box": {"x0": x, "y0": 0, "x1": x + 9, "y1": 9}}});
    daemon
        .post(
            &format!("/1/media/{media_id}/detections"),
            json!({"detections": (0..250).map(boxed).collect::<Value>()}),
        )
        .ok();
    daemon.send("/1/subjects/cat/media", &noise(40_000, 2)).ok();
    daemon.post("/1/embeddings/yolox-features", json!({})).is(204);
    wait_until("it has caught up", || daemon.all("/1/embeddings")[0]["complete"] == true);
    assert_eq!(daemon.all("/1/embeddings")[0]["vectors"], 1);
}

#[test]
fn mistakes_are_named_and_too_little_to_group_is_no_failure() {
    let daemon = Daemon::start();
    for (mut fields, cause) in [
        (json!({"algorithm": "kmeans"}), "n_clusters: kmeans needs it"),
        (json!({"algorithm": "spectral"}), "n_clusters: spectral needs it"),
        (json!({"algorithm": "birch"}), "one of agglomerative, kmeans, dbscan, hdbscan"),
        (json!({"algorithm": "optics", "xi": 1}), "xi: it lies between 0 and 1"),
        (json!({"dimension_reduction": {"method": "tsne"}}), "expected pca or umap"),
        (json!({"sample_size": 5001}), "sample_size: it is from 2 to 5000"),
        (json!({"model_id": "yolox-nano"}), "not an embedding model"),
        (json!({"filter": {"field": "subject", "operator": "eq"}}), "did you mean `subject_uid`"),
    ] {
        fields["name"] = json!("a");
        daemon.post("/1/clusters", fields).refused(400, cause);
    }
    for stored in 0..3 {
        for algorithm in ALGORITHMS.split(' ') {
            let run = daemon
                .cluster(json!({"algorithm": algorithm, "n_clusters": 9, "pca_components": 8,
                "min_samples": 1, "hierarchical": true, "dimension_reduction": "umap"}));
            assert_eq!(
                (&run["status"], &run["total"]),
                (&json!("COMPLETED"), &json!(stored)),
                "{run}"
            );
        }
        daemon.process(&PERSON);
    }
    let changed =
        daemon.post("/1/clusters/all", json!({"algorithm": "DBSCAN", "n_clusters": null})).ok();
    assert_eq!(
        [&changed["algorithm"], &changed["n_clusters"], &changed["pca_components"]],
        [&json!("dbscan"), &Value::Null, &json!(8)]
    );
}
