//! A tenant shows what its gateways sent, and changes none of it.

use axum::{
    extract::{MatchedPath, Request},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::App;
use crate::domain::Kind;

/// Routes about the tenant itself, whatever it keeps its records in.
const OWN: [&str; 10] = [
    "/1/models",
    "/1/gateways",
    "/1/keys",
    "/1/status",
    "/1/token",
    "/1/users",
    "/1/version",
    "/1/authversion",
    "/1/tenants/current",
    "/21/users",
];

/// What these read is not served from PostgreSQL. They are parts of routes' patterns.
const ONLY_EMBEDDED: [&str; 4] = ["/1/events", "/feedback", "/export", "/similar"];

pub async fn guard(api: App, request: Request, next: Next) -> Response {
    let path = request.uri().path();
    let is_own = OWN.iter().any(|prefix| path.starts_with(prefix)) || path.ends_with("/gateways");
    let is_about_records =
        ["/1/", "/21/", "/v1/"].iter().any(|prefix| path.starts_with(prefix)) && !is_own;
    let pattern = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
    let refusal = match api.tenant().filter(|_| is_about_records) {
        Some(_) if !request.method().is_safe() && !path.starts_with("/1/search") => {
            "this is a tenant, which only shows what gateways send; make the change on a gateway"
        }
        Some(_) if !api.source.is_own() && ONLY_EMBEDDED.iter().any(|it| pattern.contains(it)) => {
            "this tenant keeps its records in PostgreSQL, and does not serve this route from there"
        }
        _ => return next.run(request).await,
    };
    Kind::Conflict.because(refusal).into_response()
}
