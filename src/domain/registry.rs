//! A model's versions, and which of them serve.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Error, Kind, Manifest, Name, Result, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RegisteredModel {
    pub name: Name,
    pub versions: Vec<ModelVersion>,
    /// The versions that were deployed, oldest first. The last is live.
    pub deployed: Vec<Name>,
    pub shadow: Option<Name>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ModelVersion {
    pub version: Name,
    pub manifest: Manifest,
    /// Null for a built-in version, whose file is in the assets folder.
    pub file: Option<ModelFile>,
    pub created_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ModelFile {
    /// A `Name`, since it also names the file.
    pub sha256: Name,
    pub size: u64,
}

impl ModelFile {
    pub fn name(&self) -> String {
        format!("{}.onnx", self.sha256)
    }

    /// Whether a file of this name is one that camgate made for a model, or for a part of one.
    pub fn may_be_named(name: &str) -> bool {
        name.split('.').next().is_some_and(|stem| hex::decode(stem).is_ok_and(|it| it.len() == 32))
    }
}

impl RegisteredModel {
    /// What detections call a version.
    pub fn id_of(name: &Name, version: &Name) -> String {
        format!("{name}@{version}")
    }

    /// A model's first version is live at once.
    pub fn new(name: Name, first: ModelVersion) -> Self {
        Self { name, deployed: vec![first.version.clone()], versions: vec![first], shadow: None }
    }

    pub fn version(&self, version: &Name) -> Result<&ModelVersion> {
        let missing = || {
            Kind::NotFound.because(format!("the model `{}` has no version `{version}`", self.name))
        };
        self.versions.iter().find(|it| it.version == *version).ok_or_else(missing)
    }

    pub fn live(&self) -> Result<&ModelVersion> {
        self.version(
            self.deployed.last().ok_or_else(|| Error::internal("a model has no live version"))?,
        )
    }

    /// A version never changes, so that the `model_id` of a detection keeps its meaning.
    pub fn add(&mut self, new: ModelVersion) -> Result<()> {
        match self.version(&new.version) {
            Ok(old) if (&old.manifest, &old.file) == (&new.manifest, &new.file) => {}
            Ok(_) => {
                return Err(Kind::Conflict.because(format!(
                    "`{}` has another version `{}` already; choose a new one",
                    self.name, new.version
                )));
            }
            Err(_) => self.versions.push(new),
        }
        Ok(())
    }

    pub fn deploy(&mut self, version: Name) -> Result<()> {
        self.version(&version)?;
        self.shadow.take_if(|it| *it == version);
        self.deployed.retain(|it| *it != version);
        self.deployed.push(version);
        Ok(())
    }

    /// The version that was live before this one.
    pub fn previous(&self) -> Result<&Name> {
        let first = || {
            Kind::Conflict.because(format!("no earlier version of `{}` was deployed", self.name))
        };
        self.deployed.iter().rev().nth(1).ok_or_else(first)
    }

    pub fn remove(&mut self, version: &Name) -> Result<()> {
        if self.version(version)?.file.is_none() || self.deployed.last() == Some(version) {
            return Err(Kind::Conflict.because(format!(
                "version `{version}` is live or built in, so it cannot be deleted"
            )));
        }
        self.shadow.take_if(|it| it == version);
        self.deployed.retain(|it| it != version);
        self.versions.retain(|it| it.version != *version);
        Ok(())
    }
}
