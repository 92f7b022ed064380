//! Cluster definitions: create, read, update, delete and list.

use axum::{Json, http::StatusCode};
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        App,
        auth::{Admin, Reader},
        paging::List,
        request::{Fields, PathId},
    },
    domain::{Cluster, Error, Name, Result},
    learn::clusters,
    pipeline::Pipeline,
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(create, list)).routes(routes!(read, update, delete))
}

/// Define a cluster
#[utoipa::path(post, path = "/1/clusters", tag = "clusters", request_body = Cluster, responses((status = OK, body = Cluster, description = "The definition.")))]
async fn create(api: App, _: Admin, fields: Fields) -> Result<Json<Cluster>> {
    let (wanted, learner) = (fields.get::<Name>("cluster_id")?, api.learner.clone());
    let name = fields.get("name")?.or(wanted.as_ref().map(Name::to_string));
    let name: String = name.ok_or_else(|| Error::invalid("name: it is needed"))?;
    let creating = api.store.write(move |txn| {
        let cluster_id = Pipeline::free_id::<Cluster>(txn, wanted, &name)?;
        let cluster = Cluster { cluster_id, name, ..fields.parse()? };
        learner.check_cluster(&txn.view(), &cluster)?;
        txn.put(cluster.clone()).map(|()| cluster)
    });
    creating.await.map(Json)
}

/// List cluster definitions
#[utoipa::path(get, path = "/1/clusters", tag = "clusters", responses((status = OK, body = List<Cluster>, description = "All of them.")))]
async fn list(api: App, _: Reader) -> Result<Json<List<Cluster>>> {
    Ok(Json(List::whole(api.store.read(|view| view.clusters()).await?)))
}

/// Read a cluster definition
#[utoipa::path(get, path = "/1/clusters/{cluster_id}", tag = "clusters", params(("cluster_id" = Name, Path)), responses((status = OK, body = Cluster, description = "The definition.")))]
async fn read(api: App, _: Reader, PathId(id): PathId<Name>) -> Result<Json<Cluster>> {
    api.store.require(id).await.map(Json)
}

/// Update a cluster definition
///
/// A field that is left out keeps its value.
#[utoipa::path(
    post, path = "/1/clusters/{cluster_id}", tag = "clusters", params(("cluster_id" = Name, Path)), request_body = Cluster,
    responses((status = OK, body = Cluster, description = "The definition as it now is.")),
)]
async fn update(
    api: App,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Cluster>> {
    let learner = api.learner.clone();
    let updating = api.store.write(move |txn| {
        let changed = fields.over(&txn.view().require::<Cluster>(&id)?)?.parse()?;
        let cluster = Cluster { cluster_id: id, ..changed };
        learner.check_cluster(&txn.view(), &cluster)?;
        txn.put(cluster.clone()).map(|()| cluster)
    });
    updating.await.map(Json)
}

/// Delete a cluster definition
///
/// Its runs and triggers go with it. Subjects that were made from it stay.
#[utoipa::path(delete, path = "/1/clusters/{cluster_id}", tag = "clusters", params(("cluster_id" = Name, Path)), responses((status = NO_CONTENT, description = "Deleted.")))]
async fn delete(api: App, _: Admin, PathId(id): PathId<Name>) -> Result<StatusCode> {
    api.store.write(move |txn| clusters::delete(txn, id)).await.map(|()| StatusCode::NO_CONTENT)
}
