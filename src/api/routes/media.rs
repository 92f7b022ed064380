//! Media records: create, read, update, delete and search.

use axum::{
    Json,
    extract::Request,
    http::{StatusCode, Uri},
    response::Response,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{
    Routes,
    captures::{READY, Ready},
    pushes::Push,
};
use crate::{
    api::{
        App, GatewayApp,
        auth::{Admin, Reader, Sender},
        long_reply::LongReply,
        openapi::{Binary, FileForm},
        paging::{List, Paging, page_size},
        request::{Fields, Origin, PathId, Submission},
        wire::{AssociationBody, MediaBody},
    },
    domain::{CaptureId, Error, MediaId, Metadata, Result, SearchField, SetAssignment},
    store::{Cursor, Query},
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create))
        .routes(routes!(is_ready))
        .routes(routes!(read, update, delete))
        .routes(routes!(search))
        .routes(routes!(recent))
}

#[derive(Serialize, ToSchema)]
struct Created {
    #[serde(flatten)]
    media: MediaBody,
    /// Set if `subject_uid`, or a key bound to a subject, also captured it.
    capture_id: Option<CaptureId>,
}

/// Store a picture or clip
#[utoipa::path(
    method(post, put), path = "/1/media", tag = "media",
    request_body(content((FileForm = "multipart/form-data"), (Binary = "image/jpeg"), (Metadata = "application/json"))),
    responses((status = OK, body = Created, description = "Stored.")),
)]
async fn create(
    api: GatewayApp,
    Sender(caller): Sender,
    origin: Origin,
    request: Request,
) -> Result<Json<Created>> {
    let mut push = Push::begin(&api, &caller, None, &Fields::of_query(&api, &request));
    let storing = async {
        let (submission, order) = push.read(request).await?;
        let arrival = api.only_arrival(&caller, submission).await?;
        api.ingest.store_all(vec![arrival], order).await?.pop().ok_or_else(Submission::no_file)
    };
    let outcome = storing.await;
    let stored = push.end(outcome).await?;
    Ok(Json(Created {
        media: api.renderer(&origin).media(stored.media),
        capture_id: stored.capture_id,
    }))
}

/// A camera's connection test
#[utoipa::path(get, path = "/1/media", tag = "media", responses((status = OK, body = Ready, description = "Media sent here would be taken.")))]
async fn is_ready(_: GatewayApp, _: Sender) -> Json<Ready> {
    READY
}

/// Read media
#[utoipa::path(
    get, path = "/1/media/{media_id}", tag = "media", params(("media_id" = MediaId, Path)),
    responses((status = OK, body = MediaBody, description = "The media.")),
)]
async fn read(
    api: App,
    _: Reader,
    PathId(id): PathId<MediaId>,
    origin: Origin,
) -> Result<Json<MediaBody>> {
    Ok(Json(api.renderer(&origin).media(api.source.require(id).await?)))
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct MediaUpdate {
    set_assignment: Option<SetAssignment>,
    meta_tags: Option<Vec<String>>,
    custom_data: Option<Value>,
}

/// Update media
///
/// Any field that an upload takes can be changed.
#[utoipa::path(
    post, path = "/1/media/{media_id}", tag = "media", params(("media_id" = MediaId, Path)), request_body = MediaUpdate,
    responses((status = OK, body = MediaBody, description = "The media as it now is.")),
)]
async fn update(
    api: GatewayApp,
    _: Admin,
    PathId(id): PathId<MediaId>,
    origin: Origin,
    fields: Fields,
) -> Result<Json<MediaBody>> {
    let updated = api.ingest.edit_media(id, move |old| fields.metadata(old));
    Ok(Json(api.renderer(&origin).media(updated.await?)))
}

/// Delete media with its associations and detections
#[utoipa::path(
    delete, path = "/1/media/{media_id}", tag = "media", params(("media_id" = MediaId, Path)),
    responses((status = NO_CONTENT, description = "Deleted.")),
)]
async fn delete(api: GatewayApp, _: Admin, PathId(id): PathId<MediaId>) -> Result<StatusCode> {
    api.ingest.delete_media(id).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Search {
    md5: Option<String>,
    filename: Option<String>,
    external_media_id: Option<String>,
    domain_unit: Option<String>,
    #[param(minimum = 1)]
    limit: Option<usize>,
    /// From the page before.
    #[param(value_type = Option<String>, pattern = "^[0-9a-f]{48}$")]
    last_key: Option<Cursor>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Found)]
struct MediaMatches {
    #[serde(flatten)]
    list: List<MediaBody>,
    last_key: Option<String>,
}

/// Find media by exactly one field
#[utoipa::path(
    get, path = "/1/media/all/search", tag = "media", params(Search),
    responses((status = OK, body = MediaMatches, description = "Oldest first.")),
)]
async fn search(
    api: App,
    _: Reader,
    origin: Origin,
    uri: Uri,
    fields: Fields,
) -> Result<Json<MediaMatches>> {
    let search: Search = fields.parse()?;
    let values = [
        search.md5.map(|it| it.to_lowercase()),
        search.filename,
        search.external_media_id,
        search.domain_unit,
    ];
    let mut given =
        SearchField::ALL.into_iter().zip(values).filter_map(|(field, value)| Some((field, value?)));
    let (Some((field, value)), None) = (given.next(), given.next()) else {
        return Err(Error::invalid(
            "give exactly one of md5, filename, external_media_id and domain_unit",
        ));
    };
    let query = Query { after: search.last_key, ..Query::first(page_size(search.limit)?) };
    let page = api.source.read(move |records| records.media_with(field, &value, query)).await?;
    let (renderer, last_key) = (api.renderer(&origin), page.next.map(|cursor| cursor.to_string()));
    let paging = last_key
        .clone()
        .map(|key| Paging::to(&origin, &uri, &[("last_key", key)]))
        .unwrap_or_default();
    let data = page.items.into_iter().map(|media| renderer.media(media)).collect();
    Ok(Json(MediaMatches { list: List { data, paging }, last_key }))
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct Recent {
    media: MediaBody,
    subjects: Vec<AssociationBody>,
}

/// The newest media, with their associations
#[utoipa::path(
    get, path = "/1/media/all/recent", tag = "media", params(("limit" = Option<usize>, Query, minimum = 1)),
    responses((status = OK, body = List<Recent>, description = "Newest first.")),
)]
async fn recent(api: App, _: Reader, origin: Origin, uri: Uri, fields: Fields) -> Result<Response> {
    let query = Query {
        reverse: true,
        after: fields.get("cursor")?,
        ..Query::first(page_size(fields.get("limit")?)?)
    };
    let renderer = api.renderer(&origin).abridged(Some(true));
    let reply = api.source.read(move |records| {
        let page = records.media(query)?;
        let mut reply = LongReply::default();
        reply.text(r#"{"data":["#);
        for (index, media) in page.items.into_iter().enumerate() {
            let media_id = media.media_id;
            if index > 0 {
                reply.text(",");
            }
            reply.text(r#"{"media":"#);
            reply.value(renderer.media(media));
            reply.text(r#","subjects":"#);
            renderer.list_associations(records, media_id, &mut reply);
            reply.text("}");
        }
        reply.text(r#"],"paging":"#);
        reply.value(Paging::after(&origin, &uri, query, page.next));
        reply.text("}");
        Ok(reply)
    });
    reply.await?.send(&api.source).await
}
