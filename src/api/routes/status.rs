//! How the daemon is doing.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::timeout;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        Api, App, GatewayApp,
        auth::{Admin, Reader},
        error::ErrorBody,
        paging::List,
        refusals::RefusedCaller,
        request::Fields,
    },
    cameras::{CameraStatus, ftp::FtpStatus},
    domain::{Error, Name, Result, Topic},
    host::{AdvisedProblem, Health},
    ingest::ActivityBody,
    outputs::RuleState,
    sync::SyncStatus,
    tenant::{ReceiverStatus, Tenant},
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(alive))
        .routes(routes!(status))
        .routes(routes!(metrics))
        .routes(routes!(problems, dismiss))
        .routes(routes!(activity))
        .routes(routes!(sync_now))
}

/// Counted since the daemon started.
#[derive(Default)]
pub struct Counters {
    pub events_without_picture: AtomicU64,
}

#[derive(Serialize, ToSchema)]
struct Alive {
    status: &'static str,
}

/// Whether requests can be served
#[utoipa::path(get, path = "/healthz", tag = "status", security(()), responses((status = OK, body = Alive, description = "They can.")))]
async fn alive(api: App) -> Response {
    match api.pulse.alive() {
        Ok(()) => Json(Alive { status: "ok" }).into_response(),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, Json(ErrorBody { message: error.message }))
            .into_response(),
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Status {
    #[serde(flatten)]
    health: Health,
    uptime_seconds: u64,
    events_without_picture: u64,
    failed_keys: u64,
    /// The latest 32, since the daemon started.
    refused_callers: Vec<RefusedCaller>,
    /// By `network_camera_id`.
    cameras: BTreeMap<Name, CameraStatus>,
    /// By `rule_id`.
    rules: BTreeMap<Name, RuleState>,
    /// Null if FTP is off.
    ftp: Option<FtpStatus>,
    /// Null if no broker is set.
    sync: Option<SyncStatus>,
    /// Set on a tenant, in place of `sync`.
    receiver: Option<ReceiverStatus>,
}

impl Status {
    /// The numbers that only ever grow, in the places that they have in the status.
    fn growing(&self) -> Value {
        let Health { retention, webhooks, .. } = &self.health;
        let (sync, receiver) = (self.sync.as_ref(), self.receiver.as_ref());
        json!({
            "retention": retention,
            "webhooks": { "delivered": webhooks.delivered, "dropped": webhooks.dropped },
            "events_without_picture": self.events_without_picture,
            "failed_keys": self.failed_keys,
            "ftp": self.ftp,
            "sync": sync.map(|it| json!({ "counters": it.observed.counters, "lost_media": it.lost_media })),
            "receiver": { "counters": receiver.map(|it| it.counters) },
        })
    }
}

/// The store, the work queue and sync
#[utoipa::path(get, path = "/1/status", tag = "status", responses((status = OK, body = Status, description = "The status.")))]
async fn status(api: App, _: Reader) -> Result<Json<Status>> {
    present_status(&api).await.map(Json)
}

pub(super) async fn present_status(api: &Api) -> Result<Status> {
    let cameras = api.gateway().ok().map(|parts| &parts.cameras);
    let mut health = api.checkup.health().await?;
    if let Some(tenant) = api.tenant() {
        // A database that hangs must not take the status with it.
        let problems = timeout(Duration::from_secs(2), fleet_problems(tenant)).await;
        let silent = problems.into_iter().flatten();
        let silent = silent.filter(|it| matches!(it.topic, Topic::SilentGateway(_)));
        health.problems.extend(silent.map(|it| it.message));
    }
    Ok(Status {
        health,
        sync: match api.uplink() {
            Some(uplink) => Some(uplink.status().await?),
            None => None,
        },
        cameras: cameras.map(|it| it.statuses()).unwrap_or_default(),
        rules: api.rule_states.states(),
        ftp: api.config.ftp.listen.and(cameras).map(|it| it.ftp.lock().clone()),
        receiver: api.tenant().map(|tenant| tenant.status()),
        failed_keys: api.reception.throttle.total.load(Ordering::Relaxed),
        refused_callers: api.reception.refusals.all(),
        uptime_seconds: api.reception.started.elapsed().as_secs(),
        events_without_picture: api
            .reception
            .counters
            .events_without_picture
            .load(Ordering::Relaxed),
    })
}

/// The status and request counts, for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "status", responses((status = OK, body = String, content_type = "application/openmetrics-text", description = "The metrics.")))]
async fn metrics(api: App, reader: Reader) -> Result<Response> {
    let mut status = status(api.clone(), reader).await?.0;
    let cameras = std::mem::take(&mut status.cameras);
    let rules = std::mem::take(&mut status.rules);
    let growing = status.growing();
    let status = serde_json::to_value(status).map_err(Error::internal)?;
    let page = api.reception.metrics.render(&status, &growing, &cameras, &rules)?;
    let content_type =
        (header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8");
    Ok(([content_type], page).into_response())
}

/// The status's problems, each with what to do about it
#[utoipa::path(get, path = "/1/status/problems", tag = "status", params(("rule_id" = Option<Name>, Query, description = "Only those that concern this rule's line")), responses((status = OK, body = List<AdvisedProblem>, description = "All of them.")))]
async fn problems(api: App, _: Reader, fields: Fields) -> Result<Json<List<AdvisedProblem>>> {
    let mut problems = api.checkup.problems(fields.get("rule_id")?).await?;
    if let Some(tenant) = api.tenant() {
        problems.extend(fleet_problems(tenant).await);
    }
    Ok(Json(List::whole(problems)))
}

/// Dismiss a loss, or a gateway's silence
#[utoipa::path(delete, path = "/1/status/problems", tag = "status", params(("topic" = String, Query)), responses((status = NO_CONTENT, description = "Dismissed.")))]
async fn dismiss(api: App, _: Admin, fields: Fields) -> Result<StatusCode> {
    let topic: String =
        fields.get("topic")?.ok_or_else(|| Error::invalid("topic: it is needed"))?;
    let gateway_id = topic.strip_prefix("gateway/").and_then(|it| it.strip_suffix("/silent"));
    match api.tenant().zip(gateway_id) {
        Some((tenant, id)) => tenant.excuse(&id.parse()?).await?,
        None => api.store.dismiss_loss(topic).await?,
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Those of the tenant's stores, and one for each gateway that reports any.
async fn fleet_problems(tenant: &Tenant) -> Vec<AdvisedProblem> {
    let of_stores = |message| AdvisedProblem::new(Topic::Receiver, message);
    let gateways = match tenant.gateways().await {
        Ok(gateways) => gateways,
        Err(error) => {
            return vec![of_stores(format!("the tenant cannot read its records: {error}"))];
        }
    };
    let mut problems: Vec<_> = tenant.status().problems.into_iter().map(of_stores).collect();
    for gateway in &gateways {
        let (id, own) = (&gateway.gateway_id, gateway.own_problems());
        if tenant.is_missing(gateway, &gateways) {
            let message = format!("the gateway `{id}` has fallen silent");
            problems.push(AdvisedProblem::new(Topic::SilentGateway(id.clone()), message));
        }
        let Some(first) = own.first().filter(|_| gateway.excused_since != gateway.last_seen) else {
            continue;
        };
        let more =
            if own.len() > 1 { format!(" (and {} more)", own.len() - 1) } else { String::new() };
        let message = format!("the gateway `{id}` reports: {first:.300}{more}");
        problems.push(AdvisedProblem::new(Topic::Gateway(id.clone()), message));
    }
    problems
}

/// Uploads in the last hour, and by sender
#[utoipa::path(get, path = "/1/status/activity", tag = "status", responses((status = OK, body = ActivityBody, description = "The activity.")))]
async fn activity(api: GatewayApp, _: Reader) -> Result<Json<ActivityBody>> {
    let (ingest, now) = (api.ingest.clone(), api.store.now());
    api.store.read(move |view| ingest.activity.report(view, now)).await.map(Json)
}

/// Sync now, whatever the schedule says
#[utoipa::path(post, path = "/1/sync", tag = "status", responses((status = OK, body = SyncStatus, description = "It has begun.")))]
async fn sync_now(api: GatewayApp, _: Admin) -> Result<Json<SyncStatus>> {
    let uplink = api.require_uplink()?;
    let before = uplink.status().await?;
    uplink.sync_now();
    Ok(Json(before))
}
