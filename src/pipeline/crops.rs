//! Which parts of its media an association or a detection is about.

use crate::{
    domain::{AppDataType, Association, Crop, Detection, Probability, Result, ScoredBox},
    store::View,
};

/// Of a clip, so many frames stand for each subject. Neighbouring ones would add little.
const FRAMES_PER_CLIP: usize = 24;

/// Each with its own probability. A clip's are those of some frames that its subject was found in.
pub fn crops_of(view: &View, association: &Association) -> Result<Vec<(Crop, Probability)>> {
    if association.app_data_type != Some(AppDataType::SegmentList) {
        return Ok(own_crops(association));
    }
    let is_sighting = |it: &Detection| {
        it.subject_uid == association.subject_uid && it.focus.is_some_and(|it| it.frame.is_some())
    };
    let sightings = || {
        view.detections_of(association.media_id).filter(|it| it.as_ref().map_or(true, is_sighting))
    };
    let step = sightings().count().div_ceil(FRAMES_PER_CLIP).max(1);
    let crops = sightings().step_by(step).map(|it| Ok(own_crops(&Association::from(&it?))));
    Ok(crops.collect::<Result<Vec<_>>>()?.concat())
}

/// Its boxes, or else its focus, or else the whole picture.
pub fn own_crops(it: &Association) -> Vec<(Crop, Probability)> {
    let crop = Crop::of(it.media_id, it.focus.unwrap_or_default(), it.revision);
    let boxed = |one: ScoredBox| {
        (Crop { rect: Some(one.rect), ..crop }, one.probability.unwrap_or(it.probability))
    };
    match it.app_data_type {
        Some(AppDataType::BoxSet) => {
            ScoredBox::all_in(it.app_data.as_ref()).into_iter().map(boxed).collect()
        }
        Some(kind) if kind.is_zero_count(it.app_data.as_ref()) => Vec::new(),
        _ => vec![(crop, it.probability)],
    }
}
