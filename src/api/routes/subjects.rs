//! Subjects: create, read, update, delete and search.

use axum::{
    Json,
    http::{StatusCode, Uri},
};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        App, GatewayApp,
        auth::{Admin, Reader},
        paging::{List, Paging},
        request::{Fields, Origin, PathId},
        warnings::Warned,
    },
    domain::{DefinitionKind, Name, Result, Subject, SubjectEdit},
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create, list))
        .routes(routes!(read, update, delete))
        .routes(routes!(list_of_tenant))
}

/// Create a subject
#[utoipa::path(
    post, path = "/1/subjects", tag = "subjects", request_body = SubjectEdit,
    responses((status = OK, body = Warned<Subject>, description = "The new subject.")),
)]
async fn create(api: GatewayApp, _: Admin, fields: Fields) -> Result<Json<Warned<Subject>>> {
    let subject = api.catalog.create_subject(fields.parse()?).await?;
    Ok(Json(Warned::new::<SubjectEdit>(&fields, subject)))
}

/// Read a subject
#[utoipa::path(
    get, path = "/1/subjects/{subject_uid}", tag = "subjects", params(("subject_uid" = Name, Path, example = "person")),
    responses((status = OK, body = Subject, description = "The subject.")),
)]
async fn read(api: App, _: Reader, PathId(uid): PathId<Name>) -> Result<Json<Subject>> {
    api.source.require(uid).await.map(Json)
}

/// Update a subject
#[utoipa::path(
    post, path = "/1/subjects/{subject_uid}", tag = "subjects", params(("subject_uid" = Name, Path)), request_body = SubjectEdit,
    responses((status = OK, body = Warned<Subject>, description = "The subject as it now is.")),
)]
async fn update(
    api: GatewayApp,
    _: Admin,
    PathId(uid): PathId<Name>,
    fields: Fields,
) -> Result<Json<Warned<Subject>>> {
    let subject = api.catalog.update_subject(uid, fields.parse()?).await?;
    Ok(Json(Warned::new::<SubjectEdit>(&fields, subject)))
}

/// Delete a subject with its associations and detections
///
/// Its media stays. A subject that an application or a key uses is refused with 409.
#[utoipa::path(
    delete, path = "/1/subjects/{subject_uid}", tag = "subjects", params(("subject_uid" = Name, Path)),
    responses((status = NO_CONTENT, description = "Deleted.")),
)]
async fn delete(api: GatewayApp, _: Admin, PathId(uid): PathId<Name>) -> Result<StatusCode> {
    api.catalog.delete_subject(uid).await.map(|()| StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Search {
    /// Subjects with these uids.
    ids: Option<Vec<String>>,
    /// Names or uids that begin with this, in any letter case.
    prefix: Option<String>,
    /// Exactly this name, in any letter case.
    name: Option<String>,
    /// Names that hold this or are spelt nearly like it.
    similar: Option<String>,
    /// Without it, all are given.
    #[param(value_type = Option<usize>, minimum = 1)]
    limit: Option<std::num::NonZeroUsize>,
    /// From the `next` address of the page before.
    cursor: Option<String>,
}

impl Search {
    fn matches(&self, subject: &Subject) -> bool {
        let (name, uid) = (subject.name.to_lowercase(), &*subject.subject_uid);
        let lowered = |wanted: &Option<String>| wanted.as_deref().map(str::to_lowercase);
        self.ids.as_ref().is_none_or(|ids| ids.iter().any(|id| id == uid))
            && lowered(&self.prefix)
                .is_none_or(|it| name.starts_with(&it) || uid.to_lowercase().starts_with(&it))
            && lowered(&self.name).is_none_or(|it| name == it)
            && lowered(&self.similar)
                .is_none_or(|it| name.contains(&it) || strsim::jaro_winkler(&name, &it) > 0.85)
            && self.cursor.as_deref().is_none_or(|after| uid > after)
    }
}

/// List and search subjects
#[utoipa::path(
    get, path = "/1/subjects", tag = "subjects", params(Search, ("gateway_id" = Option<Name>, Query, description = "On a tenant, this gateway's own")), 
    responses((status = OK, body = List<Subject>, description = "In the order of their uids.")),
)]
async fn list(
    api: App,
    _: Reader,
    origin: Origin,
    uri: Uri,
    fields: Fields,
) -> Result<Json<List<Subject>>> {
    let search: Search = fields.parse()?;
    let gateway_id = fields.get("gateway_id")?;
    let mut data = api
        .source
        .read(|it| it.own_or(DefinitionKind::Subject, gateway_id, |it| it.subjects()))
        .await?;
    data.retain(|subject| search.matches(subject));
    let limit = search.limit.map_or(usize::MAX, usize::from);
    let last =
        data.get(limit - 1).filter(|_| data.len() > limit).map(|it| it.subject_uid.to_string());
    data.truncate(limit);
    Ok(Json(List {
        data,
        paging: last.map(|uid| Paging::to(&origin, &uri, &[("cursor", uid)])).unwrap_or_default(),
    }))
}

/// List and search subjects, at Cogniac's address
#[utoipa::path(
    get, path = "/1/tenants/{tenant_id}/subjects", tag = "subjects", params(("tenant_id" = String, Path), Search),
    responses((status = OK, body = List<Subject>, description = "In the order of their uids.")),
)]
async fn list_of_tenant(
    api: App,
    reader: Reader,
    origin: Origin,
    uri: Uri,
    fields: Fields,
) -> Result<Json<List<Subject>>> {
    list(api, reader, origin, uri, fields).await
}
