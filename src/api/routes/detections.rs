//! The history of assertions, and detections that were computed elsewhere.

use axum::{Json, http::Uri};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{Routes, claims::Claim, media::known_id};
use crate::{
    api::{
        App,
        auth::{Admin, Caller, Reader},
        paging::{List, Paging, Window},
        request::{Fields, Origin, PathId},
        wire::{DetectionBody, MediaOrId, Renderer},
    },
    domain::{
        Application, Assertion, Association, AssociationId, Author, CaptureId, Detection, Error,
        Lineage, Media, MediaId, Name, Probability, Result, Subject, Timestamp, lenient::parse,
    },
    pipeline::webhooks,
    store::View,
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(of_media, submit))
        .routes(routes!(of_subject))
        .routes(routes!(of_application))
}

/// Cogniac's client reads `detections` here, and every other list is in `data`, so both are given.
#[derive(Serialize, ToSchema)]
struct Detections {
    detections: Vec<DetectionBody>,
    #[serde(flatten)]
    list: List<DetectionBody>,
}

impl From<Vec<Detection>> for Detections {
    fn from(detections: Vec<Detection>) -> Self {
        let detections: Vec<_> = detections.into_iter().map(DetectionBody::from).collect();
        Self { list: List::whole(detections.clone()), detections }
    }
}

/// The detections of some media
#[utoipa::path(
    get, path = "/1/media/{media_id}/detections", tag = "detections",
    params(
        ("media_id" = MediaId, Path),
        ("wait_capture_id" = Option<CaptureId>, Query, description = "Wait for this capture, and give only what it found."),
    ),
    responses((status = OK, body = Detections, description = "Oldest first.")),
)]
async fn of_media(
    api: App,
    _: Reader,
    PathId(id): PathId<MediaId>,
    fields: Fields,
) -> Result<Json<Detections>> {
    api.store.require::<Media>(id).await?;
    let detections = match fields.get("wait_capture_id")? {
        Some(capture_id) => {
            let _place = api.pipeline.admit()?;
            api.pipeline.results(id, capture_id).await?
        }
        None => api.store.read(move |view| view.detections_of(id).collect()).await?,
    };
    Ok(Json(detections.into()))
}

#[derive(Deserialize, ToSchema)]
struct Source {
    subject_uid: Name,
    app_id: Option<Name>,
    /// Any name for what computed it.
    model_id: Option<String>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct Submitted {
    #[serde(flatten)]
    source: Source,
    #[serde(flatten)]
    claim: Claim,
}

#[derive(Deserialize, ToSchema)]
struct NewDetections {
    /// A single detection may also be sent bare.
    #[schema(value_type = Vec<Submitted>)]
    detections: Option<Vec<Value>>,
}

/// Add detections that were computed elsewhere
#[utoipa::path(
    post, path = "/1/media/{media_id}/detections", tag = "detections", params(("media_id" = MediaId, Path)), request_body = NewDetections,
    responses((status = OK, body = Detections, description = "All are stored.")),
)]
async fn submit(
    api: App,
    Admin(caller): Admin,
    PathId(id): PathId<MediaId>,
    fields: Fields,
) -> Result<Json<Detections>> {
    let items = fields
        .parse::<NewDetections>()?
        .detections
        .unwrap_or_else(|| vec![fields.0.clone().into()]);
    let stored = api.store.write(move |txn| {
        let media = txn.view().require::<Media>(&id)?;
        let mut detections = Vec::new();
        for (index, item) in items.into_iter().enumerate() {
            // Fields beside the list, such as `app_id`, hold for all of it.
            let mut merged = fields.clone();
            merged.0.remove("detections");
            let assertion = parse(item).and_then(|own: serde_json::Map<_, _>| {
                merged.0.extend(own);
                external(&txn.view(), &caller, &media, &merged)
            });
            let assertion =
                assertion.map_err(|error| error.within(format!("detections[{index}]")))?;
            let detection = txn.assert(id, Lineage::default(), assertion)?;
            let application = detection
                .app_id
                .as_ref()
                .map(|id| txn.view().require::<Application>(id))
                .transpose()?;
            let alerted = application.filter(|it| {
                it.active && detection.uncal_prob >= it.threshold_of(&detection.subject_uid)
            });
            alerted
                .iter()
                .try_for_each(|it| webhooks::announce(txn, &it.gateway_post_urls, &detection))?;
            detections.push(detection);
        }
        Ok(detections)
    });
    Ok(Json(stored.await?.into()))
}

