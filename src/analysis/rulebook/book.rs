//! The active rules, by their input.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::{ready::ReadyRule, recorder::Recorder};
use crate::{
    domain::{Camera, Condition, Error, Fault, Kind, Name, Result, Rule, Timestamp},
    outputs::Listed,
    rules::{LOST_SECONDS, coverage::Provider, why_line_is_unsure},
    store::View,
};

/// Key frames may be ten seconds apart, and an open zone is not stored with each.
const LEAST_GAP_SECONDS_AT_REST: f64 = 15.0;

pub struct Rulebook {
    by_input: HashMap<Name, Vec<Arc<ReadyRule>>>,
    /// Paused ones too, for the rule states.
    pub listed: BTreeMap<Name, Listed>,
    pub recorder: Recorder,
    providers: Vec<Arc<Provider>>,
}

/// Why a picture was captured.
#[derive(Clone, Default, PartialEq)]
pub enum Occasion {
    #[default]
    Sent,
    /// Somebody had a network camera take it.
    Taken,
    /// A PLC triggered this rule.
    Triggered(Name),
    /// It is a stream's frame, which has met the rules already.
    Watched,
}

impl Occasion {
    pub fn is_by_plc(&self) -> bool {
        matches!(self, Self::Triggered(_))
    }

    /// For a picture that was refused, or could not be taken.
    pub fn fault_of(&self, error: &Error) -> Fault {
        match error.kind {
            Kind::NotFound if *self != Self::Sent => Fault::NoCamera,
            Kind::DiskFull | Kind::Internal => Fault::NotStored,
            Kind::Stalled | Kind::Busy => Fault::TooLate,
            _ => Fault::NoPicture,
        }
    }

    /// A unit answers only its own triggers.
    pub(super) fn concerns(&self, inspection: &Rule) -> bool {
        match self {
            Self::Triggered(id) => inspection.modbus_unit.is_none() || *id == inspection.rule_id,
            _ => true,
        }
    }
}

impl Rulebook {
    pub fn empty(recorder: Recorder) -> Self {
        Self { by_input: HashMap::new(), listed: BTreeMap::new(), recorder, providers: Vec::new() }
    }

    pub fn read(view: &View, providers: Vec<Provider>, recorder: Recorder) -> Result<Self> {
        let mut book = Self::empty(recorder);
        let providers: Vec<_> = providers.into_iter().map(Arc::new).collect();
        let cameras = view.cameras()?;
        // On a tenant, rules are only its gateways' records.
        for rule in view.rules()?.into_iter().filter(|rule| rule.gateway_id.is_none()) {
            let rule = Arc::new(rule);
            let input = &rule.input_subject;
            let (mut problem, mut watched) = (None, Vec::new());
            if rule.active {
                match ReadyRule::new(rule.clone(), &providers) {
                    Ok(ready) => {
                        let streaming = || cameras.iter().filter(|it| it.streams_to(input));
                        problem = why_no_pictures(&ready, &providers, &cameras)
                            .or(ready.problem())
                            .or(streaming().find_map(|camera| why_too_slow(&rule, camera)));
                        if ready.is_continuous() {
                            watched.extend(streaming().map(|it| it.network_camera_id.clone()));
                        }
                        book.by_input.entry(input.clone()).or_default().push(Arc::new(ready));
                    }
                    Err(error) => problem = Some(error.message),
                }
            }
            let warning = match &rule.condition {
                Condition::Line(crossing) if rule.active => why_line_is_unsure(crossing),
                _ => None,
            };
            book.listed.insert(rule.rule_id.clone(), Listed { rule, problem, warning, watched });
        }
        Ok(Self { providers, ..book })
    }

    /// A rule that is not in the book, as it would work with the present applications.
    pub fn on_trial(&self, rule: Rule) -> Result<ReadyRule> {
        ReadyRule::new(Arc::new(rule), &self.providers)
    }

    pub(super) fn on(&self, input: &Name) -> &[Arc<ReadyRule>] {
        self.by_input.get(input).map_or(&[], Vec::as_slice)
    }

    pub fn watches(&self, input: &Name) -> bool {
        self.by_input.contains_key(input)
    }

    /// A line or an inspection misses things between two key frames. A zone is only late, unless it
    /// would end there.
    pub fn needs_every_frame(&self, input: &Name) -> bool {
        let is_zone = |ready: &Arc<ReadyRule>| matches!(ready.rule.condition, Condition::Zone(_));
        !self.on(input).iter().all(is_zone) || !self.allows_rest(input)
    }

    /// Not if a zone would take the time between two key frames for a camera that has gone. Nor for a
    /// continuous inspection, since a flaw can be too small to count as a change.
    pub fn allows_rest(&self, input: &Name) -> bool {
        self.on(input).iter().all(|ready| match &ready.rule.condition {
            zone @ Condition::Zone(_) => zone.max_gap_seconds() >= LEAST_GAP_SECONDS_AT_REST,
            _ => !ready.is_continuous(),
        })
    }

    pub fn inspects(&self, input: &Name) -> bool {
        self.on(input).iter().any(|ready| ready.is_inspection())
    }

    /// The inspections that are to judge a picture of `input`.
    pub fn inspections(
        &self,
        input: &Name,
        occasion: &Occasion,
    ) -> impl Iterator<Item = &ReadyRule> {
        let rules = self.on(input).iter().map(|ready| &**ready);
        rules.filter(|ready| ready.is_inspection() && occasion.concerns(&ready.rule))
    }

    pub fn has_changed_since(&self, input: &Name, time: Timestamp) -> bool {
        self.on(input).iter().any(|ready| ready.rule.modified_at > time)
    }

    /// Whether an inspection of `input` needs this one of the applications that take it.
    pub fn inspects_with(&self, input: &Name, application_id: &Name) -> bool {
        let inspections = self.on(input).iter().filter(|ready| ready.is_inspection());
        inspections.flat_map(|ready| ready.heads()).any(|head| head == application_id)
    }
}

fn why_no_pictures(
    ready: &ReadyRule,
    providers: &[Arc<Provider>],
    cameras: &[Camera],
) -> Option<String> {
    let Rule { input_subject: input, .. } = &*ready.rule;
    let own_cameras: Vec<&Camera> =
        cameras.iter().filter(|camera| camera.subject_uid == *input).collect();
    if own_cameras.is_empty() {
        let mut applications = providers.iter().map(|provider| &provider.application);
        let finder =
            applications.find(|application| application.output_subjects.contains(input))?;
        return Some(format!(
            "`{input}` is what the application `{}` finds; as input_subject, name the subject that \
             the pictures are sent to",
            finder.application_id
        ));
    }
    // A trigger takes a picture with a paused camera too.
    let paused = own_cameras.iter().find(|camera| !camera.active)?;
    let is_needed = match ready.is_inspection() {
        true => ready.is_continuous(),
        false => own_cameras.iter().all(|camera| !camera.active),
    };
    is_needed.then(|| format!("the camera `{}` is paused", paused.network_camera_id))
}

fn why_too_slow(rule: &Rule, camera: &Camera) -> Option<String> {
    let (longest, need) = match &rule.condition {
        Condition::Line(_) => (LOST_SECONDS, "to follow a thing"),
        Condition::Zone(_) => (rule.condition.max_gap_seconds(), "for the rule's max_gap_seconds"),
        Condition::Inspection(_) => return None,
    };
    (camera.period().as_secs_f64() >= longest).then(|| {
        format!(
            "the camera `{}` gives too few frames {need}; raise its frames_per_second above {:.3}",
            camera.network_camera_id,
            1.0 / longest
        )
    })
}
