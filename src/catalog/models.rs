//! Adding, deploying and deleting models. Whatever is to serve has a trial run first.

use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::{Catalog, retired};
use crate::{
    analysis::{review_queue, types},
    domain::{
        Application, Error, Kind, ModelVersion, Name, RegisteredModel, Result, Subject,
        manifest::{Head, Manifest},
        report::VERDICT_THRESHOLD,
    },
    infer::Model,
    registry::{Candidate, Extras},
    retention::Retention,
    store::{Incoming, Txn, View},
};

#[derive(Clone)]
pub enum Promotion {
    Deploy(Name),
    RollBack,
    /// `None` ends the shadow.
    Shadow(Option<Name>),
}

impl Catalog {
    /// Returns the model, and the name of the version that was added.
    pub async fn add_model(
        self: &Arc<Self>,
        mut upload: Incoming,
        extras: Extras,
        fallback_name: Option<Name>,
        retention: Arc<Retention>,
    ) -> Result<(RegisteredModel, Name)> {
        // Until its record is written, the file must not be taken for one that nothing names.
        let _adding = self.registry.lock_files().await;
        let registry = self.registry.clone();
        let unpacking = spawn_blocking(move || {
            let path = upload.path().to_owned();
            let mut let_write = |bytes| retention.let_arrive(&mut upload.claim, bytes);
            (registry.unpack(&path, extras, fallback_name, &mut let_write), upload)
        });
        // The upload's claim covers all that was made of it, until that is accepted or removed.
        let (candidate, _upload) = unpacking.await?;
        let candidate = candidate?;
        let added = self.change(move |catalog, txn| catalog.add_version(txn, candidate)).await;
        if added.is_err() {
            self.remove_unnamed_files().await?;
        }
        added
    }

    /// Adds a version that was trained for an application. `complete` is given its name, in the same
    /// transaction.
    pub async fn add_trained(
        self: &Arc<Self>,
        name: Name,
        manifest: Manifest,
        onnx: Vec<u8>,
        application_id: Name,
        complete: impl FnOnce(&mut Txn, Name) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let _adding = self.registry.lock_files().await;
        let registry = self.registry.clone();
        let candidate =
            spawn_blocking(move || registry.take_trained(name, manifest, &onnx)).await??;
        let adding = self.change(move |catalog, txn| {
            let (model, version) = catalog.add_version(txn, candidate)?;
            let application = txn.view().require(&application_id)?;
            catalog.give_model_if_idle(txn, application, &model)?;
            complete(txn, version)
        });
        let added = adding.await;
        if added.is_err() {
            self.remove_unnamed_files().await?;
        }
        added
    }

    /// An application that gives results already keeps its model, until a person changes that.
    fn give_model_if_idle(
        &self,
        txn: &mut Txn,
        application: Application,
        model: &RegisteredModel,
    ) -> Result<()> {
        let (kind, manifest) = (types::of(application.kind), &model.live()?.manifest);
        if let Some(name) = &application.model_id {
            let labels = self.live_manifest(&txn.view(), name)?.labels;
            let served = kind.subjects_for(&labels, &application, &txn.view().subjects()?);
            if served.iter().any(Option::is_some) {
                return Ok(());
            }
        }
        if !kind.runs(manifest.output.head) {
            return Ok(());
        }
        let served = kind.subjects_for(&manifest.labels, &application, &txn.view().subjects()?);
        let mut new = Application {
            model_id: Some(model.name.clone()),
            modified_at: txn.now(),
            ..application
        };
        new.review_subjects.retain(|uid| !served.contains(&Some(uid.clone())));
        if manifest.output.head == Head::Anomaly && served[1].is_none() {
            new.output_subjects.push(Name::slug(&manifest.labels[1]));
        }
        self.save_application(txn, new).map(drop)
    }

    /// Adds a version of an anomaly model that fails what `version` scores above `threshold`.
    pub async fn add_threshold(
        self: &Arc<Self>,
        name: Name,
        version: Name,
        threshold: f64,
    ) -> Result<(RegisteredModel, Name)> {
        let _adding = self.registry.lock_files().await;
        self.change(move |catalog, txn| {
            let model = catalog.registry.models.require(&txn.view(), &name)?;
            let ModelVersion { mut manifest, file, .. } = model.version(&version)?.clone();
            let (Head::Anomaly, Some(file)) = (manifest.output.head, file) else {
                return Err(Error::invalid(
                    "this model judges no parts; its threshold is its application's",
                ));
            };
            if !(0.01..=0.99).contains(&threshold) {
                return Err(Error::invalid("threshold: it is from 0.01 to 0.99"));
            }
            let middle = f64::from(VERDICT_THRESHOLD);
            let before = manifest.output.anomaly_threshold.unwrap_or(middle);
            manifest.output.anomaly_threshold = Some(before * threshold / middle);
            catalog.add_version(txn, Candidate { name, version: None, manifest, file })
        })
        .await
    }

    fn add_version(&self, txn: &mut Txn, candidate: Candidate) -> Result<(RegisteredModel, Name)> {
        let Candidate { name, version, manifest, file } = candidate;
        let known = self.registry.models.find(&txn.view(), &name)?;
        let next = retired::highest_version(&txn.view(), &name, known.as_ref())? + 1;
        let version = version.unwrap_or_else(|| Name::slug(&next.to_string()));
        let new = ModelVersion {
            version: version.clone(),
            manifest,
            file: Some(file),
            created_at: txn.now(),
        };
        Ok((self.registry.register(txn, name, new)?, version))
    }

