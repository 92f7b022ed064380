//! Fetching the models of a desired state. The gateway asks for each stretch from where its file
//! ends, so a transfer survives any cut, and nothing serves until it is whole and tried.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use tokio::task::spawn_blocking;

use super::{
    Uplink,
    downlink::Outcome,
    protocol::{ModelChunk, ModelRequest},
};
use crate::domain::{DesiredModel, DesiredState, Error, ModelFile, Result};

impl Uplink {
    /// The first file of `state` that is not here, and how much of it is.
    pub(super) async fn missing_model(&self, state: &DesiredState) -> Option<(ModelFile, u64)> {
        for file in
            self.new_models_in(state).await.ok()?.iter().filter_map(|desired| desired.file.as_ref())
        {
            let path = self.store.directory().model(file);
            if !tokio::fs::try_exists(path).await.unwrap_or(false) {
                let part = tokio::fs::metadata(self.part_of(file)).await;
                return Some((file.clone(), part.map_or(0, |part| part.len())));
            }
        }
        None
    }

    pub(super) async fn model_request(&self, max_payload: usize) -> Option<ModelRequest> {
        let state = self.awaited_state.lock().clone()?;
        let (file, offset) = self.missing_model(&state).await?;
        self.observed.lock().model_download = Some(format!("{offset} of {} bytes", file.size));
        Some(ModelRequest {
            sha256: file.sha256,
            offset: offset.min(file.size.saturating_sub(1)),
            max_payload,
        })
    }

    pub(super) async fn take_model_chunk(
        &self,
        chunk: ModelChunk,
        bytes: Bytes,
    ) -> Result<Outcome> {
        let Some(state) = self.awaited_state.lock().clone() else { return Ok(Outcome::Stale) };
        let Some((file, length)) = self.missing_model(&state).await else {
            return Ok(Outcome::Stale);
        };
        // A file that is all here but was never checked is finished by any chunk of it.
        let continues_file = length == chunk.offset || length >= file.size;
        if file.sha256 != chunk.sha256 || !continues_file {
            return Ok(Outcome::Stale);
        }
        let (retention, registry) = (self.retention.clone(), self.registry.clone());
        let part = self.part_of(&file);
        let appending = spawn_blocking(move || -> Result<bool> {
            retention.require_room_to_arrive(file.size, bytes.len() as u64)?;
            if length == 0 {
                remove_other_parts(&part)?;
            }
            let fresh = &bytes[..bytes.len().min(file.size.saturating_sub(length) as usize)];
            File::options().append(true).create(true).open(&part)?.write_all(fresh)?;
            let is_whole = length + fresh.len() as u64 >= file.size;
            if is_whole {
                registry.keep_file(&part, Some(&file))?;
            }
            Ok(is_whole)
        });
        match appending.await? {
            Ok(true) => self.take_state(state).await,
            Ok(false) if chunk.ends_stretch => Ok(Outcome::NeedsModel),
            Ok(false) => Ok(Outcome::Progress),
            Err(error) => Ok(self.note_refusal(state.revision, Some(error.message))),
        }
    }

    /// Gives each version a trial run. A built-in one has no file to send, and must be here already.
    pub(super) async fn prove_models(&self, wanted: Vec<DesiredModel>) -> Result<()> {
        let models = self.registry.models.clone();
        let proving = spawn_blocking(move || {
            for desired in wanted {
                let version =
                    desired.resolved().ok_or_else(|| Error::invalid("a model has no manifest"))?;
                let place = format!("model {}@{}", desired.name, desired.version);
                let located = |error| Error::invalid(error).within(&place);
                if version.file.is_some() {
                    version.manifest.check().map_err(located)?;
                }
                let model = models.version(&desired.name, &version).map_err(located)?;
                model.prove().map_err(located)?;
            }
            Ok(())
        });
        proving.await?
    }

    fn part_of(&self, file: &ModelFile) -> PathBuf {
        self.store.directory().model(file).with_extension("part")
    }
}

/// They belong to a rollout that a later one has replaced.
fn remove_other_parts(part: &Path) -> io::Result<()> {
    let Some(folder) = part.parent() else { return Ok(()) };
    for entry in fs::read_dir(folder)?.flatten() {
        if entry.path().extension() == part.extension() {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
