//! The bytes of media: the original, smaller copies, and frames of clips.

use axum::{
    Json,
    body::Body,
    extract::Request,
    http::{HeaderValue, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use tower_http::services::ServeFile;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        Api, App,
        auth::Reader,
        openapi::Binary,
        request::{Fields, PathId, PathParts},
    },
    domain::{Focus, FrameRange, Kind, Media, MediaId, Result, Size},
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(original))
        .routes(routes!(resized))
        .routes(routes!(frame))
        .routes(routes!(frame_times))
        .routes(routes!(thumbnail))
}

/// The bytes that were uploaded
#[utoipa::path(
    get, path = "/1/media/{media_id}/file", tag = "media", params(("media_id" = MediaId, Path)),
    responses(
        (status = OK, content((Binary = "image/*"), (Binary = "video/*")), description = "The file."),
        (status = PARTIAL_CONTENT, content((Binary = "image/*"), (Binary = "video/*")), description = "The `Range` asked for."),
    ),
)]
async fn original(
    api: App,
    _: Reader,
    PathId(id): PathId<MediaId>,
    request: Request,
) -> Result<Response> {
    let media = api.source.require::<Media>(id).await?;
    #[cfg(feature = "fleet")]
    if let crate::tenant::RecordSource::Fleet(library) = &api.source {
        return crate::api::object_reply::send(library, &media, request.headers()).await;
    }
    let mut response =
        ServeFile::new(api.store.file_of(&media).await?).try_call(request).await?.map(Body::new);
    if response.status().is_success() {
        response.headers_mut().insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static(media.media_format.content_type()),
        );
    }
    Ok(response)
}

/// A smaller, upright copy
///
/// For a clip, its first frame.
#[utoipa::path(
    get, path = "/1/media/{media_id}/resized/{side}", tag = "media",
    params(("media_id" = MediaId, Path), ("side" = u32, Path, description = "454, 750 or 1334", example = 454)),
    responses((status = OK, body = Binary, content_type = "image/jpeg", description = "A JPEG.")),
)]
async fn resized(
    api: App,
    _: Reader,
    PathId(id): PathId<MediaId>,
    path: PathParts,
) -> Result<Response> {
    let side = path.last().parse().ok().filter(|side| Media::RESIZES.contains(side));
    let side =
        side.ok_or_else(|| Kind::NotFound.because(format!("the sizes are {:?}", Media::RESIZES)))?;
    let media = api.source.require::<Media>(id).await?;
    if api.source.is_own() {
        return api.renditions.resized(&media, side).await.map(jpeg);
    }
    // A fleet's receiver keeps no copy, since another may be the one that learns of a deletion.
    still(&api, &media, Focus::default(), Some(Size::square(side))).await
}

/// One frame of a clip, upright
#[utoipa::path(
    get, path = "/1/media/{media_id}/frames/{frame}", tag = "media",
    params(("media_id" = MediaId, Path), ("frame" = u32, Path, description = "Counted from 0")),
    responses((status = OK, body = Binary, content_type = "image/jpeg", description = "A JPEG.")),
)]
async fn frame(
    api: App,
    _: Reader,
    PathId(id): PathId<MediaId>,
    path: PathParts,
) -> Result<Response> {
    let media = api.source.require::<Media>(id).await?;
    let frame = path
        .last()
        .parse()
        .map_err(|_| Kind::NotFound.because("a frame is a whole number, from 0"))?;
    FrameRange { f0: frame, f1: frame }
        .check(&media)
        .map_err(|error| Kind::NotFound.because(error))?;
    still(&api, &media, Focus { frame: Some(frame), ..Focus::default() }, None).await
}

#[derive(Serialize, ToSchema)]
struct FrameTimes {
    /// For each frame, from the first. Evenly spaced if the file does not say, and empty for a picture.
    seconds: Vec<f64>,
}

/// When each frame of a clip is shown
#[utoipa::path(
    get, path = "/1/media/{media_id}/frameTimes", tag = "media", params(("media_id" = MediaId, Path)),
    responses((status = OK, body = FrameTimes, description = "They are uneven if its frame rate varies.")),
)]
async fn frame_times(api: App, _: Reader, PathId(id): PathId<MediaId>) -> Result<Json<FrameTimes>> {
    let media = api.source.require::<Media>(id).await?;
    if media.clip.is_none() {
        return Ok(Json(FrameTimes { seconds: Vec::new() }));
    }
    let file = api.source.file_of(&media).await?;
    let reading =
        api.workers.read_clip(move |decoder| decoder.frame_times(file.path(), media.media_format));
    Ok(Json(FrameTimes { seconds: reading.await? }))
}

/// A small copy of a box
#[utoipa::path(
    get, path = "/1/media/{media_id}/thumbnail", tag = "media",
    params(("media_id" = MediaId, Path), ("focus" = Option<String>, Query, description = "As JSON. Without it, the whole picture")),
    responses((status = OK, body = Binary, content_type = "image/jpeg", description = "A JPEG of at most 192 pixels a side.")),
)]
async fn thumbnail(
    api: App,
    _: Reader,
    PathId(id): PathId<MediaId>,
    fields: Fields,
) -> Result<Response> {
    let (media, focus) =
        (api.source.require::<Media>(id).await?, fields.get::<Focus>("focus")?.unwrap_or_default());
    focus.check(&media).map_err(|error| error.within("focus"))?;
    still(&api, &media, focus, Some(Size::square(192))).await
}

async fn still(api: &Api, media: &Media, focus: Focus, bounds: Option<Size>) -> Result<Response> {
    let file = api.source.file_of(media).await?;
    api.renditions.still(media, file.path(), focus, bounds).await.map(jpeg)
}

fn jpeg(bytes: Vec<u8>) -> Response {
    (
        [(header::CONTENT_TYPE, "image/jpeg"), (header::CACHE_CONTROL, "private, max-age=86400")],
        bytes,
    )
        .into_response()
}
