//! Rules: create, read, update, delete and list, and trying an inspection.

use axum::{Json, http::StatusCode, response::Response};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    analysis::Preview,
    api::{
        Api, App, GatewayApp,
        auth::{Admin, Reader},
        paging::List,
        request::{Fields, PathId},
        warnings::Warned,
    },
    domain::{
        Condition, DefinitionKind, Name, Occurrence, Result, Rule, RuleEdit, Timestamp, Topic,
        Verdict,
    },
    ingest::TriedPicture,
    outputs::{RuleState, Standing},
};

/// A client may send back what it has read.
const ONLY_IN_REPLIES: [&str; 8] = [
    "gateway_id",
    "created_at",
    "modified_at",
    "state",
    "is_scheduled",
    "last_occurrence",
    "recent_reject",
    "warnings",
];

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create, list))
        .routes(routes!(read, update, delete))
        .routes(routes!(try_out))
}

#[derive(Serialize, ToSchema)]
struct RuleBody {
    #[serde(flatten)]
    rule: Rule,
    /// Null on a tenant.
    state: Option<RuleState>,
    /// Whether its schedule covers this moment.
    is_scheduled: bool,
    /// The last to begin since the daemon started, or else an open one, read at the same moment as `state`. For an
    /// inspection it is null once that verdict no longer stands.
    last_occurrence: Option<Occurrence>,
    /// A fail or an error of the last three seconds, so that a screen can show one that a pass has
    /// followed at once.
    recent_reject: Option<Occurrence>,
}

fn render(api: &Api, rule: Rule) -> RuleBody {
    body(api, &mut api.rule_states.standings(), rule)
}

fn body(api: &Api, standings: &mut Vec<Standing>, rule: Rule) -> RuleBody {
    let standing = standings.extract_if(.., |it| it.rule.rule_id == rule.rule_id).next();
    let (state, last_occurrence, recent_reject) = match standing {
        Some(it) => (Some(it.state), it.last_occurrence, it.recent_reject),
        None => (None, None, None),
    };
    let is_scheduled = rule.is_scheduled_at(api.store.now());
    RuleBody { rule, state, is_scheduled, last_occurrence, recent_reject }
}

fn edit_in(mut fields: Fields) -> Result<RuleEdit> {
    fields.values.retain(|name, _| !ONLY_IN_REPLIES.contains(&name.as_str()));
    fields.parse()
}

async fn with_warnings(api: &Api, rule: Rule) -> Result<Json<Warned<RuleBody>>> {
    let own = [Topic::Rule(rule.rule_id.clone()), Topic::RuleWarning(rule.rule_id.clone())];
    let problems = api.rule_states.problems().into_iter().filter(|(topic, _)| own.contains(topic));
    let mut warnings: Vec<String> = problems.map(|(_, text)| text).collect();
    if rule.modbus_unit.is_some() && api.config.modbus.listen.is_none() {
        warnings.push("modbus_unit has no effect until modbus.listen is set".into());
    }
    let cameras = api.store.read(|view| view.cameras()).await?;
    if matches!(&rule.condition, Condition::Inspection(inspection) if !inspection.continuous)
        && rule.modbus_unit.is_none()
        && let Some(camera) = cameras.iter().find(|it| it.subject_uid == rule.input_subject)
    {
        warnings.push(format!(
            "a network camera is inspected only on a trigger, such as POST \
             /1/networkCameras/{}/capture; to judge all its frames, set `continuous`",
            camera.network_camera_id
        ));
    }
    Ok(Json(Warned { body: render(api, rule), warnings }))
}

/// Create a rule
#[utoipa::path(
    post, path = "/1/rules", tag = "rules", request_body = RuleEdit,
    responses((status = OK, body = Warned<RuleBody>, description = "The new rule.")),
)]
async fn create(api: GatewayApp, _: Admin, fields: Fields) -> Result<Json<Warned<RuleBody>>> {
    with_warnings(&api, api.catalog.create_rule(edit_in(fields)?).await?).await
}

/// Read a rule
#[utoipa::path(
    get, path = "/1/rules/{rule_id}", tag = "rules", params(("rule_id" = Name, Path)),
    responses((status = OK, body = RuleBody, description = "The rule.")),
)]
async fn read(api: App, Reader(caller): Reader, PathId(id): PathId<Name>) -> Result<Response> {
    caller.shown(render(&api, api.source.require(id).await?))
}

/// Update a rule
#[utoipa::path(
    post, path = "/1/rules/{rule_id}", tag = "rules", params(("rule_id" = Name, Path)), request_body = RuleEdit,
    responses((status = OK, body = Warned<RuleBody>, description = "The rule as it now is.")),
)]
async fn update(
    api: GatewayApp,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Warned<RuleBody>>> {
    with_warnings(&api, api.catalog.update_rule(id, edit_in(fields)?).await?).await
}

/// Delete a rule
///
/// Its occurrences and totals stay.
#[utoipa::path(
    delete, path = "/1/rules/{rule_id}", tag = "rules", params(("rule_id" = Name, Path)),
    responses((status = NO_CONTENT, description = "Deleted.")),
)]
async fn delete(api: GatewayApp, _: Admin, PathId(id): PathId<Name>) -> Result<StatusCode> {
    api.catalog.delete_rule(id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List rules
#[utoipa::path(get, path = "/1/rules", tag = "rules", params(("gateway_id" = Option<Name>, Query, description = "On a tenant, this gateway's own")), responses((status = OK, body = List<RuleBody>, description = "All of them.")))]
async fn list(api: App, Reader(caller): Reader, fields: Fields) -> Result<Response> {
    let mut standings = api.rule_states.standings();
    let gateway_id = fields.get("gateway_id")?;
    let rules =
        api.source.read(|it| it.own_or(DefinitionKind::Rule, gateway_id, |it| it.rules())).await?;
    let with_state = |rule| body(&api, &mut standings, rule);
    caller.shown(List::whole(rules.into_iter().map(with_state).collect()))
}

#[derive(Serialize, ToSchema)]
struct TrialVerdict {
    taken_at: Timestamp,
    verdict: Verdict,
    reasons: Vec<String>,
    #[serde(flatten)]
    preview: Preview,
}

/// Try an inspection on recent pictures, storing nothing
///
/// The body is the rule as it would be created. It judges what the network cameras of its input show
/// now and the newest stored pictures, eight at most.
#[utoipa::path(
    post, path = "/1/inspections/try", tag = "rules", request_body = RuleEdit,
    responses((status = OK, body = List<TrialVerdict>, description = "Newest first.")),
)]
async fn try_out(api: GatewayApp, _: Admin, fields: Fields) -> Result<Json<List<TrialVerdict>>> {
    let rule = edit_in(fields)?.create(Name::slug("trial"), api.store.now())?;
    let _place = api.workers.admit()?;
    let mut verdicts = Vec::new();
    for TriedPicture { taken_at, preview, judgement } in api.ingest.try_inspection(rule).await? {
        let (verdict, reasons) = (judgement.verdict(), judgement.reasons);
        verdicts.push(TrialVerdict { taken_at, verdict, reasons, preview });
    }
    Ok(Json(List::whole(verdicts)))
}
