//! Sending media to a subject: the routes that cameras call.

use std::sync::atomic::Ordering;

use axum::{Json, extract::Request, response::Response};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{
    Routes,
    claims::Claim,
    processed::{self, Processed},
};
use crate::{
    api::{
        GatewayApp,
        auth::{Caller, Sender},
        openapi::{Binary, FileForm},
        request::{Expect, Fields, Origin, PathId, Submission, media_id_from},
    },
    domain::{Camera, CaptureId, Error, MediaId, Metadata, Name, Result, Role},
    ingest::{Arrival, CaptureOrder, StoredMedia},
    store::Incoming,
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(capture))
        .routes(routes!(process))
        .routes(routes!(process_is_ready))
        .routes(routes!(capture_with_camera))
}

#[derive(Deserialize, ToSchema)]
struct CaptureFields {
    /// Media that is stored already. Leave it out to send a file.
    media_id: Option<String>,
    capture_tag: Option<String>,
    force_feedback: Option<bool>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct CaptureRequest {
    #[serde(flatten)]
    capture: CaptureFields,
    #[serde(flatten)]
    claim: Claim,
}

#[derive(Clone, Copy, Default, Serialize, ToSchema)]
pub(super) struct Captured {
    capture_id: Option<CaptureId>,
    /// Null for a camera's event that came without a picture.
    media_id: Option<MediaId>,
}

impl From<&StoredMedia> for Captured {
    fn from(stored: &StoredMedia) -> Self {
        Self { capture_id: stored.capture_id, media_id: Some(stored.media.media_id) }
    }
}

#[derive(Serialize, ToSchema)]
struct CaptureReply {
    #[serde(flatten)]
    first: Captured,
    /// One for each picture of the request.
    captures: Vec<Captured>,
}

/// Capture media into a subject
///
/// Answers once the media is stored; detection follows.
#[utoipa::path(
    method(post, put), path = "/1/subjects/{subject_uid}/media", tag = "captures",
    params(("subject_uid" = Name, Path, example = "camera")),
    request_body(content((CaptureRequest = "application/json"), (FileForm = "multipart/form-data"), (Binary = "image/jpeg"))),
    responses((status = OK, body = CaptureReply, description = "Stored.")),
)]
async fn capture(
    api: GatewayApp,
    Sender(caller): Sender,
    PathId(uid): PathId<Name>,
    request: Request,
) -> Result<Json<CaptureReply>> {
    api.check_destination(&caller, &uid).await?;
    let expected = api.ingest.expect_picture(&uid);
    let submission = read_push(&api, request).await?;
    let fields = &submission.fields;
    let order = capture_order(&caller, uid, fields)?;
    let captures = match (fields.parse::<CaptureFields>()?.media_id, submission.files.is_empty()) {
        (Some(_), false) => {
            return Err(Error::invalid("send either a media_id or a file, not both"));
        }
        (Some(media_id), true) => {
            let media_id = media_id_from(&media_id)?;
            vec![Captured {
                capture_id: Some(api.ingest.capture(media_id, order).await?),
                media_id: Some(media_id),
            }]
        }
        (None, true) if is_camera_event(&submission) => {
            api.reception.counters.events_without_picture.fetch_add(1, Ordering::Relaxed);
            Vec::new()
        }
        (None, true) if !fields.has("source_url") => {
            return Err(Error::invalid(
                "the request is empty: it needs a media_id, or a picture or clip",
            ));
        }
        (None, _) => {
            let stored =
                api.ingest.store_all(api.arrivals(&caller, submission).await?, Some(order)).await?;
            stored.iter().map(Captured::from).collect()
        }
    };
    expected.arrived();
    Ok(Json(CaptureReply { first: captures.first().copied().unwrap_or_default(), captures }))
}

