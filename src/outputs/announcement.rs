//! What a webhook says of a detection or an occurrence: enough to act on it without asking the
//! gateway anything.

use serde_json::{Value, json};

use super::{news::News, webhooks::enqueue};
use crate::{
    domain::{Detection, Media, MediaId, Name, Result},
    store::Txn,
};

pub struct Announcement<'a> {
    pub detection: &'a Detection,
    /// The subject that the media was captured into. `None` for a detection from elsewhere.
    pub input_subject_uid: Option<&'a Name>,
    /// What the address of the media's file begins with.
    pub public_url: &'a str,
}

impl Announcement<'_> {
    pub fn enqueue_for(&self, txn: &mut Txn, urls: &[String]) -> Result<()> {
        if urls.is_empty() {
            return Ok(());
        }
        let message = json!({
            "event": "detection",
            "detection": self.detection,
            "input_subject_uid": self.input_subject_uid,
            "camera": null,
        });
        enqueue_with_media(txn, urls, message, Some(self.detection.media_id), self.public_url)
    }
}

impl News {
    pub fn enqueue_for(&self, txn: &mut Txn, urls: &[String], public_url: &str) -> Result<()> {
        if urls.is_empty() {
            return Ok(());
        }
        let (event, occurrence) = self.parts();
        let message = json!({
            "event": event,
            "occurrence": occurrence,
            "input_subject_uid": occurrence.input_subject,
            "camera": occurrence.network_camera_id,
        });
        enqueue_with_media(txn, urls, message, occurrence.media_id, public_url)
    }
}

fn enqueue_with_media(
    txn: &mut Txn,
    urls: &[String],
    mut message: Value,
    media_id: Option<MediaId>,
    public_url: &str,
) -> Result<()> {
    message["media"] = Value::Null;
    // A zone can stay open for longer than its picture is kept.
    if let Some(media_id) = media_id
        && let Some(media) = txn.view().get::<Media>(media_id)?
    {
        let metadata = &media.metadata;
        // A camera that posts is known by its key.
        let camera = metadata.network_camera_id.as_deref().or(media.uploaded_by_user.as_deref());
        message["camera"] = json!(camera);
        message["media"] = json!({
            "media_id": media_id,
            "media_url": format!("{public_url}/1/media/{media_id}/file"),
            "taken_at": media.taken_at(),
            "external_media_id": metadata.external_media_id,
            "domain_unit": metadata.domain_unit,
            "trigger_id": metadata.trigger_id,
            "filename": metadata.filename,
        });
    }
    for url in urls {
        enqueue(txn, url, &message)?;
    }
    Ok(())
}
