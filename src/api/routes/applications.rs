//! Applications: create, read, update, delete and list.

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
    domain::{Application, ApplicationEdit, Error, Name, Result},
    pipeline::Pipeline,
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create, list))
        .routes(routes!(read, update, delete))
        .routes(routes!(list_of_tenant))
}

/// Shows the threshold in force for every output subject.
fn render(application: Application) -> Application {
    let thresholds =
        application.output_subjects.iter().map(|uid| (uid.clone(), application.threshold_of(uid)));
    Application { detection_thresholds: thresholds.collect(), ..application }
}

/// Create an application
///
/// A `box_detection` application gets the default model unless it names another, or null.
#[utoipa::path(
    post, path = "/1/applications", tag = "applications", request_body = ApplicationEdit,
    responses((status = OK, body = Application, description = "The new application.")),
)]
async fn create(api: App, _: Admin, fields: Fields) -> Result<Json<Application>> {
    let edit: ApplicationEdit = fields.parse()?;
    let name = edit.name.clone().or(edit.application_id.as_ref().map(Name::to_string));
    let name = name.ok_or_else(|| Error::invalid("name: it is needed"))?;
    let created = api.pipeline.change_catalog(move |pipeline, txn| {
        let id = Pipeline::free_id::<Application>(txn, edit.application_id.clone(), &name)?;
        let blank = pipeline.blank_application(txn, id, &edit)?;
        pipeline.save_application(txn, edit.apply(blank)?)
    });
    Ok(Json(render(created.await?)))
}

/// Read an application
#[utoipa::path(
    get, path = "/1/applications/{application_id}", tag = "applications",
    params(("application_id" = Name, Path, example = "objects")),
    responses((status = OK, body = Application, description = "The application.")),
)]
async fn read(api: App, _: Reader, PathId(id): PathId<Name>) -> Result<Json<Application>> {
    Ok(Json(render(api.store.require(id).await?)))
}

/// Update an application
#[utoipa::path(
    post, path = "/1/applications/{application_id}", tag = "applications",
    params(("application_id" = Name, Path)), request_body = ApplicationEdit,
    responses((status = OK, body = Application, description = "The application as it now is.")),
)]
async fn update(
    api: App,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Application>> {
    let edit: ApplicationEdit = fields.parse()?;
    let updated = api.pipeline.change_catalog(move |pipeline, txn| {
        let application =
            Application { modified_at: txn.now(), ..edit.apply(txn.view().require(&id)?)? };
        pipeline.save_application(txn, application)
    });
    Ok(Json(render(updated.await?)))
}

/// Delete an application
///
/// Its detections stay.
#[utoipa::path(
    delete, path = "/1/applications/{application_id}", tag = "applications", params(("application_id" = Name, Path)),
    responses((status = NO_CONTENT, description = "Deleted.")),
)]
async fn delete(api: App, _: Admin, PathId(id): PathId<Name>) -> Result<StatusCode> {
    let deleted = api.pipeline.change_catalog(move |_, txn| txn.remove::<Application>(id));
    deleted.await.map(|()| StatusCode::NO_CONTENT)
}

/// List applications
#[utoipa::path(get, path = "/1/applications", tag = "applications", responses((status = OK, body = List<Application>, description = "All of them.")))]
async fn list(api: App, _: Reader) -> Result<Json<List<Application>>> {
    let applications = api.store.read(|view| view.applications()).await?;
    Ok(Json(List::whole(applications.into_iter().map(render).collect())))
}

/// List applications, at Cogniac's address
#[utoipa::path(
    get, path = "/1/tenants/{tenant_id}/applications", tag = "applications", params(("tenant_id" = String, Path)),
    responses((status = OK, body = List<Application>, description = "All of them.")),
)]
async fn list_of_tenant(api: App, reader: Reader) -> Result<Json<List<Application>>> {
    list(api, reader).await
}