pub(super) async fn read_push(api: &GatewayApp, request: Request) -> Result<Submission> {
    let mut submission = Submission::read(api, request, Expect::Media).await?;
    submission.drop_device_fields(|field| {
        field.parse::<CaptureFields>().is_ok_and(|capture| capture.media_id.is_none())
            && field.parse::<Claim>().is_ok()
            && field.metadata(&Metadata::default()).is_ok()
    });
    Ok(submission)
}

/// Whether a request with no file is a camera's event, such as a heartbeat. JSON that is empty, or has
/// fields of ours, is rather a call that forgot its `media_id`.
fn is_camera_event(submission: &Submission) -> bool {
    let ours = [
        "media_id",
        "source_url",
        "focus",
        "consensus",
        "probability",
        "uncal_prob",
        "app_data",
        "capture_tag",
        "force_feedback",
    ];
    let is_empty =
        |event: &String| serde_json::from_str::<Value>(event).is_ok_and(|json| json == json!({}));
    let in_event = |name: &str| {
        submission.fields.has(name) && submission.events.iter().any(|event| event.contains(name))
    };
    let has_content = submission.events.iter().any(|event| !is_empty(event));
    let names_our_field = ours.into_iter().any(in_event);
    has_content && !names_our_field
}

/// Store, capture and wait for the detections
///
/// With the field `post_url`, the reply is also posted there, if its host is allowed.
#[utoipa::path(
    method(post, put), path = "/1/process/{subject_uid}", tag = "captures",
    params(("subject_uid" = Name, Path, example = "camera")),
    request_body(content((FileForm = "multipart/form-data"), (Binary = "image/jpeg"))),
    responses((status = OK, body = Processed, description = "Stored and analysed.")),
)]
async fn process(
    api: GatewayApp,
    Sender(caller): Sender,
    PathId(uid): PathId<Name>,
    origin: Origin,
    request: Request,
) -> Result<Response> {
    api.check_destination(&caller, &uid).await?;
    let expected = api.ingest.expect_picture(&uid);
    let _place = api.workers.admit()?;
    let submission = read_push(&api, request).await?;
    let order = capture_order(&caller, uid, &submission.fields)?;
    let post_url = processed::post_url_in(&api, &submission.fields)?;
    let analysed = api.ingest.process(api.only_arrival(&caller, submission).await?, order).await?;
    expected.arrived();
    processed::answer(&api, &origin, analysed, post_url).await
}

/// Take a new picture with a network camera, and wait for the detections
///
/// The picture is newer than the request. It takes the fields of `/1/process`, and answers alike.
#[utoipa::path(
    post, path = "/1/networkCameras/{network_camera_id}/capture", tag = "captures",
    params(("network_camera_id" = Name, Path)), request_body = Option<Metadata>,
    responses((status = OK, body = Processed, description = "Stored and analysed.")),
)]
async fn capture_with_camera(
    api: GatewayApp,
    Sender(caller): Sender,
    PathId(id): PathId<Name>,
    origin: Origin,
    fields: Fields,
) -> Result<Response> {
    // A device with no key may send pictures, and do nothing else.
    if caller.key.is_none() {
        caller.needs(&[Role::Admin])?;
    }
    let _place = api.workers.admit_trigger()?;
    let camera = api.store.require::<Camera>(id).await?;
    let order = capture_order(&caller, camera.subject_uid.clone(), &fields)?;
    let post_url = processed::post_url_in(&api, &fields)?;
    let analysed =
        api.cameras.capture(&camera, fields.metadata(&Metadata::default())?, order).await?;
    processed::answer(&api, &origin, analysed, post_url).await
}

#[derive(Serialize, ToSchema)]
pub struct Ready {
    ready: bool,
}

pub const READY: Json<Ready> = Json(Ready { ready: true });

/// A camera's connection test
#[utoipa::path(
    get, path = "/1/process/{subject_uid}", tag = "captures",
    params(("subject_uid" = Name, Path, example = "camera")),
    responses((status = OK, body = Ready, description = "Media sent here would be taken.")),
)]
async fn process_is_ready(
    api: GatewayApp,
    Sender(caller): Sender,
    PathId(uid): PathId<Name>,
) -> Result<Json<Ready>> {
    api.check_destination(&caller, &uid).await.map(|()| READY)
}

