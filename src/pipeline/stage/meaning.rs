//! What findings mean, by the rules of the application's type.

use super::Stage;
use crate::{
    domain::{
        AppData, ApplicationType, Name, Probability, Proposal, Reason, Rect, ScoredBox, Subject,
    },
    infer::Finding,
};

/// How near its threshold a result must be for a person to be asked about it.
pub const DOUBT: f64 = 0.15;

/// The boxes of each subject, best subject and best box first.
type Sightings<'a> = Vec<(&'a Name, Vec<ScoredBox>)>;

impl Stage {
    fn threshold(&self, subject: &Name, slack: f64) -> f64 {
        eased(self.application.threshold_of(subject).get(), slack)
    }

    pub(super) fn reason_to_ask(&self, findings: &[Finding], region: Rect) -> Option<Reason> {
        let sightings = self.sightings(findings, region, DOUBT);
        let margins = sightings.iter().flat_map(|(uid, boxes)| {
            boxes.iter().filter_map(|it| Some(it.probability?.get() - self.threshold(uid, 0.0)))
        });
        let narrowest = margins
            .reduce(f64::min)
            .filter(|it| *it < DOUBT && self.application.requested_feedback_per_hour > 0)?;
        Some(if narrowest < 0.0 { Reason::NearMiss } else { Reason::Uncertain })
    }

    pub(super) fn proposals(&self, findings: &[Finding], region: Rect) -> Vec<Proposal> {
        let proposal = |(uid, probability, app_data): (&Name, _, Option<AppData>)| {
            let (app_data_type, app_data) = app_data.as_ref().map(AppData::to_fields).unzip();
            Proposal { subject_uid: uid.clone(), probability, app_data_type, app_data }
        };
        let mut proposed = self.interpret(findings, self.sightings(findings, region, DOUBT), DOUBT);
        if self.application.kind == ApplicationType::DetectionFullframe {
            let unseen: Vec<_> = self
                .application
                .output_subjects
                .iter()
                .filter(|uid| proposed.iter().all(|it| it.0 != *uid))
                .collect();
            proposed.extend(unseen.into_iter().map(|uid| (uid, Probability::NO, None)));
        }
        proposed.into_iter().map(proposal).collect()
    }

    pub(super) fn is_in_a_zone(&self, rect: Rect) -> bool {
        self.application.zones.is_empty()
            || self.application.zones.iter().any(|zone| zone.holds_centre_of(rect))
    }

    pub(super) fn interpret<'a>(
        &'a self,
        findings: &[Finding],
        sightings: Sightings<'a>,
        slack: f64,
    ) -> Vec<(&'a Name, Probability, Option<AppData>)> {
        let kind = self.application.kind;
        let probabilities =
            |boxes: &[ScoredBox]| boxes.iter().filter_map(|it| it.probability).collect::<Vec<_>>();
        let best = |boxes: &[ScoredBox]| {
            probabilities(boxes).into_iter().fold(Probability::NO, Probability::max)
        };
        // A count or a text is as sure as its least sure part.
        let least = |boxes: &[ScoredBox]| {
            probabilities(boxes).into_iter().fold(Probability::YES, Probability::min)
        };
        match kind {
            ApplicationType::BoxDetection => sightings
                .into_iter()
                .map(|(uid, boxes)| (uid, best(&boxes), Some(AppData::BoxSet(boxes))))
                .collect(),
            ApplicationType::Point | ApplicationType::OffsetX | ApplicationType::OffsetY => {
                Vec::new()
            }
            ApplicationType::NearestExample if sightings.is_empty() => {
                let unlike =
                    Probability::of_score(1.0 - findings.first().map_or(0.0, |it| it.score));
                let unknown = self
                    .application
                    .output_subjects
                    .iter()
                    .find(|it| **it == Subject::unknown_uid());
                Vec::from_iter(unknown.map(|uid| (uid, unlike, None)))
            }
            ApplicationType::Classification
            | ApplicationType::DetectionFullframe
            | ApplicationType::NearestExample => {
                sightings.into_iter().map(|(uid, boxes)| (uid, best(&boxes), None)).collect()
            }
            ApplicationType::StaticCount => {
                let counted = self
                    .application
                    .output_subjects
                    .iter()
                    .filter(|uid| self.outputs.iter().flatten().any(|it| it == *uid));
                let boxes_of = |uid| {
                    sightings.iter().find(|(it, _)| *it == uid).map_or(&[][..], |(_, boxes)| boxes)
                };
                counted
                    .map(|uid| {
                        (
                            uid,
                            least(boxes_of(uid)),
                            Some(AppData::Count(boxes_of(uid).len() as f64)),
                        )
                    })
                    .collect()
            }
            ApplicationType::Ocr => {
                let text = |uid| {
                    findings
                        .iter()
                        .filter(|it| f64::from(it.score) >= self.threshold(uid, slack))
                        .filter_map(|it| it.text.as_deref())
                        .collect::<Vec<_>>()
                        .join("\n")
                };
                sightings
                    .into_iter()
                    .map(|(uid, lines)| (uid, least(&lines), Some(AppData::Ocr(text(uid)))))
                    .collect()
            }
        }
    }

    pub(super) fn sightings(
        &self,
        findings: &[Finding],
        region: Rect,
        slack: f64,
    ) -> Sightings<'_> {
        let mut found = Sightings::new();
        let most = if self.application.kind.picks_one() { 1 } else { usize::MAX };
        for finding in findings.iter().take(most) {
            let probability = Probability::of_score(finding.score);
            let subject = self.outputs[finding.label]
                .as_ref()
                .filter(|it| probability.get() >= self.threshold(it, slack));
            let rect = region
                .part(finding.corners)
                .filter(|rect| !self.finds_boxes() || self.is_in_a_zone(*rect));
            let Some((subject, rect)) = subject.zip(rect) else { continue };
            let scored = ScoredBox { rect, probability: Some(probability) };
            match found.iter_mut().find(|(known, _)| *known == subject) {
                Some((_, boxes)) => boxes.push(scored),
                None => found.push((subject, vec![scored])),
            }
        }
        found
    }
}

/// A threshold less `slack`, but never under half of it.
pub fn eased(threshold: f64, slack: f64) -> f64 {
    f64::max(threshold - slack, threshold / 2.0)
}
