//! Judging one picture against a list of requirements.
//!
//! Only [`Inspector::judge`] gives a pass, and only for a picture that is [`Whole`] and has
//! been [`Searched`] for each requirement.

#[cfg(test)]
mod cases;
mod whole;

use regex::Regex;

use self::whole::Blank;
pub use self::whole::{Unfit, Whole};
use super::{
    area::Area,
    coverage::Searched,
    sight::{Measure, Thing},
};
use crate::domain::{Fault, Inspection, Name, Requirement, Result, Size, Verdict};

const MOST_QUOTED: usize = 3;
/// A stream's verdict gets better only once the better one has held for this long.
const SETTLE_SECONDS: f64 = 1.0;

#[derive(Clone, Debug)]
pub struct Judgement {
    verdict: Verdict,
    pub reasons: Vec<String>,
    /// The kind of error, if the verdict is one.
    pub fault: Option<Fault>,
    /// The first thing that is there and should not be.
    pub culprit: Option<Thing>,
}

impl Judgement {
    pub fn error(fault: Fault, reason: String) -> Self {
        Self { verdict: Verdict::Error, reasons: vec![reason], fault: Some(fault), culprit: None }
    }

    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    fn add(&mut self, verdict: Verdict, subject: &Name, reason: &str) {
        self.verdict = self.verdict.max(verdict);
        self.fault = (self.verdict == Verdict::Error).then_some(Fault::NotAnalysed);
        self.reasons.push(format!("{subject}: {reason}"));
    }
}

/// Each requirement, with its pattern compiled.
pub struct Inspector(Vec<(Requirement, Option<Regex>)>);

impl Inspector {
    pub fn new(inspection: &Inspection) -> Result<Self> {
        let mut requirements = Vec::new();
        for requirement in &inspection.require {
            requirements.push((requirement.clone(), requirement.pattern()?));
        }
        Ok(Self(requirements))
    }

    /// `search` may say instead why the absence of a subject proves nothing.
    pub fn judge<'a>(
        &self,
        picture: &Result<Whole, Unfit>,
        size: Size,
        things: &[Thing],
        measures: &[Measure],
        search: impl Fn(&Requirement) -> Result<Searched<'a>, String>,
    ) -> Judgement {
        let judgement = self.check_requirements(size, things, measures, search);
        match (picture, judgement.verdict) {
            (Err(Unfit::Blank(blank)), Verdict::Pass)
                if !self.finds_a_part_in(blank, size, things) =>
            {
                Judgement::error(Fault::NoPicture, blank.cause.into())
            }
            (Ok(_) | Err(Unfit::Blank(_)), _) | (Err(Unfit::Unchecked), Verdict::Error) => {
                judgement
            }
            (Err(Unfit::Damaged(cause)), _) => Judgement::error(Fault::NotAnalysed, cause.clone()),
            (Err(Unfit::Unchecked), _) => {
                Judgement::error(Fault::NotAnalysed, "the picture was not looked at".into())
            }
        }
    }

    fn finds_a_part_in(&self, blank: &Blank, size: Size, things: &[Thing]) -> bool {
        let mut required = self.0.iter().map(|(it, _)| it).filter(|it| it.min_count > 0);
        required.any(|requirement| {
            let mut found = things.iter().filter(|thing| is_in_place(requirement, thing, size));
            found.any(|thing| blank.shows_something_in(thing.rect.fractions_of(size)))
        })
    }

    fn check_requirements<'a>(
        &self,
        size: Size,
        things: &[Thing],
        measures: &[Measure],
        search: impl Fn(&Requirement) -> Result<Searched<'a>, String>,
    ) -> Judgement {
        let mut judgement =
            Judgement { verdict: Verdict::Pass, reasons: Vec::new(), fault: None, culprit: None };
        for (requirement, pattern) in &self.0 {
            let subject = &requirement.subject_uid;
            let things = match search(requirement) {
                Ok(searched) => searched.own_things().unwrap_or(things),
                Err(cause) => {
                    judgement.add(Verdict::Error, subject, &cause);
                    continue;
                }
            };
            if requirement.bounds_a_value() {
                if let Some(reason) = why_out_of_bounds(requirement, measures) {
                    judgement.add(Verdict::Fail, subject, &reason);
                }
                continue;
            }
            let in_place = things.iter().filter(|thing| is_in_place(requirement, thing, size));
            let (counted, misread): (Vec<&Thing>, Vec<&Thing>) =
                in_place.partition(|thing| has_text(thing, pattern.as_ref()));
            if requirement.counts().contains(&counted.len()) {
                continue;
            }
            judgement.add(Verdict::Fail, subject, &reason(requirement, counted.len(), &misread));
            if judgement.culprit.is_none() {
                let surplus = counted.get(*requirement.counts().end());
                judgement.culprit = surplus.or(misread.first()).map(|thing| (*thing).clone());
            }
        }
        judgement
    }
}

