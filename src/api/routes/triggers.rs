//! Triggers, which run a cluster by themselves.

use axum::{Json, http::StatusCode, response::Response};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        GatewayApp,
        auth::{Admin, Reader},
        paging::List,
        request::{Fields, PathId},
        warnings::Warned,
    },
    domain::{Name, Result, RunId, Timestamp, Trigger, TriggerSettings, TriggerStatus},
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create, list))
        .routes(routes!(read, update, delete))
        .routes(routes!(pause))
        .routes(routes!(resume))
}

#[derive(Serialize, ToSchema)]
struct TriggerBody {
    trigger_id: Name,
    #[serde(flatten)]
    settings: TriggerSettings,
    status: TriggerStatus,
    /// Null if it is not active, or waits for detections.
    next_run_at: Option<Timestamp>,
    last_run_id: Option<RunId>,
    consecutive_failures: u32,
    last_error: Option<String>,
}

impl From<Trigger> for TriggerBody {
    fn from(trigger: Trigger) -> Self {
        let next_run_at = trigger.next_run_at();
        let Trigger {
            trigger_id,
            settings,
            status,
            last_run_id,
            consecutive_failures,
            last_error,
            ..
        } = trigger;
        Self {
            trigger_id,
            settings,
            status,
            next_run_at,
            last_run_id,
            consecutive_failures,
            last_error,
        }
    }
}

/// Create a trigger
///
/// It is named after its cluster, unless a `trigger_id` is given.
#[utoipa::path(post, path = "/1/triggers", tag = "clusters", request_body = TriggerSettings, responses((status = OK, body = Warned<TriggerBody>, description = "The trigger.")))]
async fn create(api: GatewayApp, _: Admin, fields: Fields) -> Result<Json<Warned<TriggerBody>>> {
    let settings = fields.parse()?;
    let trigger = api.learner.create_trigger(fields.get("trigger_id")?, settings).await?;
    Ok(Json(Warned::new::<TriggerSettings>(&fields, trigger.into())))
}

/// List triggers
#[utoipa::path(get, path = "/1/triggers", tag = "clusters", responses((status = OK, body = List<TriggerBody>, description = "All of them.")))]
async fn list(api: GatewayApp, Reader(caller): Reader) -> Result<Response> {
    let triggers = api.store.read(|view| view.triggers()).await?;
    caller.shown(List::whole(triggers.into_iter().map(TriggerBody::from).collect()))
}

/// Read a trigger
#[utoipa::path(get, path = "/1/triggers/{trigger_id}", tag = "clusters", params(("trigger_id" = Name, Path)), responses((status = OK, body = TriggerBody, description = "The trigger.")))]
async fn read(
    api: GatewayApp,
    Reader(caller): Reader,
    PathId(id): PathId<Name>,
) -> Result<Response> {
    caller.shown(TriggerBody::from(api.store.require::<Trigger>(id).await?))
}

/// Update a trigger
///
/// A field that is left out keeps its value. Its wait begins anew.
#[utoipa::path(
    post, path = "/1/triggers/{trigger_id}", tag = "clusters", params(("trigger_id" = Name, Path)), request_body = TriggerSettings,
    responses((status = OK, body = Warned<TriggerBody>, description = "The trigger as it now is.")),
)]
async fn update(
    api: GatewayApp,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Warned<TriggerBody>>> {
    let changes = fields.clone();
    let trigger = api.learner.update_trigger(id, move |old| changes.over(old)?.parse()).await?;
    Ok(Json(Warned::new::<TriggerSettings>(&fields, trigger.into())))
}

/// Delete a trigger
#[utoipa::path(delete, path = "/1/triggers/{trigger_id}", tag = "clusters", params(("trigger_id" = Name, Path)), responses((status = NO_CONTENT, description = "Deleted.")))]
async fn delete(api: GatewayApp, _: Admin, PathId(id): PathId<Name>) -> Result<StatusCode> {
    api.learner.delete_trigger(id).await.map(|()| StatusCode::NO_CONTENT)
}

/// Pause a trigger
#[utoipa::path(post, path = "/1/triggers/{trigger_id}/pause", tag = "clusters", params(("trigger_id" = Name, Path)), responses((status = OK, body = TriggerBody, description = "The trigger.")))]
async fn pause(api: GatewayApp, _: Admin, PathId(id): PathId<Name>) -> Result<Json<TriggerBody>> {
    Ok(Json(api.learner.pause_trigger(id).await?.into()))
}

/// Resume a trigger that is paused or has failed
///
/// It makes up for nothing that it has missed.
#[utoipa::path(post, path = "/1/triggers/{trigger_id}/resume", tag = "clusters", params(("trigger_id" = Name, Path)), responses((status = OK, body = TriggerBody, description = "The trigger.")))]
async fn resume(api: GatewayApp, _: Admin, PathId(id): PathId<Name>) -> Result<Json<TriggerBody>> {
    Ok(Json(api.learner.resume_trigger(id).await?.into()))
}
