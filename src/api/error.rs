//! Failures as HTTP replies.

use axum::{
    Json,
    http::{HeaderValue, Method, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use utoipa::ToSchema;

use crate::domain::{Error, Kind};

#[derive(Serialize, ToSchema)]
pub struct ErrorBody {
    /// Names the field and the cause.
    pub message: String,
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        render(self, |message| ErrorBody { message })
    }
}

pub fn render<T: Serialize>(error: Error, body: impl FnOnce(String) -> T) -> Response {
    let (status, extra_header) = match error.kind {
        Kind::Invalid => (StatusCode::BAD_REQUEST, None),
        Kind::Unauthenticated => {
            (StatusCode::UNAUTHORIZED, Some((header::WWW_AUTHENTICATE, "Basic realm=\"camgate\"")))
        }
        Kind::Forbidden => (StatusCode::FORBIDDEN, None),
        Kind::NotFound => (StatusCode::NOT_FOUND, None),
        Kind::Stalled => (StatusCode::REQUEST_TIMEOUT, Some((header::CONNECTION, "close"))),
        Kind::Conflict => (StatusCode::CONFLICT, None),
        Kind::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, None),
        Kind::Unsupported => (StatusCode::UNSUPPORTED_MEDIA_TYPE, None),
        Kind::Busy => (StatusCode::TOO_MANY_REQUESTS, Some((header::RETRY_AFTER, "1"))),
        Kind::DiskFull => (StatusCode::INSUFFICIENT_STORAGE, None),
        Kind::Internal => (StatusCode::INTERNAL_SERVER_ERROR, None),
    };
    if error.kind == Kind::Internal {
        tracing::error!("a request failed: {error}");
    }
    let mut response = (status, Json(body(error.message))).into_response();
    response
        .headers_mut()
        .extend(extra_header.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

pub async fn wrong_method(method: Method) -> impl IntoResponse {
    (
        StatusCode::METHOD_NOT_ALLOWED,
        Json(ErrorBody { message: format!("this route does not take {method}") }),
    )
}
