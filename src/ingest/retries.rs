//! Recognising a request that a camera sends again because it got no answer in time.

use std::time::Duration;

use super::capture::CaptureOrder;
use crate::{
    analysis::{Plan, rulebook::Occasion},
    domain::{CaptureRef, CaptureState, Entity, HeldPart, Media, Result, SearchField},
    store::{Query, View},
};

/// Whoever sends a file again after this long wants it counted again.
const LONGEST_RETRY: Duration = Duration::from_mins(5);
const MOST_COPIES_TRIED: usize = 8;

impl CaptureOrder {
    /// The first capture of each of these files, if all have been sent before.
    pub(super) fn originals_of(
        &self,
        view: &View,
        plan: &Plan,
        files: &[&Media],
    ) -> Result<Vec<CaptureRef>> {
        if self.occasion != Occasion::Sent || !plan.rulebook.watches(&self.subject_uid) {
            return Ok(Vec::new());
        }
        let originals: Result<Option<Vec<_>>> =
            files.iter().map(|media| self.original_of(view, plan, media)).collect();
        Ok(originals?.unwrap_or_default())
    }

    fn original_of(&self, view: &View, plan: &Plan, media: &Media) -> Result<Option<CaptureRef>> {
        let Some(window) = retry_window(media) else { return Ok(None) };
        let newest = Query { reverse: true, ..Query::first(MOST_COPIES_TRIED) };
        for copy in view.media_with(SearchField::Md5, &media.md5, newest)?.items {
            let is_alike = copy.media_id != media.media_id
                && (&copy.uploaded_by_user, &copy.metadata)
                    == (&media.uploaded_by_user, &media.metadata)
                && media.created_at.since(copy.created_at) <= window
                && !plan.rulebook.has_changed_since(&self.subject_uid, copy.created_at);
            if !is_alike {
                continue;
            }
            let original = view.captures_of(copy.media_id)?.into_iter().find(|capture| {
                (&capture.subject_uid, capture.focus) == (&self.subject_uid, self.focus)
                    && capture.arrived.is_some()
                    && capture.retry_of.is_none()
                    && !matches!(capture.state, CaptureState::Failed(_))
            });
            if let Some(original) = original {
                return Ok(Some(original.id()));
            }
        }
        Ok(None)
    }
}

/// For how long the same bytes with the same metadata are the same shot. A drawn or a test picture is
/// always the same bytes, so something must name the shot.
fn retry_window(Media { metadata, .. }: &Media) -> Option<Duration> {
    let came_by_ftp = metadata.media_src.as_ref().is_some_and(|path| path.starts_with("ftp:"));
    if metadata.media_timestamp.is_some() || metadata.trigger_id.is_some() || came_by_ftp {
        return Some(LONGEST_RETRY);
    }
    metadata.external_media_id.as_ref().map(|_| HeldPart::WINDOW)
}
