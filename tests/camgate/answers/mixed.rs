//! Answers, undos, teaching, model changes and deletions at random, beside a plain model of them.

use rand::{prelude::*, rngs::StdRng};

use super::*;
use crate::search::is;

const CAMERAS: [&str; 3] = ["east", "gate", "west"];
const FIRST_TAKEN: u32 = 1_767_571_200;
/// As many as can be taken back one by one.
const MOST_ANSWERS: usize = 6;

#[derive(Clone)]
enum Said {
    /// With a box each, where the application finds boxes.
    Labels(BTreeMap<String, [u32; 4]>),
    NothingThere,
    Unsure,
}

struct Picture {
    id: String,
    camera: &'static str,
    taken: u32,
    /// By application.
    found: BTreeMap<String, Vec<String>>,
    answers: BTreeMap<&'static str, Vec<Said>>,
}

impl Picture {
    /// Each subject that an application has there, with the result that people have given it.
    fn standing(&self, application: &str) -> BTreeMap<String, Value> {
        let found = self.found.get(application).into_iter().flatten();
        let mut standing = BTreeMap::from_iter(found.map(|uid| (uid.clone(), Value::Null)));
        for said in self.answers.get(application).into_iter().flatten() {
            match said {
                Said::Labels(labels) => {
                    standing = labels.keys().map(|uid| (uid.clone(), json!("True"))).collect();
                }
                Said::NothingThere => standing.clear(),
                Said::Unsure => standing.values_mut().for_each(|it| *it = json!("Sidelined")),
            }
        }
        standing
    }

    fn example(&self, application: &str) -> Option<Vec<String>> {
        let described = |(uid, [x0, y0, x1, y1]): (&String, &[u32; 4])| match picks_one(application)
        {
            true => uid.clone(),
            false => format!("{uid} {}", json!([x0, y0, x1 - x0, y1 - y0])),
        };
        match self.answers.get(application)?.last()? {
            Said::Labels(labels) => Some(labels.iter().map(described).collect()),
            Said::NothingThere => Some(Vec::new()),
            Said::Unsure => None,
        }
    }
}

fn picks_one(application: &str) -> bool {
    ["paint", "kinds"].contains(&application)
}

struct Plant {
    daemon: Daemon,
    random: StdRng,
    pictures: Vec<Picture>,
    /// What people may name, by application.
    labels: BTreeMap<&'static str, Vec<String>>,
}

impl Plant {
    /// `left` and `right` share their labels and a camera. `kinds` learns from its answers.
    fn new(seed: u64) -> Self {
        let daemon = with_spot();
        daemon.add_model("spot.onnx".as_ref(), "--name again --resize stretch").succeeds();
        let options = "--labels colours.txt --color rgb --scale 1";
        daemon.add_model("colours.onnx".as_ref(), options).succeeds();
        let options = "--name tints --head embedding --color rgb --scale 1";
        daemon.add_model("colours.onnx".as_ref(), options).succeeds();
        for uid in CAMERAS {
            daemon.post("/1/subjects", json!({"subject_uid": uid, "name": uid})).ok();
        }
        let mut labels = BTreeMap::new();
        for (id, kind, model, inputs, outputs) in [
            ("left", "box_detection", "spot", "east,gate", "nut,hex_bolt"),
            ("right", "box_detection", "spot", "gate,west", "nut,hex_bolt"),
            ("paint", "classification", "colours", "east,west", "red,green,blue"),
            ("kinds", "nearest_example", "tints", "west", "red,washer"),
        ] {
            for uid in outputs.split(',') {
                daemon.post("/1/subjects", json!({"subject_uid": uid, "name": uid}));
            }
            let fields = json!({"name": id, "type": kind, "model_id": model,
                                "input_subjects": inputs, "output_subjects": outputs});
            daemon.post("/1/applications", fields).ok();
            labels.insert(id, outputs.split(',').map(String::from).collect());
        }
        Self { daemon, random: seeded(seed), pictures: Vec::new(), labels }
    }

    fn post_picture(&mut self, step: u32) {
        let camera = *CAMERAS.choose(&mut self.random).unwrap();
        let taken = FIRST_TAKEN + self.random.random_range(0..100) * 1000 + step;
        let tint = *[[60, 10, 10], [10, 60, 10], [10, 10, 60]].choose(&mut self.random).unwrap();
        let mut picture = image::RgbImage::from_pixel(64, 64, tint.into());
        picture.put_pixel(step % 64, step / 64, [30; 3].into());
        if self.random.random_bool(0.7) {
            picture.put_pixel(30, 40, [255; 3].into());
        }
        let address = format!("/1/process/{camera}?media_timestamp={taken}");
        let reply = self.daemon.send(&address, &encode(picture, image::ImageFormat::Png)).ok();
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for it in reply["detections"].list() {
            found
                .entry(it["app_id"].text().into())
                .or_default()
                .push(it["subject_uid"].text().into());
        }
        let answers = BTreeMap::new();
        self.pictures.push(Picture { id: media_of(&reply), camera, taken, found, answers });
    }

