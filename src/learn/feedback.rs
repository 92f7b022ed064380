//! Handing out feedback requests, and taking the answers.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::{
    domain::{
        AppDataType, Application, ApplicationType, Assertion, Association, Author, Consensus,
        Detection, Error, Feedback, FeedbackRequest, Id, Lineage, Media, Name, Probability,
        RegisteredModel, Result, ReviewRef, Verdict,
    },
    store::{Txn, View},
};

/// Requests that a reviewer has fetched. They are not stored, so a restart returns them all.
#[derive(Default)]
pub struct Leases(Mutex<HashMap<Id, Instant>>);

impl Leases {
    /// The oldest requests that nobody holds, which are then hidden for `lease`.
    pub fn take(
        &self,
        view: &View,
        application: &Name,
        limit: usize,
        lease: Duration,
    ) -> Result<Vec<FeedbackRequest>> {
        let mut held = self.0.lock();
        held.retain(|_, since| since.elapsed() < lease);
        let is_free = |it: &Result<FeedbackRequest>| {
            it.as_ref().map_or(true, |it| !held.contains_key(&it.ticket))
        };
        let taken = view
            .feedback_requests(application)
            .filter(is_free)
            .take(limit)
            .collect::<Result<Vec<_>>>()?;
        held.extend(taken.iter().map(|it| (it.ticket, Instant::now())));
        Ok(taken)
    }

    pub fn pending(&self, view: &View, application: &Name, lease: Duration) -> Result<usize> {
        let held = self.0.lock().clone();
        let is_free =
            |it: FeedbackRequest| held.get(&it.ticket).is_none_or(|since| since.elapsed() >= lease);
        view.feedback_requests(application).map(|it| it.map(is_free).map(usize::from)).sum()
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

/// `live_model` is the version to charge a miss to when it left no detection to ask.
pub fn record(
    txn: &mut Txn,
    application: &Application,
    live_model: Option<&RegisteredModel>,
    mut answer: Answer,
) -> Result<()> {
    let (about, view) = (answer.about.clone(), txn.view());
    let media = view.require::<Media>(&about.media_id)?;
    about.focus.map(|it| it.check(&media)).transpose().map_err(|error| error.within("focus"))?;
    check(application, &answer.subjects).map_err(|error| error.within("subjects"))?;
    if application.kind.picks_one() && answer.subjects[0].consensus == Some(Consensus::True) {
        let others =
            view.associations_of(about.media_id)?.into_iter().filter(|it| it.focus == about.focus);
        let rivals = others.filter(|it| {
            application.output_subjects.contains(&it.subject_uid)
                && it.subject_uid != answer.subjects[0].subject_uid
        });
        let denial = |it: Association| Assertion {
            consensus: Some(Consensus::False),
            ..Assertion::new(it.subject_uid, Author::default(), Probability::NO)
        };
        answer.subjects.extend(rivals.map(denial).collect::<Vec<_>>());
    }

    let found = last_results(&view, &about)?;
    let (request, earlier) =
        (view.get::<FeedbackRequest>(about.clone())?, view.get::<Feedback>(about.clone())?);
    let live =
        live_model.and_then(|it| Some(RegisteredModel::id_of(&it.name, it.deployed.last()?)));
    let model_id = found
        .last()
        .and_then(|it| it.model_id.clone())
        .or(request.and_then(|it| it.model_id))
        .or(live);
    let mut verdicts = earlier.map(|it| it.verdicts).unwrap_or_default();
    for said in std::mem::take(&mut answer.subjects) {
        let author = Author {
            app_id: Some(about.application_id.clone()),
            model_id: None,
            user_id: answer.user_id.clone(),
        };
        let said = Assertion { focus: about.focus, author, ..said };
        said.check(&media).map_err(|error| error.within(&said.subject_uid))?;
        match Verdict::of(&said, found.iter().rfind(|it| it.subject_uid == said.subject_uid)) {
            Some(verdict) => verdicts.insert(said.subject_uid.clone(), verdict),
            None => verdicts.remove(&said.subject_uid),
        };
        txn.assert(about.media_id, Lineage::default(), said)?;
    }
    txn.delete::<FeedbackRequest>(about.clone())?;
    let (
        ReviewRef { media_id, application_id, focus },
        Answer { user_id, client_data, decision_time, .. },
    ) = (about, answer);
    txn.put(Feedback {
        media_id,
        application_id,
        focus,
        gateway_id: None,
        user_id,
        model_id,
        verdicts,
        client_data,
        decision_time,
        created_at: txn.now(),
    })
}

/// What the application's model said of this focus, the last time it said anything.
fn last_results(view: &View, about: &ReviewRef) -> Result<Vec<Detection>> {
    let is_ours = |it: &Detection| {
        it.model_id.is_some()
            && it.focus == about.focus
            && it.app_id.as_ref() == Some(&about.application_id)
    };
    let mut found = view
        .detections_of(about.media_id)
        .filter(|it| it.as_ref().map_or(true, is_ours))
        .collect::<Result<Vec<_>>>()?;
    let last_run = found.last().map(|it| it.capture_id);
    found.retain(|it| Some(it.capture_id) == last_run);
    Ok(found)
}

fn check(application: &Application, subjects: &[Assertion]) -> Result<()> {
    let needed = application.kind.app_data_type();
    for (index, said) in subjects.iter().enumerate() {
        let (uid, given) = (&said.subject_uid, said.app_data.as_ref().map(|it| it.to_fields().0));
        let cause = match said.consensus {
            _ if !application.output_subjects.contains(uid) => {
                format!("`{uid}` is not an output subject of the application")
            }
            _ if subjects[..index].iter().any(|it| it.subject_uid == *uid) => {
                format!("`{uid}` is there twice")
            }
            Some(Consensus::False) if application.kind.picks_one() => {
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
    let unanswered = application
        .output_subjects
        .iter()
        .find(|uid| subjects.iter().all(|it| it.subject_uid != **uid));
    match (application.kind, unanswered) {
        (kind, _) if kind.picks_one() && subjects.len() != 1 => {
            Err(Error::invalid("a classification takes exactly one subject"))
        }
        (ApplicationType::DetectionFullframe, Some(uid)) => Err(Error::invalid(format!(
            "every output subject needs a result, and `{uid}` has none"
        ))),
        _ => Ok(()),
    }
}
