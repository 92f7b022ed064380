//! What Cogniac's clients call as they connect. A key stands in for a user.

use axum::{Json, http::StatusCode};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        App,
        auth::{Caller, KeyHolder},
        tokens::TOKEN_LIFETIME,
    },
    domain::{Error, Name, Result, Role},
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(version))
        .routes(routes!(version_with_key))
        .routes(routes!(token, sign_out))
        .routes(routes!(tenant))
        .routes(routes!(tenants))
        .routes(routes!(user))
        .routes(routes!(second_factor))
}

#[derive(Serialize, ToSchema)]
struct Version {
    name: &'static str,
    version: &'static str,
}

const VERSION: Json<Version> =
    Json(Version { name: "camgate", version: env!("CARGO_PKG_VERSION") });

/// The version
#[utoipa::path(get, path = "/1/version", tag = "account", responses((status = OK, body = Version, description = "The version.")))]
async fn version(_: Caller) -> Json<Version> {
    VERSION
}

/// The version, as a test of a key
#[utoipa::path(get, path = "/1/authversion", tag = "account", responses((status = OK, body = Version, description = "The version.")))]
async fn version_with_key(_: KeyHolder) -> Json<Version> {
    VERSION
}

#[derive(Serialize, ToSchema)]
struct Token {
    access_token: String,
    token_type: &'static str,
    expires_in: u64,
}

/// Trade a key for a token
///
/// It works wherever the key does, for twelve hours, or until it is signed out or the daemon restarts.
#[utoipa::path(get, path = "/1/token", tag = "account", responses((status = OK, body = Token, description = "A token.")))]
async fn token(api: App, KeyHolder(key, earlier): KeyHolder) -> Json<Token> {
    Json(Token {
        access_token: api.reception.tokens.issue(&key, earlier),
        token_type: "Bearer",
        expires_in: TOKEN_LIFETIME.as_secs(),
    })
}

/// Sign out
///
/// It ends the token that it is sent with, all tokens that were got from that or it from, and their
/// streams. The key goes on working.
#[utoipa::path(delete, path = "/1/token", tag = "account", responses((status = NO_CONTENT, description = "Signed out.")))]
async fn sign_out(api: App, KeyHolder(_, token): KeyHolder) -> Result<StatusCode> {
    let token =
        token.ok_or_else(|| Error::invalid("send the token that is to end, not its key"))?;
    api.reception.tokens.sign_out(token);
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize, ToSchema)]
struct Tenant {
    tenant_id: Name,
    name: Name,
    /// Always null, or clients would leave for that region of the vendor's cloud.
    region: Option<String>,
}

/// The tenant
#[utoipa::path(get, path = "/1/tenants/current", tag = "account", responses((status = OK, body = Tenant, description = "The tenant.")))]
async fn tenant(api: App, _: KeyHolder) -> Json<Tenant> {
    Json(Tenant {
        tenant_id: api.config.sync.tenant_id(),
        name: api.config.sync.tenant_id(),
        region: None,
    })
}

#[derive(Serialize, ToSchema)]
struct Tenants {
    tenants: Vec<Tenant>,
}

/// The caller's tenants
#[utoipa::path(get, path = "/1/users/current/tenants", tag = "account", responses((status = OK, body = Tenants, description = "Always one.")))]
async fn tenants(api: App, holder: KeyHolder) -> Json<Tenants> {
    Json(Tenants { tenants: vec![tenant(api, holder).await.0] })
}

#[derive(Serialize, ToSchema)]
struct User {
    user_id: Name,
    role: Role,
    given_name: Name,
    surname: String,
    email: String,
}

/// The caller
#[utoipa::path(get, path = "/1/users/current", tag = "account", responses((status = OK, body = User, description = "The key, as a user.")))]
async fn user(KeyHolder(key, _): KeyHolder) -> Json<User> {
    Json(User {
        user_id: key.name.clone(),
        role: key.role,
        given_name: key.name,
        surname: String::new(),
        email: String::new(),
    })
}

#[derive(Serialize, ToSchema)]
struct SecondFactor {
    totp: &'static str,
}

/// Whether a second factor is needed
#[utoipa::path(get, path = "/21/users/mfa/status", tag = "account", responses((status = OK, body = SecondFactor, description = "It never is.")))]
async fn second_factor(_: KeyHolder) -> Json<SecondFactor> {
    Json(SecondFactor { totp: "inactive" })
}
