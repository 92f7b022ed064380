//! Storing answers, and the associations that follow from them.

use std::{
    collections::{BTreeSet, HashMap, hash_map::Entry},
    sync::Arc,
};

use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::{last_results::LastResults, reading};
use crate::{
    analysis::types,
    domain::{
        Answer, AnswerKind, AppData, AppDataType, Application, ApplicationResult, Assertion,
        Association, AssociationId, Author, Consensus, Detection, Error, Feedback, FeedbackRequest,
        Lineage, Media, MediaId, Name, Probability, RegisteredModel, Result, ReviewRef, Ruling,
        Statement,
    },
    learn::Learner,
    store::{Txn, View},
};

/// So many answers about one place can be taken back one by one. The next takes all the rest along.
const EARLIER_KEPT: usize = 5;

/// What a reviewer sends. It is added to what was said of that place before.
pub struct Response {
    pub about: ReviewRef,
    pub user_id: Option<Name>,
    /// Each with its consensus. Their focus and author are filled in here.
    pub subjects: Vec<Assertion>,
    pub summary: Option<Summary>,
    pub client_data: Option<Value>,
    pub decision_time: Option<f64>,
}

/// One word for all the subjects that a response does not name.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Summary {
    NothingThere,
    Unsure,
}

impl Learner {
    /// Stores all of `responses` or none. `locate` says in an error which of them it is about.
    pub async fn take_answers(
        self: &Arc<Self>,
        application_id: Name,
        responses: Vec<Response>,
        locate: impl Fn(Error, usize) -> Error + Send + 'static,
    ) -> Result<()> {
        let id = application_id.clone();
        let reading = self.store.read(move |view| {
            Ok((LastResults::read(view, &id, responses.iter().map(|it| &it.about))?, responses))
        });
        let (last_results, responses) = reading.await?;
        let models = self.models.clone();
        let storing = self.store.write(move |txn| {
            let application = txn.view().require::<Application>(&application_id)?;
            let model = match &application.model_id {
                Some(name) => models.find(&txn.view(), name)?,
                None => None,
            };
            let live_model_id =
                model.and_then(|it| Some(RegisteredModel::id_of(&it.name, it.deployed.last()?)));
            let mut recorder = Recorder { application, live_model_id, subjects: HashMap::new() };
            for (index, response) in responses.into_iter().enumerate() {
                recorder.record(txn, response, &last_results).map_err(|it| locate(it, index))?;
            }
            Ok(())
        });
        storing.await
    }
}

/// Stores the answers of one request, in one transaction.
struct Recorder {
    application: Application,
    /// The version to charge a miss to when it left no detection to ask.
    live_model_id: Option<String>,
    /// The subjects that each media item is associated with, by this transaction too.
    subjects: HashMap<MediaId, BTreeSet<Name>>,
}

