//! What an application's model said, the last time that it looked.

use std::collections::{BTreeSet, HashMap};

use crate::{
    domain::{Capture, CaptureState, Detection, Focus, MediaId, Name, Result, ReviewRef},
    store::View,
};

/// Finding them means going through all of a clip's detections, so they are read beforehand and not in
/// the store's writer.
pub struct LastResults(HashMap<(MediaId, Option<Focus>), Vec<Detection>>);

impl LastResults {
    pub fn read<'a>(
        view: &View,
        application_id: &Name,
        places: impl Iterator<Item = &'a ReviewRef>,
    ) -> Result<Self> {
        let mut by_place: HashMap<_, Vec<Detection>> =
            places.map(|about| ((about.media_id, about.focus), Vec::new())).collect();
        for media_id in BTreeSet::from_iter(by_place.keys().map(|(media_id, _)| *media_id)) {
            // A batch replaces what was found before it, also by finding nothing.
            let replaces = |it: &Capture| {
                it.is_rerun
                    && it.state == CaptureState::Done
                    && it.applications.contains(application_id)
            };
            let last_batch = view.captures_of(media_id)?.into_iter().rfind(replaces);
            let first_rank = last_batch.map_or(0, |capture| capture.capture_id.rank());
            for detection in view.detections_of(media_id) {
                let detection = detection?;
                if detection.consensus.is_none()
                    && detection.app_id.as_ref() == Some(application_id)
                    && detection.capture_id.is_none_or(|id| id.rank() >= first_rank)
                    && let Some(found) = by_place.get_mut(&(media_id, detection.focus))
                {
                    found.retain(|earlier| earlier.subject_uid != detection.subject_uid);
                    found.push(detection);
                }
            }
        }
        Ok(Self(by_place))
    }

    /// Each subject's newest, oldest first.
    pub fn of(&self, about: &ReviewRef) -> &[Detection] {
        self.0.get(&(about.media_id, about.focus)).map_or(&[], Vec::as_slice)
    }

    /// Those of the newest run alone, which is the one that an answer judges.
    pub fn judged(&self, about: &ReviewRef) -> Vec<&Detection> {
        let found = self.of(about);
        let last_run = found.last().map(|detection| detection.capture_id);
        found.iter().filter(|detection| Some(detection.capture_id) == last_run).collect()
    }
}
