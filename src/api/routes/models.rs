//! The model registry.

use axum::{Json, extract::Request, http::StatusCode, response::Response};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        Api, App,
        auth::{Admin, Reader},
        download::download,
        openapi::{Binary, FileForm},
        paging::List,
        request::{Expect, Fields, PathId, PathParts, Submission},
    },
    catalog::Promotion,
    domain::{
        Application, Error, Kind, ModelVersion, Name, RegisteredModel, Result, manifest::Head,
        report::Report,
    },
    infer::WHOLE,
    learn::training::provenance_of,
    registry::{Agreement, Beside, Extras, Labelled, pack},
};

const SQUARE_ADVICE: &str = "Its input is a square, so two fifths of its time on a 16:9 picture go into \
    padding. Export it in your camera's shape (`imgsz=384,640` in Ultralytics), or with a free size \
    (`dynamic=True`) and a side that is a multiple of 32.";

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(add, list))
        .routes(routes!(read, delete))
        .routes(routes!(delete_version))
        .routes(routes!(export))
        .routes(routes!(report))
        .routes(routes!(add_threshold))
        .routes(routes!(deploy))
        .routes(routes!(roll_back))
        .routes(routes!(shadow))
        .routes(routes!(try_out))
}

#[derive(Serialize, ToSchema)]
struct ModelBody {
    name: Name,
    live: Option<Name>,
    /// What a rollback returns to.
    previous: Option<Name>,
    shadow: Option<Name>,
    /// How the shadow compares with the live version.
    agreement: Option<Agreement>,
    versions: Vec<ModelVersion>,
    /// For each label of the live version, the subject that an application makes for it.
    label_subjects: Vec<Name>,
}

fn render(api: &Api, model: RegisteredModel) -> ModelBody {
    let (live, id) = (model.deployed.last().cloned(), |version: &Name| {
        RegisteredModel::id_of(&model.name, version)
    });
    let agreement = live
        .as_ref()
        .zip(model.shadow.as_ref())
        .map(|(live, shadow)| api.registry.models.shadows.agreement(id(live), id(shadow)));
    let labels = model.live().map(|live| &live.manifest.labels[..]).unwrap_or_default();
    ModelBody {
        label_subjects: labels.iter().map(|label| Name::slug(label)).collect(),
        previous: model.previous().ok().cloned(),
        live,
        agreement,
        name: model.name,
        shadow: model.shadow,
        versions: model.versions,
    }
}

/// Each key of a manifest's `[input]` and `[output]` may also be a field, as may `tile_size` and
/// `tile_overlap`.
#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct ModelForm {
    /// ONNX, or a `.tar.gz` or `.zip` with one `.onnx` file and perhaps its weights,
    /// `manifest.toml` and `labels.txt`.
    file: Binary,
    /// A file that an ONNX file keeps its weights in, sent under its own file name.
    weights: Option<Binary>,
    name: Option<Name>,
    /// The first free number, unless given.
    version: Option<Name>,
    /// TOML or JSON.
    manifest: Option<String>,
    /// One to a line, or a `data.yaml`.
    labels: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Added {
    version: Name,
    /// How it could be made faster.
    advice: Option<&'static str>,
    #[serde(flatten)]
    model: ModelBody,
}

/// Add a version of a model
///
/// It gets a trial run. A model's first version is live at once; later ones wait to be deployed.
#[utoipa::path(
    post, path = "/1/models", tag = "models", request_body(content = ModelForm, content_type = "multipart/form-data"),
    responses((status = OK, body = Added, description = "The model, and the version that was added.")),
)]
async fn add(api: App, _: Admin, request: Request) -> Result<Json<Added>> {
    let mut submission = Submission::read(&api, request, Expect::Model).await?;
    let (manifest, labels) = (
        submission.take_text(&api, "manifest").await?,
        submission.take_text(&api, "labels").await?,
    );
    let mut files = submission.files;
    let names: Vec<_> = files.iter().map(|file| file.name.as_deref().unwrap_or_default()).collect();
    let file = files.remove(place_of_model(&names)?);
    let mut weights = Vec::new();
    for other in &files {
        if let Some(name) = &other.name {
            weights.push((name.clone(), other.incoming.path().to_owned()));
        }
    }
    let (fields, weights) = (submission.fields.values, Beside::Uploads(weights));
    let stem = file
        .name
        .as_deref()
        .and_then(|name| Some(Name::slug(std::path::Path::new(name).file_prefix()?.to_str()?)));
    let extras = Extras { manifest, labels, fields, weights };
    let (model, version) =
        api.catalog.add_model(file.incoming, extras, stem, api.retention.clone()).await?;
    let advice = model.version(&version)?.manifest.pads_needlessly().then_some(SQUARE_ADVICE);
    Ok(Json(Added { version, advice, model: render(&api, model) }))
}

