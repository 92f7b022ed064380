//! A model's findings, read against an application's subjects, thresholds and zones.

use crate::{
    domain::{AppData, Application, Name, Probability, Rect, ScoredBox},
    infer::Finding,
    rules::Thing,
};

/// How near its threshold a result must be for a person to be asked about it.
pub const DOUBT: f64 = 0.15;

/// A threshold less `slack`, but never under half of it.
pub fn eased(threshold: f64, slack: f64) -> f64 {
    f64::max(threshold - slack, threshold / 2.0)
}

pub struct Reading<'a> {
    pub application: &'a Application,
    /// For each of the model's labels, the subject that it asserts, if any.
    pub outputs: &'a [Option<Name>],
    /// Best first.
    pub findings: &'a [Finding],
    /// The part of the picture that the model saw.
    pub area: Rect,
    /// A finding counts only if its centre is in one of these. Empty is anywhere.
    pub zones: &'a [Rect],
    /// How far the thresholds are lowered: 0 for results, and [`DOUBT`] for proposals.
    pub slack: f64,
}

/// The boxes in which one subject was found, best first.
pub struct Sighting<'a> {
    pub subject: &'a Name,
    pub boxes: Vec<ScoredBox>,
}

/// What an application says of one subject.
pub struct Conclusion {
    pub subject: Name,
    pub probability: Probability,
    pub app_data: Option<AppData>,
}

impl<'a> Reading<'a> {
    pub fn threshold(&self, subject: &Name) -> f64 {
        eased(self.application.threshold_of(subject).get(), self.slack)
    }

    /// The findings that count, by subject. The best subject comes first.
    pub fn sightings(&self) -> Vec<Sighting<'a>> {
        let mut sightings: Vec<Sighting> = Vec::new();
        for finding in self.findings {
            let Some(subject) = &self.outputs[finding.label] else { continue };
            let Some(rect) = self.area.part(finding.corners) else { continue };
            let probability = Probability::of_score(finding.score);
            if probability.get() < self.threshold(subject) || !is_in_a_zone(self.zones, rect) {
                continue;
            }
            let scored = ScoredBox { rect, probability: Some(probability) };
            match sightings.iter_mut().find(|known| known.subject == subject) {
                Some(known) => known.boxes.push(scored),
                None => sightings.push(Sighting { subject, boxes: vec![scored] }),
            }
        }
        sightings
    }

    /// What a model that measures says of `subject`.
    pub fn number_for(&self, subject: &Name) -> Option<f64> {
        let is_about_it =
            |finding: &&Finding| self.outputs[finding.label].as_ref() == Some(subject);
        // By way of its text, so that 0.1 does not become 0.10000000149.
        self.findings.iter().find(is_about_it)?.number?.to_string().parse().ok()
    }

    /// What rules are shown: every box with its near misses, which can carry a track on. A conclusion
    /// that rests on no finding, such as `unknown`, is about the whole area.
    pub fn things(&self, conclusions: &[Conclusion]) -> Vec<Thing> {
        let mut things = Vec::new();
        for finding in self.findings {
            let Some(subject) = &self.outputs[finding.label] else { continue };
            let Some(rect) = self.area.part(finding.corners) else { continue };
            let probability = Probability::of_score(finding.score);
            let threshold = self.threshold(subject);
            if probability.get() >= eased(threshold, DOUBT) && is_in_a_zone(self.zones, rect) {
                let (is_sure, text) = (probability.get() >= threshold, finding.text.clone());
                things.push(Thing { subject: subject.clone(), rect, is_sure, text });
            }
        }
        for Conclusion { subject, app_data, .. } in conclusions {
            let is_found = things.iter().any(|thing| thing.is_sure && thing.subject == *subject);
            if !is_found && app_data.is_none() {
                things.push(Thing {
                    subject: subject.clone(),
                    rect: self.area,
                    is_sure: true,
                    text: None,
                });
            }
        }
        things
    }

    /// Each subject that was found, with the probability of its best box and nothing more.
    pub fn bare_conclusions(&self) -> Vec<Conclusion> {
        let conclude = |sighting: Sighting| Conclusion {
            subject: sighting.subject.clone(),
            probability: sighting.best(),
            app_data: None,
        };
        self.sightings().into_iter().map(conclude).collect()
    }
}

impl Sighting<'_> {
    fn probabilities(&self) -> impl Iterator<Item = Probability> {
        self.boxes.iter().filter_map(|scored| scored.probability)
    }

    pub fn best(&self) -> Probability {
        self.probabilities().fold(Probability::NO, Probability::max)
    }

    /// A count or a text is as sure as its least sure part.
    pub fn least(&self) -> Probability {
        self.probabilities().fold(Probability::YES, Probability::min)
    }
}

pub fn is_in_a_zone(zones: &[Rect], rect: Rect) -> bool {
    zones.is_empty() || zones.iter().any(|zone| zone.holds_centre_of(rect))
}
