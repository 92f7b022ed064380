//! Handing out feedback requests, and taking the answers.

use std::{
    collections::{BTreeSet, HashMap, hash_map::Entry},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::Learner;
use crate::{
    analysis::types,
    domain::{
        AppDataType, Application, Assertion, Association, AssociationId, Author, Consensus,
        Detection, Error, Feedback, FeedbackRequest, Focus, Id, Lineage, Media, MediaId, Name,
        Probability, RegisteredModel, Result, ReviewRef, Ruling,
    },
    store::{Txn, View},
};

/// Requests that a reviewer has fetched. They are not stored, so a restart returns them all.
#[derive(Default)]
pub struct Leases(Mutex<HashMap<Id, Lease>>);

#[derive(Clone)]
struct Lease {
    holder: Option<Name>,
    since: Instant,
}

/// Who asks for requests.
pub struct Reviewer {
    pub name: Option<Name>,
    /// Whether the requests that this reviewer holds already are offered again.
    pub include_own: bool,
    /// For how long a fetched request is hidden.
    pub lease: Duration,
}

impl Reviewer {
    fn may_have(&self, request: &FeedbackRequest, held: &HashMap<Id, Lease>) -> bool {
        held.get(&request.ticket).is_none_or(|lease| {
            lease.since.elapsed() >= self.lease || self.include_own && lease.holder == self.name
        })
    }
}

impl Leases {
    /// The oldest requests that nobody else holds, which are then hidden.
    pub fn take(
        &self,
        view: &View,
        application: &Name,
        limit: usize,
        reviewer: &Reviewer,
    ) -> Result<Vec<FeedbackRequest>> {
        let mut held = self.0.lock();
        held.retain(|_, lease| lease.since.elapsed() < reviewer.lease);
        let mut taken = Vec::new();
        for request in view.feedback_requests(application) {
            let request = request?;
            if reviewer.may_have(&request, &held) {
                let lease = Lease { holder: reviewer.name.clone(), since: Instant::now() };
                held.insert(request.ticket, lease);
                taken.push(request);
            }
            if taken.len() == limit {
                break;
            }
        }
        Ok(taken)
    }

    pub fn pending(&self, view: &View, application: &Name, reviewer: &Reviewer) -> Result<usize> {
        let held = self.0.lock().clone();
        let mut count = 0;
        for request in view.feedback_requests(application) {
            count += usize::from(reviewer.may_have(&request?, &held));
        }
        Ok(count)
    }
}

pub struct Answer {
    pub about: ReviewRef,
    pub user_id: Option<Name>,
    /// Each with its consensus. Their focus and author are filled in here.
    pub subjects: Vec<Assertion>,
    pub client_data: Option<Value>,
    pub decision_time: Option<f64>,
}

impl Learner {
    /// Stores all of `answers` or none. `locate` says in an error which of them it is about.
    pub async fn take_answers(
        self: &Arc<Self>,
        application_id: Name,
        answers: Vec<Answer>,
        locate: impl Fn(Error, usize) -> Error + Send + 'static,
    ) -> Result<()> {
        let id = application_id.clone();
        let reading =
            self.store.read(move |view| Ok((LastResults::read(view, &id, &answers)?, answers)));
        let (last_results, answers) = reading.await?;
        let models = self.models.clone();
        let storing = self.store.write(move |txn| {
            let application = txn.view().require::<Application>(&application_id)?;
            let model = match &application.model_id {
                Some(name) => models.find(&txn.view(), name)?,
                None => None,
            };
            let mut recorder = Recorder::new(application, model, last_results);
            for (index, answer) in answers.into_iter().enumerate() {
                recorder.record(txn, answer).map_err(|error| locate(error, index))?;
            }
            Ok(())
        });
        storing.await
    }
}

/// What an application's model said, the last time it said anything, of each focus that a request
/// answers. Finding it means going through all of a clip's detections, so it is read beforehand and
/// not in the store's writer.
struct LastResults(HashMap<String, Vec<Detection>>);

impl LastResults {
    fn read(view: &View, application_id: &Name, answers: &[Answer]) -> Result<Self> {
        let mut by_place: HashMap<String, Vec<Detection>> = HashMap::new();
        let mut media_ids = BTreeSet::new();
        for Answer { about, .. } in answers {
            by_place.insert(Self::place(about.media_id, about.focus), Vec::new());
            media_ids.insert(about.media_id);
        }
        for media_id in media_ids {
            for detection in view.detections_of(media_id) {
                let detection = detection?;
                if detection.model_id.is_some()
                    && detection.app_id.as_ref() == Some(application_id)
                    && let Some(found) = by_place.get_mut(&Self::place(media_id, detection.focus))
                {
                    // Only a run's newest detection of each subject is judged.
                    found.retain(|earlier| {
                        earlier.capture_id != detection.capture_id
                            || earlier.subject_uid != detection.subject_uid
                    });
                    found.push(detection);
                }
            }
        }
        for found in by_place.values_mut() {
            let last_run = found.last().map(|detection| detection.capture_id);
            found.retain(|detection| Some(detection.capture_id) == last_run);
        }
        Ok(Self(by_place))
    }

    /// Oldest first.
    fn of(&self, about: &ReviewRef) -> &[Detection] {
        self.0.get(&Self::place(about.media_id, about.focus)).map_or(&[], Vec::as_slice)
    }

    fn place(media_id: MediaId, focus: Option<Focus>) -> String {
        json!([media_id, focus]).to_string()
    }
}

/// Stores the answers of one request, in one transaction.
struct Recorder {
    application: Application,
    /// The version to charge a miss to when it left no detection to ask.
    live_model_id: Option<String>,
    last_results: LastResults,
    /// The subjects that each media item is associated with, by this transaction too.
    subjects: HashMap<MediaId, BTreeSet<Name>>,
}

impl Recorder {
    fn new(
        application: Application,
        live_model: Option<RegisteredModel>,
        last_results: LastResults,
    ) -> Self {
        let live_model_id = live_model
            .and_then(|model| Some(RegisteredModel::id_of(&model.name, model.deployed.last()?)));
        Self { application, live_model_id, last_results, subjects: HashMap::new() }
    }

    fn record(&mut self, txn: &mut Txn, answer: Answer) -> Result<()> {
        let Answer { about, user_id, mut subjects, client_data, decision_time } = answer;
        let view = txn.view();
        let media = view.require::<Media>(&about.media_id)?;
        if let Some(focus) = about.focus {
            focus.check(&media).map_err(|error| error.within("focus"))?;
        }
        check(&self.application, &subjects).map_err(|error| error.within("subjects"))?;
        if types::of(self.application.kind).picks_one() {
            let denials = self.deny_rivals(&view, &about, &subjects[0])?;
            subjects.extend(denials);
        }

        let found = self.last_results.of(&about);
        let request = view.get::<FeedbackRequest>(about.clone())?;
        let model_id = found
            .last()
            .and_then(|detection| detection.model_id.clone())
            .or(request.and_then(|request| request.model_id))
            .or(self.live_model_id.clone());
        let earlier = view.get::<Feedback>(about.clone())?;
        let mut verdicts = earlier.map(|feedback| feedback.verdicts).unwrap_or_default();
        for said in subjects {
            let author = Author {
                app_id: Some(about.application_id.clone()),
                model_id: None,
                user_id: user_id.clone(),
            };
            let said = Assertion { focus: about.focus, author, ..said };
            said.check(&media).map_err(|error| error.within(&said.subject_uid))?;
            let judged = found.iter().find(|detection| detection.subject_uid == said.subject_uid);
            match Ruling::of(&said, judged) {
                Some(verdict) => verdicts.insert(said.subject_uid.clone(), verdict),
                None => verdicts.remove(&said.subject_uid),
            };
            txn.assert(about.media_id, Lineage::default(), said)?;
        }
        txn.delete::<FeedbackRequest>(about.clone())?;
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
        })
    }

    /// Confirming one class says `False` of every other class that the same focus was given.
    fn deny_rivals(
        &mut self,
        view: &View,
        about: &ReviewRef,
        chosen: &Assertion,
    ) -> Result<Vec<Assertion>> {
        let ReviewRef { media_id, focus, .. } = *about;
        let subjects = match self.subjects.entry(media_id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(view.subjects_of(media_id)?),
        };
        subjects.insert(chosen.subject_uid.clone());
        let mut denials = Vec::new();
        if chosen.consensus != Some(Consensus::True) {
            return Ok(denials);
        }
        for uid in subjects.iter() {
            let rival = AssociationId { media_id, subject_uid: uid.clone(), focus };
            if *uid != chosen.subject_uid
                && self.application.output_subjects.contains(uid)
                && view.get::<Association>(rival)?.is_some()
            {
                denials.push(Assertion {
                    consensus: Some(Consensus::False),
                    ..Assertion::new(uid.clone(), Author::default(), Probability::NO)
                });
            }
        }
        Ok(denials)
    }
}

fn check(application: &Application, subjects: &[Assertion]) -> Result<()> {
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
            Some(Consensus::False | Consensus::Sidelined) if given.is_some() => {
                format!("only True takes app_data, and `{uid}` has some")
            }
            _ => continue,
        };
        return Err(Error::invalid(cause));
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
