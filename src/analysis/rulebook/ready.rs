//! One active rule, ready to be shown frames.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use jiff::tz::TimeZone;

use super::coverage::Coverage;
use crate::{
    domain::{Condition, FramePlace, Name, Requirement, Result, Rule, Size, Timestamp, time_zone},
    rules::{
        Follower, Happening, Measure, Sampling, Sight, Thing, inspection::Inspector,
        inspection::Judgement,
    },
};

/// What the applications made of one picture or frame.
#[derive(Clone, Default)]
pub struct Observation {
    pub frame: Option<FramePlace>,
    /// Why its pixels prove nothing.
    pub damage: Option<String>,
    pub things: Vec<Thing>,
    pub measures: Vec<Measure>,
    /// For each application that could not see all that it should, why.
    pub blind_spots: BTreeMap<Name, String>,
    /// Those that ran.
    pub applications: BTreeSet<Name>,
}

impl Observation {
    /// For damage to a clip that no analysed frame shows.
    pub fn damaged(frame: FramePlace, damage: String) -> Self {
        Self { frame: Some(frame), damage: Some(damage), ..Self::default() }
    }
}

/// When a frame was taken.
#[derive(Clone, Copy)]
pub struct FrameTime {
    pub at: Timestamp,
    /// On the clock that tracks go by. That of a stream does not jump when the wall clock does.
    pub seconds: f64,
}

impl FrameTime {
    pub fn of(at: Timestamp) -> Self {
        Self { at, seconds: at.into() }
    }

    /// The wall clock's time at another of the tracks' `seconds`.
    pub fn at(self, seconds: f64) -> Timestamp {
        self.at.plus(seconds - self.seconds)
    }
}

/// A frame as a rule meets it.
#[derive(Clone, Copy)]
pub struct Shown<'a> {
    pub observation: &'a Observation,
    pub size: Size,
    pub time: FrameTime,
    pub sampling: Sampling,
}

pub struct ReadyRule {
    pub rule: Arc<Rule>,
    time_zone: TimeZone,
    inspector: Option<Inspector>,
    coverage: Arc<Coverage>,
    /// Those that it names, or else all that can be found in its input.
    subjects: Vec<Name>,
}

impl ReadyRule {
    pub fn new(rule: Arc<Rule>, coverage: Arc<Coverage>) -> Result<Self> {
        let zone_name = rule.schedule.as_ref().and_then(|schedule| schedule.timezone.as_deref());
        let inspector = match &rule.condition {
            Condition::Inspection(inspection) => Some(Inspector::new(inspection)?),
            _ => None,
        };
        let mut subjects: Vec<Name> = rule.condition.subjects().into_iter().cloned().collect();
        if subjects.is_empty() {
            let can_be_found = |subject: &&Name| coverage.why_blind_to(subject).is_none();
            subjects.extend(coverage.subjects().filter(can_be_found).cloned());
        }
        Ok(Self { time_zone: time_zone(zone_name)?, rule, inspector, coverage, subjects })
    }

    pub fn is_inspection(&self) -> bool {
        self.inspector.is_some()
    }

    pub fn is_continuous(&self) -> bool {
        matches!(&self.rule.condition, Condition::Inspection(inspection) if inspection.continuous)
    }

    pub fn problem(&self) -> Option<String> {
        if self.subjects.is_empty() {
            return Some(format!("no working application takes `{}`", self.rule.input_subject));
        }
        let Condition::Inspection(inspection) = &self.rule.condition else {
            return self.subjects.iter().find_map(|subject| self.coverage.why_blind_to(subject));
        };
        inspection.require.iter().find_map(|requirement| {
            let trouble = self.coverage.trouble_with(&requirement.subject_uid);
            trouble.or_else(|| self.coverage.why_uncheckable(requirement))
        })
    }

    pub fn is_scheduled(&self, at: Timestamp) -> bool {
        self.rule.schedule.as_ref().is_none_or(|schedule| schedule.covers(at, &self.time_zone))
    }

    /// A frame in which nothing looked for its subjects is passed over, since it is not empty.
    /// `None` says so.
    pub fn follow(&self, follower: &mut Follower, shown: Shown) -> Option<Vec<Happening>> {
        let ran = &shown.observation.applications;
        let was_looked_for =
            |subject: &Name| self.coverage.heads_for(subject).any(|head| ran.contains(head));
        let counts_absence =
            matches!(&self.rule.condition, Condition::Zone(zone) if zone.max_count.is_some());
        let can_tell = self.subjects.iter().any(was_looked_for)
            && (!counts_absence || self.subjects.iter().all(was_looked_for));
        let sight = Sight {
            seconds: shown.time.seconds,
            sampling: shown.sampling,
            is_scheduled: self.is_scheduled(shown.time.at),
            size: shown.size,
            things: &shown.observation.things,
        };
        can_tell.then(|| follower.step(&self.rule.condition, sight))
    }

    /// `None` if it is no inspection, or outside its schedule.
    pub fn judge(&self, shown: Shown) -> Option<Judgement> {
        if !self.is_scheduled(shown.time.at) {
            return None;
        }
        self.judge_at_any_time(shown.size, shown.observation)
    }

    /// `None` if it is no inspection.
    pub fn judge_at_any_time(&self, size: Size, observation: &Observation) -> Option<Judgement> {
        let Observation { things, measures, blind_spots, applications, .. } = observation;
        if let Some(damage) = observation.damage.clone().filter(|_| self.is_inspection()) {
            return Some(Judgement::error(damage));
        }
        let why_unseen = |requirement: &Requirement| {
            self.coverage
                .why_partly_seen(&requirement.subject_uid, blind_spots)
                .or_else(|| self.coverage.why_unseen(requirement, applications))
                .or_else(|| self.coverage.why_uncheckable(requirement))
        };
        Some(self.inspector.as_ref()?.judge(size, things, measures, why_unseen))
    }

    /// The applications that are given the whole picture, and lead to its subjects.
    pub fn heads(&self) -> impl Iterator<Item = &Name> {
        self.subjects.iter().flat_map(|subject| self.coverage.heads_for(subject))
    }

    /// Applications may take different frames of a clip. Whether all that it needs took this one.
    pub fn has_all_of(&self, observation: &Observation) -> bool {
        let Observation { applications, blind_spots, .. } = observation;
        observation.damage.is_some()
            || self
                .heads()
                .all(|head| applications.contains(head) || blind_spots.contains_key(head))
    }
}
