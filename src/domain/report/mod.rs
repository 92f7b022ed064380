//! How well a model does on examples that it has not learnt from.

mod matching;
mod statistics;
mod wording;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::matching::{Claim, claims, pairs, passes};
use super::{Annotation, Application, Example, Name, Task};

/// A model is asked for all that scores this much, so that other thresholds can be tried.
pub const LEAST_PROBABILITY: f32 = 0.02;
/// A part that scores above this is bad.
pub const VERDICT_THRESHOLD: f32 = 0.5;

/// An example, and all that a model says of it, the likeliest first.
pub type Tested = (Example, Vec<Annotation>);

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Report {
    /// `name@version`.
    pub model_id: String,
    pub task: Task,
    pub threshold: f32,
    /// The result in sentences.
    pub summary: Vec<String>,
    /// What these pictures cannot show, and what else a reader must know.
    pub cautions: Vec<String>,
    /// These three are for `good_or_bad`. Each is null without the pictures that it needs.
    pub escapes: Option<Rate>,
    pub false_rejects: Option<Rate>,
    pub auroc: Option<f64>,
    /// For `which_kind`.
    pub accuracy: Option<f64>,
    /// For `find`: the mean over the labels of the average precision, at an overlap of a half.
    pub ap50: Option<f64>,
    pub confusion: Vec<Confusion>,
    /// What other thresholds would give.
    pub curve: Vec<Tradeoff>,
    /// The worst first.
    pub pictures: Vec<ScoredPicture>,
}

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
pub struct Rate {
    pub count: usize,
    pub of: usize,
    /// With 95% confidence, the true rate is under this.
    pub at_most: f64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Confusion {
    /// Null where nothing is.
    pub label: Option<Name>,
    /// Null where the model has found nothing.
    pub taken_for: Option<Name>,
    pub count: usize,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Tradeoff {
    pub threshold: f32,
    /// Escapes, or what is not found under its right label.
    pub missed: usize,
    /// False rejects, or what is found under a wrong label or where nothing is.
    pub wrong: usize,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ScoredPicture {
    /// Its place among the examples, which is the same in each report on them.
    pub number: usize,
    #[serde(flatten)]
    pub example: Example,
    /// What passes the threshold.
    pub found: Vec<Annotation>,
    /// The highest probability, also if that is under the threshold. For a verdict, it is how bad.
    pub score: f32,
    pub mistakes: usize,
    /// What the model says, in words.
    pub outcome: String,
}

impl Report {
    pub fn usual_threshold(task: Task) -> f32 {
        match task {
            Task::GoodOrBad => VERDICT_THRESHOLD,
            Task::WhichKind | Task::Find => Application::DEFAULT_THRESHOLD.get() as f32,
        }
    }

    pub fn new(model_id: String, task: Task, threshold: f32, tested: Vec<Tested>) -> Self {
        let all_claims = claims_in(&tested, task);
        let wanted = wanted_in(&tested, task);
        let tradeoff = |threshold| Tradeoff::at(threshold, task, &all_claims, wanted);
        let Tradeoff { missed, wrong, .. } = tradeoff(threshold);
        let is_verdict = task == Task::GoodOrBad;
        let rate = |count, of| is_verdict.then(|| Rate::new(count, of)).flatten();
        let mut report = Self {
            model_id,
            task,
            threshold,
            summary: Vec::new(),
            cautions: Vec::new(),
            escapes: rate(missed, wanted),
            false_rejects: rate(wrong, tested.len().saturating_sub(wanted)),
            auroc: statistics::auroc(&all_claims).filter(|_| is_verdict),
            accuracy: (task == Task::WhichKind).then(|| 1.0 - missed as f64 / wanted as f64),
            ap50: if task == Task::Find { ap50(&tested) } else { None },
            confusion: Vec::new(),
            curve: (2..100).map(|percent| tradeoff(percent as f32 / 100.0)).collect(),
            pictures: Vec::new(),
        };
        report.add_pictures(tested);
        report.put_into_words();
        report
    }

    fn add_pictures(&mut self, tested: Vec<Tested>) {
        let (task, threshold) = (self.task, self.threshold);
        let mut confusion = BTreeMap::new();
        for (number, (example, mut found)) in tested.into_iter().enumerate() {
            let score = found.first().map_or(0.0, |likeliest| likeliest.probability);
            found.retain(|annotation| passes(task, annotation.probability, threshold));
            let pairs = pairs(&example.truth, &found, task);
            let mistakes = pairs.iter().filter(|(label, taken_for)| label != taken_for).count();
            let outcome = wording::outcome(task, &pairs, score);
            pairs.into_iter().for_each(|pair| *confusion.entry(pair).or_default() += 1);
            self.pictures.push(ScoredPicture { number, example, found, score, mistakes, outcome });
        }
        let entry = |((label, taken_for), count)| Confusion { label, taken_for, count };
        self.confusion = confusion.into_iter().map(entry).collect();
        // A mistake is the worse for being sure, and a right answer for being unsure.
        let badness = |it: &ScoredPicture| {
            let sureness = (it.score - threshold).abs();
            if it.mistakes > 0 { it.mistakes as f32 + sureness } else { -sureness }
        };
        self.pictures.sort_by(|a, b| badness(b).total_cmp(&badness(a)));
    }
}

impl Rate {
    fn new(count: usize, of: usize) -> Option<Self> {
        (of > 0).then(|| Self { count, of, at_most: statistics::upper_bound(count, of) })
    }
}

impl Tradeoff {
    fn at(threshold: f32, task: Task, claims: &[Claim], wanted: usize) -> Self {
        let made = claims.iter().filter(|claim| passes(task, claim.probability, threshold));
        let right = made.clone().filter(|claim| claim.is_right).count();
        Self { threshold, missed: wanted - right, wrong: made.count() - right }
    }
}

fn claims_in(tested: &[Tested], task: Task) -> Vec<Claim> {
    tested.iter().flat_map(|(example, found)| claims(&example.truth, found, task)).collect()
}

/// How many right claims could be made.
fn wanted_in(tested: &[Tested], task: Task) -> usize {
    let examples = tested.iter().map(|(example, _)| example);
    examples.filter(|it| task != Task::GoodOrBad || !it.is_good()).map(|it| it.truth.len()).sum()
}

/// `None` if there is nothing to find.
pub fn ap50(tested: &[Tested]) -> Option<f64> {
    let truths = || tested.iter().flat_map(|(example, _)| &example.truth);
    let labels = BTreeSet::from_iter(truths().map(|annotation| &annotation.label));
    let mut total = 0.0;
    for label in &labels {
        let mut own = Vec::new();
        for (example, found) in tested {
            let all = found.iter().zip(claims(&example.truth, found, Task::Find));
            own.extend(all.filter(|(it, _)| it.label == **label).map(|(_, claim)| claim));
        }
        total +=
            statistics::average_precision(own, truths().filter(|it| it.label == **label).count());
    }
    (!labels.is_empty()).then(|| total / labels.len() as f64)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::domain::WHOLE;

    fn example(truth: Vec<Annotation>) -> Example {
        Example { name: String::new(), media_id: None, focus: None, truth }
    }

    /// Boxes in one of four places that do not overlap, with one of three labels.
    fn annotations() -> impl Strategy<Value = Vec<Annotation>> {
        let one = (0..4u8, "[abc]", 0.0..1.0f32).prop_map(|(place, label, probability)| {
            let left = f32::from(place) / 4.0;
            Annotation {
                label: Name::slug(&label),
                corners: [left, 0.0, left + 0.25, 1.0],
                probability,
            }
        });
        prop::collection::vec(one, 0..6).prop_map(|mut all| {
            all.sort_by(|a, b| b.probability.total_cmp(&a.probability));
            all
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_curve_and_the_confusion_count_every_box_once_and_alike(
            pictures in prop::collection::vec((annotations(), annotations()), 1..5),
            percent in 2..100usize,
        ) {
            let threshold = percent as f32 / 100.0;
            let there: usize = pictures.iter().map(|(truth, _)| truth.len()).sum();
            let said = pictures.iter().flat_map(|(_, found)| found).filter(|it| it.probability >= threshold).count();
            let tested = pictures.into_iter().map(|(truth, found)| (example(truth), found)).collect();
            let report = Report::new(String::new(), Task::Find, threshold, tested);
            let sum = |counts: fn(&Confusion) -> bool| -> usize {
                report.confusion.iter().filter(|it| counts(it)).map(|it| it.count).sum()
            };
            prop_assert_eq!((sum(|it| it.label.is_some()), sum(|it| it.taken_for.is_some())), (there, said));
            let (right, point) = (sum(|it| it.label == it.taken_for), &report.curve[percent - 2]);
            prop_assert_eq!((point.missed, point.wrong), (there - right, said - right));
        }
    }

    #[test]
    fn an_escape_is_a_bad_part_at_or_under_the_threshold_and_comes_first() {
        let part = |(is_good, score)| {
            (example(vec![Annotation::verdict(is_good)]), vec![Annotation::badness(score, WHOLE)])
        };
        let parts = [(true, 0.1), (true, 0.55), (false, 0.9), (false, 0.5), (false, 0.2)];
        let report = Report::new(String::new(), Task::GoodOrBad, 0.5, parts.map(part).into());
        let counts =
            [report.escapes, report.false_rejects].map(|rate| rate.map(|it| (it.count, it.of)));
        assert_eq!(counts, [Some((2, 3)), Some((1, 2))]);
        assert_eq!(Vec::from_iter(report.pictures.iter().map(|it| it.number))[..3], [4, 1, 3]);
    }
}
