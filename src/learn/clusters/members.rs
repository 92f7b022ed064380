//! The file that holds a run's results: a portrait of each group, then every member.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, BufWriter},
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};

use crate::{
    domain::{Crop, Error, Probability, Result},
    store::move_durably,
};

#[derive(Serialize, Deserialize)]
pub struct Portrait {
    pub centroid: Vec<f32>,
    pub place: [f32; 2],
    pub typical: Vec<Crop>,
}

#[derive(Serialize, Deserialize)]
pub struct Member {
    pub crop: Crop,
    pub group: Option<usize>,
    pub place: [f32; 2],
    /// To its group's centroid.
    pub similarity: Probability,
}

pub struct Writer {
    path: PathBuf,
    file: BufWriter<File>,
}

impl Writer {
    pub fn create(path: &Path, portraits: &[Portrait]) -> Result<Self> {
        path.parent().map(fs::create_dir_all).transpose()?;
        let mut file = BufWriter::new(File::create(path.with_extension("new"))?);
        rmp_serde::encode::write(&mut file, portraits).map_err(Error::internal)?;
        Ok(Self { path: path.into(), file })
    }

    pub fn add(&mut self, member: &Member) -> Result<()> {
        rmp_serde::encode::write(&mut self.file, member).map_err(Error::internal)
    }

    pub fn finish(self) -> Result<()> {
        self.file.into_inner().map_err(|error| error.into_error())?;
        Ok(move_durably(&self.path.with_extension("new"), &self.path)?)
    }
}

pub fn read(path: &Path) -> Result<(Vec<Portrait>, impl Iterator<Item = Result<Member>> + use<>)> {
    let lost = |cause: &dyn std::fmt::Display| {
        Error::internal(format!(
            "the run's results cannot be read ({cause}); run the cluster again"
        ))
    };
    let mut file = BufReader::new(File::open(path).map_err(|error| lost(&error))?);
    let portraits = rmp_serde::from_read(&mut file).map_err(|error| lost(&error))?;
    let members = std::iter::from_fn(move || {
        let has_ended = file.fill_buf().is_ok_and(<[u8]>::is_empty);
        (!has_ended).then(|| rmp_serde::from_read(&mut file).map_err(|error| lost(&error)))
    });
    Ok((portraits, members))
}
