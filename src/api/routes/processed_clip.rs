//! What `/1/process` answers and posts for a clip, whose detections may be too many to hold.

use std::{collections::BTreeSet, sync::Arc};

use axum::response::Response;
use serde_json::{Value, json};

use crate::{
    api::{
        Api,
        long_reply::LongReply,
        wire::{DetectionBody, MediaBody},
    },
    domain::{CaptureRef, Detection, Error, Media, Name, Occurrence, Result, Verdict},
    outputs::Webhooks,
    store::{Records, Rows, Store},
};

/// A message is stored, signed and posted whole, so a longer reply goes in several.
const MESSAGE_BYTES: usize = 1 << 20;

type Detections = Rows<Detection>;

pub async fn answer(
    api: &Api,
    capture: CaptureRef,
    judged: CaptureRef,
    verdict: Option<Verdict>,
    media: MediaBody,
    applications: BTreeSet<Name>,
    post_url: Option<String>,
) -> Result<Response> {
    if let Some(url) = post_url {
        // A task of its own, so that a caller who hangs up cannot leave some parts unposted.
        let common = json!({ "media_list": [media], "other_media": [], "applications": applications, "verdict": verdict });
        let posting = post(api.store.clone(), api.webhooks.clone(), url, capture, judged, common);
        tokio::spawn(posting).await??;
    }
    let detections = found_by(&api.store, capture).await?;
    let mut reply = LongReply::default();
    reply.text(r#"{"detections":"#);
    reply.list(detections, |_, detection| Ok(Some(DetectionBody::from(detection))));
    reply.text(r#","media_list":"#);
    reply.value([media]);
    reply.text(r#","other_media":[],"applications":"#);
    reply.value(applications);
    reply.text(r#","occurrences":"#);
    let occurrences = api.store.read(move |view| Ok(view.occurrences_by(judged))).await?;
    reply.list(occurrences, |_, occurrence| Ok(Some(occurrence)));
    reply.text(r#","verdict":"#);
    reply.value(verdict);
    reply.text("}");
    reply.send(&api.source).await
}

/// Advancing the iterator reads the index, so that is for a thread that may block.
async fn found_by(store: &Store, capture: CaptureRef) -> Result<Detections> {
    let reading = store.read(move |view| {
        let set = view.detection_set(capture.media_id)?;
        view.require::<Media>(&capture.media_id)?;
        let found = set().filter(move |read| match read {
            Ok(detection) => detection.capture_id == Some(capture.capture_id),
            Err(_) => true,
        });
        Ok(Box::new(found) as Detections)
    });
    reading.await
}

/// `common` is what every message has beside its detections.
async fn post(
    store: Store,
    webhooks: Arc<Webhooks>,
    url: String,
    capture: CaptureRef,
    judged: CaptureRef,
    common: Value,
) -> Result<()> {
    let mut rest = Some(found_by(&store, capture).await?);
    let mut part = 0;
    while let Some(detections) = rest {
        let rows;
        (rows, rest) = store.read(move |_| rows_of_one_message(detections)).await?;
        part += 1;
        let mut message = common.clone();
        message["detections"] = Value::Array(rows);
        message["occurrences"] = match rest {
            Some(_) => json!([]),
            None => {
                let reading = store.read(move |view| view.occurrences_by(judged).collect());
                let all: Vec<Occurrence> = reading.await?;
                json!(all)
            }
        };
        if part > 1 || rest.is_some() {
            message["part"] = part.into();
            message["last_part"] = rest.is_none().into();
        }
        webhooks.post_later(url.clone(), message).await?;
    }
    Ok(())
}

/// Also returns the detections that are left, unless it came to their end.
fn rows_of_one_message(mut detections: Detections) -> Result<(Vec<Value>, Option<Detections>)> {
    let mut rows = Vec::new();
    let mut bytes = 0;
    while bytes < MESSAGE_BYTES {
        let Some(detection) = detections.next() else { return Ok((rows, None)) };
        let row = serde_json::to_value(DetectionBody::from(detection?)).map_err(Error::internal)?;
        bytes += row.to_string().len();
        rows.push(row);
    }
    Ok((rows, Some(detections)))
}
