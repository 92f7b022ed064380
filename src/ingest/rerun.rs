//! What has changed when stored media has gone through the applications again.

use std::collections::HashMap;

use crate::{
    domain::{
        Association, Batch, CaptureId, CaptureRef, Detection, DetectionId, DetectionRef, Entity,
        Result,
    },
    store::{Txn, View},
};

pub struct Rerun {
    detections_by_tier: Vec<u64>,
    /// What an earlier run on the same input found, and this one did not.
    stale: Vec<Stale>,
}

/// Some or all of the results that an association stands for.
struct Stale {
    association: Association,
    detections: Vec<DetectionId>,
}

impl Rerun {
    /// It goes through all the media's records, so it is no work for the store's writer.
    pub fn read(view: &View, capture: CaptureRef) -> Result<Self> {
        Ok(Self {
            detections_by_tier: count_tiers(view, capture)?,
            stale: stale_results(view, capture)?,
        })
    }

    /// Counts it in its batch, and withdraws the stale results. Their detections stay, as history.
    pub fn apply(self, txn: &mut Txn, batch: &mut Batch) -> Result<()> {
        batch.processed += 1;
        for (tier, count) in self.detections_by_tier.into_iter().enumerate() {
            add_to_tier(&mut batch.detections_by_tier, tier, count);
        }
        for Stale { mut association, detections } in self.stale {
            // A person or another run may have renewed it since it was read.
            let current = txn.view().get::<Association>(association.id())?;
            if current.is_none_or(|current| current.revision != association.revision) {
                continue;
            }
            if detections.len() < association.application_results.len() {
                let mut left = std::mem::take(&mut association.application_results);
                left.retain(|result| !detections.contains(&result.detection_id));
                association.stand_for(left, txn.new_id());
                txn.put(association)?;
            } else {
                txn.delete::<Association>(association.id())?;
            }
        }
        Ok(())
    }
}

fn count_tiers(view: &View, capture: CaptureRef) -> Result<Vec<u64>> {
    let mut counts = Vec::new();
    let mut tiers: HashMap<DetectionId, usize> = HashMap::new();
    let mut current_frame = None;
    for detection in view.detections_of(capture.media_id) {
        let detection = detection?;
        if detection.capture_id != Some(capture.capture_id) {
            continue;
        }
        // A parent is of the same frame as its children, so earlier frames can be forgotten.
        let frame = detection.focus.and_then(|focus| focus.frame);
        if frame != current_frame {
            tiers.clear();
            current_frame = frame;
        }
        let parent_tier = detection.parent_detection_id.and_then(|parent| tiers.get(&parent));
        let tier = parent_tier.map_or(0, |tier| tier + 1);
        tiers.insert(detection.detection_id, tier);
        add_to_tier(&mut counts, tier, 1);
    }
    Ok(counts)
}

fn add_to_tier(counts: &mut Vec<u64>, tier: usize, count: u64) {
    counts.resize(counts.len().max(tier + 1), 0);
    counts[tier] += count;
}

/// The results that an earlier run on the same input made and this one did not renew. A
/// person's word is never among them, since no run made it.
fn stale_results(view: &View, rerun: CaptureRef) -> Result<Vec<Stale>> {
    let media_id = rerun.media_id;
    let captures = view.captures_of(media_id)?;
    let input = |id: CaptureId| {
        let capture = captures.iter().find(|capture| capture.capture_id == id)?;
        Some((&capture.subject_uid, capture.focus))
    };
    let mut stale = Vec::new();
    for association in view.each_association_of(media_id) {
        let association = association?;
        let mut detections = Vec::new();
        for detection_id in association.detection_ids() {
            if let Some(detection) =
                view.get::<Detection>(DetectionRef { media_id, detection_id })?
                && let Some(run) = detection.capture_id
                && run.rank() < rerun.capture_id.rank()
                && input(run) == input(rerun.capture_id)
            {
                detections.push(detection_id);
            }
        }
        if !detections.is_empty() {
            stale.push(Stale { association, detections });
        }
    }
    Ok(stale)
}
