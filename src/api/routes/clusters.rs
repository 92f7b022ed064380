//! Cluster definitions: create, read, update, delete and list.

use axum::{Json, http::StatusCode, response::Response};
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
    domain::{Cluster, Error, Name, Result},
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(create, list)).routes(routes!(read, update, delete))
}

/// In a form, `null` is text, and text of that kind otherwise reads as an empty object. Here that
/// would send pictures away when the user means to stop it.
fn definition(mut fields: Fields) -> Result<Cluster> {
    let labeling = fields.values.get_mut("llm_labeling");
    if let Some(labeling) = labeling.filter(|it| it.as_str().map(str::trim) == Some("null")) {
        labeling.take();
    }
    fields.parse()
}

/// Define a cluster
#[utoipa::path(post, path = "/1/clusters", tag = "clusters", request_body = Cluster, responses((status = OK, body = Warned<Cluster>, description = "The definition.")))]
async fn create(api: GatewayApp, _: Admin, fields: Fields) -> Result<Json<Warned<Cluster>>> {
    let wanted_id = fields.get::<Name>("cluster_id")?;
    let name = fields.get("name")?.or(wanted_id.as_ref().map(Name::to_string));
    let name = name.ok_or_else(|| Error::invalid("name: it is needed"))?;
    let cluster = api
        .learner
        .create_cluster(wanted_id, Cluster { name, ..definition(fields.clone())? })
        .await?;
    Ok(Json(Warned::new::<Cluster>(&fields, cluster)))
}

/// List cluster definitions
#[utoipa::path(get, path = "/1/clusters", tag = "clusters", responses((status = OK, body = List<Cluster>, description = "All of them.")))]
async fn list(api: GatewayApp, Reader(caller): Reader) -> Result<Response> {
    caller.shown(List::whole(api.store.read(|view| view.clusters()).await?))
}

/// Read a cluster definition
#[utoipa::path(get, path = "/1/clusters/{cluster_id}", tag = "clusters", params(("cluster_id" = Name, Path)), responses((status = OK, body = Cluster, description = "The definition.")))]
async fn read(
    api: GatewayApp,
    Reader(caller): Reader,
    PathId(id): PathId<Name>,
) -> Result<Response> {
    caller.shown(api.store.require::<Cluster>(id).await?)
}

/// Update a cluster definition
///
/// A field that is left out keeps its value.
#[utoipa::path(
    post, path = "/1/clusters/{cluster_id}", tag = "clusters", params(("cluster_id" = Name, Path)), request_body = Cluster,
    responses((status = OK, body = Warned<Cluster>, description = "The definition as it now is.")),
)]
async fn update(
    api: GatewayApp,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Warned<Cluster>>> {
    let changes = fields.clone();
    let cluster = api.learner.update_cluster(id, move |old| definition(changes.over(old)?)).await?;
    Ok(Json(Warned::new::<Cluster>(&fields, cluster)))
}

/// Delete a cluster definition
///
/// Its runs and triggers go with it. Subjects that were made from it stay.
#[utoipa::path(delete, path = "/1/clusters/{cluster_id}", tag = "clusters", params(("cluster_id" = Name, Path)), responses((status = NO_CONTENT, description = "Deleted.")))]
async fn delete(api: GatewayApp, _: Admin, PathId(id): PathId<Name>) -> Result<StatusCode> {
    api.learner.delete_cluster(id).await.map(|()| StatusCode::NO_CONTENT)
}
