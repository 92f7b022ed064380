//! Pictures as JPEGs: smaller copies, boxes, frames of clips, and what sources show now.

use std::{path::Path, sync::Arc};

use tokio::{fs, task::spawn_blocking};

use super::{
    live::{Content, Showing},
    preview::{Mark, Preview, ViewSize},
    workers::Workers,
};
use crate::{
    decode::{Decoder, Picture, plain_jpeg},
    domain::{CaptureId, Focus, Format, Media, MediaId, Result, Size},
    retention::Retention,
    store::{Store, View},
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

    /// Like [`Self::still`], but with the media's own pixels, square or not, which labels count in. A
    /// JPEG that is all that already is not encoded again.
    pub async fn example(&self, media: &Media, focus: Focus) -> Result<Vec<u8>> {
        let file = self.store.file_of(media).await?;
        if media.media_format == Format::Jpeg && focus.rect.is_none() {
            let bytes = fs::read(&file).await?;
            if let Some(jpeg) = self.workers.run(move |_, _| Ok(plain_jpeg(&bytes))).await? {
                return Ok(jpeg);
            }
        }
        self.render(media, &file, focus, None, |picture| picture.on_its_own_grid()?.to_jpeg()).await
    }

    /// It is made once, for the first who asks.
    pub async fn preview(&self, showing: &Showing, size: ViewSize) -> Result<Preview> {
        if let Content::Stored(media_id, _) = showing.content {
            // Once it is deleted, its rendering must not be shown either.
            self.store.require::<Media>(media_id).await?;
        }
        let render = || self.preview_of(&showing.content, size.bounds());
        showing.rendering(size).get_or_try_init(render).await.cloned()
    }

    async fn preview_of(&self, content: &Content, bounds: Size) -> Result<Preview> {
        match content {
            Content::Frame(frame, assertions) => {
                let (frame, marks) = (frame.clone(), assertions.iter().map(Mark::from).collect());
                let rendering = self.workers.run(move |decoder, _| {
                    let scaler = &mut Default::default();
                    Preview::of(&decoder.picture_of(&frame, Some(bounds), scaler)?.1, marks)
                });
                rendering.await
            }
            &Content::Stored(media_id, capture_id) => {
                let media = self.store.require::<Media>(media_id).await?;
                let reading = self.store.read(move |view| first_marks(view, media_id, capture_id));
                let (frame, marks) = reading.await?;
                let file = self.store.file_of(&media).await?;
                let focus = Focus { frame, ..Focus::default() };
                let encode = move |picture| Preview::of(&picture, marks);
                let preview = self.render(&media, &file, focus, Some(bounds), encode).await?;
                Ok(Preview { media_id: Some(media_id), ..preview })
            }
        }
    }

    async fn render<T: Send + 'static>(
        &self,
        media: &Media,
        file: &Path,
        focus: Focus,
        bounds: Option<Size>,
        encode: impl FnOnce(Picture) -> Result<T> + Send + 'static,
    ) -> Result<T> {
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

/// What a capture found in a picture. Of a clip, the first frame that has anything, and its number.
fn first_marks(
    view: &View,
    media_id: MediaId,
    capture_id: CaptureId,
) -> Result<(Option<u32>, Vec<Mark>)> {
    let (mut first_frame, mut marks) = (None, Vec::new());
    for detection in view.detections_of(media_id) {
        let detection = detection?;
        if detection.capture_id != Some(capture_id) {
            continue;
        }
        let frame = detection.focus.and_then(|focus| focus.frame);
        if *first_frame.get_or_insert(frame) != frame {
            break;
        }
        marks.push(detection.into());
    }
    Ok((first_frame.flatten(), marks))
}
