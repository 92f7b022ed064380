//! A request's body, made safe: it cannot stall, run on for ever, or be left unread.

use std::time::Duration;

use axum::{
    body::Body,
    http::{Request, header},
};
use bytes::Bytes;
use futures_util::stream;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};

use crate::{
    config::Limits,
    domain::{Error, Kind, Result},
    ingest::UploadLimit,
};

/// Room beside the largest file for the fields and boundaries of its form.
const ENVELOPE_BYTES: u64 = 1 << 20;

/// The refusal leaves at once, and the rest of its body is read only after this. A client that
/// tries again in a tight loop is then held back by TCP, and leaves the processor to the models.
const BEFORE_DISCARDING: Duration = Duration::from_millis(200);

pub fn guard_body(request: Request<Incoming>, limits: &Limits) -> Request<Body> {
    let is_model = request.uri().path().trim_end_matches('/') == "/1/models";
    let limit =
        if is_model { UploadLimit::Model(limits.model) } else { UploadLimit::Media(limits.upload) };
    let patience = limits.stalled_request;
    let awaits_continue = request.headers().contains_key(header::EXPECT);
    request.map(|body| {
        if body.is_end_stream() {
            return Body::empty();
        }
        let guarded = Guarded {
            source: Some(LimitedBody { body, patience, limit, received: 0 }),
            awaits_continue,
        };
        Body::from_stream(stream::try_unfold(guarded, async |mut guarded| {
            Result::<_>::Ok(guarded.next().await?.map(|bytes| (bytes, guarded)))
        }))
    })
}

/// The failure inside an error that reading a guarded body gave.
pub fn cause(error: &(dyn std::error::Error + 'static)) -> Error {
    let ours = std::iter::successors(Some(error), |it| it.source())
        .find_map(|it| it.downcast_ref::<Error>());
    ours.cloned().unwrap_or_else(|| Error::invalid(error))
}

struct LimitedBody {
    body: Incoming,
    patience: Duration,
    limit: UploadLimit,
    received: u64,
}

impl LimitedBody {
    fn is_too_large(&self) -> bool {
        self.received.saturating_add(self.body.size_hint().lower())
            > self.limit.bytes().saturating_add(ENVELOPE_BYTES)
    }

    /// Reads to the end, or for a body over the limit for as long as a stall may last.
    async fn discard(mut self) {
        tokio::time::sleep(BEFORE_DISCARDING).await;
        let started = tokio::time::Instant::now();
        while let Ok(Some(_)) = self.next().await
            && (!self.is_too_large() || started.elapsed() < self.patience)
        {}
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        let frame = tokio::time::timeout(self.patience, self.body.frame()).await.map_err(|_| {
            Kind::Stalled.because(format!(
                "nothing arrived for {:?} (limits.stalled_request)",
                self.patience
            ))
        })?;
        let frame = frame
            .transpose()
            .map_err(|_| Error::invalid("the request is truncated: its body ended early"))?;
        let bytes = frame.and_then(|frame| frame.into_data().ok());
        self.received += bytes.as_ref().map_or(0, |it| it.len() as u64);
        Ok(bytes)
    }
}

struct Guarded {
    /// `None` once there is nothing more to read.
    source: Option<LimitedBody>,
    awaits_continue: bool,
}

impl Guarded {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let Some(source) = &mut self.source else { return Ok(None) };
        if source.is_too_large() {
            return Err(source.limit.exceeded());
        }
        self.awaits_continue = false;
        let bytes = source.next().await;
        if !matches!(bytes, Ok(Some(_))) {
            self.source = None;
        }
        bytes
    }
}

/// A camera sends its whole picture before it reads our 401. Closing under it would reset the
/// connection, and it would never learn to try again with its password.
impl Drop for Guarded {
    fn drop(&mut self) {
        if let Some(source) =
            self.source.take().filter(|it| !self.awaits_continue && !it.body.is_end_stream())
        {
            tokio::spawn(source.discard());
        }
    }
}
