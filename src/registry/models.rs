//! The models that the registry names, ready to run.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;

use super::{
    package::{self, Extras},
    shadow::Shadows,
};
use crate::{
    config::{Config, Provider},
    domain::{Error, Kind, ModelVersion, Name, RegisteredModel, Result, Timestamp, manifest::Head},
    infer::{Backbone, Draft, Labels, Model, Runtime},
    store::{Directory, View},
};

/// The first is the default model.
const BUILT_IN: [&str; 4] = [
    include_str!("../../models/yolox-nano.toml"),
    include_str!("../../models/yolox-features.toml"),
    include_str!("../../models/dinov2-features.toml"),
    include_str!("../../models/ppocr.toml"),
];
const COCO_LABELS: &str = include_str!("../../models/coco.txt");

/// It needs no open store, so that `camgate detect` can use it too.
pub struct Models {
    pub runtime: Arc<Runtime>,
    built_in: Vec<BuiltIn>,
    /// Where added models lie.
    folder: PathBuf,
    /// By `name@version`.
    ready: Mutex<HashMap<String, Arc<Model>>>,
    pub shadows: Shadows,
}

struct BuiltIn {
    model: RegisteredModel,
    /// In the assets folder.
    file: PathBuf,
}

impl BuiltIn {
    fn parse(manifest: &str, config: &Config) -> Result<Self> {
        let mut draft = Draft::parse(Draft::document(manifest.as_bytes())?)?;
        if let Some(Labels::File(_)) = draft.labels {
            draft.labels = Some(Labels::read(COCO_LABELS.as_bytes())?);
        }
        let Draft { name: Some(name), version: Some(version), file: Some(file), .. } =
            draft.clone()
        else {
            return Err(Error::internal("a built-in manifest is not whole"));
        };
        let manifest = draft.finish()?;
        let first =
            ModelVersion { version, manifest, file: None, created_at: Timestamp::default() };
        Ok(Self {
            model: RegisteredModel::new(name, first),
            file: config.assets.join("models").join(file),
        })
    }
}

impl Models {
    pub fn new(config: &Config) -> Result<Self> {
        let mut built_in = Vec::new();
        for manifest in BUILT_IN {
            built_in.push(BuiltIn::parse(manifest, config)?);
        }
        Ok(Self {
            runtime: Arc::new(Runtime::new(config)),
            built_in,
            folder: Directory::models_in(&config.data_dir),
            ready: Mutex::default(),
            shadows: Shadows::default(),
        })
    }

    /// Like [`Self::new`], and makes sure now that the runtime and the default model work.
    pub fn load(config: &Config) -> Result<Self> {
        let models = Self::new(config)?;
        models.runtime.prove()?;
        let model = models.stock()?;
        let advice = match config.inference.provider {
            Provider::Cpu => "`camgate setup` replaces a damaged model",
            _ => "check that this box has that device and its driver, and that camgate may open it",
        };
        model.prove().map_err(|error| {
            Error::internal(format!("{}: {error}; {advice}", model.file().display()))
        })?;
        Ok(models)
    }

    pub fn default_name(&self) -> &Name {
        &self.built_in[0].model.name
    }

    /// The default model as it was shipped, whatever has been deployed since.
    pub fn stock(&self) -> Result<Arc<Model>> {
        self.version(self.default_name(), self.built_in[0].model.live()?)
    }

    fn built_in(&self, name: &Name) -> Option<&BuiltIn> {
        self.built_in.iter().find(|built_in| built_in.model.name == *name)
    }

    pub fn is_built_in(&self, name: &Name) -> bool {
        self.built_in(name).is_some()
    }

    /// A built-in model has a record only once a version has been added to it.
    pub fn find(&self, view: &View, name: &Name) -> Result<Option<RegisteredModel>> {
        let stored = view.get::<RegisteredModel>(name.clone())?;
        Ok(stored.or_else(|| Some(self.built_in(name)?.model.clone())))
    }

    pub fn require(&self, view: &View, name: &Name) -> Result<RegisteredModel> {
        self.find(view, name)?
            .ok_or_else(|| Kind::NotFound.because(format!("there is no model `{name}`")))
    }

    /// The models that can run: a built-in model whose file is not installed is left out.
    pub fn all(&self, view: &View) -> Result<Vec<RegisteredModel>> {
        let mut all = view.models()?;
        for BuiltIn { model, file } in &self.built_in {
            if file.exists() && all.iter().all(|stored| stored.name != model.name) {
                all.push(model.clone());
            }
        }
        all.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(all)
    }

    pub fn live(&self, view: &View, name: &Name) -> Result<Arc<Model>> {
        self.version(name, self.require(view, name)?.live()?)
    }

    /// The version that runs beside the live one, if there is one and it can run.
    pub fn shadow(&self, view: &View, name: &Name) -> Result<Option<Arc<Model>>> {
        let Some(model) = self.find(view, name)? else { return Ok(None) };
        let Some(shadow) = &model.shadow else { return Ok(None) };
        Ok(model.version(shadow).and_then(|version| self.version(name, version)).ok())
    }

    /// The file is read at the first run.
    pub fn version(&self, name: &Name, version: &ModelVersion) -> Result<Arc<Model>> {
        let file = self.existing_file(name, version)?;
        if let Some(backbone) = &version.manifest.backbone {
            self.runtime.file_of(Backbone::with_hash(&backbone.sha256)?)?;
        }
        let id = RegisteredModel::id_of(name, &version.version);
        let mut ready = self.ready.lock();
        // A version that was deleted can come back as another file.
        if let Some(model) = ready.get(&id)
            && model.file() == file
            && model.manifest == version.manifest
        {
            return Ok(model.clone());
        }
        let model =
            Arc::new(Model::new(self.runtime.clone(), id.clone(), version.manifest.clone(), file));
        ready.insert(id, model.clone());
        Ok(model)
    }

    pub fn existing_file(&self, name: &Name, version: &ModelVersion) -> Result<PathBuf> {
        let file = match &version.file {
            Some(file) => self.folder.join(file.name()),
            None => self.built_in(name).map(|built_in| built_in.file.clone()).unwrap_or_default(),
        };
        if file.exists() {
            return Ok(file);
        }
        let fix = match version.file {
            Some(_) => "add it again",
            None if version.manifest.output.head == Head::Ocr => "run `camgate setup --with ocr`",
            None => "run `camgate setup`",
        };
        Err(Kind::NotFound
            .because(format!("the model `{name}` is not at {}; {fix}", file.display())))
    }

    /// A model that is in no registry, read as it would be if it were added. It lasts as long as the
    /// empty folder `scratch` does.
    pub fn unregistered(
        &self,
        file: &Path,
        extras: Extras,
        scratch: &Path,
        limit: u64,
    ) -> Result<Model> {
        let (copy, onnx) = (scratch.join("upload"), scratch.join("model.onnx"));
        fs::copy(file, &copy).map_err(|error| Error::from(error).within(file.display()))?;
        let draft = package::open(&copy, &onnx, extras, limit, &mut |_| Ok(()))?;
        self.runtime.prove()?;
        let manifest = draft.complete(&self.runtime, &onnx)?;
        Ok(Model::new(self.runtime.clone(), file.display().to_string(), manifest, onnx))
    }

    /// Frees the sessions of models that nothing uses any more.
    pub fn forget_unused(&self) {
        self.ready.lock().retain(|_, model| Arc::strong_count(model) > 1);
    }
}
