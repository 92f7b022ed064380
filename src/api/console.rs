//! The web console's files, and keeping other sites' pages from using the API.

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    http::{HeaderMap, HeaderName, HeaderValue, header},
    middleware::Next,
    response::{IntoResponse, Response},
    routing::get,
};

use super::Api;
use crate::domain::Kind;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; \
    media-src blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../web/", $name)))),*] };
}

pub fn routes() -> Router<Arc<Api>> {
    let files = files!(
        "index.html" "icon.svg" "app.js" "core/address.js" "core/api.js" "core/catalog.js"
        "core/controls.js" "core/dom.js" "core/format.js" "core/icons.js" "core/refresh.js"
        "core/wording.js" "pages/add-camera.js" "pages/application.js" "pages/applications.js"
        "pages/batches.js" "pages/camera.js" "pages/cameras.js" "pages/gateway.js"
        "pages/gateways.js" "pages/keys.js" "pages/learn.js" "pages/media.js" "pages/model.js"
        "pages/models.js" "pages/name-box.js" "pages/new-job.js" "pages/occurrences.js"
        "pages/review.js" "pages/rule.js" "pages/screen.js" "pages/search.js" "pages/sign-in.js"
        "pages/status.js" "pages/teach.js" "pages/try-picture.js" "parts/answers.js"
        "parts/application-fields.js" "parts/application-types.js" "parts/batch.js"
        "parts/box-editor.js" "parts/camera-settings.js" "parts/captions.js" "parts/chart.js"
        "parts/corrections.js" "parts/desired.js" "parts/desk.js" "parts/diagram.js"
        "parts/edge-fields.js" "parts/feed.js" "parts/files.js" "parts/findings.js"
        "parts/gateway-standing.js" "parts/geometry.js" "parts/groups.js" "parts/guide.js"
        "parts/inspection-fields.js" "parts/learnt.js" "parts/map.js" "parts/occurrence-tiles.js"
        "parts/picture.js" "parts/piles.js" "parts/places.js" "parts/player.js" "parts/pointer.js"
        "parts/position-answer.js" "parts/problems.js" "parts/report.js" "parts/rule-fields.js"
        "parts/scoring.js" "parts/secret.js" "parts/shape-editor.js" "parts/shapes.js"
        "parts/shell.js" "parts/standing.js" "parts/suggestions.js" "parts/thresholds.js"
        "parts/training-result.js" "parts/tray.js" "parts/value-fields.js" "parts/verdicts.js"
        "parts/zone-fields.js" "styles/base.css" "styles/charts.css" "styles/controls.css"
        "styles/pictures.css"
    );
    files.into_iter().fold(Router::new(), |router, (name, content)| {
        let (path, kind) = match name.rsplit('.').next() {
            Some("html") => ("/".into(), "text/html; charset=utf-8"),
            Some("css") => (format!("/console/{name}"), "text/css; charset=utf-8"),
            Some("svg") => (format!("/console/{name}"), "image/svg+xml"),
            _ => (format!("/console/{name}"), "text/javascript; charset=utf-8"),
        };
        router.route(
            &path,
            get(([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "no-cache")], content)),
        )
    })
}

/// Refuses changes that another site's page asks for, which could ride on a password that the
/// browser remembers or on `open_ingest`, and hardens every reply for browsers.
pub async fn protect(request: Request, next: Next) -> Response {
    let mut response = match !request.method().is_safe() && may_be_forged(request.headers()) {
        true => Kind::Forbidden
            .because("a page of another site cannot make changes here")
            .into_response(),
        false => next.run(request).await,
    };
    let hardening = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    ];
    // Small cameras have little room for a reply's head, and no use for these.
    let is_page =
        response.headers().get(header::CONTENT_TYPE).is_none_or(|it| it != "application/json");
    let wanted =
        hardening.into_iter().filter(|(name, _)| is_page || name == header::X_CONTENT_TYPE_OPTIONS);
    response
        .headers_mut()
        .extend(wanted.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn may_be_forged(headers: &HeaderMap) -> bool {
    let text = |name| headers.get(name).and_then(|it: &HeaderValue| it.to_str().ok());
    // No browser adds this by itself. It lets the console work behind a proxy that changes `Host`.
    let has_bearer = text(header::AUTHORIZATION).is_some_and(|it| it.starts_with("Bearer "));
    let is_foreign = text(header::ORIGIN)
        .is_some_and(|origin| origin.split_once("://").map(|(_, host)| host) != text(header::HOST));
    is_foreign && !has_bearer
}