fn capture_order(caller: &Caller, subject_uid: Name, fields: &Fields) -> Result<CaptureOrder> {
    caller.may_send_to(&subject_uid)?;
    let (claim, capture) = (fields.parse::<Claim>()?, fields.parse::<CaptureFields>()?);
    if claim.consensus().is_some() {
        caller.needs(&[Role::Admin]).map_err(|error| error.within("consensus"))?;
    }
    Ok(CaptureOrder {
        focus: claim.focus(),
        probability: claim.probability(),
        consensus: claim.consensus(),
        app_data: claim.app_data(fields.depth())?,
        comment: claim.comment,
        capture_tag: capture.capture_tag,
        force_feedback: capture.force_feedback.unwrap_or(false),
        ..CaptureOrder::plain(subject_uid, caller.name())
    })
}

/// The capture that `subject_uid`, or a key bound to a subject, asks for with an upload.
pub fn implied_order(caller: &Caller, fields: &Fields) -> Result<Option<CaptureOrder>> {
    let subject = fields.get("subject_uid")?.or(caller.bound_subject().cloned());
    subject.map(|uid| capture_order(caller, uid, fields)).transpose()
}

impl GatewayApp {
    /// Checked before an upload is read, so that a wrong address costs no transfer.
    async fn check_destination(&self, caller: &Caller, subject: &Name) -> Result<()> {
        caller.may_send_to(subject)?;
        self.ingest.require_subject(subject).await
    }

    pub(super) async fn only_arrival(
        &self,
        caller: &Caller,
        submission: Submission,
    ) -> Result<Arrival> {
        let count = submission.files.len();
        if count > 1 {
            return Err(Error::invalid(format!(
                "this route takes one file, not {count}; /1/subjects/<uid>/media takes several"
            )));
        }
        self.arrivals(caller, submission).await?.pop().ok_or_else(Submission::no_file)
    }

    /// The request's files. With none, the file that `source_url` names is fetched.
    async fn arrivals(&self, caller: &Caller, submission: Submission) -> Result<Vec<Arrival>> {
        let mut metadata = submission.fields.metadata(&Metadata::default())?;
        let mut files: Vec<_> =
            submission.files.into_iter().map(|file| (file.incoming, file.name)).collect();
        if files.is_empty()
            && let Some(source_url) = &metadata.source_url
        {
            files.push(self.fetch(source_url).await.map_err(|error| error.within("source_url"))?);
        } else if !submission.events.is_empty() && metadata.custom_data.is_none() {
            metadata.custom_data = Some(submission.events.join("\n").into());
        }
        metadata.source_url = metadata.source_url.map(without_password);
        let mut arrivals = Vec::new();
        for (file, name) in files {
            let filename = metadata.filename.clone().or(name);
            let metadata = Metadata { filename, ..metadata.clone() };
            arrivals.push(Arrival { file, metadata, sender: caller.name() });
        }
        Ok(arrivals)
    }

    /// The file, and the name that its address gives it.
    async fn fetch(&self, source_url: &str) -> Result<(Incoming, Option<String>)> {
        let url = Url::parse(source_url).map_err(Error::invalid)?;
        let last_segment = url.path_segments().and_then(|mut segments| segments.next_back());
        let name = last_segment.filter(|name| !name.is_empty()).map(String::from);
        Ok((self.ingest.fetch(&self.outbound, url).await?, name))
    }
}

fn without_password(address: String) -> String {
    match Url::parse(&address) {
        Ok(mut url) if url.password().is_some() => {
            // These fail only for an address that can have no login.
            let _ = url.set_password(None);
            let _ = url.set_username("");
            url.into()
        }
        _ => address,
    }
}