/// Of several files, the one that is called `.onnx` is the model, and the others hold its weights.
fn place_of_model(names: &[&str]) -> Result<usize> {
    let is_model = |place: &usize| names.len() == 1 || names[*place].ends_with(".onnx");
    match Vec::from_iter((0..names.len()).filter(is_model))[..] {
        [place] => Ok(place),
        _ => Err(Error::invalid("send one ONNX file, .tar.gz or .zip, as the form's `file`")),
    }
}

/// List models
#[utoipa::path(get, path = "/1/models", tag = "models", responses((status = OK, body = List<ModelBody>, description = "All of them.")))]
async fn list(api: App, _: Reader) -> Result<Json<List<ModelBody>>> {
    let models = api.registry.all().await?;
    Ok(Json(List::whole(models.into_iter().map(|it| render(&api, it)).collect())))
}

/// Read a model
#[utoipa::path(
    get, path = "/1/models/{model}", tag = "models", params(("model" = Name, Path, example = "yolox-nano")),
    responses((status = OK, body = ModelBody, description = "The model.")),
)]
async fn read(api: App, _: Reader, PathId(name): PathId<Name>) -> Result<Json<ModelBody>> {
    Ok(Json(render(&api, api.registry.require(name).await?)))
}

/// Delete a model that no application uses
#[utoipa::path(delete, path = "/1/models/{model}", tag = "models", params(("model" = Name, Path)), responses((status = NO_CONTENT, description = "Deleted.")))]
async fn delete(api: App, _: Admin, PathId(name): PathId<Name>) -> Result<StatusCode> {
    if let Some(tenant) = api.tenant() {
        tenant.check_unsent(&name, None).await?;
    }
    api.catalog.delete_model(name, None).await.map(|()| StatusCode::NO_CONTENT)
}

/// Delete a version that is not live
#[utoipa::path(
    delete, path = "/1/models/{model}/versions/{version}", tag = "models", params(("model" = Name, Path), ("version" = Name, Path)),
    responses((status = NO_CONTENT, description = "Deleted.")),
)]
async fn delete_version(
    api: App,
    _: Admin,
    PathId(name): PathId<Name>,
    path: PathParts,
) -> Result<StatusCode> {
    let version = path.last().parse().map_err(|error| Kind::NotFound.because(error))?;
    if let Some(tenant) = api.tenant() {
        tenant.check_unsent(&name, Some(&version)).await?;
    }
    api.catalog.delete_model(name, Some(version)).await.map(|()| StatusCode::NO_CONTENT)
}

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code, reason = "only describes a path")]
struct VersionPath {
    model: Name,
    version: Name,
}

/// A version with its manifest, as another gateway or a tenant takes it
#[utoipa::path(
    get, path = "/1/models/{model}/versions/{version}/export", tag = "models", params(VersionPath),
    responses((status = OK, body = Binary, content_type = "application/zip", description = "What `POST /1/models` takes as `file`.")),
)]
async fn export(api: App, _: Admin, path: PathParts) -> Result<Response> {
    let model = api.registry.require(path.get(0)?).await?;
    let version = model.version(&path.get(1)?)?.clone();
    if version.file.is_none() {
        return Err(Kind::Conflict.because("it is built in, so every gateway has it"));
    }
    let file = api.registry.models.existing_file(&model.name, &version)?;
    download("application/zip", &format!("{}-{}.zip", model.name, version.version), move |sink| {
        pack(&model.name, &version.manifest, &file, sink)
    })
}

pub(super) async fn report_of(api: &Api, name: Name, version: Name) -> Result<Report> {
    let version = api.registry.require(name.clone()).await?.version(&version)?.clone();
    let (id, models) =
        (RegisteredModel::id_of(&name, &version.version), api.registry.models.clone());
    let reading = spawn_blocking(move || {
        let untrained = || {
            Kind::NotFound
                .because(format!("camgate has not trained `{id}`, so score it on pictures"))
        };
        Ok(provenance_of(&models, &name, &version)?.ok_or_else(untrained)?.report(id))
    });
    reading.await?
}

