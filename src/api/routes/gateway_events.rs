//! What Cogniac's client can tell a gateway to do. On a gateway, any id means itself.
//!
//! A tenant passes on only the request for files. The others must happen now or not at all, and what a
//! tenant sends may wait for days.

use axum::{Json, http::StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Routes, captures::Captured};
use crate::{
    api::{
        App, GatewayApp,
        auth::Admin,
        pings::Ping,
        request::{Fields, PathParts, When},
    },
    domain::{Command, Error, Name, Result},
};

const LONGEST_PING_ID: usize = 256;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(ping))
        .routes(routes!(flush_upload_queue))
        .routes(routes!(time_bound_media_upload))
        .routes(routes!(trigger_camera_capture))
}

#[derive(Deserialize, ToSchema)]
struct PingRequest {
    ping_id: Option<String>,
    timestamp: Option<When>,
}

/// Ping a gateway
///
/// The answer is a status record of the subsystem `ping`.
#[utoipa::path(
    post, path = "/1/gateways/{gateway_id}/event/ping", tag = "gateways", params(("gateway_id" = String, Path)),
    request_body = PingRequest, responses((status = NO_CONTENT, description = "The record is there.")),
)]
async fn ping(api: GatewayApp, _: Admin, fields: Fields) -> Result<StatusCode> {
    let PingRequest { ping_id, timestamp } = fields.parse()?;
    if ping_id.as_ref().is_some_and(|id| id.len() > LONGEST_PING_ID) {
        return Err(Error::invalid(format!("ping_id: it has at most {LONGEST_PING_ID} bytes")));
    }
    let sent_at = timestamp.map(|when| when.0);
    api.reception.pings.note(Ping { ping_id, sent_at, received_at: api.store.now() });
    Ok(StatusCode::NO_CONTENT)
}

/// Send the whole backlog to the tenant now
///
/// It is the same as `POST /1/sync`. Nothing is thrown away.
#[utoipa::path(
    post, path = "/1/gateways/{gateway_id}/event/flush_upload_queue", tag = "gateways", params(("gateway_id" = String, Path)),
    responses((status = NO_CONTENT, description = "It has begun.")),
)]
async fn flush_upload_queue(api: GatewayApp, _: Admin) -> Result<StatusCode> {
    api.require_uplink()?.sync_now();
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
struct UploadSpan {
    start_time: When,
    end_time: When,
}

/// Upload the files that were stored in a span of time, whatever `sync.media` says
#[utoipa::path(
    post, path = "/1/gateways/{gateway_id}/event/time_bound_media_upload", tag = "gateways", params(("gateway_id" = Name, Path)),
    request_body = UploadSpan, responses((status = NO_CONTENT, description = "They are queued, or on a tenant the request is.")),
)]
async fn time_bound_media_upload(
    api: App,
    _: Admin,
    path: PathParts,
    fields: Fields,
) -> Result<StatusCode> {
    let UploadSpan { start_time: When(start), end_time: When(end) } = fields.parse()?;
    if end < start {
        return Err(Error::invalid("end_time: it is before start_time"));
    }
    if let Some(tenant) = api.tenant() {
        let command =
            Command { number: 0, media_ids: Vec::new(), start: Some(start), end: Some(end) };
        tenant.command(&path.get(0)?, command).await?;
    } else {
        api.require_uplink()?.queue_files_between(start, end).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
struct CaptureTrigger {
    /// The subject of the cameras that are meant.
    subject_uid: Name,
    /// Becomes each picture's `domain_unit`.
    trigger_domain_unit: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Triggered {
    /// One for each camera.
    captures: Vec<Captured>,
}

/// Take a new picture with every network camera of a subject
///
/// Answers once they are all stored and analysed. If a camera fails, none is stored.
#[utoipa::path(
    post, path = "/1/gateways/{gateway_id}/event/trigger_camera_capture", tag = "gateways", params(("gateway_id" = String, Path)),
    request_body = CaptureTrigger, responses((status = OK, body = Triggered, description = "Stored.")),
)]
async fn trigger_camera_capture(
    api: GatewayApp,
    Admin(caller): Admin,
    fields: Fields,
) -> Result<Json<Triggered>> {
    let CaptureTrigger { subject_uid, trigger_domain_unit } = fields.parse()?;
    let stored = api.cameras.trigger(subject_uid, trigger_domain_unit, caller.name()).await?;
    Ok(Json(Triggered { captures: stored.iter().map(Captured::from).collect() }))
}
