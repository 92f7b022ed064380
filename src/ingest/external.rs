//! Detections that were computed elsewhere.

use std::collections::{BTreeMap, BTreeSet};

use super::Ingest;
use crate::{
    domain::{
        Application, Assertion, Detection, Error, Lineage, Media, MediaId, Name, Result, Subject,
    },
    outputs::Announcement,
    store::{Txn, View},
};

impl Ingest {
    /// Stores all of `assertions` or none.
    pub async fn add_detections(
        &self,
        media_id: MediaId,
        assertions: Vec<Assertion>,
    ) -> Result<Vec<Detection>> {
        let plan = self.planner.plan();
        self.store.write(move |txn| record(txn, media_id, assertions, plan.public_url())).await
    }
}

/// How an error names one detection of a list.
pub fn place_of(index: usize) -> String {
    format!("detections[{index}]")
}

fn record(
    txn: &mut Txn,
    id: MediaId,
    assertions: Vec<Assertion>,
    public_url: &str,
) -> Result<Vec<Detection>> {
    txn.view().require::<Media>(&id)?;
    let applications = require_named(&txn.view(), &assertions)?;
    let mut detections = Vec::new();
    for assertion in assertions {
        let detection = txn.assert(id, Lineage::default(), assertion)?;
        if let Some(app_id) = &detection.app_id
            && let Some(application) = applications.get(app_id)
            && application.active
            && detection.uncal_prob >= application.threshold_of(&detection.subject_uid)
        {
            let announcement =
                Announcement { detection: &detection, input_subject_uid: None, public_url };
            announcement.enqueue_for(txn, &application.gateway_post_urls)?;
        }
        detections.push(detection);
    }
    Ok(detections)
}

/// Looks up each subject and application that is named, once, and returns the applications.
fn require_named(view: &View, assertions: &[Assertion]) -> Result<BTreeMap<Name, Application>> {
    let mut subjects = BTreeSet::new();
    let mut applications = BTreeMap::new();
    for (index, assertion) in assertions.iter().enumerate() {
        let located = |error: Error| error.within(place_of(index));
        if subjects.insert(&assertion.subject_uid) {
            view.require::<Subject>(&assertion.subject_uid).map_err(located)?;
        }
        if let Some(app_id) = &assertion.author.app_id
            && !applications.contains_key(app_id)
        {
            applications.insert(app_id.clone(), view.require(app_id).map_err(located)?);
        }
    }
    Ok(applications)
}
