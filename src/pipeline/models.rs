//! The models that applications can name.

use std::sync::Arc;

use super::Pipeline;
use crate::{
    config::Config,
    decode::Picture,
    domain::{Error, Kind, Name, Probability, Rect, Result},
    infer::{Manifest, Model, Runtime, Threads, WHOLE},
    store::Incoming,
};

pub struct Models {
    pub built_in: Arc<Model>,
    runtime: Arc<Runtime>,
}

/// A finding with its label, in the picture's own pixels.
pub struct Labelled {
    pub label: String,
    pub probability: Probability,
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
            Some(Self {
                label: model.labels[it.label].clone(),
                probability: Probability::of_score(it.score),
                rect,
            })
        });
        Ok(labelled.collect())
    }
}

impl Models {
    pub fn new(config: &Config) -> Result<Self> {
        let runtime = Arc::new(Runtime::new(
            config.runtime_library(),
            config.inference.provider,
            config.inference.workers.get(),
        ));
        let (manifest, labels) = Manifest::built_in()?;
        Ok(Self {
            built_in: Arc::new(Model::new(
                runtime.clone(),
                manifest,
                labels,
                &config.assets.join("models"),
            )),
            runtime,
        })
    }

    /// Like [`Self::new`], and makes sure now that the runtime and the default model work.
    pub fn load(config: &Config) -> Result<Self> {
        let models = Self::new(config)?;
        for (what, path) in
            [("ONNX Runtime", &config.runtime_library()), ("the model", &models.built_in.file)]
        {
            if !path.exists() {
                return Err(Kind::NotFound
                    .because(format!("{what} is not at {}; run `camgate setup`", path.display())));
            }
        }
        models.runtime.prove()?;
        models.built_in.prove().map_err(|error| {
            Error::internal(format!("{error}; `camgate setup` replaces a damaged model"))
        })?;
        Ok(models)
    }

    pub fn get(&self, name: &Name) -> Result<Arc<Model>> {
        let model = Some(self.built_in.clone()).filter(|model| model.manifest.name == *name);
        model.ok_or_else(|| Kind::NotFound.because(format!("there is no model `{name}`")))
    }

    pub fn names(&self) -> Vec<Name> {
        vec![self.built_in.manifest.name.clone()]
    }
}

impl Pipeline {
    /// Runs a model on a picture and stores nothing.
    pub async fn look(
        &self,
        file: Incoming,
        model: Arc<Model>,
        threshold: Probability,
    ) -> Result<Vec<Labelled>> {
        let decoder = self.decoder.clone();
        self.pool
            .run(move |load| {
                let picture = decoder.still(file.path(), 0, Some(model.input_size()))?;
                Labelled::find(&model, &picture, threshold, load.threads())
            })
            .await
    }
}
