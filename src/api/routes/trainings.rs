//! Training a model from an application's answers, and scoring any model on them.

use std::collections::BTreeMap;

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{Routes, models::report_of};
use crate::{
    api::{
        GatewayApp,
        auth::{Admin, Reader},
        paging::List,
        request::{Fields, PathId, PathParts},
    },
    domain::{Example, Kind, Name, Probability, Result, RunId, Task, Training, report::Report},
    learn::training::trainings_of,
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(start, history))
        .routes(routes!(read))
        .routes(routes!(cancel))
        .routes(routes!(examples))
        .routes(routes!(score))
}

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code, reason = "only describes a path")]
struct TrainingPath {
    application_id: Name,
    training_id: RunId,
}

#[derive(Deserialize, ToSchema, IntoParams)]
#[into_params(parameter_in = Query)]
struct NewTraining {
    /// Unless given, the application's model. If that is none or built in, one with the application's id.
    model: Option<Name>,
}

#[derive(Serialize, ToSchema)]
struct TrainingBody {
    #[serde(flatten)]
    training: Training,
    /// From 0 to 1.
    progress: f64,
    /// Once it has completed, and for as long as its version is there. A list leaves it out.
    report: Option<Report>,
}

fn brief(api: &GatewayApp, training: Training) -> TrainingBody {
    TrainingBody { progress: api.learner.progress_of(&training), training, report: None }
}

async fn find(api: &GatewayApp, path: &PathParts) -> Result<Training> {
    let (application_id, training) =
        (path.get::<Name>(0)?, api.store.require::<Training>(path.get(1)?).await?);
    if training.application_id != application_id {
        return Err(Kind::NotFound
            .because(format!("the application `{application_id}` has no such training")));
    }
    Ok(training)
}

/// Train a version of a model
///
/// It learns from the answers of this application, and of every other that uses the model. Only a
/// model's first version is live at once.
#[utoipa::path(
    post, path = "/1/applications/{application_id}/trainings", tag = "training", params(("application_id" = Name, Path)),
    request_body = Option<NewTraining>, responses((status = OK, body = TrainingBody, description = "It is queued.")),
)]
async fn start(
    api: GatewayApp,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<TrainingBody>> {
    let NewTraining { model } = fields.parse()?;
    Ok(Json(brief(&api, api.learner.start_training(id, model).await?)))
}

/// The last twenty trainings
#[utoipa::path(
    get, path = "/1/applications/{application_id}/trainings", tag = "training", params(("application_id" = Name, Path, example = "objects")),
    responses((status = OK, body = List<TrainingBody>, description = "Newest first.")),
)]
async fn history(
    api: GatewayApp,
    _: Reader,
    PathId(id): PathId<Name>,
) -> Result<Json<List<TrainingBody>>> {
    let trainings = api.store.read(move |view| trainings_of(view, &id)).await?;
    Ok(Json(List::whole(trainings.into_iter().rev().map(|it| brief(&api, it)).collect())))
}

/// Read a training
#[utoipa::path(
    get, path = "/1/applications/{application_id}/trainings/{training_id}", tag = "training", params(TrainingPath),
    responses((status = OK, body = TrainingBody, description = "The training, with its report.")),
)]
async fn read(api: GatewayApp, _: Reader, path: PathParts) -> Result<Json<TrainingBody>> {
    let training = find(&api, &path).await?;
    let report = match training.version.clone() {
        Some(version) => report_of(&api, training.model.clone(), version).await.ok(),
        None => None,
    };
    Ok(Json(TrainingBody { report, ..brief(&api, training) }))
}

/// Stop a training that has not ended
#[utoipa::path(
    post, path = "/1/applications/{application_id}/trainings/{training_id}/cancel", tag = "training", params(TrainingPath),
    responses((status = OK, body = TrainingBody, description = "The training.")),
)]
async fn cancel(api: GatewayApp, _: Admin, path: PathParts) -> Result<Json<TrainingBody>> {
    let id = find(&api, &path).await?.training_id;
    api.learner.cancel_training(id).await?;
    Ok(Json(brief(&api, api.store.require(id).await?)))
}

#[derive(Serialize, ToSchema)]
struct ExamplesBody {
    model: Name,
    task: Task,
    /// For each label that an example can have, the output subject that an answer names for it.
    subjects: BTreeMap<Name, Name>,
    /// Corrections first, and then the newest.
    examples: Vec<Example>,
    /// How many answers are no example, by the reason.
    left_out: BTreeMap<&'static str, u64>,
    /// Why it cannot be trained yet.
    obstacle: Option<String>,
    /// Why another training is worth it, if it is.
    advice: Option<String>,
}

/// What a training would learn from
#[utoipa::path(
    get, path = "/1/applications/{application_id}/examples", tag = "training", params(("application_id" = Name, Path, example = "objects"), NewTraining),
    responses((status = OK, body = ExamplesBody, description = "The examples.")),
)]
async fn examples(
    api: GatewayApp,
    _: Reader,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<ExamplesBody>> {
    let NewTraining { model } = fields.parse()?;
    let (syllabus, last) = api.learner.syllabus(id, model).await?;
    Ok(Json(ExamplesBody {
        obstacle: api.learner.check(&syllabus).err().map(|error| error.message),
        advice: last.and_then(|last| syllabus.advice(&last)),
        examples: syllabus.examples().cloned().collect(),
        model: syllabus.model,
        task: syllabus.task,
        subjects: syllabus.subjects,
        left_out: syllabus.gathered.left_out,
    }))
}

#[derive(Deserialize, ToSchema)]
struct NewScore {
    /// The application's own, unless given.
    model: Option<Name>,
    /// The live one, unless given.
    version: Option<Name>,
    /// The application's, unless given. For a model that judges parts, 0.5.
    threshold: Option<Probability>,
}

/// Score a version on the application's answers
///
/// It answers once every picture has been run, and stores nothing.
#[utoipa::path(
    post, path = "/1/applications/{application_id}/score", tag = "training", params(("application_id" = Name, Path)),
    request_body = Option<NewScore>, responses((status = OK, body = Report, description = "How well it does.")),
)]
async fn score(
    api: GatewayApp,
    _: Admin,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Report>> {
    let NewScore { model, version, threshold } = fields.parse()?;
    let report = api.learner.score(id, model, version, threshold.map(|it| it.get() as f32)).await;
    api.registry.models.forget_unused();
    report.map(Json)
}
