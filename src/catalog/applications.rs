//! Creating, checking, changing and deleting applications.

use std::{collections::HashSet, sync::Arc, time::Duration};

use serde_json::json;

use super::{
    Catalog, free_id, leftovers,
    subjects::{create_if_missing, named_subject, use_as, use_as_output},
};
use crate::{
    analysis::types,
    domain::{
        Application, ApplicationEdit, ApplicationType, Consensus, Error, Media, Name, Result, Size,
        Subject, SubjectKind, Timestamp, manifest::Manifest,
    },
    store::{Query, Txn, View},
};

/// Every gateway begins with it.
pub(super) const FIRST_APPLICATION: &str = "objects";

const RECENT: Duration = Duration::from_hours(1);

impl Catalog {
    /// Gives a new store the subject `camera` and the application `objects`.
    pub async fn seed(self: &Arc<Self>) -> Result<()> {
        if *self.store.committed().borrow() > 0 {
            return Ok(());
        }
        self.change(|catalog, txn| {
            let camera = Name::slug("camera");
            create_if_missing(txn, &camera, "camera")?;
            let model = catalog.registry.models.default_name();
            // These stay when `objects` goes, since scripts take it that `person` is there.
            for label in catalog.live_manifest(&txn.view(), model)?.labels {
                create_if_missing(txn, &Name::slug(&label), &label)?;
            }
            let mut edit = ApplicationEdit::default();
            edit.model_id = Some(Some(model.clone()));
            let objects = catalog.blank_application(txn, Name::slug(FIRST_APPLICATION), &edit)?;
            let objects = Application { input_subjects: vec![camera], ..objects };
            note_kinds(txn, &objects)?;
            txn.put(objects)
        })
        .await
    }

    /// Gives zones that an earlier version stored the size of the pictures that they were last used on.
    pub async fn measure_old_zones(self: &Arc<Self>) -> Result<()> {
        let mut applications = self.store.read(|view| view.applications()).await?;
        applications.retain(|it| it.zones_drawn_on.is_none() && !it.zones.is_empty());
        if applications.is_empty() {
            return Ok(());
        }
        self.change(|_, txn| {
            txn.use_reserve();
            for old in applications {
                let zones_drawn_on = size_for_zones(&txn.view(), &old, old.modified_at)?;
                txn.put(Application { zones_drawn_on, ..old })?;
            }
            Ok(())
        })
        .await
    }

    pub async fn create_application(
        self: &Arc<Self>,
        edit: ApplicationEdit,
    ) -> Result<Application> {
        let name = edit.name.clone().or(edit.application_id.as_ref().map(Name::to_string));
        let name = name.ok_or_else(|| Error::invalid("name: it is needed"))?;
        self.change(move |catalog, txn| {
            let id = free_id::<Application>(txn, edit.application_id.clone(), &name)?;
            let blank = catalog.blank_application(txn, id, &edit)?;
            catalog.save_application(txn, edit.apply(blank)?)
        })
        .await
    }

    pub async fn update_application(
        self: &Arc<Self>,
        id: Name,
        edit: ApplicationEdit,
    ) -> Result<Application> {
        self.change(move |catalog, txn| {
            let old = txn.view().require::<Application>(&id)?;
            let changed = Application { modified_at: txn.now(), ..edit.apply(old.clone())? };
            let saved = catalog.save_application(txn, changed)?;
            leftovers::remove_unused(txn, old.subjects())?;
            Ok(saved)
        })
        .await
    }

    pub async fn delete_application(self: &Arc<Self>, id: Name) -> Result<()> {
        self.change(move |_, txn| {
            let application = txn.view().require::<Application>(&id)?;
            txn.delete::<Application>(id)?;
            leftovers::remove_unused(txn, application.subjects())
        })
        .await
    }

    /// Lets reviewers give a label that the application's model may lack.
    pub async fn add_review_subject(self: &Arc<Self>, id: Name, name: String) -> Result<Subject> {
        self.change(move |catalog, txn| {
            let mut application = txn.view().require::<Application>(&id)?;
            let subject = named_subject(txn, &name)?;
            let uid = &subject.subject_uid;
            if !application.output_subjects.contains(uid) {
                application.output_subjects.push(uid.clone());
                application.review_subjects.push(uid.clone());
                catalog
                    .save_application(txn, Application { modified_at: txn.now(), ..application })?;
            }
            Ok(subject)
        })
        .await
    }