    /// Requests under way finish on the old version, and the next one meets the new.
    pub async fn promote(
        self: &Arc<Self>,
        name: Name,
        promotion: Promotion,
    ) -> Result<RegisteredModel> {
        let proving = {
            let (catalog, name, promotion) = (self.clone(), name.clone(), promotion.clone());
            self.store.read(move |view| catalog.prove(view, &name, &promotion))
        };
        // Held until the plan has it, so that its session is warm for the first request.
        let _proven = proving.await?;
        self.change(move |catalog, txn| {
            let old = catalog.registry.models.require(&txn.view(), &name)?;
            let mut new = old.clone();
            match promotion {
                Promotion::Deploy(version) => new.deploy(version)?,
                Promotion::RollBack => {
                    new.previous()?;
                    new.deployed.pop();
                }
                Promotion::Shadow(version) => new.shadow = version,
            }
            txn.put(new.clone())?;
            catalog.switch_applications(txn, &old)?;
            Ok(new)
        })
        .await
    }

    /// Gives a trial run to the version that `promotion` would start, if it starts any.
    fn prove(&self, view: &View, name: &Name, promotion: &Promotion) -> Result<Option<Arc<Model>>> {
        let registered = self.registry.models.require(view, name)?;
        let version = match promotion {
            Promotion::Deploy(version) | Promotion::Shadow(Some(version)) => version,
            Promotion::RollBack => registered.previous()?,
            Promotion::Shadow(None) => return Ok(None),
        };
        let model = self.registry.models.version(name, registered.version(version)?)?;
        model.prove().map_err(|error| {
            Kind::Conflict.because(format!("version `{version}` failed its trial run: {error}"))
        })?;
        Ok(Some(model))
    }

    /// Moves applications to a model's new live version, or refuses if that would break any.
    pub fn switch_applications(&self, txn: &mut Txn, before: &RegisteredModel) -> Result<()> {
        let after = self.registry.models.require(&txn.view(), &before.name)?;
        let (old, new) = (&before.live()?.manifest, &after.live()?.manifest);
        let has_new_version = after.deployed.last() != before.deployed.last();
        let subjects = txn.view().subjects()?;
        for application in txn.view().applications()? {
            if application.model_id.as_ref() != Some(&after.name) {
                continue;
            }
            if let Some(cause) = objection(&application, &subjects, old, new) {
                let id = &application.application_id;
                return Err(Kind::Conflict
                    .because(format!("the application `{id}` {cause}; change that first")));
            }
            if has_new_version && application.refresh_feedback {
                review_queue::refresh(txn, &application)?;
            }
        }
        Ok(())
    }

    /// Deletes one version, or with `None` the whole model.
    pub async fn delete_model(self: &Arc<Self>, name: Name, version: Option<Name>) -> Result<()> {
        let _deleting = self.registry.lock_files().await;
        let deleting = self.change(move |catalog, txn| {
            let mut model = catalog.registry.models.require(&txn.view(), &name)?;
            retired::note_versions(txn, &model)?;
            let Some(version) = version else { return delete_whole(txn, model) };
            model.remove(&version)?;
            txn.put(model)
        });
        deleting.await?;
        self.remove_unnamed_files().await
    }

    /// Those that came for a desired state which was refused or replaced.
    pub async fn remove_unused_model_files(&self) -> Result<()> {
        let _deleting = self.registry.lock_files().await;
        self.remove_unnamed_files().await
    }

    async fn remove_unnamed_files(&self) -> Result<()> {
        let registry = self.registry.clone();
        self.store.read(move |view| registry.remove_unnamed_files(view)).await
    }
}

/// Why an application cannot go from one version of its model to another, if it cannot.
fn objection(
    application: &Application,
    subjects: &[Subject],
    old: &Manifest,
    new: &Manifest,
) -> Option<String> {
    let kind = types::of(application.kind);
    if !kind.runs(new.output.head) {
        return Some("is of a type that this version cannot serve".into());
    }
    let had = kind.subjects_for(&old.labels, application, subjects);
    let has = kind.subjects_for(&new.labels, application, subjects);
    // A label that people have added was there before any version knew it.
    let is_lost = |uid: &Name| {
        !has.contains(&Some(uid.clone())) && !application.review_subjects.contains(uid)
    };
    let lost = had.into_iter().flatten().find(is_lost)?;
    Some(format!("has the output `{lost}`, for which this version has no label"))
}

fn delete_whole(txn: &mut Txn, model: RegisteredModel) -> Result<()> {
    let name = model.name;
    for application in txn.view().applications()? {
        if application.model_id.as_ref() == Some(&name) {
            let id = application.application_id;
            return Err(
                Kind::Conflict.because(format!("the application `{id}` uses the model `{name}`"))
            );
        }
    }
    if model.versions.iter().any(|version| version.file.is_none()) {
        return Err(Kind::Conflict.because(format!("the model `{name}` is built in")));
    }
    txn.delete::<RegisteredModel>(name)?;
    Ok(())
}
