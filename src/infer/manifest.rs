//! How to feed a model and how to read what it returns.

use std::num::NonZeroU32;

use serde::Deserialize;

use super::head::Head;
use crate::domain::{Error, Name, Result, Size};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    pub name: Name,
    pub version: Name,
    pub file: String,
    pub input: Input,
    pub output: Output,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Input {
    pub width: NonZeroU32,
    pub height: NonZeroU32,
    pub color: Color,
    /// If set, a picture is padded only to a multiple of this, not to the full size.
    pub rectangular: Option<NonZeroU32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Color {
    Rgb,
    Bgr,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Output {
    pub head: Head,
}

impl Manifest {
    /// The default model's manifest and labels.
    pub fn built_in() -> Result<(Self, Vec<String>)> {
        let manifest = toml::from_str(include_str!("../../models/yolox-nano.toml"))
            .map_err(Error::internal)?;
        Ok((manifest, include_str!("../../models/coco.txt").lines().map(String::from).collect()))
    }
}

impl Input {
    pub fn size(&self) -> Size {
        Size::new(self.width.get(), self.height.get())
    }
}
