//! Applications: create, read, update, delete and list.

use axum::{Json, http::StatusCode, response::Response};
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        Api, App, GatewayApp,
        auth::{Admin, Reader},
        paging::List,
        request::{Fields, PathId},
        warnings::Warned,
    },
    domain::{Application, ApplicationEdit, DefinitionKind, Name, Result},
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

fn with_warnings(api: &Api, fields: &Fields, saved: Application) -> Json<Warned<Application>> {
    let problem = api.catalog.problems().remove(&saved.application_id);
    let mut reply = Warned::new::<ApplicationEdit>(fields, render(saved));
    reply.warnings.extend(problem);
    Json(reply)
}

/// Create an application
///
/// A `box_detection` application gets the default model unless it names another, or null.
#[utoipa::path(
    post, path = "/1/applications", tag = "applications", request_body = ApplicationEdit,
    responses((status = OK, body = Warned<Application>, description = "The new application.")),
)]
async fn create(api: GatewayApp, _: Admin, fields: Fields) -> Result<Json<Warned<Application>>> {
    let application = api.catalog.create_application(fields.parse()?).await?;
    Ok(with_warnings(&api, &fields, application))
}

/// Read an application
#[utoipa::path(
    get, path = "/1/applications/{application_id}", tag = "applications",
    params(("application_id" = Name, Path, example = "objects")),
    responses((status = OK, body = Application, description = "The application.")),
)]
async fn read(api: App, Reader(caller): Reader, PathId(id): PathId<Name>) -> Result<Response> {
    caller.shown(render(api.source.require(id).await?))
}

/// Update an application
#[utoipa::path(
    post, path = "/1/applications/{application_id}", tag = "applications",
    params(("application_id" = Name, Path)), request_body = ApplicationEdit,
    responses((status = OK, body = Warned<Application>, description = "The application as it now is.")),
)]
async fn update(
    api: GatewayApp,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Warned<Application>>> {
    let application = api.catalog.update_application(id, fields.parse()?).await?;
    Ok(with_warnings(&api, &fields, application))
}

/// Delete an application
///
/// Its detections stay. Subjects that were made for its labels go, unless something uses them.
#[utoipa::path(
    delete, path = "/1/applications/{application_id}", tag = "applications", params(("application_id" = Name, Path)),
    responses((status = NO_CONTENT, description = "Deleted.")),
)]
async fn delete(api: GatewayApp, _: Admin, PathId(id): PathId<Name>) -> Result<StatusCode> {
    api.catalog.delete_application(id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List applications
#[utoipa::path(get, path = "/1/applications", tag = "applications", params(("gateway_id" = Option<Name>, Query, description = "On a tenant, this gateway's own")), responses((status = OK, body = List<Application>, description = "All of them.")))]
async fn list(api: App, Reader(caller): Reader, fields: Fields) -> Result<Response> {
    let gateway_id = fields.get("gateway_id")?;
    let reading = api
        .source
        .read(|it| it.own_or(DefinitionKind::Application, gateway_id, |it| it.applications()));
    let applications = reading.await?;
    caller.shown(List::whole(applications.into_iter().map(render).collect()))
}

/// List applications, at Cogniac's address
#[utoipa::path(
    get, path = "/1/tenants/{tenant_id}/applications", tag = "applications", params(("tenant_id" = String, Path)),
    responses((status = OK, body = List<Application>, description = "All of them.")),
)]
async fn list_of_tenant(api: App, reader: Reader, fields: Fields) -> Result<Response> {
    list(api, reader, fields).await
}
