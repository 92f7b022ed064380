//! A cluster's runs: starting one, its groups and members, and naming those.

use axum::{Json, http::Uri};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        GatewayApp,
        auth::{Admin, Reader},
        paging::{List, Paging},
        request::{Fields, Origin, PathId, PathParts},
    },
    domain::{
        BatchStatus, ClusterRun, Crop, Error, Focus, Group, Kind, MediaId, Name, Parent,
        Probability, Result, RunId, Suggestion,
    },
    learn::clusters::{self, Decision, RunSummary, members},
};

const MOST_MEMBERS: usize = 5000;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(start, history))
        .routes(routes!(read))
        .routes(routes!(list_members))
        .routes(routes!(cancel))
        .routes(routes!(apply))
        .routes(routes!(decide))
}

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code, reason = "only describes a path")]
struct RunPath {
    cluster_id: Name,
    run_id: RunId,
}

#[derive(Serialize, ToSchema)]
pub struct CropBody {
    media_id: MediaId,
    /// Null for a whole picture.
    focus: Option<Focus>,
}

impl From<Crop> for CropBody {
    fn from(crop: Crop) -> Self {
        Self { media_id: crop.media_id, focus: crop.focus() }
    }
}

#[derive(Serialize, ToSchema)]
struct RunBody {
    #[serde(flatten)]
    summary: RunSummary,
    groups: Vec<GroupBody>,
    /// With `hierarchical`, the tree above the groups. The most alike come first.
    parents: Vec<ParentBody>,
}

#[derive(Serialize, ToSchema)]
struct ParentBody {
    /// Parents are numbered on from the last group.
    number: usize,
    /// Null for the root.
    parent: Option<usize>,
    #[serde(flatten)]
    join: Parent,
}

#[derive(Serialize, ToSchema)]
struct GroupBody {
    group: usize,
    #[serde(flatten)]
    state: Group,
    #[serde(flatten)]
    suggestion: Suggestion,
    /// The `number` of one of the run's `parents`.
    parent: Option<usize>,
    /// The direction of its sampled members' mean, of length 1.
    centroid: Vec<f32>,
    x: f32,
    y: f32,
    /// Up to twelve members, each from another part of it.
    typical: Vec<CropBody>,
}

#[derive(Serialize, ToSchema)]
struct MemberBody {
    #[serde(flatten)]
    crop: CropBody,
    /// Null for noise.
    group: Option<usize>,
    /// To its group's centroid.
    similarity: Probability,
    x: f32,
    y: f32,
}

async fn find(api: &GatewayApp, path: &PathParts) -> Result<ClusterRun> {
    let (cluster_id, run) =
        (path.get::<Name>(0)?, api.store.require::<ClusterRun>(path.get(1)?).await?);
    if run.cluster_id != cluster_id {
        return Err(Kind::NotFound.because(format!("the cluster `{cluster_id}` has no such run")));
    }
    Ok(run)
}

async fn render(api: &GatewayApp, run: ClusterRun) -> Result<Json<RunBody>> {
    let (summary, file) = (api.learner.summary(&run), api.learner.members_file(run.run_id));
    let portraits = match run.status {
        BatchStatus::Completed => {
            spawn_blocking(move || members::read(&file).map(|it| it.0)).await??
        }
        _ => Vec::new(),
    };
    let outcome = &run.outcome;
    let mut groups = Vec::new();
    for (group, (state, portrait)) in outcome.groups.iter().zip(portraits).enumerate() {
        let answered = outcome.suggestions.get(group).cloned().flatten();
        groups.push(GroupBody {
            group,
            state: state.clone(),
            suggestion: answered.map(|answered| answered.suggestion).unwrap_or_default(),
            parent: outcome.parent_of(group),
            centroid: portrait.centroid,
            x: portrait.place[0],
            y: portrait.place[1],
            typical: portrait.typical.into_iter().map(CropBody::from).collect(),
        });
    }
    let mut parents = Vec::new();
    for (number, join) in (groups.len()..).zip(outcome.parents.iter().cloned()) {
        parents.push(ParentBody { number, parent: outcome.parent_of(number), join });
    }
    Ok(Json(RunBody { summary, groups, parents }))
}

/// Start a run
#[utoipa::path(post, path = "/1/clusters/{cluster_id}/runs", tag = "clusters", params(("cluster_id" = Name, Path)), responses((status = OK, body = RunBody, description = "It is queued.")))]
async fn start(api: GatewayApp, _: Admin, PathId(id): PathId<Name>) -> Result<Json<RunBody>> {
    render(&api, api.learner.start_run(id).await?).await
}

/// The last twenty runs
#[utoipa::path(get, path = "/1/clusters/{cluster_id}/runs", tag = "clusters", params(("cluster_id" = Name, Path)), responses((status = OK, body = List<RunSummary>, description = "Newest first.")))]
async fn history(
    api: GatewayApp,
    _: Reader,
    PathId(id): PathId<Name>,
) -> Result<Json<List<RunSummary>>> {
    let runs = api.store.read(move |view| clusters::runs_of(view, &id)).await?;
    Ok(Json(List::whole(runs.iter().rev().map(|it| api.learner.summary(it)).collect())))
}

