//! The history of assertions, and detections that were computed elsewhere.

use axum::{
    Json,
    http::Uri,
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use serde_aux::serde_introspection::serde_introspect;
use serde_json::{Map, Value};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{Routes, claims::Claim};
use crate::{
    api::{
        App, GatewayApp,
        auth::{Admin, Caller, Reader},
        long_reply::LongReply,
        paging::{List, Paging, Window},
        request::{Fields, Origin, PathId, media_id_from},
        wire::{DetectionBody, MediaOrId, Renderer},
    },
    config::Limits,
    domain::{
        Application, Assertion, Association, AssociationId, Author, Capture, CaptureId, Detection,
        Error, Kind, Media, MediaId, Name, Probability, Result, Subject, Timestamp,
    },
    ingest::place_of,
    store::{Owner, Records},
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(of_media, submit))
        .routes(routes!(of_subject))
        .routes(routes!(of_application))
}

/// Cogniac's client reads `detections` here, and every other list is in `data`, so both are given.
#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct Detections {
    detections: Vec<DetectionBody>,
    #[serde(flatten)]
    list: List<DetectionBody>,
    /// With `wait_capture_id`, those that looked at that capture.
    applications: Option<Vec<Name>>,
}

/// A reply in the shape of [`Detections`]. `read` must give the same detections both times.
fn listed_twice<Rows>(read: impl Fn() -> Rows, only_of: Option<Capture>) -> LongReply
where
    Rows: Iterator<Item = Result<Detection>> + Send + 'static,
{
    let capture_id = only_of.as_ref().map(|capture| capture.capture_id);
    let render = move |_: &dyn Records, detection: Detection| {
        let is_wanted = capture_id.is_none() || detection.capture_id == capture_id;
        Ok(is_wanted.then(|| DetectionBody::from(detection)))
    };
    let mut reply = LongReply::default();
    reply.text(r#"{"detections":"#);
    reply.list(read(), render);
    reply.text(r#","data":"#);
    reply.list(read(), render);
    if let Some(capture) = only_of {
        reply.text(r#","applications":"#);
        reply.value(capture.applications);
    }
    reply.text(r#","paging":{}}"#);
    reply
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
) -> Result<Response> {
    api.source.require::<Media>(id).await?;
    let mut awaited = None;
    if let Some(capture_id) = fields.get::<CaptureId>("wait_capture_id")? {
        let _place = api.workers.admit()?;
        awaited = Some(api.gateway()?.queue.wait_for(id, capture_id).await?);
    }
    let reply = api.source.read(move |records| {
        let set = records.detection_set(id)?;
        // Media that was deleted a moment ago must not pass for media with no detections.
        records.require::<Media>(&id)?;
        Ok(listed_twice(set, awaited))
    });
    reply.await?.send(&api.source).await
}

#[derive(Deserialize, ToSchema)]
#[schema(as = Source)]
struct Attribution {
    subject_uid: Name,
    app_id: Option<Name>,
    /// Any name for what computed it.
    model_id: Option<String>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct Submitted {
    #[serde(flatten)]
    attribution: Attribution,
    #[serde(flatten)]
    claim: Claim,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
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
    api: GatewayApp,
    Admin(caller): Admin,
    PathId(id): PathId<MediaId>,
    fields: Fields,
) -> Result<Response> {
    let limits = api.config.limits.clone();
    let checking = api.store.read(move |view| {
        let items = items_of(fields, &limits)?;
        let media = view.require::<Media>(&id)?;
        let mut assertions = Vec::new();
        for (index, item) in items.into_iter().enumerate() {
            let assertion = external(&caller, &media, &item);
            assertions.push(assertion.map_err(|error| error.within(place_of(index)))?);
        }
        Ok(assertions)
    });
    let assertions = checking.await?;
    let stored = api.ingest.add_detections(id, assertions).await?;
    listed_twice(|| stored.clone().into_iter().map(Ok), None).send(&api.source).await
}

/// The fields of each detection. Those beside the list, such as `app_id`, hold for all of it.
fn items_of(fields: Fields, limits: &Limits) -> Result<Vec<Fields>> {
    let Some(mut items) = fields.list("detections")? else { return Ok(vec![fields]) };
    let known = [serde_introspect::<Attribution>(), serde_introspect::<Claim>()].concat();
    let mut shared: Map<String, Value> = fields.values;
    shared.retain(|name, _| known.contains(&name.as_str()));

    // Each detection is stored with its own copy, so a short request could stand for gigabytes.
    let shared_bytes = serde_json::to_vec(&shared).map_err(Error::internal)?.len() as u64;
    if shared_bytes * items.len() as u64 > limits.json_body.0.saturating_mul(2) {
        return Err(Kind::TooLarge.because(format!(
            "detections: the fields beside the list, repeated for each of its {} items, are over \
             twice the limit of {} (limits.json_body); send fewer at a time",
            items.len(),
            limits.json_body
        )));
    }
    for item in &mut items {
        for (name, value) in &shared {
            item.values.entry(name).or_insert_with(|| value.clone());
        }
    }
    Ok(items)
}

fn external(caller: &Caller, media: &Media, fields: &Fields) -> Result<Assertion> {
    let Attribution { subject_uid, app_id, model_id } = fields.parse()?;
    let claim: Claim = fields.parse()?;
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
        app_data: claim.app_data(fields.depth())?,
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
        records: &dyn Records,
        renderer: &Renderer,
        detections: Vec<Detection>,
    ) -> Result<Vec<HistoryRow>> {
        let mut rows = Vec::new();
        for detection in detections {
            rows.extend(self.row(records, renderer, detection)?);
        }
        Ok(rows)
    }

    /// `None` if `consensus_none` leaves it out.
    fn row(
        &self,
        records: &dyn Records,
        renderer: &Renderer,
        detection: Detection,
    ) -> Result<Option<HistoryRow>> {
        let about = AssociationId {
            media_id: detection.media_id,
            subject_uid: detection.subject_uid.clone(),
            focus: detection.focus,
        };
        if self.consensus_none == Some(true)
            && records.get::<Association>(about)?.is_some_and(|it| it.consensus.is_some())
        {
            return Ok(None);
        }
        Ok(Some(HistoryRow {
            media: renderer.media_or_id(records, detection.media_id)?,
            updated_at: detection.created_at,
            detections: vec![detection.clone().into()],
            detection: detection.into(),
        }))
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
) -> Result<Response> {
    let (window, whose) = (fields.parse::<Window>()?, fields.parse::<Whose>()?);
    let (query, renderer) =
        (window.query(api.store.now())?, api.renderer(&origin).abridged(window.abridged_media));
    if let Some(media_id) = fields.get::<String>("media_id")? {
        let media_id = media_id_from(&media_id)?;
        let reply =
            api.source.read(move |records| whole_history(records, uid, media_id, whose, renderer));
        return reply.await?.send(&api.source).await;
    }
    let list = api.source.read(move |records| {
        records.require::<Subject>(&uid)?;
        let page = records.detections(Owner::Subject(&uid), &whose.by_model(), query)?;
        Ok(List {
            data: whose.rows(records, &renderer, page.items)?,
            paging: Paging::after(&origin, &uri, query, page.next),
        })
    });
    Ok(Json(list.await?).into_response())
}

/// All of a subject's detections in one media item, as a list of one page.
fn whole_history(
    records: &dyn Records,
    uid: Name,
    media_id: MediaId,
    whose: Whose,
    renderer: Renderer,
) -> Result<LongReply> {
    let set = records.detection_set(media_id)?;
    records.require::<Subject>(&uid)?;
    records.require::<Media>(&media_id)?;
    let by_model = whose.by_model();
    let mut reply = LongReply::default();
    reply.text(r#"{"data":"#);
    reply.list(set(), move |records, detection| {
        if detection.subject_uid != uid || !by_model.contains(&detection.model_id.is_some()) {
            return Ok(None);
        }
        whose.row(records, &renderer, detection)
    });
    reply.text(r#","paging":{}}"#);
    Ok(reply)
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
    let list = api.source.read(move |records| {
        records.require::<Application>(&id)?;
        let page = records.detections(Owner::Application(&id), &whose.by_model(), query)?;
        Ok(List {
            data: whose.rows(records, &renderer, page.items)?,
            paging: Paging::after(&origin, &uri, query, page.next),
        })
    });
    list.await.map(Json)
}
