//! Model versions: their files and records, loading them, and trying one beside another.

mod archive;
mod labelled;
mod models;
mod package;
mod shadow;

use std::{
    fs::{self, File},
    path::Path,
    sync::Arc,
};

use bytesize::ByteSize;
use tempfile::TempPath;
use tokio::sync::{Mutex, MutexGuard};

use self::archive::LetWrite;
pub use self::{
    labelled::Labelled,
    models::Models,
    package::{Beside, Extras, PACKED_MODEL, pack, with_weights},
    shadow::{Agreement, Shadows, Trial},
};
use crate::{
    config::Limits,
    domain::{
        DesiredModel, Error, MediaId, ModelFile, ModelVersion, Name, RegisteredModel, Result,
        manifest::Manifest,
    },
    infer::{Draft, Model},
    store::{Store, Txn, View, digests, move_durably},
};

pub struct Registry {
    store: Store,
    pub models: Arc<Models>,
    largest_model: ByteSize,
    files: Mutex<()>,
}

/// An uploaded model that has passed its trial run. Its file is in place, and it has no record yet.
pub struct Candidate {
    pub name: Name,
    pub version: Option<Name>,
    pub manifest: Manifest,
    pub file: ModelFile,
}

impl Registry {
    pub fn new(store: Store, models: Arc<Models>, limits: &Limits) -> Arc<Self> {
        Arc::new(Self { store, models, largest_model: limits.model, files: Mutex::default() })
    }

    pub async fn all(&self) -> Result<Vec<RegisteredModel>> {
        let models = self.models.clone();
        self.store.read(move |view| models.all(view)).await
    }

    pub async fn require(&self, name: Name) -> Result<RegisteredModel> {
        let models = self.models.clone();
        self.store.read(move |view| models.require(view, &name)).await
    }

    pub async fn live(&self, name: Name) -> Result<Arc<Model>> {
        let models = self.models.clone();
        self.store.read(move |view| models.live(view, &name)).await
    }

    pub async fn version(&self, name: Name, version: Name) -> Result<Arc<Model>> {
        let model = self.require(name).await?;
        self.models.version(&model.name, model.version(&version)?)
    }

    /// Fills in the manifest and the file of a version that a gateway is to get.
    pub async fn describe(&self, desired: &mut DesiredModel) -> Result<()> {
        let model = self.require(desired.name.clone()).await?;
        let version = model.version(&desired.version)?.clone();
        desired.manifest = Some(version.manifest);
        desired.file = version.file;
        Ok(())
    }

    /// To be held while a model's file is on disk and its record may not be, or the other way round.
    pub async fn lock_files(&self) -> MutexGuard<'_, ()> {
        self.files.lock().await
    }

    /// `fallback_name` is used if neither the request nor the manifest has a name. It blocks.
    pub fn unpack(
        &self,
        upload: &Path,
        extras: Extras,
        fallback_name: Option<Name>,
        let_write: LetWrite,
    ) -> Result<Candidate> {
        // It is removed before this returns, while the caller's claim on the disk still stands.
        let name = self.store.files().incoming(MediaId(self.store.new_id()));
        let onnx = TempPath::try_from_path(name.path())?;
        let draft = package::open(upload, &onnx, extras, self.largest_model.0, let_write)?;
        let Some(name) = draft.name.clone().or(fallback_name) else {
            return Err(Error::invalid("name: it is needed"));
        };
        let version = draft.version.clone();
        self.models.runtime.prove()?;
        // A retrained model leaves open what its last version did.
        let earlier =
            self.models.find(&self.store.view(), &name)?.and_then(|mut it| it.versions.pop());
        let earlier = earlier.filter(|version| version.manifest.backbone.is_none());
        let complete = |draft: Draft| draft.complete(&self.models.runtime, &onnx);
        let manifest = complete(draft.clone()).or_else(|error| match earlier {
            Some(earlier) => complete(draft.like(earlier.manifest)).map_err(|_| error),
            None => Err(error),
        });
        let manifest = manifest.map_err(Error::invalid)?;
        let file = self.keep_file(&onnx, None)?;
        Ok(Candidate { name, version, manifest, file })
    }

    /// Like [`Self::unpack`], for a model that has been trained here.
    pub fn take_trained(&self, name: Name, manifest: Manifest, onnx: &[u8]) -> Result<Candidate> {
        let incoming = self.store.files().incoming(MediaId(self.store.new_id()));
        fs::write(incoming.path(), onnx)?;
        let runtime = self.models.runtime.clone();
        Model::new(runtime, String::new(), manifest.clone(), incoming.path().into()).prove()?;
        Ok(Candidate {
            name,
            version: None,
            manifest,
            file: self.keep_file(incoming.path(), None)?,
        })
    }

    /// Moves `path` into the models folder under its hash, which must be that of `expected`.
    pub fn keep_file(&self, path: &Path, expected: Option<&ModelFile>) -> Result<ModelFile> {
        let opened = File::open(path)?;
        let (_md5, sha256) = digests(&opened)?;
        let file = ModelFile { sha256: sha256.parse()?, size: opened.metadata()?.len() };
        if expected.is_some_and(|expected| *expected != file) {
            fs::remove_file(path)?;
            return Err(Error::invalid("the model that arrived does not match its SHA-256"));
        }
        move_durably(path, &self.store.directory().model(&file))?;
        Ok(file)
    }

    /// Adds a version to a model, which is created if it is new.
    pub fn register(
        &self,
        txn: &mut Txn,
        name: Name,
        version: ModelVersion,
    ) -> Result<RegisteredModel> {
        let known = self.models.find(&txn.view(), &name)?;
        let mut model = known.unwrap_or_else(|| RegisteredModel::new(name, version.clone()));
        model.add(version)?;
        txn.put(model.clone())?;
        Ok(model)
    }

    /// Versions may share a file, so a file goes only when no version names it.
    pub fn remove_unnamed_files(&self, view: &View) -> Result<()> {
        let directory = self.store.directory();
        let mut named = Vec::new();
        for version in view.models()?.into_iter().flat_map(|model| model.versions) {
            named.extend(version.file.map(|file| directory.model(&file)));
        }
        for entry in fs::read_dir(directory.models())?.flatten() {
            let path = entry.path();
            if path.extension().is_some_and(|ending| ending == "onnx") && !named.contains(&path) {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}
