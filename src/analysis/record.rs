//! Storing results as detections, with the occurrences, webhooks and review requests that they cause.

use super::{
    live::{Content, Provenance},
    plan::Plan,
    results::Results,
    review_queue,
    rulebook::Occasion,
};
use crate::{
    domain::{
        Assertion, Capture, Detection, DetectionId, DetectionRef, Lineage, Media, Occurrence,
        Result, Subject,
    },
    outputs::Announcement,
    store::Txn,
};

#[derive(Default)]
pub struct Recorded {
    pub detections: Vec<Detection>,
    /// Only those of a picture.
    pub occurrences: Vec<Occurrence>,
}

impl Plan {
    /// `capture` is in the state that these results leave it in.
    pub fn record(
        &self,
        txn: &mut Txn,
        capture: &Capture,
        mut results: Results,
        occasion: &Occasion,
    ) -> Result<Recorded> {
        let rulebook = results.rulebook.take().unwrap_or_else(|| self.rulebook.clone());
        let observations = std::mem::take(&mut results.observations);
        let detections = self.record_detections(txn, capture, results)?;
        let occurrences = rulebook.apply(txn, capture, &observations, occasion)?;
        // A stream has shown its frame already.
        if !capture.state.is_pending() && !capture.is_rerun && *occasion != Occasion::Watched {
            self.show(txn, capture)?;
        }
        Ok(Recorded { detections, occurrences })
    }

    fn show(&self, txn: &mut Txn, capture: &Capture) -> Result<()> {
        let Some(media) = txn.view().get::<Media>(capture.media_id)? else { return Ok(()) };
        let provenance = Provenance::of(&txn.view(), &media, &capture.subject_uid)?;
        let content = Content::Stored(capture.media_id, capture.capture_id);
        let (live, now) = (self.live.clone(), txn.now());
        txn.on_commit(move || live.show(provenance, now, content));
        Ok(())
    }

    fn record_detections(
        &self,
        txn: &mut Txn,
        capture: &Capture,
        results: Results,
    ) -> Result<Vec<Detection>> {
        for doubt in results.doubts {
            review_queue::offer(txn, &self.allowances, capture, doubt)?;
        }
        // One place for each result, so that a child finds its parent by distance.
        let mut recorded: Vec<Option<Detection>> = Vec::new();
        for assertion in results.assertions {
            // A subject can be deleted while a model is finding it.
            if txn.view().get::<Subject>(assertion.subject_uid.clone())?.is_none() {
                recorded.push(None);
                continue;
            }
            let parent = assertion
                .parent_distance
                .and_then(|distance| recorded.iter().nth_back(distance - 1)?.as_ref())
                .map(|parent| parent.detection_id);
            let detection = store_detection(txn, capture, parent, assertion)?;
            if !capture.is_rerun
                && let Some(application_id) = &detection.app_id
                && let Some(urls) = self.post_urls.get(application_id)
            {
                let announcement = Announcement {
                    detection: &detection,
                    input_subject_uid: Some(&capture.subject_uid),
                    public_url: self.public_url(),
                };
                announcement.enqueue_for(txn, urls)?;
            }
            recorded.push(Some(detection));
        }
        Ok(recorded.into_iter().flatten().collect())
    }
}

fn store_detection(
    txn: &mut Txn,
    capture: &Capture,
    parent: Option<DetectionId>,
    assertion: Assertion,
) -> Result<Detection> {
    let lineage = Lineage { capture_id: Some(capture.capture_id), parent };
    let is_of_frame = assertion.focus.is_some_and(|focus| focus.frame.is_some());
    if !is_of_frame {
        return txn.assert(capture.media_id, lineage, assertion);
    }
    // A clip's association is its segments; each frame is history only.
    let id = DetectionRef { media_id: capture.media_id, detection_id: DetectionId(txn.new_id()) };
    let detection = assertion.recorded(id, lineage, None, false);
    txn.put(detection.clone())?;
    Ok(detection)
}
