//! Gateways. A tenant lists and steers all of its own; a gateway knows only itself.

use std::sync::Arc;

use axum::{Json, response::Response};
use serde::{Deserialize, Serialize};
use serde_aux::serde_introspection::serde_introspect;
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        Api, App,
        auth::{Admin, Caller, Reader},
        paging::List,
        request::{Fields, PathId, When},
        warnings::{Warned, unknown_fields},
    },
    domain::{
        ApplicationEdit, Command, DesiredState, Error, Gateway, Kind, MediaId, Name, Result, Role,
        SubjectEdit, Timestamp,
    },
    sync::protocol::RULES_VERSION,
    tenant::{Difference, Reach, Sending, Tenant},
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(read))
        .routes(routes!(list))
        .routes(routes!(list_of_tenant))
        .routes(routes!(desire))
        .routes(routes!(settle_origin))
        .routes(routes!(request_media))
}

#[derive(Serialize, ToSchema)]
struct GatewayBody {
    gateway_id: Name,
    name: Name,
    model: &'static str,
    /// False while `state` is `unknown`.
    online: bool,
    state: Reach,
    last_seen: Option<Timestamp>,
    /// Its last message on the `status` topic.
    last_status: Option<Value>,
    desired: DesiredState,
    /// Requests for media that it has not yet taken.
    pending_requests: Vec<Command>,
    /// Where it no longer runs what was sent.
    differences: Vec<Difference>,
    /// All that it reports, and what the tenant finds wrong with its sync.
    problems: Vec<String>,
    /// The gateways whose data it has, until somebody says whether it is one of them renamed.
    may_be_renamed_from: Vec<Name>,
}

impl GatewayBody {
    fn new(it: Gateway, state: Reach, differences: Vec<Difference>) -> Self {
        let mut problems = it.problems.clone();
        problems.extend(it.own_problems().into_iter().map(String::from));
        Self {
            state,
            differences,
            problems,
            may_be_renamed_from: it.ids_in_question(),
            name: it.gateway_id.clone(),
            gateway_id: it.gateway_id,
            model: "camgate",
            online: state == Reach::Online,
            last_seen: it.last_seen,
            last_status: it.status,
            desired: it.desired,
            pending_requests: it.commands,
        }
    }
}

impl Api {
    fn as_tenant(&self) -> Result<&Arc<Tenant>> {
        self.tenant().ok_or_else(|| Kind::Conflict.because("this is a gateway; ask its tenant"))
    }

    fn own_gateway(&self) -> GatewayBody {
        let own = Gateway {
            last_seen: Some(self.store.now()),
            ..Gateway::new(self.config.sync.gateway_id())
        };
        GatewayBody::new(own, Reach::Online, Vec::new())
    }
}

async fn bodies(tenant: &Tenant, gateways: Vec<Gateway>) -> Result<Vec<GatewayBody>> {
    let differences = tenant.differences(&gateways).await?;
    let body = |(it, differences): (Gateway, _)| {
        let state = tenant.reach_of(&it);
        GatewayBody::new(it, state, differences)
    };
    Ok(gateways.into_iter().zip(differences).map(body).collect())
}

async fn body(tenant: &Tenant, gateway: Gateway) -> Result<GatewayBody> {
    Ok(bodies(tenant, vec![gateway]).await?.remove(0))
}

/// Read a gateway
///
/// On a gateway any id means itself, so that a script which names the one it replaces works.
#[utoipa::path(
    get, path = "/1/gateways/{gateway_id}", tag = "gateways", params(("gateway_id" = Name, Path)),
    responses((status = OK, body = GatewayBody, description = "The gateway.")),
)]
async fn read(api: App, caller: Caller, PathId(id): PathId<Name>) -> Result<Response> {
    let Some(tenant) = api.tenant() else {
        return caller.shown(api.own_gateway());
    };
    caller.needs(&Role::READERS)?;
    caller.shown(body(tenant, tenant.gateway(&id).await?).await?)
}

/// List gateways with their last status
#[utoipa::path(get, path = "/1/gateways", tag = "gateways", responses((status = OK, body = List<GatewayBody>, description = "All of them.")))]
async fn list(api: App, Reader(caller): Reader) -> Result<Response> {
    let gateways = match api.tenant() {
        Some(tenant) => bodies(tenant, tenant.gateways().await?).await?,
        None => vec![api.own_gateway()],
    };
    caller.shown(List::whole(gateways))
}

/// List gateways, at Cogniac's address
#[utoipa::path(
    get, path = "/1/tenants/{tenant_id}/gateways", tag = "gateways", params(("tenant_id" = String, Path)),
    responses((status = OK, body = List<GatewayBody>, description = "All of them.")),
)]
async fn list_of_tenant(api: App, reader: Reader) -> Result<Response> {
    list(api, reader).await
}

