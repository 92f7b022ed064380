//! Changing subjects and applications, and keeping the plan in step with them.

use std::sync::Arc;

use serde_json::json;

use super::{Pipeline, Plan};
use crate::{
    domain::{
        Application, ApplicationEdit, ApplicationType, Association, Cluster, Consensus, Detection,
        Entity, Error, Kind, Name, RegisteredModel, Result, Subject, manifest::Head,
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
            txn.put(Subject::new(Name::slug("camera"), "camera".into(), txn.now()))?;
            let mut edit = ApplicationEdit::default();
            edit.model_id = Some(Some(pipeline.models.default_name().clone()));
            let objects = pipeline.blank_application(txn, Name::slug("objects"), &edit)?;
            txn.put(Application { input_subjects: vec![Name::slug("camera")], ..objects })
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
        let plan = self.store.read(move |view| Plan::new(view, &pipeline));
        let plan = Arc::new(plan.await?);
        *self.plan.write() = plan;
        self.models.forget_unused();
        self.replanned.send_replace(());
        // A deploy may have queued reruns, which were waiting for this plan.
        self.queued.notify_waiters();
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

    /// What a new application is before `edit` applies. One that names its model gets the type
    /// that suits it and a subject for each label; one that does not gets the default model.
    pub fn blank_application(
        &self,
        txn: &mut Txn,
        id: Name,
        edit: &ApplicationEdit,
    ) -> Result<Application> {
        let named = edit.model_id.clone().flatten();
        let model = named.as_ref().map(|name| self.models.require(&txn.view(), name)).transpose();
        let model = model.map_err(|error| Error::invalid(error).within("model_id"))?;
        let manifest =
            model.as_ref().map(RegisteredModel::live).transpose()?.map(|it| &it.manifest);
        let kind = edit.kind.unwrap_or(match manifest.map(|it| it.output.head) {
            Some(Head::Classification) => ApplicationType::Classification,
            Some(Head::Ocr) => ApplicationType::Ocr,
            Some(Head::Embedding) => ApplicationType::NearestExample,
            _ => ApplicationType::BoxDetection,
        });
        let by_default = match kind {
            ApplicationType::BoxDetection | ApplicationType::StaticCount => {
                Some(self.models.default_name().clone())
            }
            ApplicationType::Ocr => Some(Name::slug("ppocr")),
            ApplicationType::NearestExample => Some(Name::slug(Cluster::DEFAULT_MODEL)),
            _ => None,
        };
        let mut application =
            Application { model_id: named.or(by_default), ..Application::new(id, kind, txn.now()) };
        for label in manifest
            .filter(|_| edit.output_subjects.is_none())
            .into_iter()
            .flat_map(|it| &it.labels)
        {
            let uid = Name::slug(label);
            if txn.view().get::<Subject>(uid.clone())?.is_none() {
                txn.put(Subject::new(uid.clone(), label.clone(), application.created_at))?;
            }
            application.output_subjects.push(uid);
        }
        Ok(application)
    }

    /// Checks an application against the subjects, models and other applications, and stores it.
    pub fn save_application(&self, txn: &mut Txn, application: Application) -> Result<Application> {
        let unknown = Subject::unknown_uid();
        if application.output_subjects.contains(&unknown)
            && txn.view().get::<Subject>(unknown.clone())?.is_none()
        {
            txn.put(Subject::new(unknown, "unknown".into(), txn.now()))?;
        }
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
            let model = self
                .models
                .live(&view, name)
                .map_err(|error| Error::invalid(error).within("model_id"))?;
            let (head, kind) = (model.manifest.output.head, application.kind);
            if !head.serves(kind) {
                return Err(Error::invalid(format!(
                    "model_id: `{name}` has the head {}, which cannot serve the type {}",
                    json!(head),
                    json!(kind)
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
    let camera = view.cameras()?.into_iter().find(|it| it.subject_uid == *uid);
    let user = application
        .map(|it| format!("application `{}`", it.application_id))
        .or(camera.map(|it| format!("camera `{}`", it.network_camera_id)))
        .or(key.map(|it| format!("key `{}`", it.name)));
    if let Some(user) = user {
        return Err(Kind::Conflict
            .because(format!("the {user} uses the subject `{uid}`; change or delete that first")));
    }
    let associations = view
        .associations(std::slice::from_ref(uid), &Consensus::ANY, Query::first(DELETED_AT_ONCE))?
        .items;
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
