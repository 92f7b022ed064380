//! Stored media as JPEGs: smaller copies, boxes, and frames of clips.

use std::{path::Path, sync::Arc};

use tokio::{fs, task::spawn_blocking};

use super::workers::Workers;
use crate::{
    decode::{Decoder, Picture},
    domain::{Focus, Media, Result, Size},
    retention::Retention,
    store::Store,
};

pub struct Renditions {
    store: Store,
    retention: Arc<Retention>,
    workers: Arc<Workers>,
}

impl Renditions {
    pub fn new(store: Store, retention: Arc<Retention>, workers: Arc<Workers>) -> Self {
        Self { store, retention, workers }
    }

    /// An upright JPEG of a picture or of one frame of a clip, or of a box in it. `file` has the
    /// media's bytes.
    pub async fn still(
        &self,
        media: &Media,
        file: &Path,
        focus: Focus,
        bounds: Option<Size>,
    ) -> Result<Vec<u8>> {
        self.render(media, file, focus, bounds, |picture| picture.to_jpeg()).await
    }

    /// Like [`Self::still`], but with the media's own pixels, square or not, which labels count in.
    pub async fn example(&self, media: &Media, focus: Focus) -> Result<Vec<u8>> {
        let file = self.store.file_of(media).await?;
        self.render(media, &file, focus, None, |picture| picture.on_its_own_grid()?.to_jpeg()).await
    }

    async fn render(
        &self,
        media: &Media,
        file: &Path,
        focus: Focus,
        bounds: Option<Size>,
        encode: fn(Picture) -> Result<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        let path = file.to_owned();
        let render = move |decoder: &Decoder| {
            let frame = focus.frames().map_or(0, |frames| frames.f0);
            encode(match focus.rect {
                Some(rect) => decoder.still(&path, frame, None)?.cropped(rect, bounds)?,
                None => decoder.still(&path, frame, bounds)?,
            })
        };
        if media.clip.is_some() {
            self.workers.read_clip(render).await
        } else {
            self.workers.run(move |decoder, _| render(decoder)).await
        }
    }

    /// A copy whose longest side is at most `side`, made at the first request and then kept.
    pub async fn resized(&self, media: &Media, side: u32) -> Result<Vec<u8>> {
        let path = self.store.files().resized_path(media.media_id, side);
        if let Ok(jpeg) = fs::read(&path).await {
            return Ok(jpeg);
        }
        let file = self.store.file_of(media).await?;
        let jpeg = self.still(media, &file, Focus::default(), Some(Size::square(side))).await?;
        let store = self.store.clone();
        let retention = self.retention.clone();
        let keeping = spawn_blocking(move || {
            // If it cannot be kept, it is made again next time.
            if retention.has_room_for(jpeg.len() as u64) {
                let _ = store.files().keep_resized(&path, &jpeg);
            }
            jpeg
        });
        Ok(keeping.await?)
    }
}
