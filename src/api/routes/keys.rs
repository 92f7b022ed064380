//! Keys: create, list and revoke.

use axum::{Json, http::StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        App,
        auth::Admin,
        paging::List,
        request::{Fields, PathId},
        warnings::Warned,
    },
    domain::{Key, Name, Result, Role, Timestamp},
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(create, list)).routes(routes!(revoke))
}

#[derive(Deserialize, ToSchema)]
struct NewKey {
    /// Any text. If it is no valid id, it becomes the `label`, and the name is made from it.
    name: String,
    role: Role,
    /// Binds a camera key to one subject.
    subject_uid: Option<Name>,
}

#[derive(Serialize, ToSchema)]
struct KeyBody {
    name: Name,
    label: Option<String>,
    role: Role,
    subject_uid: Option<Name>,
    created_at: Timestamp,
    /// Given once, when the key is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
}

impl KeyBody {
    fn new(key: Key, secret: Option<String>) -> Self {
        Self {
            name: key.name,
            label: key.label,
            role: key.role,
            subject_uid: key.subject_uid,
            created_at: key.created_at,
            key: secret,
        }
    }
}

/// Make a key
#[utoipa::path(post, path = "/1/keys", tag = "keys", request_body = NewKey, responses((status = OK, body = Warned<KeyBody>, description = "The key, with its secret.")))]
async fn create(api: App, _: Admin, fields: Fields) -> Result<Json<Warned<KeyBody>>> {
    let NewKey { name, role, subject_uid } = fields.parse()?;
    let (key, secret) = api.catalog.create_key(name, role, subject_uid).await?;
    Ok(Json(Warned::new::<NewKey>(&fields, KeyBody::new(key, Some(secret)))))
}

/// List keys
#[utoipa::path(get, path = "/1/keys", tag = "keys", responses((status = OK, body = List<KeyBody>, description = "All but the first admin key.")))]
async fn list(api: App, _: Admin) -> Result<Json<List<KeyBody>>> {
    let keys = api.store.read(|view| view.keys()).await?;
    Ok(Json(List::whole(keys.into_iter().map(|key| KeyBody::new(key, None)).collect())))
}

/// Revoke a key
#[utoipa::path(delete, path = "/1/keys/{name}", tag = "keys", params(("name" = Name, Path)), responses((status = NO_CONTENT, description = "Revoked.")))]
async fn revoke(api: App, _: Admin, PathId(name): PathId<Name>) -> Result<StatusCode> {
    api.catalog.revoke_key(name).await.map(|()| StatusCode::NO_CONTENT)
}
