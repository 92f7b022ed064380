//! Plays the cases of `cases.toml`.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{Inspector, RunningVerdict, Whole};
use crate::{
    domain::{Condition, Name, Requirement, RuleEdit, Size, Timestamp, Verdict, lenient},
    rules::{Measure, Thing, coverage::Searched},
};

const PICTURE: Size = Size { width: 1280, height: 720 };

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Cases {
    inspection: Vec<InspectionCase>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct InspectionCase {
    require: Value,
    #[serde(default)]
    things: Vec<(Name, f32, String)>,
    /// Each is a subject, an application and a value, which is `nan` if there is none.
    #[serde(default)]
    measures: Vec<(Name, Name, f64)>,
    #[serde(default)]
    unseen: Vec<Name>,
    verdict: Verdict,
    #[serde(default)]
    reasons: Vec<String>,
}

#[test]
fn every_inspection_gives_its_verdict_and_reasons() {
    for case in toml::from_str::<Cases>(include_str!("cases.toml")).unwrap().inspection {
        let fields =
            json!({"type": "inspection", "input_subject": "camera", "require": case.require});
        let edit: RuleEdit = lenient::parse(fields).unwrap();
        let rule = edit.create(Name::slug("rule"), Timestamp::default()).unwrap();
        let Condition::Inspection(inspection) = rule.condition else { unreachable!() };
        let mut things = Vec::new();
        for (subject, x, text) in case.things {
            let rect = PICTURE.rect().part([x - 0.05, 0.4, x + 0.05, 0.6]).unwrap();
            let text = Some(text).filter(|text| !text.is_empty());
            things.push(Thing { subject, rect, is_sure: true, text });
        }
        let mut measures = Vec::new();
        for (subject, application_id, value) in case.measures {
            let value = Some(value).filter(|value| !value.is_nan());
            measures.push(Measure { subject, application_id, value });
        }
        let whole = Whole::check(&[128; 3], None);
        let search =
            |requirement: &Requirement| match case.unseen.contains(&requirement.subject_uid) {
                true => Err("nothing looked".into()),
                false => Ok(Searched::for_granted()),
            };
        let inspector = Inspector::new(&inspection).unwrap();
        let judgement = inspector.judge(&whole, PICTURE, &things, &measures, search);
        assert_eq!((judgement.verdict, judgement.reasons), (case.verdict, case.reasons));
    }
}

#[test]
fn a_streams_verdict_gets_worse_at_once_and_better_only_once_it_has_held() {
    let (mut running, mut standing) = (RunningVerdict::default(), None);
    let mut reported = String::new();
    // Four frames a second.
    for (frame, letter) in "ppfpfppfeffffffpppppp".chars().enumerate() {
        let verdict = [Verdict::Pass, Verdict::Fail, Verdict::Error]["pfe".find(letter).unwrap()];
        let is_news = running.step(frame as f64 / 4.0, standing, verdict);
        if is_news {
            standing = Some(verdict);
        }
        reported.push(if is_news { letter } else { '.' });
    }
    assert_eq!(reported, "p.f.....e....f.....p.");
}
