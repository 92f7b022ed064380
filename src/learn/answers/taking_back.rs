//! Taking an answer back, which leaves all as it was before it.

use super::{last_results::LastResults, reading};
use crate::{
    domain::{
        Answer, Application, ApplicationResult, Association, AssociationId, Detection,
        DetectionRef, Feedback, Kind, Name, Result, ReviewRef, Statement,
    },
    learn::Learner,
    store::{Txn, View},
};

impl Learner {
    /// With `given_by`, only if the last answer is that key's.
    pub async fn take_back(&self, about: ReviewRef, given_by: Option<Name>) -> Result<()> {
        let reading = self.store.read(move |view| {
            Ok((LastResults::read(view, &about.application_id, [&about].into_iter())?, about))
        });
        let (last_results, about) = reading.await?;
        let taking = self.store.write(move |txn| {
            let last = txn.view().get::<Feedback>(about.clone())?;
            if given_by.is_some() && last.is_some_and(|it| it.user_id != given_by) {
                let cause = "somebody else has answered since, so nothing was taken back";
                return Err(Kind::Conflict.because(cause));
            }
            take_back(txn, &about, last_results.of(&about))
        });
        taking.await
    }
}

fn take_back(txn: &mut Txn, about: &ReviewRef, found: &[Detection]) -> Result<()> {
    let application = txn.view().require::<Application>(&about.application_id)?;
    let Some(Feedback { answer, mut earlier, request, .. }) = txn.view().get(about.clone())? else {
        return Err(
            Kind::NotFound.because("the application has no answer for this media and focus")
        );
    };
    let answer = match answer {
        Some(answer) => answer,
        None => reading::read(&txn.view(), &application, about)?.unwrap_or_default(),
    };
    let before = earlier.pop();
    let said_before = before.as_ref().and_then(|it| it.answer.clone()).unwrap_or_default();
    for statement in answer.subjects.iter().filter(|it| !said_before.subjects.contains(it)) {
        let own = result_before(&txn.view(), about, &statement.subject_uid, &said_before, found)?;
        withdraw(txn, about, statement, own)?;
    }
    match before {
        Some(before) => txn.put(Feedback { earlier, revision: Some(txn.new_id()), ..before })?,
        None => drop(txn.delete::<Feedback>(about.clone())?),
    }
    request.into_iter().try_for_each(|request| txn.put(request))
}

/// The earlier answer's word on a subject, or else the model's.
fn result_before(
    view: &View,
    about: &ReviewRef,
    uid: &Name,
    said_before: &Answer,
    found: &[Detection],
) -> Result<Option<ApplicationResult>> {
    if let Some(&Statement { detection_id, .. }) = said_before.about(uid) {
        let detection = view.get(DetectionRef { media_id: about.media_id, detection_id })?;
        return Ok(detection.as_ref().and_then(ApplicationResult::of));
    }
    // What a model finds in a clip's frame is history only.
    let is_of_frame = about.focus.is_some_and(|focus| focus.frame.is_some());
    let by_model =
        found.iter().find(|it| it.subject_uid == *uid && !(is_of_frame && it.capture_id.is_some()));
    Ok(by_model.and_then(|it| {
        Some(ApplicationResult { probability: it.uncal_prob, ..ApplicationResult::of(it)? })
    }))
}

/// Puts `own` in the place of a statement, in its association.
fn withdraw(
    txn: &mut Txn,
    about: &ReviewRef,
    statement: &Statement,
    own: Option<ApplicationResult>,
) -> Result<()> {
    let ReviewRef { media_id, focus, .. } = *about;
    let id = AssociationId { media_id, subject_uid: statement.subject_uid.clone(), focus };
    let association = txn.view().get::<Association>(id.clone())?;
    let mut results = association.clone().map_or(Ok(Vec::new()), |it| txn.view().results_in(it))?;
    let place = results.iter().position(|it| it.detection_id == statement.detection_id);
    txn.delete::<Detection>(DetectionRef { media_id, detection_id: statement.detection_id })?;
    // It has been removed since, or a label for all applications has replaced it.
    let (Some(mut association), Some(place)) = (association, place) else { return Ok(()) };
    results.remove(place);
    // A tenant lets go of a label only when it is deleted.
    txn.delete::<Association>(id.clone())?;
    let revision = txn.new_id();
    let stood = |claim: &Detection| {
        own.as_ref().is_none_or(|own| {
            own.detection_id.rank() < claim.detection_id.rank()
                || own.consensus.is_none() && claim.consensus.is_some()
        })
    };
    let own = match txn.view().last_claim(&id)?.filter(stood) {
        Some(claim) if results.iter().all(|it| it.detection_id == claim.detection_id) => {
            let (probability, updated_at) = (claim.uncal_prob, revision.moment().at);
            let restored =
                Association { probability, revision, updated_at, ..Association::from(&claim) };
            return txn.associate(restored);
        }
        Some(label) if label.consensus.is_some() => ApplicationResult::of(&Detection {
            app_id: Some(about.application_id.clone()),
            ..label
        }),
        _ => own,
    };
    results.extend(own);
    results.sort_by_key(|result| result.detection_id.rank());
    if results.is_empty() {
        return Ok(());
    }
    association.stand_for(results, revision);
    txn.associate(association)
}
