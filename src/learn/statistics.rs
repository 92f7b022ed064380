//! How right a model has been, by people's feedback.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    domain::{Name, Result, Ruling},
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

#[derive(Serialize, ToSchema)]
pub struct Row {
    /// In UTC.
    day: String,
    model_id: Option<String>,
    reviews: u64,
    counts: Verdicts<u64>,
    /// Shares of all the verdicts in this row.
    rates: Verdicts<f64>,
}

/// Oldest day first.
pub fn by_day_and_version(view: &View, application: &Name) -> Result<Vec<Row>> {
    let mut groups = BTreeMap::<_, (u64, Verdicts<u64>)>::new();
    for feedback in view.feedback_on(application) {
        let feedback = feedback?;
        let moment = jiff::Timestamp::from_microsecond(feedback.created_at.micros() as i64)
            .unwrap_or_default();
        let (reviews, counts) =
            groups.entry((moment.strftime("%Y-%m-%d").to_string(), feedback.model_id)).or_default();
        *reviews += 1;
        for verdict in feedback.verdicts.values() {
            *match verdict {
                Ruling::Confirmed => &mut counts.confirmed,
                Ruling::Corrected => &mut counts.corrected,
                Ruling::False => &mut counts.wrong,
                Ruling::Missed => &mut counts.missed,
            } += 1;
        }
    }
    let row = |((day, model_id), (reviews, counts)): (_, (_, Verdicts<u64>))| {
        let all = [counts.confirmed, counts.corrected, counts.wrong, counts.missed];
        let [confirmed, corrected, wrong, missed] =
            all.map(|count| count as f64 / all.iter().sum::<u64>().max(1) as f64);
        Row {
            day,
            model_id,
            reviews,
            counts,
            rates: Verdicts { confirmed, corrected, wrong, missed },
        }
    };
    Ok(groups.into_iter().map(row).collect())
}