impl Recorder {
    fn record(&mut self, txn: &mut Txn, response: Response, last: &LastResults) -> Result<()> {
        let Response { about, user_id, mut subjects, summary, client_data, decision_time } =
            response;
        let view = txn.view();
        let media = view.require::<Media>(&about.media_id)?;
        if let Some(focus) = about.focus {
            focus.check(&media).map_err(|error| error.within("focus"))?;
        }
        check(&self.application, &subjects, summary).map_err(|error| error.within("subjects"))?;

        // 1. Begin with what was said before, and with what the model found as still to be reviewed.
        let judged = last.judged(&about);
        let before = self.feedback_so_far(&view, &about)?;
        let mut answer = before.as_ref().and_then(|it| it.answer.clone()).unwrap_or_default();
        let outputs = &self.application.output_subjects;
        let found = judged.iter().filter(|it| !it.is_zero_count()).map(|it| it.subject_uid.clone());
        let unreviewed = found.filter(|uid| outputs.contains(uid) && answer.about(uid).is_none());
        answer.unreviewed = unreviewed.collect();
        if judged.is_empty() && summary.is_none() && only_denies(&subjects, before.as_ref()) {
            // That one thing is not there does not say that nothing is.
            let open = outputs.iter().filter(|uid| answer.about(uid).is_none());
            answer.unreviewed = open.cloned().collect();
        }
        answer.is_unsure = summary == Some(Summary::Unsure);
        subjects.extend(self.implied(&view, &about, &subjects, summary, &answer)?);

        // 2. Record each statement.
        let mut verdicts = before.as_ref().map(|it| it.verdicts.clone()).unwrap_or_default();
        for said in subjects {
            let uid = said.subject_uid.clone();
            let found = judged.iter().copied().find(|detection| detection.subject_uid == uid);
            match Ruling::of(&said, found) {
                Some(verdict) => verdicts.insert(uid.clone(), verdict),
                None => verdicts.remove(&uid),
            };
            let app_id = Some(about.application_id.clone());
            let author = Author { app_id, model_id: None, user_id: user_id.clone() };
            let mut said = Assertion { focus: about.focus, author, ..said };
            said.check(&media).map_err(|error| error.within(&uid))?;
            if said.consensus == Some(Consensus::Sidelined) && said.app_data.is_none() {
                // Doubt removes no box.
                let earlier = answer.about(&uid).map(|it| (it.app_data_type, &it.app_data));
                let shown = earlier.or(found.map(|it| (it.app_data_type, &it.app_data)));
                said.app_data =
                    shown.and_then(|(kind, data)| AppData::stored(kind?, data.as_ref()?));
            }
            share_out_label(txn, said.about(about.media_id), &about.application_id)?;
            let detection = txn.assert(about.media_id, Lineage::default(), said)?;
            Statement::of(&detection).into_iter().for_each(|statement| answer.state(statement));
        }

        // 3. Store the answer, with what taking it back returns to.
        let request = txn.view().get::<FeedbackRequest>(about.clone())?;
        txn.delete::<FeedbackRequest>(about.clone())?;
        let model_id = (judged.last().and_then(|detection| detection.model_id.clone()))
            .or(request.as_ref().and_then(|request| request.model_id.clone()))
            .or(self.live_model_id.clone());
        txn.put(Feedback {
            media_id: about.media_id,
            application_id: about.application_id,
            focus: about.focus,
            gateway_id: None,
            user_id,
            model_id,
            verdicts,
            client_data,
            decision_time,
            created_at: txn.now(),
            revision: Some(txn.new_id()),
            answer: Some(answer),
            earlier: before.map(with_its_earlier).unwrap_or_default(),
            request,
        })
    }

    fn feedback_so_far(&self, view: &View, about: &ReviewRef) -> Result<Option<Feedback>> {
        match view.get::<Feedback>(about.clone())? {
            Some(old) if old.answer.is_none() => {
                Ok(Some(Feedback { answer: reading::read(view, &self.application, about)?, ..old }))
            }
            other => Ok(other),
        }
    }

    /// What a response says of the subjects that it does not name. Confirming one class says `False` of
    /// every other that this application gave there.
    fn implied(
        &mut self,
        view: &View,
        about: &ReviewRef,
        named: &[Assertion],
        summary: Option<Summary>,
        answer: &Answer,
    ) -> Result<Vec<Assertion>> {
        let ReviewRef { media_id, focus, .. } = *about;
        let chooses = types::of(self.application.kind).picks_one()
            && named.iter().any(|it| it.consensus == Some(Consensus::True));
        let associated = match self.subjects.entry(media_id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(view.subjects_of(media_id)?),
        };
        associated.extend(named.iter().map(|it| it.subject_uid.clone()));
        let (consensus, probability) = match summary {
            Some(Summary::Unsure) => (Consensus::Sidelined, Probability::UNDECIDED),
            None if !chooses => return Ok(Vec::new()),
            Some(Summary::NothingThere) | None => (Consensus::False, Probability::NO),
        };
        let mut open = answer.unreviewed.clone();
        for uid in associated.iter() {
            let id = AssociationId { media_id, subject_uid: uid.clone(), focus };
            let Some(association) = view.get::<Association>(id)? else { continue };
            let results = view.results_in(association)?;
            let is_for_all = results.is_empty() && self.application.output_subjects.contains(uid);
            if is_for_all || results.iter().any(|it| it.app_id == about.application_id) {
                open.insert(uid.clone());
            }
        }
        open.retain(|uid| named.iter().all(|it| it.subject_uid != *uid));
        open.retain(|uid| answer.about(uid).is_none_or(|it| it.result != Consensus::False));
        let assertion = |uid| Assertion {
            consensus: Some(consensus),
            ..Assertion::new(uid, Author::default(), probability)
        };
        Ok(open.into_iter().map(assertion).collect())
    }
}

