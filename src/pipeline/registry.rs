//! Adding, deploying and deleting models. Whatever is to serve has a trial run first.

use std::{
    fs::{self, File},
    path::Path,
    sync::Arc,
};

use tokio::task::spawn_blocking;

use super::{
    Pipeline,
    package::{self, Extras},
    review_queue,
    stage::subjects_for,
};
use crate::{
    domain::{Error, Kind, MediaId, ModelFile, ModelVersion, Name, RegisteredModel, Result},
    store::{Incoming, Txn, digests, move_durably},
};

pub enum Promotion {
    Deploy(Name),
    RollBack,
    /// `None` ends the shadow.
    Shadow(Option<Name>),
}

impl Pipeline {
    /// `fallback_name` is used if neither the request nor the manifest has one.
    pub async fn add_model(
        self: &Arc<Self>,
        upload: Incoming,
        extras: Extras,
        fallback_name: Option<Name>,
    ) -> Result<(RegisteredModel, Name)> {
        let pipeline = self.clone();
        // Until its record is written, the file must not be taken for one that nothing names.
        let _adding = self.model_files.lock().await;
        let preparing = spawn_blocking(move || {
            let onnx = pipeline.store.files().incoming(MediaId(pipeline.store.new_id()));
            let draft = package::open(upload.path(), onnx.path(), extras, pipeline.limits.model.0)?;
            let name = draft
                .name
                .clone()
                .or(fallback_name)
                .ok_or_else(|| Error::invalid("name: it is needed"))?;
            pipeline.models.runtime.prove()?;
            let (version, manifest) = (
                draft.version.clone(),
                draft.complete(&pipeline.models.runtime, onnx.path()).map_err(Error::invalid)?,
            );
            Result::<_>::Ok((name, version, manifest, pipeline.keep_model_file(onnx.path(), None)?))
        });
        let (name, version, manifest, file) = preparing.await??;
        let registering = self.change_catalog(move |pipeline, txn| {
            let known = pipeline.models.find(&txn.view(), &name)?;
            let is_free =
                |number: &Name| known.as_ref().is_none_or(|it| it.version(number).is_err());
            let next_number =
                || (1..).map(|number: u32| Name::slug(&number.to_string())).find(is_free);
            let version = version
                .or_else(next_number)
                .ok_or_else(|| Error::invalid("version: it is needed"))?;
            let new = ModelVersion {
                version: version.clone(),
                manifest,
                file: Some(file),
                created_at: txn.now(),
            };
            Ok((pipeline.register(txn, name, new)?, version))
        });
        match registering.await {
            Err(error) => self.remove_unnamed_files().await.and(Err(error)),
            added => added,
        }
    }

    /// Moves `path` into the models folder under its hash, which must be that of `expected`.
    pub fn keep_model_file(&self, path: &Path, expected: Option<&ModelFile>) -> Result<ModelFile> {
        let opened = File::open(path)?;
        let file =
            ModelFile { sha256: digests(&opened)?.1.parse()?, size: opened.metadata()?.len() };
        if expected.is_some_and(|it| *it != file) {
            fs::remove_file(path)?;
            return Err(Error::invalid("the model that arrived does not match its SHA-256"));
        }
        move_durably(path, &self.models.path_of(&file))?;
        Ok(file)
    }

    pub fn register(
        &self,
        txn: &mut Txn,
        name: Name,
        version: ModelVersion,
    ) -> Result<RegisteredModel> {
        let known = self.models.find(&txn.view(), &name)?;
        let mut model = known.unwrap_or_else(|| RegisteredModel::new(name, version.clone()));
        model.add(version)?;
        txn.put(model.clone()).map(|()| model)
    }