/// Set a gateway's desired state (tenant only)
///
/// It replaces the last one, and reaches the gateway when that next connects. Only the entries that
/// have changed are applied there.
#[utoipa::path(
    method(post, put), path = "/1/gateways/{gateway_id}/desired", tag = "gateways", params(("gateway_id" = Name, Path)),
    request_body = NewDesiredState, responses((status = OK, body = Warned<GatewayBody>, description = "The gateway.")),
)]
async fn desire(
    api: App,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Warned<GatewayBody>>> {
    let tenant = api.as_tenant()?;
    let mut state: DesiredState = fields.parse()?;
    let sent = tenant.gateway(&id).await.map(|it| it.desired.models).unwrap_or_default();
    for desired in &mut state.models {
        // Another receiver may have sent it, and be the only one with that model in its registry.
        match sent.iter().find(|it| (&it.name, &it.version) == (&desired.name, &desired.version)) {
            Some(known) => desired.clone_from(known),
            None => api.registry.describe(desired).await?,
        }
    }
    let in_entries = unknown_fields_in(&state);
    let (gateway, replaced) = tenant.desire(&id, state, fields.parse()?).await?;
    let too_old = too_old_for_rules(&gateway);
    let known = [serde_introspect::<DesiredState>(), serde_introspect::<Sending>()].concat();
    let mut reply = Warned::knowing(&known, &fields, body(tenant, gateway).await?);
    reply.warnings.extend(in_entries.into_iter().chain(replaced).chain(too_old));
    Ok(Json(reply))
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct NewDesiredState {
    #[serde(flatten)]
    state: DesiredState,
    #[serde(flatten)]
    sending: Sending,
}

fn too_old_for_rules(gateway: &Gateway) -> Option<String> {
    let is_too_old =
        !gateway.desired.rules.is_empty() && gateway.protocol()? < RULES_VERSION.into();
    is_too_old.then(|| "this gateway is too old for rules; upgrade it, and send this again".into())
}

fn unknown_fields_in(state: &DesiredState) -> Vec<String> {
    let mut warnings = Vec::new();
    for (list, entries, known) in [
        ("subjects", &state.subjects, serde_introspect::<SubjectEdit>()),
        ("applications", &state.applications, serde_introspect::<ApplicationEdit>()),
    ] {
        for (index, entry) in entries.iter().enumerate() {
            for warning in unknown_fields(entry, known) {
                warnings.push(format!("{list}[{index}]: {warning}"));
            }
        }
    }
    warnings
}

#[derive(Deserialize, ToSchema)]
struct GatewayOrigin {
    /// The id that this very gateway had before.
    renamed_from: Option<Name>,
    /// It is another gateway, whose disk was copied.
    #[serde(default)]
    is_copy: bool,
}

/// Say whether a gateway was renamed, or is a copy of another's disk (tenant only)
///
/// A renamed gateway takes over the records of its old id, and its deletions of them count. A copy
/// never changes its original's records.
#[utoipa::path(
    post, path = "/1/gateways/{gateway_id}/origin", tag = "gateways", params(("gateway_id" = Name, Path)),
    request_body = GatewayOrigin, responses((status = OK, body = GatewayBody, description = "The gateway.")),
)]
async fn settle_origin(
    api: App,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<GatewayBody>> {
    let GatewayOrigin { renamed_from, is_copy } = fields.parse()?;
    if renamed_from.is_some() == is_copy {
        return Err(Error::invalid("give either renamed_from, or is_copy as true"));
    }
    let tenant = api.as_tenant()?;
    body(tenant, tenant.settle_origin(&id, renamed_from).await?).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
struct MediaRequest {
    media_ids: Option<Vec<MediaId>>,
    /// With `end`, asks for all the media stored in that time.
    start: Option<When>,
    end: Option<When>,
}

/// Ask a gateway for bytes that its upload policy left behind (tenant only)
#[utoipa::path(
    post, path = "/1/gateways/{gateway_id}/uploads", tag = "gateways", params(("gateway_id" = Name, Path)),
    request_body = MediaRequest, responses((status = OK, body = GatewayBody, description = "The gateway.")),
)]
async fn request_media(
    api: App,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<GatewayBody>> {
    let MediaRequest { media_ids, start, end } = fields.parse()?;
    let command = Command {
        number: 0,
        media_ids: media_ids.unwrap_or_default(),
        start: start.map(|it| it.0),
        end: end.map(|it| it.0),
    };
    if command.media_ids.is_empty() && command.start.or(command.end).is_none() {
        return Err(Error::invalid("give media_ids, or start and end"));
    }
    let tenant = api.as_tenant()?;
    body(tenant, tenant.command(&id, command).await?).await.map(Json)
}