fn external(view: &View, caller: &Caller, media: &Media, fields: &Fields) -> Result<Assertion> {
    let (Source { subject_uid, app_id, model_id }, claim) =
        (fields.parse()?, fields.parse::<Claim>()?);
    view.require::<Subject>(&subject_uid)?;
    app_id.as_ref().map(|id| view.require::<Application>(id)).transpose()?;
    if model_id.is_some() && claim.consensus().is_some() {
        return Err(Error::invalid(
            "consensus: it is a person's word, so it cannot come with a model_id",
        ));
    }
    let probability = claim.probability().or(claim.consensus().map(|_| Probability::CAPTURED));
    let assertion = Assertion {
        subject_uid,
        focus: claim.focus(),
        author: Author { app_id, user_id: caller.name().filter(|_| model_id.is_none()), model_id },
        probability: probability.ok_or_else(|| Error::invalid("probability: it is needed"))?,
        consensus: claim.consensus(),
        app_data: claim.app_data()?,
        comment: claim.comment,
        reused: false,
        parent_distance: None,
    };
    assertion.check(media).map(|()| assertion)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Whose {
    only_user: Option<bool>,
    only_model: Option<bool>,
    /// Leave out those whose association a person has settled.
    consensus_none: Option<bool>,
}

/// A detection, and around it the fields that Cogniac groups detections by.
#[derive(Serialize, ToSchema)]
struct HistoryRow {
    #[serde(flatten)]
    detection: DetectionBody,
    media: MediaOrId,
    updated_at: Timestamp,
    detections: Vec<DetectionBody>,
}

impl Whose {
    fn by_model(&self) -> Vec<bool> {
        let excluded = |by_model: &bool| if *by_model { self.only_user } else { self.only_model } == Some(true);
        [false, true].into_iter().filter(|it| !excluded(it)).collect()
    }

    fn rows(
        &self,
        view: &View,
        renderer: &Renderer,
        detections: Vec<Detection>,
    ) -> Result<Vec<HistoryRow>> {
        let mut rows = Vec::new();
        for it in detections {
            let about = AssociationId {
                media_id: it.media_id,
                subject_uid: it.subject_uid.clone(),
                focus: it.focus,
            };
            if self.consensus_none == Some(true)
                && view.get::<Association>(about)?.is_some_and(|it| it.consensus.is_some())
            {
                continue;
            }
            let (media, updated_at) = (renderer.media_or_id(view, it.media_id)?, it.created_at);
            rows.push(HistoryRow {
                detections: vec![it.clone().into()],
                detection: it.into(),
                media,
                updated_at,
            });
        }
        Ok(rows)
    }
}

/// A subject's detections
#[utoipa::path(
    get, path = "/1/subjects/{subject_uid}/detections", tag = "detections",
    params(
        ("subject_uid" = Name, Path, example = "person"), Window, Whose,
        ("media_id" = Option<MediaId>, Query, description = "Give all those of this media, on one page."),
    ),
    responses((status = OK, body = List<HistoryRow>, description = "A page of detections.")),
)]
async fn of_subject(
    api: App,
    _: Reader,
    PathId(uid): PathId<Name>,
    origin: Origin,
    uri: Uri,
    fields: Fields,
) -> Result<Json<List<HistoryRow>>> {
    let (window, whose) = (fields.parse::<Window>()?, fields.parse::<Whose>()?);
    let (query, renderer) =
        (window.query(api.store.now())?, api.renderer(&origin).abridged(window.abridged_media));
    let media_id = fields.get::<String>("media_id")?.as_deref().map(known_id).transpose()?;
    let list = api.store.read(move |view| {
        view.require::<Subject>(&uid)?;
        let Some(media_id) = media_id else {
            let page = view.subject_detections(&uid, &whose.by_model(), query)?;
            return Ok(List {
                data: whose.rows(view, &renderer, page.items)?,
                paging: Paging::after(&origin, &uri, query, page.next),
            });
        };
        view.require::<Media>(&media_id)?;
        let mut detections = view.detections_of(media_id).collect::<Result<Vec<_>>>()?;
        detections.retain(|it| {
            it.subject_uid == uid && whose.by_model().contains(&it.model_id.is_some())
        });
        whose.rows(view, &renderer, detections).map(List::whole)
    });
    list.await.map(Json)
}

/// An application's detections
#[utoipa::path(
    get, path = "/1/applications/{application_id}/detections", tag = "detections",
    params(("application_id" = Name, Path, example = "objects"), Window, Whose),
    responses((status = OK, body = List<HistoryRow>, description = "A page of detections.")),
)]
async fn of_application(
    api: App,
    _: Reader,
    PathId(id): PathId<Name>,
    origin: Origin,
    uri: Uri,
    fields: Fields,
) -> Result<Json<List<HistoryRow>>> {
    let (window, whose) = (fields.parse::<Window>()?, fields.parse::<Whose>()?);
    let (query, renderer) =
        (window.query(api.store.now())?, api.renderer(&origin).abridged(window.abridged_media));
    let list = api.store.read(move |view| {
        view.require::<Application>(&id)?;
        let page = view.application_detections(&id, &whose.by_model(), query)?;
        Ok(List {
            data: whose.rows(view, &renderer, page.items)?,
            paging: Paging::after(&origin, &uri, query, page.next),
        })
    });
    list.await.map(Json)
}
