//! Changing subjects and applications, and keeping the plan in step with them.

use std::sync::Arc;

use super::{Pipeline, Plan};
use crate::{
    domain::{
        Application, ApplicationType, Association, Consensus, Detection, Entity, Error, Kind, Name,
        Result, Subject, Timestamp,
    },
    store::{Query, Txn},
};

/// A subject's records are deleted this many at a time, so other writes get their turn.
const DELETED_AT_ONCE: usize = 500;

impl Pipeline {
    /// Gives a new store the subject `camera` and the application `objects`.
    pub async fn seed(self: &Arc<Self>) -> Result<()> {
        if *self.store.committed().borrow() > 0 {
            return Ok(());
        }
        self.change_catalog(|pipeline, txn| {
            let (model, now) = (&pipeline.models.built_in, txn.now());
            for name in model.labels.iter().map(String::as_str).chain(["camera"]) {
                txn.put(Subject::new(Name::slug(name), name.into(), now))?;
            }
            txn.put(Application {
                input_subjects: vec![Name::slug("camera")],
                output_subjects: model.labels.iter().map(|label| Name::slug(label)).collect(),
                ..pipeline.blank_application(
                    Name::slug("objects"),
                    ApplicationType::BoxDetection,
                    now,
                )
            })
        })
        .await
    }

    /// Once this returns, new captures meet the changed applications.
    pub async fn change_catalog<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&Self, &mut Txn) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let pipeline = self.clone();
        // A task of its own, so that a caller who hangs up cannot leave the plan behind.
        let task = tokio::spawn(async move {
            let _guard = pipeline.replanning.lock().await;
            let inner = pipeline.clone();
            let outcome = pipeline.store.write(move |txn| change(&inner, txn)).await?;
            pipeline.replan().await.map(|()| outcome)
        });
        task.await?
    }

    pub(super) async fn replan(self: &Arc<Self>) -> Result<()> {
        let pipeline = self.clone();
        let plan = self
            .store
            .read(move |view| Plan::new(view.applications()?, &view.subjects()?, &pipeline.models));
        let plan = Arc::new(plan.await?);
        *self.plan.write() = plan;
        Ok(())
    }

    /// `wanted` if it is free, or else the first free id that `name` suggests.
    pub fn free_id<T: Entity<Id = Name>>(
        txn: &Txn,
        wanted: Option<Name>,
        name: &str,
    ) -> Result<Name> {
        let first = wanted.clone().unwrap_or_else(|| Name::slug(name));
        for id in first.variants().take(if wanted.is_some() { 1 } else { usize::MAX }) {
            if txn.view().get::<T>(id.clone())?.is_none() {
                return Ok(id);
            }
        }
        Err(Kind::Conflict.because(format!("the {} `{first}` exists already", T::NOUN)))
    }

    /// A new application, with the default model if that can serve it.
    pub fn blank_application(
        &self,
        id: Name,
        kind: ApplicationType,
        now: Timestamp,
    ) -> Application {
        let model_id = (kind == ApplicationType::BoxDetection)
            .then(|| self.models.built_in.manifest.name.clone());
        Application { model_id, ..Application::new(id, kind, now) }
    }

    /// Checks an application against the subjects, models and other applications, and stores it.
    pub fn save_application(&self, txn: &mut Txn, application: Application) -> Result<Application> {
        let view = txn.view();
        for uid in application.subjects() {
            view.get::<Subject>(uid.clone())?.ok_or_else(|| {
                Error::invalid(format!("there is no subject `{uid}`; create it first"))
            })?;
        }
        if let Some(uid) = application.cycle(&view.applications()?) {
            return Err(Error::invalid(format!(
                "input_subjects: its own results would come back through `{uid}`, in a cycle"
            )));
        }
        if let Some(name) = &application.model_id {
            self.models.get(name).map_err(|error| Error::invalid(error).within("model_id"))?;
            if application.kind != ApplicationType::BoxDetection {
                return Err(Error::invalid(format!(
                    "model_id: `{name}` can only serve a box_detection application"
                )));
            }
        }
        txn.put(application.clone())?;
        Ok(application)
    }

    /// Deletes a subject with its associations and detections. Its media stays.
    pub async fn delete_subject(self: &Arc<Self>, uid: Name) -> Result<()> {
        loop {
            let uid = uid.clone();
            // The subject goes last, so a deletion that is cut short can be asked for again.
            if self.change_catalog(move |_, txn| delete_some_of_subject(txn, &uid)).await? {
                return Ok(());
            }
        }
    }
}

/// Returns whether the subject is gone.
fn delete_some_of_subject(txn: &mut Txn, uid: &Name) -> Result<bool> {
    let view = txn.view();
    view.require::<Subject>(uid)?;
    let application =
        view.applications()?.into_iter().find(|it| it.subjects().any(|used| used == uid));
    let key = view.keys()?.into_iter().find(|it| it.subject_uid.as_ref() == Some(uid));
    let user = application
        .map(|it| format!("application `{}`", it.application_id))
        .or(key.map(|it| format!("key `{}`", it.name)));
    if let Some(user) = user {
        return Err(Kind::Conflict
            .because(format!("the {user} uses the subject `{uid}`; change or delete that first")));
    }
    let associations =
        view.associations(uid, &Consensus::ANY, Query::first(DELETED_AT_ONCE))?.items;
    let detections =
        view.subject_detections(uid, &[false, true], Query::first(DELETED_AT_ONCE))?.items;
    for association in &associations {
        txn.delete::<Association>(association.id())?;
    }
    for detection in &detections {
        txn.delete::<Detection>(detection.id())?;
    }
    Ok(associations.is_empty() && detections.is_empty() && txn.delete::<Subject>(uid.clone())?)
}
