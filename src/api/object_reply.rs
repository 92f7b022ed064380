//! A file from a fleet's object storage, passed on as it comes.

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, header},
    response::{AppendHeaders, IntoResponse, Response},
};

use crate::{
    domain::{Media, Result},
    tenant::Library,
};

/// Honours a `Range` of one span, which is what a video player asks for.
pub async fn send(library: &Library, media: &Media, request: &HeaderMap) -> Result<Response> {
    let size = media.size;
    let mut span = 0..size;
    let mut content_range = None;
    if let Some(range) = request.get(header::RANGE) {
        let parsed = http_range_header::parse_range_header(range.to_str().unwrap_or_default());
        let spans = parsed.and_then(|ranges| ranges.validate(size)).unwrap_or_default();
        let [asked] = &spans[..] else {
            let whole = [(header::CONTENT_RANGE, format!("bytes */{size}"))];
            return Ok((StatusCode::RANGE_NOT_SATISFIABLE, whole).into_response());
        };
        span = *asked.start()..*asked.end() + 1;
        content_range = Some(format!("bytes {}-{}/{size}", asked.start(), asked.end()));
    }
    let status = if content_range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let headers = [
        (header::CONTENT_TYPE, media.media_format.content_type().into()),
        (header::CONTENT_LENGTH, (span.end - span.start).to_string()),
        (header::ACCEPT_RANGES, "bytes".into()),
    ];
    let ranged = AppendHeaders(content_range.map(|range| (header::CONTENT_RANGE, range)));
    let body = Body::from_stream(library.stream_of(media, span).await?);
    Ok((status, headers, ranged, body).into_response())
}