/// Such as `measured 31.5, expected 10 to 20`. The requirement's counts are those of measurements.
fn why_out_of_bounds(requirement: &Requirement, measures: &[Measure]) -> Option<String> {
    let is_meant = |measure: &&Measure| {
        measure.subject == requirement.subject_uid
            && requirement.application_id.as_ref().is_none_or(|id| *id == measure.application_id)
    };
    let meant: Vec<&Measure> = measures.iter().filter(is_meant).collect();
    let values: Vec<f64> = meant.iter().filter_map(|measure| measure.value).collect();
    let outside = values.iter().filter(|value| !requirement.values().contains(value));
    let quoted: Vec<String> = outside.take(MOST_QUOTED).map(f64::to_string).collect();
    if quoted.is_empty() {
        return why_too_few_or_many(requirement, values.len(), meant.len() - values.len());
    }
    let expected = match (requirement.min_value, requirement.max_value) {
        (Some(least), Some(most)) if least == most => least.to_string(),
        (Some(least), Some(most)) => format!("{least} to {most}"),
        (Some(least), None) => format!("at least {least}"),
        (None, _) => format!("at most {}", requirement.values().end()),
    };
    Some(format!("measured {}, expected {expected}", quoted.join(", ")))
}

fn why_too_few_or_many(
    requirement: &Requirement,
    measured: usize,
    missed: usize,
) -> Option<String> {
    if !requirement.counts().contains(&measured) {
        return Some(reason(requirement, measured, &[]));
    }
    (missed > 0 && requirement.min_count > 0)
        .then(|| format!("found none to measure in {missed} of its boxes or zones"))
}

fn is_in_place(requirement: &Requirement, thing: &Thing, size: Size) -> bool {
    let centre = Area::of(thing.rect, size).centre;
    thing.is_sure
        && thing.subject == requirement.subject_uid
        && requirement.polygon.as_ref().is_none_or(|polygon| polygon.contains(centre))
}

fn has_text(thing: &Thing, pattern: Option<&Regex>) -> bool {
    let Some(pattern) = pattern else { return true };
    thing.text.as_deref().is_some_and(|text| pattern.is_match(text))
}

/// Such as `found 5, expected 6`.
fn reason(requirement: &Requirement, count: usize, misread: &[&Thing]) -> String {
    let found = match (count, requirement.bounds_a_value()) {
        (0, _) => "none".into(),
        (1, true) => "1 measurement".into(),
        (_, true) => format!("{count} measurements"),
        (_, false) => count.to_string(),
    };
    let place = if requirement.polygon.is_some() { " in its area" } else { "" };
    let like = match &requirement.text {
        Some(pattern) => format!(" with text like {pattern}"),
        None => String::new(),
    };
    let expected = match (requirement.min_count, requirement.max_count) {
        (_, Some(0)) => "none".into(),
        (least, None) => format!("at least {least}"),
        (least, Some(most)) if least == most => least.to_string(),
        (0, Some(most)) => format!("at most {most}"),
        (least, Some(most)) => format!("{least} to {most}"),
    };
    let texts = misread.iter().filter_map(|thing| thing.text.as_deref());
    let quoted: Vec<_> = texts.take(MOST_QUOTED).map(|text| format!("\"{text:.80}\"")).collect();
    let read =
        if quoted.is_empty() { String::new() } else { format!("; read {}", quoted.join(", ")) };
    format!("found {found}{place}{like}, expected {expected}{read}")
}

/// The verdict of a stream whose every frame is judged.
#[derive(Clone, Copy, Default)]
pub struct RunningVerdict {
    better_since: Option<f64>,
}

impl RunningVerdict {
    /// Whether this frame's verdict is to be reported in place of the one that was.
    pub fn step(&mut self, now: f64, reported: Option<Verdict>, verdict: Verdict) -> bool {
        let is_better = Some(verdict) < reported;
        if is_better && now - *self.better_since.get_or_insert(now) < SETTLE_SECONDS {
            return false;
        }
        self.better_since = None;
        Some(verdict) != reported
    }
}
