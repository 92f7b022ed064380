//! The models that the registry names, ready to run.

use std::{collections::HashMap, path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Pipeline, shadow::Shadows};
use crate::{
    config::Config,
    decode::Picture,
    domain::{
        Error, Kind, ModelFile, ModelVersion, Name, Probability, Rect, RegisteredModel, Result,
        Timestamp,
    },
    infer::{Draft, Labels, Model, Runtime, Threads, WHOLE},
    store::{Incoming, View},
};

/// The first is the default model.
const BUILT_IN: [&str; 3] = [
    include_str!("../../models/yolox-nano.toml"),
    include_str!("../../models/yolox-features.toml"),
    include_str!("../../models/ppocr.toml"),
];
const COCO_LABELS: &str = include_str!("../../models/coco.txt");

pub struct Models {
    pub(super) runtime: Arc<Runtime>,
    /// Each with its file in the assets folder.
    built_in: Vec<(RegisteredModel, PathBuf)>,
    folder: PathBuf,
    ready: Mutex<HashMap<String, Arc<Model>>>,
    pub shadows: Shadows,
}

/// A finding with its label, in the picture's own pixels.
#[derive(Serialize, ToSchema)]
pub struct Labelled {
    /// Or the text that was read.
    pub label: String,
    pub probability: Probability,
    #[serde(rename = "box")]
    pub rect: Rect,
}

impl Labelled {
    pub fn find(
        model: &Model,
        picture: &Picture,
        threshold: Probability,
        threads: Threads,
    ) -> Result<Vec<Self>> {
        let findings = model.run(&picture.pixels, WHOLE, threshold.get() as f32, threads)?;
        let labelled = findings.into_iter().filter_map(|it| {
            let rect = picture.dimensions.rect().part(it.corners)?;
            let label = it.text.unwrap_or_else(|| model.manifest.labels[it.label].clone());
            Some(Self { label, probability: Probability::of_score(it.score), rect })
        });
        Ok(labelled.collect())
    }
}

impl Models {
    pub fn new(config: &Config) -> Result<Self> {
        let built_in = BUILT_IN.into_iter().map(|manifest| {
            let mut draft = Draft::parse(Draft::document(manifest.as_bytes())?)?;
            if let Some(Labels::File(_)) = draft.labels {
                draft.labels = Some(Labels::read(COCO_LABELS.as_bytes())?);
            }
            let Draft { name: Some(name), version: Some(version), file: Some(file), .. } =
                draft.clone()
            else {
                return Err(Error::internal("a built-in manifest is not whole"));
            };
            let first = ModelVersion {
                version,
                manifest: draft.finish()?,
                file: None,
                created_at: Timestamp::default(),
            };
            Ok((RegisteredModel::new(name, first), config.assets.join("models").join(file)))
        });
        Ok(Self {
            runtime: Arc::new(Runtime::new(
                config.runtime_library(),
                config.inference.provider,
                config.inference.workers.get(),
            )),
            built_in: built_in.collect::<Result<_>>()?,
            folder: config.data_dir.join("models"),
            ready: Mutex::default(),
            shadows: Shadows::default(),
        })
    }

    /// Like [`Self::new`], and makes sure now that the runtime and the default model work.
    pub fn load(config: &Config) -> Result<Self> {
        let models = Self::new(config)?;
        models.runtime.prove()?;
        let model = models.stock()?;
        model.prove().map_err(|error| {
            Error::internal(format!(
                "{}: {error}; `camgate setup` replaces a damaged model",
                model.file().display()
            ))
        })?;
        Ok(models)
    }

    pub fn default_name(&self) -> &Name {
        &self.built_in[0].0.name
    }

    /// The default model as it was shipped, whatever has been deployed since.
    pub fn stock(&self) -> Result<Arc<Model>> {
        self.version(self.default_name(), self.built_in[0].0.live()?)
    }

    pub fn path_of(&self, file: &ModelFile) -> PathBuf {
        self.folder.join(file.name())
    }

    pub fn find(&self, view: &View, name: &Name) -> Result<Option<RegisteredModel>> {
        let built_in =
            || self.built_in.iter().map(|(it, _)| it).find(|it| it.name == *name).cloned();
        Ok(view.get::<RegisteredModel>(name.clone())?.or_else(built_in))
    }

    pub fn require(&self, view: &View, name: &Name) -> Result<RegisteredModel> {
        self.find(view, name)?
            .ok_or_else(|| Kind::NotFound.because(format!("there is no model `{name}`")))
    }

    /// Those that can run: a built-in one whose files are not installed is left out.
    pub fn all(&self, view: &View) -> Result<Vec<RegisteredModel>> {
        let mut all = view.models()?;
        let unchanged = self
            .built_in
            .iter()
            .filter(|(it, file)| file.exists() && all.iter().all(|known| known.name != it.name));
        all.extend(unchanged.map(|(it, _)| it.clone()).collect::<Vec<_>>());
        all.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(all)
    }

    pub fn live(&self, view: &View, name: &Name) -> Result<Arc<Model>> {
        self.version(name, self.require(view, name)?.live()?)
    }

    /// The file is read at the first run.
    pub fn version(&self, name: &Name, version: &ModelVersion) -> Result<Arc<Model>> {
        let built_in =
            || self.built_in.iter().find(|(it, _)| it.name == *name).map(|(_, file)| file.clone());
        let file =
            version.file.as_ref().map(|it| self.path_of(it)).or_else(built_in).unwrap_or_default();
        if !file.exists() {
            let fix = match version.file {
                Some(_) => "add it again",
                None if name == self.default_name() => "run `camgate setup`",
                None => "run `camgate setup --with ocr`",
            };
            return Err(Kind::NotFound
                .because(format!("the model `{name}` is not at {}; {fix}", file.display())));
        }
        let id = RegisteredModel::id_of(name, &version.version);
        let mut ready = self.ready.lock();
        // A version that was deleted can come back as another file.
        if let Some(model) =
            ready.get(&id).filter(|it| it.file() == file && it.manifest == version.manifest)
        {
            return Ok(model.clone());
        }
        let model =
            Arc::new(Model::new(self.runtime.clone(), id.clone(), version.manifest.clone(), file));
        ready.insert(id, model.clone());
        Ok(model)
    }

    /// Frees the sessions of models that nothing uses any more.
    pub(super) fn forget_unused(&self) {
        self.ready.lock().retain(|_, model| Arc::strong_count(model) > 1);
    }
}

impl Pipeline {
    pub async fn live_model(self: &Arc<Self>, name: Name) -> Result<Arc<Model>> {
        let pipeline = self.clone();
        self.store.read(move |view| pipeline.models.live(view, &name)).await
    }

    /// Gives a picture, at the size that `model` needs, to `look` on a worker. It stores nothing.
    pub async fn look<T: Send + 'static>(
        &self,
        file: Incoming,
        model: Arc<Model>,
        look: impl FnOnce(&Model, &Picture, Threads) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let decoder = self.decoder.clone();
        self.pool
            .run(move |load| {
                look(
                    &model,
                    &decoder.still(file.path(), 0, model.manifest.bounds())?,
                    load.threads(),
                )
            })
            .await
    }
}