/// Whether `subjects` are all said to be absent, where nobody has said yet what is there.
fn only_denies(subjects: &[Assertion], before: Option<&Feedback>) -> bool {
    let earlier = before.and_then(|feedback| feedback.answer.as_ref());
    !subjects.is_empty()
        && subjects.iter().all(|said| said.consensus == Some(Consensus::False))
        && earlier.is_none_or(|answer| answer.kind() == AnswerKind::PartlyReviewed)
}

/// Before one application's answer replaces a label that was given for all, the others each get it.
fn share_out_label(txn: &mut Txn, id: AssociationId, answering: &Name) -> Result<()> {
    let view = txn.view();
    let Some(mut association) = view.get::<Association>(id.clone())? else { return Ok(()) };
    if association.consensus.is_none() || !view.results_in(association.clone())?.is_empty() {
        return Ok(());
    }
    let Some(label) = view.last_claim(&id)? else { return Ok(()) };
    for application in view.applications()? {
        let app_id = application.application_id;
        if app_id != *answering && application.output_subjects.contains(&id.subject_uid) {
            let own = Detection { app_id: Some(app_id), ..label.clone() };
            association.application_results.extend(ApplicationResult::of(&own));
        }
    }
    txn.put(association)
}

fn with_its_earlier(mut last: Feedback) -> Vec<Feedback> {
    let mut all = std::mem::take(&mut last.earlier);
    all.push(last);
    all.split_off(all.len().saturating_sub(EARLIER_KEPT))
}

fn check(
    application: &Application,
    subjects: &[Assertion],
    summary: Option<Summary>,
) -> Result<()> {
    let kind = types::of(application.kind);
    let needed = kind.app_data_type();
    for (index, said) in subjects.iter().enumerate() {
        let (uid, given) = (&said.subject_uid, said.app_data.as_ref().map(|it| it.to_fields().0));
        let cause = match said.consensus {
            _ if !application.output_subjects.contains(uid) => {
                format!("`{uid}` is not an output subject of the application")
            }
            _ if subjects[..index].iter().any(|it| it.subject_uid == *uid) => {
                format!("`{uid}` is there twice")
            }
            Some(Consensus::False) if kind.picks_one() => {
                "a classification takes no False; name the right subject".into()
            }
            Some(Consensus::True) if given != needed => {
                format!("True for `{uid}` needs the app_data_type {}", json!(needed))
            }
            Some(Consensus::True)
                if given == Some(AppDataType::BoxSet)
                    && said.app_data.as_ref().is_some_and(|it| it.to_fields().1 == json!([])) =>
            {
                format!("True for `{uid}` needs a box; with none, answer False")
            }
            Some(Consensus::False) if given.is_some() => {
                format!("False takes no app_data, and `{uid}` has some")
            }
            _ => continue,
        };
        return Err(Error::invalid(cause));
    }
    if summary == Some(Summary::NothingThere) && (kind.picks_one() || !subjects.is_empty()) {
        return Err(Error::invalid(
            "`nothing_there` takes no subject, and suits no classification",
        ));
    }
    if summary.is_some() {
        return Ok(());
    }
    if kind.picks_one() && subjects.len() != 1 {
        return Err(Error::invalid("a classification takes exactly one subject"));
    }
    let is_unanswered = |uid: &&Name| subjects.iter().all(|said| said.subject_uid != **uid);
    if kind.judges_every_subject()
        && let Some(uid) = application.output_subjects.iter().find(is_unanswered)
    {
        let cause = format!("every output subject needs a result, and `{uid}` has none");
        return Err(Error::invalid(cause));
    }
    Ok(())
}
