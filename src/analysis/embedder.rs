//! Embeddings of stored media, each made once and then kept with those of the same model.

use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use image::RgbImage;
use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::task::spawn_blocking;

use super::workers::Workers;
use crate::{
    config::Limits,
    decode::Decoder,
    domain::{Crop, Error, Media, Result, manifest::Head},
    infer::{Model, WHOLE},
    store::{Row, Store, Vectors, View},
};

/// Beyond this many for one model, the oldest quarter goes.
const MOST_VECTORS: Row = 1_000_000;
const ROWS_SAMPLED: Row = 200;

pub struct Embedder {
    store: Store,
    /// With a budget of its own: a worker that needs an example holds part of the other already.
    decoder: Decoder,
}

/// A model with its vectors.
#[derive(Clone)]
pub struct Space {
    pub model: Arc<Model>,
    pub vectors: Arc<Vectors>,
    decoder: Decoder,
}

/// Crops of one picture or frame. It holds all that embedding them needs from the index.
pub struct Still {
    file: PathBuf,
    pub crops: Vec<Crop>,
}

impl Embedder {
    pub fn new(store: Store, limits: &Limits) -> Arc<Self> {
        Arc::new(Self { store, decoder: Decoder::new(limits) })
    }

    /// All that shapes a vector is in the name, so vectors of different models cannot mix.
    pub fn path_for(&self, model: &Model) -> PathBuf {
        let recipe =
            json!([model.file().file_name().map(|name| name.to_string_lossy()), model.manifest]);
        let digest = hex::encode(&Sha256::digest(recipe.to_string())[..8]);
        self.store.vectors().folder().join(format!("{}-{digest}.vectors", model.id))
    }

    /// Where it is noted how far a model has come in embedding all that is stored.
    pub fn cursor_path(vectors: &Path) -> PathBuf {
        vectors.with_extension("cursor")
    }

    /// It blocks, and the first time reads the whole file.
    pub fn space(&self, model: Arc<Model>) -> Result<Space> {
        Self::check(&model)?;
        let path = self.path_for(&model);
        let mut open = self.store.vectors().open.lock();
        if !open.contains_key(&path) {
            let dimensions = model.embed_for_search(&RgbImage::new(8, 8), WHOLE)?.len();
            let vectors = Vectors::open(path.clone(), dimensions)?;
            if vectors.count() == 0 {
                let _ = fs::remove_file(Self::cursor_path(&path));
            }
            open.insert(path.clone(), Arc::new(vectors));
        }
        Ok(Space { model, vectors: open[&path].clone(), decoder: self.decoder.clone() })
    }

    pub fn check(model: &Model) -> Result<()> {
        match model.manifest.output.head {
            Head::Embedding => Ok(()),
            _ => Err(Error::invalid(format!("`{}` is not an embedding model", model.id))),
        }
    }

    /// Sorts `crops` by what must be decoded for them, and leaves out those whose bytes are gone.
    pub fn stills(&self, view: &View, mut crops: Vec<Crop>) -> Result<Vec<Still>> {
        crops.sort_by_key(|crop| (crop.media_id, crop.frame));
        let mut stills = Vec::new();
        for crops in crops.chunk_by(|a, b| (a.media_id, a.frame) == (b.media_id, b.frame)) {
            if let Some(media) = view.get::<Media>(crops[0].media_id)?
                && !media.bytes_dropped
            {
                stills.push(Still { file: self.store.files().path(&media), crops: crops.into() });
            }
        }
        Ok(stills)
    }

    /// For a caller who waits, so it runs on a worker.
    pub async fn embed_now(&self, workers: &Workers, space: Space, crop: Crop) -> Result<Vec<f32>> {
        let mut row = space.vectors.find(crop);
        if row.is_none() {
            let media = self.store.require(crop.media_id).await?;
            let still = Still { file: self.store.file_of(&media).await?, crops: vec![crop] };
            let space = space.clone();
            row = workers.run(move |_, _| Ok(space.rows(&still)?[0])).await?;
        }
        let row = row.ok_or_else(|| Error::invalid("the picture cannot be decoded"))?;
        let (_crop, vector) = spawn_blocking(move || space.vectors.get(row)).await??;
        Ok(vector)
    }

    /// Removes the files of all but the `live` models, and from theirs the rows of deleted media
    /// once those are the greater part.
    pub fn tidy(&self, view: &View, live: &[Arc<Model>]) -> Result<()> {
        let wanted: HashSet<_> = live.iter().map(|model| self.path_for(model)).collect();
        self.store.vectors().open.lock().retain(|path, _| wanted.contains(path));
        for entry in fs::read_dir(self.store.vectors().folder()).into_iter().flatten() {
            let path = entry?.path();
            if !wanted.contains(&path.with_extension("vectors")) {
                fs::remove_file(path)?;
            }
        }
        let open: Vec<_> = self.store.vectors().open.lock().values().cloned().collect();
        for vectors in open {
            let count = vectors.count();
            let exists = |crop: Crop| Ok(view.get::<Media>(crop.media_id)?.is_some());
            let sampled = (0..count).step_by(count.div_ceil(ROWS_SAMPLED).max(1) as usize);
            let is_dead =
                |row: &Row| !vectors.get(*row).and_then(|(crop, _)| exists(crop)).unwrap_or(false);
            if sampled.clone().filter(is_dead).count() * 2 > sampled.len() || count > MOST_VECTORS {
                let first = count.saturating_sub(MOST_VECTORS / 4 * 3);
                let kept = vectors.rewritten(|row, crop| Ok(row >= first && exists(crop)?))?;
                self.store.vectors().open.lock().insert(kept.path().into(), Arc::new(kept));
            }
        }
        Ok(())
    }
}

impl Space {
    /// The row of each crop, after embedding those that have none. `None` if the picture is gone
    /// or cannot be read.
    pub fn rows(&self, still: &Still) -> Result<Vec<Option<Row>>> {
        let mut rows: Vec<_> = still.crops.iter().map(|crop| self.vectors.find(*crop)).collect();
        if rows.iter().all(Option::is_some) {
            return Ok(rows);
        }
        // A box needs the picture's every pixel.
        let has_boxes = still.crops.iter().any(|crop| crop.rect.is_some());
        let bounds = if has_boxes { None } else { self.model.manifest.bounds() };
        let frame = still.crops[0].frame.unwrap_or(0);
        let Ok(picture) = self.decoder.still(&still.file, frame, bounds) else { return Ok(rows) };
        for (crop, row) in still.crops.iter().zip(&mut rows) {
            if row.is_none() {
                let region = crop.rect.map_or(WHOLE, |rect| rect.fractions_of(picture.dimensions));
                let vector = self.model.embed_for_search(&picture.pixels, region)?;
                *row = Some(self.vectors.add(*crop, &vector)?);
            }
        }
        Ok(rows)
    }
}

/// For vectors of length 1: 1 is the same, and 0 unrelated.
pub fn similarity(a: &[f32], b: &[f32]) -> f32 {
    ndarray::aview1(a).dot(&ndarray::aview1(b))
}