    /// What a new application is before `edit` applies. If the edit names a model, it gets the type
    /// that suits that model and a subject for each label. If not, it gets its type's default model.
    pub fn blank_application(
        &self,
        txn: &mut Txn,
        id: Name,
        edit: &ApplicationEdit,
    ) -> Result<Application> {
        let named_model = edit.model_id.clone().flatten();
        let manifest = match &named_model {
            Some(name) => Some(self.live_manifest(&txn.view(), name)?),
            None => None,
        };
        let kind = match (edit.kind, &manifest) {
            (Some(kind), _) => kind,
            (None, Some(manifest)) => types::suited_to(manifest.output.head),
            (None, None) => ApplicationType::BoxDetection,
        };
        let mut application = Application {
            model_id: named_model.or(types::of(kind).default_model(&self.registry.models)),
            threshold: types::of(kind).default_threshold(),
            ..Application::new(id, kind, txn.now())
        };
        if let Some(manifest) = manifest
            && edit.output_subjects.is_none()
        {
            for label in &manifest.labels {
                let uid = Name::slug(label);
                leftovers::provide(txn, &uid, label)?;
                application.output_subjects.push(uid);
            }
        }
        Ok(application)
    }

    pub(super) fn live_manifest(&self, view: &View, name: &Name) -> Result<Manifest> {
        let model = self.registry.models.require(view, name).map_err(in_model_id)?;
        Ok(model.live()?.manifest.clone())
    }

    /// Checks an application against the subjects, models and other applications, and stores it.
    pub fn save_application(
        &self,
        txn: &mut Txn,
        mut application: Application,
    ) -> Result<Application> {
        let unknown = Subject::unknown_uid();
        if application.output_subjects.contains(&unknown) {
            create_if_missing(txn, &unknown, "unknown")?;
        }
        self.provide_outputs(txn, &application)?;
        self.check_application(&txn.view(), &application)?;
        if application.zones_drawn_on.is_none() && !application.zones.is_empty() {
            // An older picture may be from before the camera was set up as it is now.
            let since = txn.now().plus(-RECENT.as_secs_f64());
            application.zones_drawn_on = size_for_zones(&txn.view(), &application, since)?;
        }
        note_kinds(txn, &application)?;
        txn.put(application.clone())?;
        Ok(application)
    }

    /// An output that is one of the model's labels need not exist. It may have gone with an earlier
    /// application of that model.
    fn provide_outputs(&self, txn: &mut Txn, application: &Application) -> Result<()> {
        let Some(name) = &application.model_id else { return Ok(()) };
        let outputs: HashSet<&Name> = application.output_subjects.iter().collect();
        for label in self.live_manifest(&txn.view(), name)?.labels {
            let uid = Name::slug(&label);
            if outputs.contains(&uid) {
                leftovers::provide(txn, &uid, &label)?;
            }
        }
        Ok(())
    }

    fn check_application(&self, view: &View, application: &Application) -> Result<()> {
        for uid in application.subjects() {
            if view.get::<Subject>(uid.clone())?.is_none() {
                let cause = format!("there is no subject `{uid}`; create it first");
                return Err(Error::invalid(cause));
            }
        }
        if let Some(uid) = application.cycle(&view.applications()?) {
            return Err(Error::invalid(format!(
                "input_subjects: its own results would come back through `{uid}`, in a cycle"
            )));
        }
        let Some(name) = &application.model_id else { return Ok(()) };
        let model = self.registry.models.live(view, name).map_err(in_model_id)?;
        let head = model.manifest.output.head;
        if !types::of(application.kind).runs(head) {
            return Err(Error::invalid(format!(
                "model_id: `{name}` has the head {}, which cannot serve the type {}",
                json!(head),
                json!(application.kind)
            )));
        }
        Ok(())
    }
}

pub(super) fn note_kinds(txn: &mut Txn, application: &Application) -> Result<()> {
    application.output_subjects.iter().try_for_each(|uid| use_as_output(txn, uid))?;
    application.input_subjects.iter().try_for_each(|uid| use_as(txn, uid, SubjectKind::Source))
}

/// That of the newest picture of its inputs, if that came after `since` and the zones lie within it.
fn size_for_zones(
    view: &View,
    application: &Application,
    since: Timestamp,
) -> Result<Option<Size>> {
    let newest = Query { reverse: true, ..Query::first(1) };
    let inputs = &application.input_subjects;
    let Some(newest) = view.associations(inputs, &Consensus::ANY, newest)?.items.pop() else {
        return Ok(None);
    };
    let is_recent = |media: &Media| media.created_at > since;
    let size = view.get::<Media>(newest.media_id)?.filter(is_recent).map(|it| it.dimensions());
    Ok(size.filter(|size| application.zones.iter().all(|zone| zone.check(*size).is_ok())))
}

/// A model that is not there is the request's mistake, and no 404.
fn in_model_id(error: Error) -> Error {
    Error::invalid(error).within("model_id")
}
