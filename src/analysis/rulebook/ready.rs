//! One active rule, ready to be shown frames.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use jiff::tz::TimeZone;

use super::{observation::Observation, time::FrameTime};
use crate::{
    domain::{Condition, JudgedBy, Name, Requirement, Result, Rule, Size, Timestamp, time_zone},
    outputs::Trouble,
    rules::{
        Follower, Happening, Sampling, Sight,
        coverage::{Coverage, Place, Provider},
        inspection::{Inspector, Judgement, Unfit},
    },
};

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
    coverage: Coverage,
    /// For each application of which a requirement counts the things.
    own_coverages: BTreeMap<Name, Coverage>,
    /// Those that it names, or else all that can be found in its input.
    subjects: Vec<Name>,
}

impl ReadyRule {
    pub fn new(rule: Arc<Rule>, providers: &[Arc<Provider>]) -> Result<Self> {
        let cover = |only| Coverage::of(&rule.input_subject, providers, only);
        let coverage = cover(None);
        let named =
            rule.condition.requirements().iter().filter_map(Requirement::counted_application);
        let own_coverages = named.map(|id| (id.clone(), cover(Some(id.clone())))).collect();
        let zone_name = rule.schedule.as_ref().and_then(|schedule| schedule.timezone.as_deref());
        let time_zone = time_zone(zone_name)?;
        let inspector = match &rule.condition {
            Condition::Inspection(inspection) => Some(Inspector::new(inspection)?),
            _ => None,
        };
        let mut subjects: Vec<Name> = rule.condition.subjects().into_iter().cloned().collect();
        if subjects.is_empty() {
            let can_be_found = |subject: &&Name| coverage.why_blind_to(subject).is_none();
            subjects.extend(coverage.subjects().filter(can_be_found).cloned());
        }
        Ok(Self { rule, time_zone, inspector, coverage, own_coverages, subjects })
    }

    fn coverage_for(&self, requirement: &Requirement) -> &Coverage {
        requirement.counted_application().map_or(&self.coverage, |id| &self.own_coverages[id])
    }

    /// Each of its subjects, with the applications whose word on that counts.
    fn sought(&self) -> impl Iterator<Item = (&Name, &Coverage)> {
        let requirements = self.rule.condition.requirements();
        self.subjects.iter().enumerate().map(|(place, subject)| {
            (subject, requirements.get(place).map_or(&self.coverage, |it| self.coverage_for(it)))
        })
    }

    pub fn is_inspection(&self) -> bool {
        self.inspector.is_some()
    }

    pub fn is_continuous(&self) -> bool {
        matches!(&self.rule.condition, Condition::Inspection(inspection) if inspection.continuous)
    }

    pub fn as_it_judges(&self) -> JudgedBy {
        let models = self.sought().flat_map(|(subject, coverage)| coverage.models_for(subject));
        JudgedBy {
            name: self.rule.name.clone(),
            condition: self.rule.condition.clone(),
            models: BTreeSet::from_iter(models).into_iter().cloned().collect(),
        }
    }

    pub fn problem(&self) -> Option<String> {
        if self.subjects.is_empty() {
            return Some(format!("no working application takes `{}`", self.rule.input_subject));
        }
        let lack =
            if self.is_inspection() { Coverage::trouble_with } else { Coverage::why_blind_to };
        let lacking = self.sought().find_map(|(subject, coverage)| lack(coverage, subject));
        lacking.or_else(|| self.why_it_never_matches())
    }

    /// Although applications look for its subjects.
    pub fn why_it_never_matches(&self) -> Option<String> {
        let (place, least) = match &self.rule.condition {
            Condition::Inspection(inspection) => {
                return inspection
                    .require
                    .iter()
                    .find_map(|it| self.coverage_for(it).why_uncheckable(it));
            }
            Condition::Line(crossing) => (Place::Across(crossing.line, crossing.anchor), 0),
            Condition::Zone(zone) => (
                zone.polygon.as_ref().map_or(Place::Anywhere, |it| Place::SomeOf(it, zone.anchor)),
                // Several subjects' things add up.
                if self.subjects.len() == 1 { zone.min_count } else { 0 },
            ),
        };
        let mut causes =
            self.subjects.iter().map(|it| self.coverage.why_never_at(it, place, least));
        if self.rule.condition.subjects().is_empty() {
            // Any subject will do for it.
            return causes.collect::<Option<Vec<_>>>()?.pop();
        }
        causes.find_map(|cause| cause)
    }

    pub fn is_scheduled(&self, at: Timestamp) -> bool {
        self.rule.schedule.as_ref().is_none_or(|schedule| schedule.covers(at, &self.time_zone))
    }

    /// A frame in which nothing looked for its subjects is passed over, since it is not empty.
    /// `None` says so.
    pub fn follow(&self, follower: &mut Follower, shown: Shown) -> Option<Vec<Happening>> {
        let observation = shown.observation;
        let was_looked_for =
            |subject: &Name| self.coverage.heads_for(subject).any(|head| observation.has_run(head));
        let can_tell = match &self.rule.condition {
            Condition::Zone(zone) if zone.max_count.is_some() => {
                self.subjects.iter().all(was_looked_for) && self.blind_spot(observation).is_none()
            }
            _ => true,
        };
        let sight = Sight {
            seconds: shown.time.seconds,
            sampling: shown.sampling,
            is_scheduled: self.is_scheduled(shown.time.at),
            size: shown.size,
            things: &observation.things,
        };
        (can_tell && self.subjects.iter().any(was_looked_for))
            .then(|| follower.step(&self.rule.condition, sight))
    }

    /// Why a zone or a line may miss things, after it has followed these frames.
    pub fn trouble_in(&self, frames: &[Observation], follower: &Follower) -> Option<Trouble> {
        let blind_spot = frames.iter().find_map(|frame| self.blind_spot(frame));
        blind_spot.map(Trouble::Problem).or_else(|| follower.caution().map(Trouble::Warning))
    }

    fn blind_spot(&self, Observation { searches, .. }: &Observation) -> Option<String> {
        searches.values().find(|search| search.blind_spot.is_some())?;
        self.subjects.iter().find_map(|subject| self.coverage.why_partly_seen(subject, searches))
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
        let Observation { picture, things, measures, searches, .. } = observation;
        let search = |requirement: &Requirement| {
            self.coverage_for(requirement).searched(requirement, searches)
        };
        Some(self.inspector.as_ref()?.judge(picture, size, things, measures, search))
    }

    /// The applications that are given the whole picture, and lead to its subjects.
    pub fn heads(&self) -> impl Iterator<Item = &Name> {
        self.sought().flat_map(|(subject, coverage)| coverage.heads_for(subject))
    }

    /// Applications may take different frames of a clip. Whether this one is for it to judge.
    pub fn is_due_for(&self, Observation { picture, searches, .. }: &Observation) -> bool {
        matches!(picture, Err(Unfit::Damaged(_)))
            || self.heads().all(|head| searches.contains_key(head))
    }
}