/// What a trained version has learnt from, and how it did on each picture while that was held out
#[utoipa::path(
    get, path = "/1/models/{model}/versions/{version}/report", tag = "training", params(VersionPath),
    responses((status = OK, body = Report, description = "The report of its training.")),
)]
async fn report(api: App, _: Reader, path: PathParts) -> Result<Json<Report>> {
    report_of(&api, path.get(0)?, path.get(1)?).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
struct NewThreshold {
    /// A part that this version scores above it is to fail. Its own is 0.5.
    threshold: f64,
}

/// Add a stricter or a more lenient version of a model that judges parts
#[utoipa::path(
    post, path = "/1/models/{model}/versions/{version}/threshold", tag = "training", params(VersionPath), request_body = NewThreshold,
    responses((status = OK, body = Added, description = "The model, and the version that was added. That waits to be deployed.")),
)]
async fn add_threshold(api: App, _: Admin, path: PathParts, fields: Fields) -> Result<Json<Added>> {
    let NewThreshold { threshold } = fields.parse()?;
    let (model, version) = api.catalog.add_threshold(path.get(0)?, path.get(1)?, threshold).await?;
    Ok(Json(Added { version, advice: None, model: render(&api, model) }))
}

#[derive(Deserialize, ToSchema)]
struct Choice {
    version: Option<Name>,
}

/// Make a version live, after a trial run and with no request dropped
#[utoipa::path(
    post, path = "/1/models/{model}/deploy", tag = "models", params(("model" = Name, Path)), request_body = Choice,
    responses((status = OK, body = ModelBody, description = "The model.")),
)]
async fn deploy(
    api: App,
    _: Admin,
    PathId(name): PathId<Name>,
    fields: Fields,
) -> Result<Json<ModelBody>> {
    let version =
        fields.parse::<Choice>()?.version.ok_or_else(|| Error::invalid("version: it is needed"))?;
    Ok(Json(render(&api, api.catalog.promote(name, Promotion::Deploy(version)).await?)))
}

/// Return to the version that was live before
#[utoipa::path(
    post, path = "/1/models/{model}/rollback", tag = "models", params(("model" = Name, Path)),
    responses((status = OK, body = ModelBody, description = "The model.")),
)]
async fn roll_back(api: App, _: Admin, PathId(name): PathId<Name>) -> Result<Json<ModelBody>> {
    Ok(Json(render(&api, api.catalog.promote(name, Promotion::RollBack).await?)))
}

/// Run a version beside the live one, or with no version stop doing so
#[utoipa::path(
    post, path = "/1/models/{model}/shadow", tag = "models", params(("model" = Name, Path)), request_body = Choice,
    responses((status = OK, body = ModelBody, description = "The model.")),
)]
async fn shadow(
    api: App,
    _: Admin,
    PathId(name): PathId<Name>,
    fields: Fields,
) -> Result<Json<ModelBody>> {
    Ok(Json(render(
        &api,
        api.catalog.promote(name, Promotion::Shadow(fields.parse::<Choice>()?.version)).await?,
    )))
}

#[derive(Serialize, ToSchema)]
struct Tried {
    model_id: String,
    findings: Vec<Labelled>,
    /// From an embedding model, of length one.
    embedding: Option<Vec<f32>>,
}

/// Run a model on a picture, storing nothing
#[utoipa::path(
    post, path = "/1/models/{model}/try", tag = "models",
    params(("model" = Name, Path), ("threshold" = Option<f64>, Query, description = "0.4 unless given"), ("version" = Option<Name>, Query, description = "The live one unless given")),
    request_body(content((FileForm = "multipart/form-data"), (Binary = "image/jpeg"))),
    responses((status = OK, body = Tried, description = "What it found.")),
)]
async fn try_out(
    api: App,
    _: Admin,
    PathId(name): PathId<Name>,
    request: Request,
) -> Result<Json<Tried>> {
    let _place = api.workers.admit()?;
    api.registry.require(name.clone()).await?;
    let mut submission = Submission::read(&api, request, Expect::Media).await?;
    let model = match submission.fields.get("version")? {
        Some(version) => api.registry.version(name, version).await?,
        None => api.registry.live(name).await?,
    };
    let threshold = submission.fields.get("threshold")?.unwrap_or(Application::DEFAULT_THRESHOLD);
    let file = submission.only_file()?.incoming;
    let trying = api.workers.look(file, model, move |model, picture, threads| {
        let mut tried = Tried { model_id: model.id.clone(), findings: Vec::new(), embedding: None };
        if model.manifest.output.head == Head::Embedding {
            tried.embedding = Some(model.embed(&picture.pixels, WHOLE, threads)?);
        } else {
            tried.findings = Labelled::find(model, picture, threshold, threads)?;
        }
        Ok(tried)
    });
    trying.await.map(Json)
}
