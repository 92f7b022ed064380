//! Each source's newest analysed picture, for whoever watches.
//!
//! Only a reference to the picture is kept. It is made into a JPEG when somebody asks for it, so
//! nothing is done while nobody looks, and nothing waits for a slow watcher.

use std::{collections::BTreeMap, sync::Arc};

use tokio::sync::{OnceCell, watch};

use super::preview::{Preview, ViewSize};
use crate::{
    decode::Frame,
    domain::{Assertion, Camera, Capture, CaptureId, Media, MediaId, Name, Result, Timestamp},
    store::View,
};

/// A sender can name a new camera with each picture.
const MOST_POSTING_SOURCES: usize = 256;

/// Where a picture came from.
#[derive(Clone, PartialEq)]
pub enum Provenance {
    NetworkCamera(Name),
    Posted { subject_uid: Name, sender: Option<Name>, camera: Option<String> },
}

impl Provenance {
    pub fn of(view: &View, media: &Media, subject_uid: &Name) -> Result<Self> {
        let camera = media.metadata.network_camera_id.clone();
        if let Some(Ok(id)) = camera.as_deref().map(str::parse::<Name>)
            && view.get::<Camera>(id.clone())?.is_some_and(|it| it.subject_uid == *subject_uid)
        {
            return Ok(Self::NetworkCamera(id));
        }
        let sender = media.uploaded_by_user.clone();
        Ok(Self::Posted { subject_uid: subject_uid.clone(), sender, camera })
    }

    /// No name has a colon, so two sources never have the same id. It has no comma, which would
    /// split it in a list.
    pub fn source_id(&self) -> String {
        match self {
            Self::NetworkCamera(id) => id.to_string(),
            Self::Posted { subject_uid, sender, camera } => {
                let mut id = format!("{subject_uid}:{}", sender.as_deref().unwrap_or_default());
                if let Some(camera) = camera {
                    id.push(':');
                    id.extend(form_urlencoded::byte_serialize(camera.as_bytes()));
                }
                id
            }
        }
    }
}

pub enum Content {
    /// A network camera's frame, with what was found in it.
    Frame(Arc<Frame>, Vec<Assertion>),
    Stored(MediaId, CaptureId),
}

pub struct Showing {
    pub provenance: Provenance,
    /// Greater for each new picture of any source.
    pub number: u64,
    pub at: Timestamp,
    pub content: Content,
    small: OnceCell<Preview>,
    large: OnceCell<Preview>,
}

impl Showing {
    /// All who watch share one rendering.
    pub(super) fn rendering(&self, size: ViewSize) -> &OnceCell<Preview> {
        match size {
            ViewSize::Small => &self.small,
            ViewSize::Large => &self.large,
        }
    }
}

#[derive(Default)]
struct Shown {
    by_source: BTreeMap<String, Arc<Showing>>,
    last_number: u64,
}

#[derive(Default)]
pub struct Live(watch::Sender<Shown>);

impl Live {
    pub fn show(&self, provenance: Provenance, at: Timestamp, content: Content) {
        self.0.send_modify(|shown| shown.insert(provenance, at, content));
    }

    /// For a picture from before the start, which must not replace a newer one.
    pub fn recall(&self, provenance: Provenance, capture: &Capture) {
        self.0.send_modify(|shown| {
            if !shown.by_source.contains_key(&provenance.source_id()) {
                let content = Content::Stored(capture.media_id, capture.capture_id);
                shown.insert(provenance, capture.capture_id.moment().at, content);
            }
        });
    }

    pub fn forget(&self, provenance: &Provenance) {
        self.0.send_modify(|shown| drop(shown.by_source.remove(&provenance.source_id())));
    }

    pub fn all(&self) -> Vec<Arc<Showing>> {
        self.0.borrow().by_source.values().cloned().collect()
    }

    /// The pictures of these sources with a number above `after`, and the last number so far.
    pub fn newer(&self, source_ids: &[String], after: u64) -> (Vec<Arc<Showing>>, u64) {
        let shown = self.0.borrow();
        (shown.newer(source_ids, after).cloned().collect(), shown.last_number)
    }

    /// Returns once [`Self::newer`] has something to give.
    pub async fn wait_for_newer(&self, source_ids: &[String], after: u64) {
        let has_news = |shown: &Shown| shown.newer(source_ids, after).next().is_some();
        let _ = self.0.subscribe().wait_for(has_news).await;
    }
}

impl Shown {
    fn insert(&mut self, provenance: Provenance, at: Timestamp, content: Content) {
        self.last_number += 1;
        let source_id = provenance.source_id();
        let (small, large) = (OnceCell::new(), OnceCell::new());
        let showing = Showing { provenance, number: self.last_number, at, content, small, large };
        let is_new_source = self.by_source.insert(source_id, Arc::new(showing)).is_none();
        if is_new_source {
            self.forget_the_quietest();
        }
    }

    fn forget_the_quietest(&mut self) {
        let mut posting = Vec::new();
        for (source_id, showing) in &self.by_source {
            if matches!(showing.provenance, Provenance::Posted { .. }) {
                posting.push((showing.number, source_id));
            }
        }
        if posting.len() > MOST_POSTING_SOURCES
            && let Some((_, quietest)) = posting.into_iter().min()
        {
            self.by_source.remove(&quietest.clone());
        }
    }

    fn newer<'a>(
        &'a self,
        source_ids: &'a [String],
        after: u64,
    ) -> impl Iterator<Item = &'a Arc<Showing>> {
        // A number from before a restart may not have been reached yet.
        let after = if after > self.last_number { 0 } else { after };
        let wanted = self.by_source.iter().filter(|(id, _)| source_ids.contains(id));
        wanted.map(|(_, showing)| showing).filter(move |showing| showing.number > after)
    }
}
