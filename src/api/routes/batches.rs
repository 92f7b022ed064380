//! Batches: running stored media through the applications again.

use std::sync::Arc;

use axum::{Json, http::StatusCode, response::Response};
use serde::{Deserialize, Serialize};
use serde_aux::serde_introspection::serde_introspect;
use serde_json::{Map, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Routes, search::Filtered};
use crate::{
    api::{
        GatewayApp,
        auth::{Admin, Reader},
        paging::List,
        request::{Fields, PathId, When},
        warnings::Warned,
    },
    domain::{Batch, BatchId, Error, MediaId, Name, Result, Webhook},
};

const FOUND_AT_ONCE: usize = 500;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create, list))
        .routes(routes!(read, delete))
        .routes(routes!(add))
        .routes(routes!(submit))
        .routes(routes!(cancel))
}

#[derive(Deserialize, ToSchema)]
struct Selection {
    media_ids: Option<Vec<MediaId>>,
    /// Alone, it selects this subject's media that was taken from `start` to `end`. If an application takes this
    /// subject, the media is run through that; otherwise as it was first captured.
    subject_uid: Option<Name>,
    start: Option<When>,
    end: Option<When>,
}

#[derive(Deserialize, ToSchema)]
struct Settings {
    webhook_url: Option<String>,
    /// 2 unless given.
    #[schema(maximum = 255)]
    max_retries: Option<u8>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct Addition {
    #[serde(flatten)]
    selection: Selection,
    #[serde(flatten)]
    filtered: Filtered,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct NewBatch {
    #[serde(flatten)]
    addition: Addition,
    #[serde(flatten)]
    settings: Settings,
}

#[derive(Serialize, ToSchema)]
struct BatchBody {
    #[serde(flatten)]
    batch: Batch,
    /// From 0 to 1.
    progress: f64,
    eta_seconds: Option<u64>,
}

fn render(api: &GatewayApp, batch: Batch) -> BatchBody {
    let progress = (batch.processed + batch.failed) as f64 / batch.total.max(1) as f64;
    let elapsed = batch
        .started_at
        .filter(|_| batch.is_running() && progress > 0.0)
        .map(|it| api.store.now().since(it));
    BatchBody {
        eta_seconds: elapsed.map(|it| (it.as_secs_f64() * (1.0 / progress - 1.0)).ceil() as u64),
        progress,
        batch,
    }
}

async fn fill(api: &GatewayApp, id: BatchId, fields: &Fields) -> Result<Batch> {
    let Selection { media_ids, subject_uid, start, end } = fields.parse()?;
    let mut filtered: Filtered = fields.parse()?;
    if subject_uid.is_none() && filtered.filter.is_none() && start.or(end).is_some() {
        return Err(Error::invalid("subject_uid: it is needed with start or end"));
    }
    let media_ids = media_ids.unwrap_or_default();
    let selects = media_ids.is_empty() && subject_uid.is_some() || filtered.filter.is_some();
    let mut batch = api.batches.fill(id, media_ids, subject_uid.clone()).await?;
    if !selects {
        return Ok(batch);
    }
    let mut conditions = vec![json!(filtered.filter.take().unwrap_or_default())];
    for (field, operator, value) in [
        ("subject_uid", "eq", json!(subject_uid)),
        ("media.taken_at", "gte", json!(start.map(|it| it.0))),
        ("media.taken_at", "lte", json!(end.map(|it| it.0))),
    ] {
        let condition =
            json!({"field": field, "operator": operator, "value": value, "case_sensitive": true});
        conditions.extend((!value.is_null()).then_some(condition));
    }
    filtered.filter = Some(Map::from_iter([("AND".into(), conditions.into())]));
    // Newest first, so that it ends although cameras go on sending.
    let (search, mut after) = (Arc::new(filtered.search(api, true)?), None);
    loop {
        let search = search.clone();
        let found = api.store.read(move |view| search.page(view, FOUND_AT_ONCE, after)).await?;
        let media_ids = found.rows.iter().map(|(association, _)| association.media_id).collect();
        batch = api.batches.add_items(batch.batch_id, media_ids, subject_uid.clone()).await?;
        after = found.next;
        if after.is_none() {
            return Ok(batch);
        }
    }
}

/// Create a draft
#[utoipa::path(post, path = "/1/batches", tag = "batches", request_body = NewBatch, responses((status = OK, body = Warned<BatchBody>, description = "The draft.")))]
async fn create(api: GatewayApp, _: Admin, fields: Fields) -> Result<Json<Warned<BatchBody>>> {
    let Settings { webhook_url, max_retries } = fields.parse()?;
    Webhook::check_field("webhook_url", webhook_url.as_deref())?;
    let id = api.batches.create(webhook_url, max_retries.unwrap_or(2)).await?;
    let known = [
        serde_introspect::<Settings>(),
        serde_introspect::<Selection>(),
        serde_introspect::<Filtered>(),
    ]
    .concat();
    match fill(&api, id, &fields).await {
        Ok(batch) => Ok(Json(Warned::knowing(&known, &fields, render(&api, batch)))),
        Err(error) => api.batches.delete(id).await.and(Err(error)),
    }
}

/// List batches
#[utoipa::path(get, path = "/1/batches", tag = "batches", responses((status = OK, body = List<BatchBody>, description = "Oldest first.")))]
async fn list(api: GatewayApp, Reader(caller): Reader) -> Result<Response> {
    let batches = api.store.read(|view| view.batches()).await?;
    caller.shown(List::whole(batches.into_iter().map(|it| render(&api, it)).collect()))
}

/// Read a batch
#[utoipa::path(get, path = "/1/batches/{batch_id}", tag = "batches", params(("batch_id" = BatchId, Path)), responses((status = OK, body = BatchBody, description = "The batch.")))]
async fn read(
    api: GatewayApp,
    Reader(caller): Reader,
    PathId(id): PathId<BatchId>,
) -> Result<Response> {
    caller.shown(render(&api, api.store.require(id).await?))
}

/// Delete a batch that is not running
#[utoipa::path(delete, path = "/1/batches/{batch_id}", tag = "batches", params(("batch_id" = BatchId, Path)), responses((status = NO_CONTENT, description = "Deleted.")))]
async fn delete(api: GatewayApp, _: Admin, PathId(id): PathId<BatchId>) -> Result<StatusCode> {
    api.batches.delete(id).await.map(|()| StatusCode::NO_CONTENT)
}

/// Add media to a draft
#[utoipa::path(
    post, path = "/1/batches/{batch_id}/media", tag = "batches", params(("batch_id" = BatchId, Path)), request_body = Addition,
    responses((status = OK, body = BatchBody, description = "The draft.")),
)]
async fn add(
    api: GatewayApp,
    _: Admin,
    PathId(id): PathId<BatchId>,
    fields: Fields,
) -> Result<Json<BatchBody>> {
    Ok(Json(render(&api, fill(&api, id, &fields).await?)))
}

/// Start a draft
#[utoipa::path(post, path = "/1/batches/{batch_id}/submit", tag = "batches", params(("batch_id" = BatchId, Path)), responses((status = OK, body = BatchBody, description = "The batch.")))]
async fn submit(api: GatewayApp, _: Admin, PathId(id): PathId<BatchId>) -> Result<Json<BatchBody>> {
    Ok(Json(render(&api, api.batches.submit(id).await?)))
}

/// Stop a batch
///
/// What it has done stays.
#[utoipa::path(post, path = "/1/batches/{batch_id}/cancel", tag = "batches", params(("batch_id" = BatchId, Path)), responses((status = OK, body = BatchBody, description = "The batch.")))]
async fn cancel(api: GatewayApp, _: Admin, PathId(id): PathId<BatchId>) -> Result<Json<BatchBody>> {
    Ok(Json(render(&api, api.batches.cancel(id).await?)))
}
