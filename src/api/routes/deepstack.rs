//! The DeepStack and CodeProject.AI routes, which Frigate, Blue Iris and Home Assistant can call.

use axum::{
    Json,
    extract::Request,
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        Api, GatewayApp, error,
        openapi::Binary,
        request::{Expect, PathParts, Submission},
    },
    domain::{Application, Error, Kind, Name, Probability, Result},
    registry::Labelled,
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(detection)).routes(routes!(custom)).routes(routes!(models))
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct Form {
    image: Binary,
    /// The key, if it is not in a header.
    api_key: Option<String>,
    #[serde(flatten)]
    query: Query,
}

#[derive(Deserialize, ToSchema)]
struct Query {
    min_confidence: Option<Probability>,
    /// All unless given. Frigate needs 20, in its address.
    max_predictions: Option<usize>,
}

#[derive(Serialize, ToSchema)]
struct Predictions {
    success: bool,
    /// Best first.
    predictions: Vec<Prediction>,
}

#[derive(Serialize, ToSchema)]
struct Prediction {
    label: String,
    confidence: Probability,
    x_min: u32,
    y_min: u32,
    x_max: u32,
    y_max: u32,
}

#[derive(Serialize, ToSchema)]
struct ModelNames {
    success: bool,
    models: Vec<Name>,
}

#[derive(Serialize, ToSchema)]
struct Failure {
    success: bool,
    error: String,
}

struct Refusal(Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        error::render(self.0, |error| Failure { success: false, error })
    }
}

/// Detect objects with the default model, storing nothing
#[utoipa::path(
    post, path = "/v1/vision/detection", tag = "deepstack", request_body(content = Form, content_type = "multipart/form-data"),
    responses((status = OK, body = Predictions, description = "What was found."), (status = "default", body = Failure, description = "The request failed.")),
)]
async fn detection(api: GatewayApp, request: Request) -> Result<Json<Predictions>, Refusal> {
    Ok(predict(&api, api.registry.models.default_name(), request).await?)
}

/// Detect objects with a named model, storing nothing
#[utoipa::path(
    post, path = "/v1/vision/custom/{model}", tag = "deepstack", params(("model" = Name, Path, example = "yolox-nano")),
    request_body(content = Form, content_type = "multipart/form-data"),
    responses((status = OK, body = Predictions, description = "What was found."), (status = "default", body = Failure, description = "The request failed.")),
)]
async fn custom(
    api: GatewayApp,
    path: Result<PathParts>,
    request: Request,
) -> Result<Json<Predictions>, Refusal> {
    Ok(predict(&api, path?.last(), request).await?)
}

/// List the models that find boxes
#[utoipa::path(
    post, path = "/v1/vision/custom/list", tag = "deepstack",
    responses((status = OK, body = ModelNames, description = "Their names."), (status = "default", body = Failure, description = "The request failed.")),
)]
async fn models(api: GatewayApp, request: Request) -> Result<Json<ModelNames>, Refusal> {
    authorised(&api, request, Expect::Fields).await?;
    let mut models = api.registry.all().await?;
    models.retain(|it| it.live().is_ok_and(|it| it.manifest.output.head.finds_boxes()));
    Ok(Json(ModelNames { success: true, models: models.into_iter().map(|it| it.name).collect() }))
}

async fn predict(api: &Api, model: &str, request: Request) -> Result<Json<Predictions>> {
    let _place = api.workers.admit()?;
    let mut submission = authorised(api, request, Expect::Media).await?;
    let model =
        api.registry.live(model.parse().map_err(|error| Kind::NotFound.because(error))?).await?;
    let query: Query = submission.fields.parse()?;
    let threshold = query.min_confidence.unwrap_or(Application::DEFAULT_THRESHOLD);
    let found = api
        .workers
        .look(submission.only_file()?.incoming, model, move |model, picture, threads| {
            Labelled::find(model, picture, threshold, threads)
        })
        .await?;
    let predictions =
        found.into_iter().take(query.max_predictions.unwrap_or(usize::MAX)).map(|it| Prediction {
            label: it.label,
            confidence: it.probability,
            x_min: it.rect.x0,
            y_min: it.rect.y0,
            x_max: it.rect.x1,
            y_max: it.rect.y1,
        });
    Ok(Json(Predictions { success: true, predictions: predictions.collect() }))
}

/// The key may be a field of the form, so here the body is read first.
async fn authorised(api: &Api, request: Request, expect: Expect) -> Result<Submission> {
    let (parts, body) = request.into_parts();
    let mut submission =
        Submission::read(api, Request::from_parts(parts.clone(), body), expect).await;
    let in_address = parts.uri.query().is_some_and(|query| query.contains("api_key="));
    let key = submission
        .as_mut()
        .ok()
        .and_then(|it| it.fields.values.remove("api_key"))
        .filter(|_| !in_address);
    let caller = api.identify(&parts, key.as_ref().and_then(|it| it.as_str())).await;
    submission.and_then(|submission| caller.map(|_| submission))
}