/// Read a run
#[utoipa::path(get, path = "/1/clusters/{cluster_id}/runs/{run_id}", tag = "clusters", params(RunPath), responses((status = OK, body = RunBody, description = "The run, with its groups.")))]
async fn read(api: GatewayApp, _: Reader, path: PathParts) -> Result<Json<RunBody>> {
    render(&api, find(&api, &path).await?).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Which {
    group: Option<usize>,
    /// With 10, every tenth member, for a map of a large run.
    #[param(minimum = 1)]
    step: Option<usize>,
    offset: Option<usize>,
    /// 1000 unless given, and at most 5000.
    #[param(minimum = 1)]
    limit: Option<usize>,
}

/// A run's members, with their places on a map
#[utoipa::path(get, path = "/1/clusters/{cluster_id}/runs/{run_id}/members", tag = "clusters", params(RunPath, Which), responses((status = OK, body = List<MemberBody>, description = "A page of them.")))]
async fn list_members(
    api: GatewayApp,
    _: Reader,
    path: PathParts,
    origin: Origin,
    uri: Uri,
    fields: Fields,
) -> Result<Json<List<MemberBody>>> {
    let (run, Which { group, step, offset, limit }) = (find(&api, &path).await?, fields.parse()?);
    run.check_completed()?;
    let (offset, limit) = (offset.unwrap_or(0), limit.unwrap_or(1000).clamp(1, MOST_MEMBERS));
    let file = api.learner.members_file(run.run_id);
    let reading = spawn_blocking(move || {
        let is_wanted = |it: &members::Member| group.is_none() || it.group == group;
        let members = members::read(&file)?.1.filter(|it| it.as_ref().map_or(true, is_wanted));
        members
            .step_by(step.unwrap_or(1).max(1))
            .skip(offset)
            .take(limit + 1)
            .collect::<Result<Vec<_>>>()
    });
    let members = reading.await??;
    let next = (members.len() > limit).then(|| [("offset", (offset + limit).to_string())]);
    let data = members.into_iter().take(limit).map(
        |members::Member { crop, group, place: [x, y], similarity }| MemberBody {
            crop: crop.into(),
            group,
            similarity,
            x,
            y,
        },
    );
    Ok(Json(List {
        data: data.collect(),
        paging: next.map(|it| Paging::to(&origin, &uri, &it)).unwrap_or_default(),
    }))
}

/// Stop a run that has not ended
#[utoipa::path(post, path = "/1/clusters/{cluster_id}/runs/{run_id}/cancel", tag = "clusters", params(RunPath), responses((status = OK, body = RunBody, description = "The run.")))]
async fn cancel(api: GatewayApp, _: Admin, path: PathParts) -> Result<Json<RunBody>> {
    let id = find(&api, &path).await?.run_id;
    api.learner.cancel_run(id).await?;
    render(&api, api.store.require(id).await?).await
}

/// Give each group a subject, marked `unknown`, and associate its members
#[utoipa::path(post, path = "/1/clusters/{cluster_id}/runs/{run_id}/apply", tag = "clusters", params(RunPath), responses((status = OK, body = RunBody, description = "The run.")))]
async fn apply(api: GatewayApp, Admin(caller): Admin, path: PathParts) -> Result<Json<RunBody>> {
    let id = find(&api, &path).await?.run_id;
    render(&api, api.learner.decide(id, Decision::Apply, caller.name()).await?).await
}

/// One of `name`, `merge_into` and `dismiss`.
#[derive(Deserialize, ToSchema)]
struct GroupDecision {
    /// Of a subject that exists, or of a new one. The typical members become its examples.
    name: Option<String>,
    /// The application that is to recognise it, created if need be. By default the only one of the
    /// type `nearest_example`, or else `taught`.
    application_id: Option<Name>,
    merge_into: Option<usize>,
    dismiss: Option<bool>,
}

/// Name, merge or dismiss a group
#[utoipa::path(
    post, path = "/1/clusters/{cluster_id}/runs/{run_id}/groups/{group}", tag = "clusters",
    params(RunPath, ("group" = u32, Path)), request_body = GroupDecision,
    responses((status = OK, body = RunBody, description = "The run.")),
)]
async fn decide(
    api: GatewayApp,
    Admin(caller): Admin,
    path: PathParts,
    fields: Fields,
) -> Result<Json<RunBody>> {
    let (id, group) = (find(&api, &path).await?.run_id, path.get(2)?);
    let GroupDecision { name, application_id, merge_into, dismiss } = fields.parse()?;
    let name = name.map(|it| it.trim().to_owned()).filter(|it| !it.is_empty());
    let decision = match (name, merge_into, dismiss.unwrap_or(false)) {
        (Some(name), None, false) => Decision::Name { group, name, application_id },
        (None, Some(into), false) => Decision::Merge { group, into },
        (None, None, true) => Decision::Dismiss { group },
        _ => return Err(Error::invalid("give one of name, merge_into and dismiss")),
    };
    render(&api, api.learner.decide(id, decision, caller.name()).await?).await
}