    /// Requests under way finish on the old version, and the next one meets the new.
    pub async fn promote(
        self: &Arc<Self>,
        name: Name,
        promotion: Promotion,
    ) -> Result<RegisteredModel> {
        let (pipeline, wanted) = (self.clone(), name.clone());
        let proving = self.store.read(move |view| {
            let model = pipeline.models.require(view, &wanted)?;
            let version = match &promotion {
                Promotion::Deploy(version) | Promotion::Shadow(Some(version)) => version,
                Promotion::RollBack => model.previous()?,
                Promotion::Shadow(None) => return Ok((promotion, None)),
            };
            let ready = pipeline.models.version(&wanted, model.version(version)?)?;
            ready.prove().map_err(|error| {
                Kind::Conflict.because(format!("version `{version}` failed its trial run: {error}"))
            })?;
            Ok((promotion, Some(ready)))
        });
        // Held until the plan has it, so that its session is warm for the first request.
        let (promotion, _ready) = proving.await?;
        self.change_catalog(move |pipeline, txn| {
            let old = pipeline.models.require(&txn.view(), &name)?;
            let mut new = old.clone();
            match promotion {
                Promotion::Deploy(version) => new.deploy(version)?,
                Promotion::RollBack => new.previous().cloned().map(|_| drop(new.deployed.pop()))?,
                Promotion::Shadow(version) => new.shadow = version,
            }
            txn.put(new.clone())?;
            pipeline.switch_applications(txn, &old)?;
            Ok(new)
        })
        .await
    }

    /// Moves applications to a model's new live version, which must not leave one without a label
    /// that it had.
    pub fn switch_applications(&self, txn: &mut Txn, before: &RegisteredModel) -> Result<()> {
        let (now, subjects) =
            (self.models.require(&txn.view(), &before.name)?, txn.view().subjects()?);
        let (old, new) = (&before.live()?.manifest, &now.live()?.manifest);
        for application in
            txn.view().applications()?.iter().filter(|it| it.model_id.as_ref() == Some(&now.name))
        {
            let [had, has] =
                [old, new].map(|manifest| subjects_for(&manifest.labels, application, &subjects));
            let cause =
                match had.iter().flatten().find(|uid| !has.iter().flatten().any(|it| it == *uid)) {
                    _ if !new.output.head.serves(application.kind) => {
                        "is of a type that this version cannot serve".into()
                    }
                    Some(uid) => {
                        format!("has the output `{uid}`, for which this version has no label")
                    }
                    None if application.refresh_feedback
                        && now.deployed.last() != before.deployed.last() =>
                    {
                        review_queue::refresh(txn, application)?;
                        continue;
                    }
                    None => continue,
                };
            return Err(Kind::Conflict.because(format!(
                "the application `{}` {cause}; change that first",
                application.application_id
            )));
        }
        Ok(())
    }

    /// Deletes one version, or with `None` the whole model.
    pub async fn delete_model(self: &Arc<Self>, name: Name, version: Option<Name>) -> Result<()> {
        let _deleting = self.model_files.lock().await;
        let deleting = self.change_catalog(move |pipeline, txn| {
            let mut model = pipeline.models.require(&txn.view(), &name)?;
            let user = txn
                .view()
                .applications()?
                .into_iter()
                .find(|it| it.model_id.as_ref() == Some(&name));
            match (version, user) {
                (Some(version), _) => model.remove(&version).and_then(|()| txn.put(model)),
                (None, Some(user)) => Err(Kind::Conflict.because(format!(
                    "the application `{}` uses the model `{name}`",
                    user.application_id
                ))),
                (None, None) if model.versions.iter().any(|it| it.file.is_none()) => {
                    Err(Kind::Conflict.because(format!("the model `{name}` is built in")))
                }
                (None, None) => txn.delete::<RegisteredModel>(name).map(drop),
            }
        });
        deleting.await?;
        self.remove_unnamed_files().await
    }

    /// Versions may share a file, so one goes only when no version names it.
    async fn remove_unnamed_files(self: &Arc<Self>) -> Result<()> {
        let pipeline = self.clone();
        self.store
            .read(move |view| {
                let versions = view.models()?.into_iter().flat_map(|it| it.versions);
                let named: Vec<_> =
                    versions.filter_map(|it| Some(pipeline.models.path_of(&it.file?))).collect();
                let files = fs::read_dir(pipeline.store.directory().models())?
                    .flatten()
                    .map(|it| it.path());
                let is_unnamed = |path: &std::path::PathBuf| {
                    path.extension().is_some_and(|it| it == "onnx")
                        && !named.iter().any(|it| it.file_name() == path.file_name())
                };
                Ok(files.filter(is_unnamed).try_for_each(fs::remove_file)?)
            })
            .await
    }
}
