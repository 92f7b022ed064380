//! Finding what looks alike, and the embeddings that this needs.

use axum::{Json, http::StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{Routes, cluster_runs::CropBody};
use crate::{
    analysis::own_crops,
    api::{
        GatewayApp,
        auth::{Admin, Reader},
        paging::{List, page_size},
        request::{Fields, PathId},
    },
    domain::{
        Association, Cluster, Crop, Detection, DetectionId, DetectionRef, Error, Focus, Kind,
        Media, MediaId, Name, Result,
    },
    learn::similar::EmbeddingStatus,
    store::View,
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(similar)).routes(routes!(list)).routes(routes!(start, stop))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Likeness {
    /// Without this or `focus`, the whole picture.
    detection_id: Option<DetectionId>,
    /// Which of the detection's boxes, counted from 0.
    box_index: Option<usize>,
    /// As JSON.
    #[param(value_type = Option<String>)]
    focus: Option<Focus>,
    model_id: Option<Name>,
    #[param(minimum = 1)]
    limit: Option<usize>,
}

impl Likeness {
    fn crop(&self, view: &View, media_id: MediaId) -> Result<Crop> {
        let media = view.require::<Media>(&media_id)?;
        let Some(detection_id) = self.detection_id else {
            let focus = self.focus.unwrap_or_default();
            focus.check(&media).map_err(|error| error.within("focus"))?;
            return Ok(Crop::of(media_id, focus, *media_id));
        };
        let unknown =
            || Kind::NotFound.because(format!("the media has no detection `{detection_id}`"));
        let detection =
            view.get::<Detection>(DetectionRef { media_id, detection_id })?.ok_or_else(unknown)?;
        let crops = own_crops(&Association::from(&detection));
        let too_few =
            || Error::invalid(format!("box_index: the detection has {} boxes", crops.len()));
        Ok(crops.get(self.box_index.unwrap_or(0)).ok_or_else(too_few)?.0)
    }
}

#[derive(Serialize, ToSchema)]
struct Similar {
    /// Nearest first.
    data: Vec<Neighbour>,
    /// `name@version`.
    model_id: String,
    /// False while some of what is stored has not been embedded yet.
    complete: bool,
}

#[derive(Serialize, ToSchema)]
struct Neighbour {
    #[serde(flatten)]
    crop: CropBody,
    /// The cosine: 1 is the same.
    similarity: f32,
    /// These two are null for a picture that was only captured.
    detection_id: Option<DetectionId>,
    subject_uid: Option<Name>,
}

/// The boxes and pictures that look most like a detection, a box or a picture
#[utoipa::path(
    get, path = "/1/media/{media_id}/similar", tag = "clusters", params(("media_id" = MediaId, Path), Likeness),
    responses((status = OK, body = Similar, description = "The nearest.")),
)]
async fn similar(
    api: GatewayApp,
    _: Reader,
    PathId(id): PathId<MediaId>,
    fields: Fields,
) -> Result<Json<Similar>> {
    let (asked, _place) = (fields.parse::<Likeness>()?, api.workers.admit()?);
    let (limit, model) = (page_size(asked.limit)?, asked.model_id.clone());
    let crop = api.store.read(move |view| asked.crop(view, id)).await?;
    let near = api
        .learner
        .similar(model.unwrap_or_else(|| Name::slug(Cluster::DEFAULT_MODEL)), crop, limit)
        .await?;
    let rendering = api.store.read(move |view| {
        let neighbour = |(crop, similarity): (Crop, f32)| {
            let id =
                DetectionRef { media_id: crop.media_id, detection_id: DetectionId(crop.origin) };
            let (detection_id, subject_uid) =
                view.get::<Detection>(id)?.map(|it| (it.detection_id, it.subject_uid)).unzip();
            Ok(Neighbour {
                crop: crop.into(),
                similarity: similarity.min(1.0),
                detection_id,
                subject_uid,
            })
        };
        let data = near.found.into_iter().map(neighbour).collect::<Result<_>>()?;
        Ok(Similar { data, model_id: near.model_id, complete: near.complete })
    });
    rendering.await.map(Json)
}

/// The models that embed all that is stored
#[utoipa::path(get, path = "/1/embeddings", tag = "clusters", responses((status = OK, body = List<EmbeddingStatus>, description = "All of them.")))]
async fn list(api: GatewayApp, _: Reader) -> Result<Json<List<EmbeddingStatus>>> {
    Ok(Json(List::whole(api.learner.embeddings().await?)))
}

/// Have a model embed all that is stored, from now on
#[utoipa::path(post, path = "/1/embeddings/{model_id}", tag = "clusters", params(("model_id" = Name, Path)), responses((status = NO_CONTENT, description = "It has begun.")))]
async fn start(api: GatewayApp, _: Admin, PathId(model): PathId<Name>) -> Result<StatusCode> {
    api.learner.set_followed(model, Some(true)).await.map(|_| StatusCode::NO_CONTENT)
}

/// Stop a model embedding all that is stored
#[utoipa::path(delete, path = "/1/embeddings/{model_id}", tag = "clusters", params(("model_id" = Name, Path)), responses((status = NO_CONTENT, description = "It has stopped.")))]
async fn stop(api: GatewayApp, _: Admin, PathId(model): PathId<Name>) -> Result<StatusCode> {
    api.learner.set_followed(model, Some(false)).await.map(|_| StatusCode::NO_CONTENT)
}
