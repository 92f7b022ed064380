//! A report in sentences, for the command line and the console alike.

use std::collections::BTreeMap;

use super::{Confusion, Rate, Report, matching::Pair};
use crate::domain::{Name, Task};

/// A label on fewer pictures than this has figures that mean little.
const FEW: usize = 5;

impl Report {
    pub(super) fn put_into_words(&mut self) {
        match self.task {
            Task::GoodOrBad => self.describe_verdicts(),
            Task::WhichKind => self.describe_kinds(),
            Task::Find => self.describe_boxes(),
        }
    }

    fn describe_verdicts(&mut self) {
        match self.escapes {
            Some(rate @ Rate { count, of, .. }) => {
                self.summary.push(format!("Escapes: {count} of {of} bad parts passed."));
                self.cautions.push(format!(
                    "On the line, up to {} of such faults may escape, for all that {of} bad \
                     pictures can show. Of other faults they show nothing.",
                    percent(rate.at_most)
                ));
            }
            None => self.cautions.push(
                "There is no bad picture, so the escape rate is unknown. Add some before you rely \
                 on it."
                    .into(),
            ),
        }
        match self.false_rejects {
            Some(rate @ Rate { count, of, .. }) => {
                self.summary.push(format!("False rejects: {count} of {of} good parts failed."));
                self.cautions.push(format!(
                    "On the line, up to {} of good parts may fail, for all that {of} good pictures \
                     can show.",
                    percent(rate.at_most)
                ));
            }
            None => {
                let caution = "There is no good picture, so the rate of false rejects is unknown.";
                self.cautions.push(caution.into());
            }
        }
    }

    fn describe_kinds(&mut self) {
        let (all, right) = (self.pictures.len(), self.count(|it| it.label == it.taken_for));
        let share = 100.0 * right as f64 / all as f64;
        self.summary.push(format!("Named right: {right} of {all} pictures, or {share:.1}%."));
        if let Some(rate) = Rate::new(all - right, all) {
            self.cautions.push(format!(
                "On the line, up to {} may be named wrongly or not at all, for all that {all} \
                 pictures can show.",
                percent(rate.at_most)
            ));
        }
        self.name_rare_labels();
    }

    fn describe_boxes(&mut self) {
        let (there, right) =
            (self.count(|it| it.label.is_some()), self.count(|it| it.label == it.taken_for));
        let wrong = self.count(|it| it.taken_for.is_some()) - right;
        let flawless = self.pictures.iter().filter(|picture| picture.mistakes == 0).count();
        self.summary.extend([
            format!("Found: {right} of {there} things. Wrong boxes: {wrong}."),
            format!("Wholly right: {flawless} of {} pictures.", self.pictures.len()),
        ]);
        self.cautions.push("A thing that nobody has marked counts as a wrong box.".into());
        self.name_rare_labels();
    }

    fn count(&self, counts: impl Fn(&Confusion) -> bool) -> usize {
        self.confusion.iter().filter(|entry| counts(entry)).map(|entry| entry.count).sum()
    }

    fn name_rare_labels(&mut self) {
        let mut pictures_with = BTreeMap::<&Name, usize>::new();
        for label in self.confusion.iter().filter_map(|entry| entry.label.as_ref()) {
            pictures_with
                .insert(label, self.pictures.iter().filter(|it| it.example.has(label)).count());
        }
        pictures_with.retain(|_, count| *count < FEW);
        let rare = Vec::from_iter(pictures_with.keys().map(|label| format!("`{label}`")));
        if !rare.is_empty() {
            let rare = rare.join(", ");
            self.cautions
                .push(format!("Fewer than {FEW} pictures show {rare}, which proves little."));
        }
    }
}

pub fn outcome(task: Task, pairs: &[Pair], score: f32) -> String {
    let count = |counts: fn(&&Pair) -> bool| pairs.iter().filter(counts).count();
    match (task, pairs) {
        (Task::GoodOrBad, [(label, Some(verdict))]) => {
            let part = if label.as_deref() == Some(Task::GOOD) { "good" } else { "bad" };
            let fate = if **verdict == *Task::GOOD { "passed" } else { "failed" };
            format!("{part} part {fate}, scoring {score:.2}")
        }
        (Task::WhichKind, [(Some(label), None)]) => format!("`{label}` not recognised"),
        (Task::WhichKind, [(Some(label), Some(taken_for))]) => {
            let verb = if label == taken_for {
                "named".into()
            } else {
                format!("taken for `{taken_for}`")
            };
            format!("`{label}` {verb}, scoring {score:.2}")
        }
        _ => {
            let (there, right) = (count(|it| it.0.is_some()), count(|it| it.0 == it.1));
            format!("{right} of {there} found, {} wrong", count(|it| it.1.is_some()) - right)
        }
    }
}

fn percent(share: f64) -> String {
    format!("{}%", (share * 100.0).ceil())
}
