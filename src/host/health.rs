//! A summary of the store and the work, for the status route and the tenant.

use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;

use super::{AdvisedProblem, line::Line};
use crate::{
    analysis::{Plan, Planner},
    config::Provider,
    domain::{
        Application, Capture, CaptureState, Keep, Loss, Losses, Name, RegisteredModel, Result,
        Topic,
    },
    outputs::{
        RuleStates, Webhooks,
        webhooks::{WebhookStatus, is_awaited_at},
    },
    registry::Models,
    retention::Retention,
    store::{Counts, Disk, Lane, Store, View},
};

const MOST_INPUTS_SHOWN: usize = 100;
const FAILURES_SHOWN: usize = 5;

#[derive(Serialize, ToSchema)]
pub struct Health {
    pub version: &'static str,
    pub store_id: String,
    #[serde(flatten)]
    pub counts: Counts,
    pub disk: Disk,
    pub retention: Losses,
    pub webhooks: WebhookStatus,
    /// The live version of each.
    pub models: Vec<String>,
    pub inference: InferenceStatus,
    /// The subjects that pictures are sent to, the first hundred by name.
    pub inputs: Vec<Name>,
    /// What needs a person: trouble with the disk or with sync, applications and rules that give no results,
    /// cameras that feed nothing, and the first few captures that failed.
    pub problems: Vec<String>,
}

/// What runs the models. A device that is named and cannot be used stops the start.
#[derive(Serialize, ToSchema)]
pub struct InferenceStatus {
    pub provider: Provider,
    pub device: String,
}

/// The parts that are asked how they are.
pub struct Checkup {
    pub store: Store,
    pub models: Arc<Models>,
    pub retention: Arc<Retention>,
    pub webhooks: Arc<Webhooks>,
    pub planner: Arc<Planner>,
    pub rule_states: Arc<RuleStates>,
}

impl Checkup {
    pub async fn health(self: &Arc<Self>) -> Result<Health> {
        let checkup = self.clone();
        self.store.read(move |view| checkup.read(view)).await
    }

    /// All of them, or those that concern one rule's line.
    pub async fn problems(self: &Arc<Self>, rule_id: Option<Name>) -> Result<Vec<AdvisedProblem>> {
        let checkup = self.clone();
        let reading = self.store.read(move |view| {
            let line = rule_id.map(|id| Line::of(view, &id)).transpose()?;
            let mut problems = checkup.read_problems(view)?;
            problems.retain(|problem| line.as_ref().is_none_or(|line| line.has(&problem.topic)));
            Ok(problems)
        });
        reading.await
    }

    fn read_problems(&self, view: &View) -> Result<Vec<AdvisedProblem>> {
        let mut raised = Vec::new();
        for (topic, text, advice) in self.store.problems().all() {
            if let Topic::WebhookHost(host) = &topic
                && !is_awaited_at(view, host)?
            {
                continue;
            }
            let usual = AdvisedProblem::new(topic, text);
            raised.push(AdvisedProblem { advice: advice.unwrap_or(usual.advice), ..usual });
        }
        let mut problems = Vec::new();
        let plan = self.planner.plan();
        for (id, text) in plan.problems() {
            problems.push((Topic::Application(id.clone()), text.clone()));
        }
        problems.extend(self.rule_states.problems());
        problems.extend(sources_that_feed_nothing(view, &plan)?);
        for Capture { media_id, state, .. } in view.captures(Lane::Failed, None, FAILURES_SHOWN)? {
            if let CaptureState::Failed(cause) = state {
                let text = format!("a capture of media {media_id} failed: {cause}");
                problems.push((Topic::Capture(media_id), text));
            }
        }
        for loss in view.setting::<Vec<Loss>>(Loss::SETTING)? {
            problems.push((Topic::Loss(loss.kind), loss.to_string()));
        }
        raised.extend(problems.into_iter().map(|(topic, text)| AdvisedProblem::new(topic, text)));
        Ok(raised)
    }

    fn read(&self, view: &View) -> Result<Health> {
        let mut models = Vec::new();
        for model in self.models.all(view)? {
            models.push(RegisteredModel::id_of(&model.name, &model.live()?.version));
        }
        let problems = self.read_problems(view)?.into_iter().map(|it| it.message).collect();
        let inputs = view.sources_in_use()?.into_iter().take(MOST_INPUTS_SHOWN).collect();
        let runtime = &self.models.runtime;
        Ok(Health {
            version: env!("CARGO_PKG_VERSION"),
            store_id: self.store.directory().store_id(),
            counts: self.store.counts(),
            disk: self.store.directory().disk()?,
            retention: self.retention.losses(view)?,
            webhooks: self.webhooks.status(),
            models,
            inference: InferenceStatus {
                provider: runtime.provider,
                device: runtime.device.clone(),
            },
            inputs,
            problems,
        })
    }
}

/// Network cameras, and keys that are bound to a subject, whose pictures no application gets. Each
/// problem comes after its topic.
fn sources_that_feed_nothing(view: &View, plan: &Plan) -> Result<Vec<(Topic, String)>> {
    let applications = view.applications()?;
    let mut problems = Vec::new();
    for camera in view.cameras()? {
        let id = &camera.network_camera_id;
        let topic = Topic::UnusedCamera(id.clone());
        if camera.active
            && camera.keep == Keep::Occurrences
            && !plan.rulebook.watches(&camera.subject_uid)
        {
            let text = format!(
                "the camera `{id}` stores nothing: it keeps only occurrences, and no active rule has \
                 `{}` as its input_subject",
                camera.subject_uid
            );
            problems.push((topic.clone(), text));
        }
        if !camera.active || plan.takes(&camera.subject_uid) {
            continue;
        }
        let cause = match why_not_taken(&applications, &camera.subject_uid) {
            Some(cause) => cause,
            None if camera.keep == Keep::All => continue,
            None => "its applications have no model, so nothing is found or kept".into(),
        };
        problems.push((topic, format!("the camera `{id}` feeds nothing: {cause}")));
    }
    for key in view.keys()? {
        if let Some(uid) = &key.subject_uid
            && let Some(cause) = why_not_taken(&applications, uid)
        {
            let text = format!("the camera key `{}` feeds nothing: {cause}", key.name);
            problems.push((Topic::UnusedKey(key.name), text));
        }
    }
    Ok(problems)
}

/// `None` if an active application takes the subject, even one that has no model and only collects.
fn why_not_taken(applications: &[Application], uid: &Name) -> Option<String> {
    let mut cause = format!("no application has `{uid}` among its input_subjects");
    for application in applications {
        if application.input_subjects.contains(uid) {
            if application.active {
                return None;
            }
            cause = format!("the application `{}` is paused", application.application_id);
        }
    }
    Some(cause)
}
