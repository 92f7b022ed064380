//! How right a model has been, by people's answers.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::answers;
use crate::{
    analysis::types,
    domain::{AnswerKind, Application, Entity, Name, Result, Ruling},
    store::View,
};

/// A verdict is about one subject in one picture.
#[derive(Clone, Copy, Default, Serialize, ToSchema)]
pub struct Verdicts<T> {
    confirmed: T,
    corrected: T,
    #[serde(rename = "false")]
    wrong: T,
    missed: T,
}

impl Verdicts<u64> {
    fn add(&mut self, verdict: Ruling) {
        *match verdict {
            Ruling::Confirmed => &mut self.confirmed,
            Ruling::Corrected => &mut self.corrected,
            Ruling::False => &mut self.wrong,
            Ruling::Missed => &mut self.missed,
        } += 1;
    }

    fn shares(self) -> Verdicts<f64> {
        let all = [self.confirmed, self.corrected, self.wrong, self.missed];
        let [confirmed, corrected, wrong, missed] =
            all.map(|count| count as f64 / all.iter().sum::<u64>().max(1) as f64);
        Verdicts { confirmed, corrected, wrong, missed }
    }
}

#[derive(Default, Serialize, ToSchema)]
pub struct Row {
    /// In UTC.
    day: String,
    model_id: Option<String>,
    reviews: u64,
    /// Of those, how many were unsure or left something out, and in how many the model was wholly right.
    undecided: u64,
    right: u64,
    /// A picture in the wrong class counts once, as corrected.
    counts: Verdicts<u64>,
    /// Shares of all the verdicts in this row.
    rates: Verdicts<f64>,
    by_label: BTreeMap<Name, Verdicts<u64>>,
    /// By the right class, how often each wrong one was given.
    taken_for: BTreeMap<Name, BTreeMap<Name, u64>>,
}

impl Row {
    fn add(&mut self, kind: Option<AnswerKind>, verdicts: BTreeMap<Name, Ruling>, picks_one: bool) {
        self.reviews += 1;
        if matches!(kind, Some(AnswerKind::Unsure | AnswerKind::PartlyReviewed)) {
            self.undecided += 1;
        } else if verdicts.values().all(|verdict| *verdict == Ruling::Confirmed) {
            self.right += 1;
        }
        for (uid, verdict) in &verdicts {
            self.by_label.entry(uid.clone()).or_default().add(*verdict);
        }
        let with =
            |wanted| verdicts.iter().find(|(_, it)| **it == wanted).map(|(uid, _)| uid.clone());
        match (with(Ruling::Missed), with(Ruling::False)) {
            (Some(right), Some(wrong)) if picks_one => {
                *self.taken_for.entry(right).or_default().entry(wrong).or_default() += 1;
                self.counts.add(Ruling::Corrected);
            }
            _ => verdicts.values().for_each(|verdict| self.counts.add(*verdict)),
        }
    }
}

/// Oldest day first.
pub fn by_day_and_version(view: &View, application: &Application) -> Result<Vec<Row>> {
    let mut rows = BTreeMap::<_, Row>::new();
    for feedback in view.feedback_on(&application.application_id) {
        let feedback = feedback?;
        let moment = jiff::Timestamp::from_microsecond(feedback.created_at.micros() as i64)
            .unwrap_or_default();
        let day = moment.strftime("%Y-%m-%d").to_string();
        let row = rows.entry((day, feedback.model_id.clone())).or_default();
        let kind = answers::read(view, application, &feedback.id())?.map(|answer| answer.kind());
        row.add(kind, feedback.verdicts, types::of(application.kind).picks_one());
    }
    let finish =
        |((day, model_id), row): (_, Row)| Row { day, model_id, rates: row.counts.shares(), ..row };
    Ok(rows.into_iter().map(finish).collect())
}
