//! Putting media into a subject.

use std::sync::Arc;

use super::Expected;
use crate::{
    analysis::{Job, Origin, Plan, Recorded, Results, review_queue, rulebook::Occasion},
    domain::{
        AppData, Arrived, Assertion, Association, Author, Capture, CaptureId, CaptureRef,
        CaptureState, Consensus, DetectionId, DetectionRef, Focus, Lineage, Media, Name,
        Probability, Result, Subject, SubjectKind,
    },
    store::Txn,
};

/// What a sender asks for when it puts media into a subject.
#[derive(Clone)]
pub struct CaptureOrder {
    pub subject_uid: Name,
    pub sender: Option<Name>,
    pub focus: Option<Focus>,
    pub probability: Option<Probability>,
    pub consensus: Option<Consensus>,
    pub app_data: Option<AppData>,
    pub comment: Option<String>,
    pub capture_tag: Option<String>,
    pub force_feedback: bool,
    pub occasion: Occasion,
    pub expected: Expected,
    /// Why one more picture that was sent with it could not be read.
    pub lost_picture: Option<String>,
}

/// How one file stands to the others of its request, and to earlier requests.
#[derive(Clone, Copy)]
pub(super) struct Company {
    pub pictures: u32,
    pub retry_of: Option<CaptureRef>,
}

impl CaptureOrder {
    pub fn plain(subject_uid: Name, sender: Option<Name>) -> Self {
        Self {
            subject_uid,
            sender,
            focus: None,
            probability: None,
            consensus: None,
            app_data: None,
            comment: None,
            capture_tag: None,
            force_feedback: false,
            occasion: Occasion::Sent,
            expected: Expected::default(),
            lost_picture: None,
        }
    }

    /// Media that is said not to show a subject is no input for that subject's applications.
    pub fn is_input(&self) -> bool {
        self.consensus != Some(Consensus::False)
    }

    pub(super) fn job(&self, plan: Arc<Plan>, origin: Origin) -> Job {
        let Self { focus, force_feedback, .. } = *self;
        Job { plan, origin, input: self.subject_uid.clone(), focus, force_feedback }
    }

    /// The first picture in a subject shows what that is for, if nothing else has.
    pub(super) fn learn_kind(&self, txn: &mut Txn) -> Result<Option<SubjectKind>> {
        let subject = txn.view().require::<Subject>(&self.subject_uid)?;
        if subject.kind.is_some() {
            return Ok(subject.kind);
        }
        let is_label = self.consensus.is_some() || self.app_data.is_some();
        let kind = Some(if is_label { SubjectKind::Thing } else { SubjectKind::Source });
        txn.put(Subject { kind, ..subject })?;
        Ok(kind)
    }

    fn first_state(&self, plan: &Plan, results: Option<&Results>) -> CaptureState {
        match results {
            Some(Results { failure: Some(cause), .. }) => CaptureState::Failed(cause.clone()),
            None if self.is_input() && plan.takes(&self.subject_uid) => CaptureState::NEW,
            _ => CaptureState::Done,
        }
    }

    /// The first step for the files of one request: a picture that was lost from it gets its error.
    pub(super) fn receive(
        &self,
        txn: &mut Txn,
        plan: &Plan,
        files: Vec<&Media>,
    ) -> Result<Vec<Company>> {
        let originals = self.originals_of(&txn.view(), plan, &files)?;
        let lost = self.lost_picture.clone().filter(|_| self.is_input() && originals.is_empty());
        let pictures = files.len() as u32 + u32::from(lost.is_some());
        if let Some(missed) = lost.and_then(|cause| self.expected.one_missed(cause, pictures)) {
            plan.rulebook.record_missed(txn, &missed)?;
        }
        let company = |index| Company { pictures, retry_of: originals.get(index).copied() };
        Ok((0..files.len()).map(company).collect())
    }

    /// Stores the capture, and ties the media to the subject. There are `results` if the applications
    /// have run already.
    pub(super) fn record(
        self,
        txn: &mut Txn,
        plan: &Plan,
        media: &Media,
        results: Option<Results>,
        Company { pictures, retry_of }: Company,
    ) -> Result<(Capture, Recorded)> {
        let state = self.first_state(plan, results.as_ref());
        let results = results.unwrap_or_default();
        if self.learn_kind(txn)? == Some(SubjectKind::Source) && media.input_subject.is_none() {
            txn.set_input(media.media_id, self.subject_uid.clone())?;
        }
        let capture = Capture {
            capture_id: CaptureId(txn.new_id()),
            media_id: media.media_id,
            subject_uid: self.subject_uid.clone(),
            focus: self.focus,
            capture_tag: self.capture_tag.clone(),
            force_feedback: self.force_feedback,
            is_clip: media.clip.is_some(),
            is_rerun: false,
            state,
            applications: results.applications.clone(),
            arrived: self
                .expected
                .arrival()
                .filter(|_| self.is_input())
                .map(|id| Arrived { id, pictures }),
            retry_of,
        };
        let expected = self.expected.clone();
        txn.on_commit(move || expected.settle());
        txn.put(capture.clone())?;
        if capture.force_feedback {
            review_queue::force_without_model(txn, &capture)?;
        }
        let (is_input, occasion) = (self.is_input(), self.occasion.clone());
        self.associate(txn, media, capture.capture_id)?;
        let recorded = if is_input {
            plan.record(txn, &capture, results, &occasion)?
        } else {
            Recorded::default()
        };
        Ok((capture, recorded))
    }

    fn associate(self, txn: &mut Txn, media: &Media, capture_id: CaptureId) -> Result<()> {
        let claims_something = self.probability.is_some()
            || self.consensus.is_some()
            || self.app_data.is_some()
            || self.comment.is_some();
        let author = Author { user_id: self.sender, ..Author::default() };
        let probability = self.probability.unwrap_or(Probability::CAPTURED);
        let assertion = Assertion {
            focus: self.focus,
            consensus: self.consensus,
            app_data: self.app_data,
            comment: self.comment,
            ..Assertion::new(self.subject_uid, author, probability)
        };
        assertion.check(media)?;
        let media_id = media.media_id;
        if claims_something {
            txn.assert(media_id, Lineage::default(), assertion)?;
        } else if txn.view().get::<Association>(assertion.about(media_id))?.is_none() {
            // A bare capture makes an association and no detection.
            let id = DetectionRef { media_id, detection_id: DetectionId(*capture_id) };
            let bare = Association::from(&assertion.recorded(id, Lineage::default(), None, false));
            txn.associate(Association { input_subject: Some(bare.subject_uid.clone()), ..bare })?;
        }
        Ok(())
    }
}
