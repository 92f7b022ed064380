//! An application's answers, as exports and training read them.

use std::collections::BTreeMap;

use serde_json::json;

use crate::{
    domain::{
        Answer, AnswerKind, Application, Association, AssociationId, Consensus, DetectionId,
        Entity, Feedback, Focus, MediaId, Name, Result, ReviewRef, Statement,
    },
    store::View,
};

/// `None` if nobody has answered there. A label that was given for no application, as by posting a
/// consensus to a subject, counts for each that has the subject among its outputs.
pub fn read(view: &View, application: &Application, about: &ReviewRef) -> Result<Option<Answer>> {
    let feedback = view.get::<Feedback>(about.clone())?;
    let is_stored = feedback.as_ref().is_some_and(|it| it.answer.is_some());
    let mut answer = feedback.as_ref().and_then(|it| it.answer.clone()).unwrap_or_default();
    let judged = feedback.iter().flat_map(|it| it.verdicts.keys());
    answer.unreviewed.extend(judged.filter(|_| !is_stored).cloned());

    let associations = view.associations_at(about.media_id, about.focus)?;
    let is_associated = |uid: &Name| associations.iter().any(|it| it.subject_uid == *uid);
    let removed = answer.subjects.extract_if(.., |it| !is_associated(&it.subject_uid));
    answer
        .unreviewed
        .extend(removed.filter(|it| it.result != Consensus::False).map(|it| it.subject_uid));
    for association in associations {
        let uid = association.subject_uid.clone();
        let is_output = application.output_subjects.contains(&uid);
        let results = view.results_in(association.clone())?;
        let is_for_all = results.is_empty() && is_output;
        let own = results.into_iter().find(|it| it.app_id == application.application_id);
        let has_own = own.is_some();
        let said = match own {
            Some(own) => Statement::of_result(uid.clone(), own),
            None => label_of(association).filter(|_| is_for_all),
        };
        match said {
            Some(statement) => answer.state(statement),
            None if !is_stored && (has_own || is_for_all) => _ = answer.unreviewed.insert(uid),
            None => {}
        }
    }
    // Denying an answer's last label for all applications does not make it a negative.
    if answer.kind() == AnswerKind::NothingThere {
        let given = feedback.iter().filter_map(|it| it.answer.as_ref()).flat_map(Answer::labels);
        answer.unreviewed.extend(given.map(|label| label.subject_uid.clone()));
    }
    // That one thing is not there does not say that nothing is.
    let says_something = answer.subjects.iter().any(|it| it.result != Consensus::False);
    Ok((feedback.is_some() || says_something).then_some(answer))
}

fn label_of(association: Association) -> Option<Statement> {
    let Association { subject_uid, consensus, app_data_type, app_data, revision, .. } = association;
    let detection_id = DetectionId(revision);
    Some(Statement { subject_uid, result: consensus?, app_data_type, app_data, detection_id })
}

/// Where [`read`] may find an answer, each once, in the order of their media.
pub fn answered_places(view: &View, application: &Application) -> Result<Vec<ReviewRef>> {
    let application_id = &application.application_id;
    let mut places = BTreeMap::new();
    let mut add = |media_id: MediaId, focus: Option<Focus>| {
        let about = ReviewRef { media_id, application_id: application_id.clone(), focus };
        places.insert((media_id, json!(focus).to_string()), about);
    };
    for feedback in view.feedback_on(application_id) {
        let Feedback { media_id, focus, .. } = feedback?;
        add(media_id, focus);
    }
    for uid in &application.output_subjects {
        for label in view.each_association(uid, &[Some(Consensus::True)]) {
            let AssociationId { media_id, focus, .. } = label?.id();
            add(media_id, focus);
        }
    }
    Ok(places.into_values().collect())
}
