//! Writing associations, with the detections that are their history and what they repeat of their media.

use super::{Txn, View, keys::Table};
use crate::domain::{
    Assertion, Association, AssociationId, Capture, CaptureRef, Detection, DetectionId,
    DetectionRef, Entity, Lineage, Media, MediaId, Name, Result,
};

impl View<'_> {
    /// What was said of a subject for no application: the last label, or else the last detection.
    pub fn last_claim(&self, id: &AssociationId) -> Result<Option<Detection>> {
        let mut claims = Vec::new();
        for detection in self.detections_of(id.media_id) {
            let it = detection?;
            if it.app_id.is_none() && (&it.subject_uid, it.focus) == (&id.subject_uid, id.focus) {
                claims.push(it);
            }
        }
        Ok(claims.into_iter().max_by_key(|claim| claim.consensus.is_some()))
    }
}

impl Txn<'_> {
    /// Records an assertion as a detection, and updates the association that it is about. Only a
    /// person's word changes what a person has settled.
    pub fn assert(
        &mut self,
        media_id: MediaId,
        lineage: Lineage,
        assertion: Assertion,
    ) -> Result<Detection> {
        let view = self.view();
        let before = view.get::<Association>(assertion.about(media_id))?;
        let earlier = before.clone().map_or(Ok(Vec::new()), |it| view.results_in(it))?;
        let app_id = assertion.author.app_id.as_ref();
        let is_settled = assertion.consensus.is_none()
            && before.as_ref().is_some_and(|it| it.is_settled_for(&earlier, app_id));
        let id = DetectionRef { media_id, detection_id: DetectionId(self.new_id()) };
        let detection = assertion.recorded(id, lineage, before.as_ref(), is_settled);
        self.put(detection.clone())?;
        if !is_settled {
            let input_subject =
                self.input_of(&detection)?.or(before.and_then(|it| it.input_subject));
            self.associate(Association {
                input_subject,
                ..Association::after(&detection, earlier)
            })?;
        }
        Ok(detection)
    }

    /// A batch may run a picture through any subject, which is then not where it was sent.
    fn input_of(&self, detection: &Detection) -> Result<Option<Name>> {
        let Some(capture_id) = detection.capture_id else { return Ok(None) };
        let capture = CaptureRef { media_id: detection.media_id, capture_id };
        Ok(self.view().get::<Capture>(capture)?.filter(|it| !it.is_rerun).map(|it| it.subject_uid))
    }

    pub fn associate(&mut self, association: Association) -> Result<()> {
        let media = self.view().require::<Media>(&association.media_id)?;
        self.put(association.placed(&media))
    }

    /// Stores an edit of some media.
    pub fn change_media(&mut self, media: Media) -> Result<()> {
        let old = self.view().require::<Media>(&media.media_id)?;
        self.put(media.clone())?;
        if (old.taken_at(), &old.input_subject) == (media.taken_at(), &media.input_subject) {
            return Ok(());
        }
        let all = self.view().all::<Association>(&Table::Association.of_media(media.id()))?;
        all.into_iter().try_for_each(|association| self.put(association.placed(&media)))
    }

    /// Gives some media its camera, unless it has one.
    pub fn set_input(&mut self, media_id: MediaId, source: Name) -> Result<()> {
        let media = self.view().require::<Media>(&media_id)?;
        if media.input_subject.is_some() {
            return Ok(());
        }
        self.change_media(Media {
            input_subject: Some(source),
            revision: Some(self.new_id()),
            ..media
        })
    }
}