    fn give_answer(&mut self, application: &'static str) {
        let Self { daemon, random, pictures, labels } = self;
        let (picture, labels) = (pictures.choose_mut(random).unwrap(), &labels[application]);
        let earlier = picture.answers.entry(application).or_default();
        if earlier.len() == MOST_ANSWERS {
            return;
        }
        let count = if picks_one(application) { 1 } else { random.random_range(1..=2) };
        let mut named = BTreeMap::new();
        for uid in labels.sample(random, count) {
            named.insert(
                uid.clone(),
                [0, 1, 32, 33].map(|least| least + random.random_range(0..30)),
            );
        }
        let statement = |uid: &String| match (named.get(uid), picks_one(application)) {
            (Some(_), true) => Some(json!({"subject_uid": uid, "result": "True"})),
            (Some(rect), false) => Some(boxed(uid, &[*rect])),
            (None, true) => None,
            (None, false) => Some(json!({"subject_uid": uid, "result": "False"})),
        };
        let subjects = Vec::from_iter(labels.iter().filter_map(statement));
        let (said, fields) = match random.random_range(0..5) {
            0 => (Said::Unsure, json!({"answer": "unsure"})),
            1 if !picks_one(application) => {
                (Said::NothingThere, json!({"answer": "nothing_there"}))
            }
            _ => (Said::Labels(named), json!({"subjects": subjects})),
        };
        answer(daemon, application, &picture.id, fields);
        earlier.push(said);
    }

    fn undo(&mut self, application: &'static str) {
        let answered = self.pictures.iter_mut().filter(|it| it.answers.contains_key(application));
        let Some(picture) = answered.choose(&mut self.random) else { return };
        let undone = picture.answers.get_mut(application).unwrap().pop();
        take_back(&self.daemon, application, &picture.id).is(undone.map_or(404, |_| 204));
    }

    fn add_label(&mut self, application: &'static str, step: u32) {
        let (name, labels) =
            (format!("new{}", step % 2), self.labels.get_mut(application).unwrap());
        let address = format!("/1/applications/{application}/feedback/labels");
        self.daemon.post(&address, json!({"name": name})).ok();
        if !labels.contains(&name) {
            labels.push(name);
        }
    }

    /// Both models find the same, so a run through the new one changes nothing in the plain model.
    fn change_model(&mut self) {
        let model = ["spot", "again"].choose(&mut self.random);
        self.daemon.post("/1/applications/left", json!({"model_id": model})).ok();
        if self.pictures.iter().any(|picture| picture.camera == "east") {
            self.daemon.run_batch(json!({"filter": is("input_subject_uid", "eq", "east")}));
        }
    }

    fn step(&mut self, step: u32) {
        let application = *self.labels.keys().choose(&mut self.random).unwrap();
        match self.random.random_range(0..40) {
            _ if self.pictures.len() < 4 => self.post_picture(step),
            0..6 => self.post_picture(step),
            6..26 => self.give_answer(application),
            26..33 => self.undo(application),
            33..35 => self.add_label(application, step),
            35..37 => self.change_model(),
            37 => {
                let address = format!("/1/subjects/{}", CAMERAS[step as usize % 3]);
                self.daemon.post(&address, json!({"name": format!("Camera {step}")})).ok();
            }
            _ => {
                let gone = self.pictures.remove(self.random.random_range(0..self.pictures.len()));
                self.daemon.delete(&format!("/1/media/{}", gone.id)).is(204);
            }
        }
    }

    fn check(&mut self, step: u32) {
        self.pictures.sort_by_key(|picture| picture.taken);
        let after = self.random.random_range(0..40_000);
        for application in self.labels.keys() {
            let examples = self.pictures.iter();
            let examples =
                examples.filter_map(|it| Some((it.id.clone(), it.example(application)?)));
            let said = BTreeMap::from_iter(examples);
            assert_eq!(exported(&self.daemon, application, ""), said, "{application}, step {step}");
            for camera in CAMERAS {
                self.check_search(application, camera, after, step);
            }
        }
    }

    fn check_search(&self, application: &str, camera: &str, after: u32, step: u32) {
        let from = FIRST_TAKEN + after;
        let wanted = self.pictures.iter().filter(|it| it.camera == camera && it.taken >= from);
        let wanted = Vec::from_iter(wanted);
        let uids = self.labels[application].iter().map(String::as_str).chain(["unknown"]);
        for uid in uids {
            let conditions = [
                is("input_subject_uid", "eq", camera),
                is("subject_uid", "eq", uid),
                is("media.taken_at", "gte", from),
                is("app_id", "eq", application),
            ];
            for result in [Value::Null, json!("True"), json!("Sidelined")] {
                let has_result = match &result {
                    Value::Null => is("result", "is_null", true),
                    given => is("result", "eq", given.clone()),
                };
                let filter = json!({"AND": [{"AND": conditions}, has_result]});
                let question = json!({"filter": filter, "reverse": false, "limit": 100});
                let found = self.daemon.post("/1/search", question).ok();
                let said =
                    wanted.iter().filter(|it| it.standing(application).get(uid) == Some(&result));
                let said = Vec::from_iter(said.map(|picture| picture.id.as_str()));
                assert_eq!(found["data"].each("/media/media_id"), said, "step {step}: {filter}");
            }
        }
    }
}

#[test]
fn every_export_and_search_holds_what_was_said() {
    let mut plant = Plant::new(30);
    for step in 1..=240 {
        plant.step(step);
        if step == 150 {
            plant.daemon.crash_and_restart();
        }
        if step % 60 == 0 {
            plant.check(step);
        }
    }
    let sizes = plant.labels.keys().map(|it| exported(&plant.daemon, it, "").len());
    assert!(sizes.min() > Some(0), "it must compare something");
}
