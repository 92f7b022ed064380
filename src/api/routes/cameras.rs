//! Network cameras: create, read, update, delete and list, and each one's latest picture.

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        GatewayApp,
        auth::{Admin, Reader},
        openapi::Binary,
        paging::List,
        request::{Fields, PathId},
        warnings::Warned,
    },
    cameras::CameraStatus,
    decode::sniff,
    domain::{
        Application, Camera, CameraEdit, Format, Keep, Kind, Name, Result, Timestamp, Transport,
    },
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create, list))
        .routes(routes!(read, update, delete))
        .routes(routes!(picture))
        .routes(routes!(list_of_tenant))
}

#[derive(Serialize, ToSchema)]
struct CameraBody {
    network_camera_id: Name,
    camera_name: String,
    description: Option<String>,
    subject_uid: Name,
    /// Those that take its subject.
    applications: Vec<Name>,
    active: bool,
    /// Without its login, and with `***` for any secret among its parameters.
    url: String,
    username: Option<String>,
    has_password: bool,
    certificate_sha256: Option<String>,
    transport: Transport,
    frames_per_second: f64,
    keep: Keep,
    change_threshold: u8,
    rest_after_seconds: f64,
    created_at: Timestamp,
    modified_at: Timestamp,
    status: CameraStatus,
}

async fn render(api: &GatewayApp, camera: Camera) -> Result<Json<CameraBody>> {
    Ok(Json(body(api, &api.store.read(|view| view.applications()).await?, camera)))
}

fn body(api: &GatewayApp, applications: &[Application], camera: Camera) -> CameraBody {
    let takers = applications.iter().filter(|it| it.input_subjects.contains(&camera.subject_uid));
    CameraBody {
        status: api.cameras.status(&camera),
        applications: takers.map(|it| it.application_id.clone()).collect(),
        url: camera.url.to_string(),
        has_password: camera.password.is_some(),
        certificate_sha256: camera.certificate_sha256.map(|trusted| trusted.to_string()),
        network_camera_id: camera.network_camera_id,
        camera_name: camera.camera_name,
        description: camera.description,
        subject_uid: camera.subject_uid,
        active: camera.active,
        username: camera.username,
        transport: camera.transport,
        frames_per_second: camera.frames_per_second,
        keep: camera.keep,
        change_threshold: camera.change_threshold,
        rest_after_seconds: camera.rest_after_seconds,
        created_at: camera.created_at,
        modified_at: camera.modified_at,
    }
}

/// Add a camera
#[utoipa::path(
    post, path = "/1/networkCameras", tag = "cameras", request_body = CameraEdit,
    responses((status = OK, body = Warned<CameraBody>, description = "The new camera.")),
)]
async fn create(api: GatewayApp, _: Admin, fields: Fields) -> Result<Json<Warned<CameraBody>>> {
    let Json(camera) = render(&api, api.catalog.create_camera(fields.parse()?).await?).await?;
    Ok(Json(Warned::new::<CameraEdit>(&fields, camera)))
}

/// Read a camera
#[utoipa::path(
    get, path = "/1/networkCameras/{network_camera_id}", tag = "cameras", params(("network_camera_id" = Name, Path)),
    responses((status = OK, body = CameraBody, description = "The camera.")),
)]
async fn read(api: GatewayApp, _: Reader, PathId(id): PathId<Name>) -> Result<Json<CameraBody>> {
    render(&api, api.store.require(id).await?).await
}

/// Update a camera
#[utoipa::path(
    post, path = "/1/networkCameras/{network_camera_id}", tag = "cameras",
    params(("network_camera_id" = Name, Path)), request_body = CameraEdit,
    responses((status = OK, body = Warned<CameraBody>, description = "The camera as it now is.")),
)]
async fn update(
    api: GatewayApp,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Warned<CameraBody>>> {
    let Json(camera) = render(&api, api.catalog.update_camera(id, fields.parse()?).await?).await?;
    Ok(Json(Warned::new::<CameraEdit>(&fields, camera)))
}

/// Delete a camera
///
/// Its media stays. A subject that was made for it stops being an input, and goes if it is empty.
#[utoipa::path(
    delete, path = "/1/networkCameras/{network_camera_id}", tag = "cameras", params(("network_camera_id" = Name, Path)),
    responses((status = NO_CONTENT, description = "Deleted.")),
)]
async fn delete(api: GatewayApp, _: Admin, PathId(id): PathId<Name>) -> Result<StatusCode> {
    api.catalog.delete_camera(id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The frame that was analysed last, whether it was stored or not
///
/// It is in its true shape. The camera's `status` has the size that coordinates count in.
#[utoipa::path(
    get, path = "/1/networkCameras/{network_camera_id}/picture", tag = "cameras", params(("network_camera_id" = Name, Path)),
    responses((status = OK, body = Binary, content_type = "image/*", description = "A picture.")),
)]
async fn picture(api: GatewayApp, _: Reader, PathId(id): PathId<Name>) -> Result<Response> {
    api.store.require::<Camera>(id.clone()).await?;
    let none = || Kind::NotFound.because(format!("the camera `{id}` has sent no picture yet"));
    let file = api.ingest.view_of_frame(api.cameras.latest_frame(&id).ok_or_else(none)?).await?;
    let content_type = sniff(&file).unwrap_or(Format::Jpeg).content_type();
    let headers = [(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, "no-store")];
    Ok((headers, file).into_response())
}

/// List cameras
#[utoipa::path(get, path = "/1/networkCameras", tag = "cameras", responses((status = OK, body = List<CameraBody>, description = "All of them.")))]
async fn list(api: GatewayApp, _: Reader) -> Result<Json<List<CameraBody>>> {
    let (cameras, applications) =
        api.store.read(|view| Ok((view.cameras()?, view.applications()?))).await?;
    Ok(Json(List::whole(cameras.into_iter().map(|it| body(&api, &applications, it)).collect())))
}

/// List cameras, at Cogniac's address
#[utoipa::path(
    get, path = "/1/tenants/{tenant_id}/networkCameras", tag = "cameras", params(("tenant_id" = String, Path)),
    responses((status = OK, body = List<CameraBody>, description = "All of them.")),
)]
async fn list_of_tenant(api: GatewayApp, reader: Reader) -> Result<Json<List<CameraBody>>> {
    list(api, reader).await
}
