//! Sending media to a subject: the routes that cameras call.

use std::sync::atomic::Ordering;

use axum::{Json, extract::Request, response::Response};
use serde::Serialize;
use url::Url;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{
    Routes,
    claims::Claim,
    processed::{self, Processed},
    pushes::{CaptureFields, Push, capture_order, is_camera_event},
};
use crate::{
    api::{
        GatewayApp,
        auth::{Caller, Sender},
        openapi::{Binary, FileForm},
        request::{Fields, Origin, PathId, Submission, media_id_from},
    },
    domain::{
        Camera, CaptureId, Error, MediaId, Metadata, Name, Result, Role, masking::masked_query,
    },
    ingest::{Arrival, StoredMedia},
    store::Incoming,
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(capture))
        .routes(routes!(process))
        .routes(routes!(process_is_ready))
        .routes(routes!(capture_with_camera))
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
    let mut push = Push::begin(&api, &caller, Some(uid), &Fields::of_query(&api, &request));
    let captures = take_captures(&api, &caller, &mut push, request).await;
    let captures = push.end(captures).await?;
    Ok(Json(CaptureReply { first: captures.first().copied().unwrap_or_default(), captures }))
}

async fn take_captures(
    api: &GatewayApp,
    caller: &Caller,
    push: &mut Push<'_>,
    request: Request,
) -> Result<Vec<Captured>> {
    let (submission, order) = push.read_for_subject(request).await?;
    let fields = &submission.fields;
    Ok(match (fields.parse::<CaptureFields>()?.media_id, submission.files.is_empty()) {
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
                api.ingest.store_all(api.arrivals(caller, submission).await?, Some(order)).await?;
            stored.iter().map(Captured::from).collect()
        }
    })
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
    let mut push = Push::begin(&api, &caller, Some(uid), &Fields::of_query(&api, &request));
    let processing = async {
        let _place = api.workers.admit()?;
        let (submission, order) = push.read_for_subject(request).await?;
        let post_url = processed::post_url_in(&api, &submission.fields)?;
        let arrival = api.only_arrival(&caller, submission).await?;
        Ok((api.ingest.process(arrival, order).await?, post_url))
    };
    let outcome = processing.await;
    let (analysed, post_url) = push.end(outcome).await?;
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
        let is_fetched = files.is_empty();
        if is_fetched && let Some(source_url) = &metadata.source_url {
            files.push(self.fetch(source_url).await.map_err(|error| error.within("source_url"))?);
        } else if !submission.events.is_empty() && metadata.custom_data.is_none() {
            metadata.custom_data = Some(submission.events.join("\n").into());
        }
        metadata.source_url = metadata.source_url.map(|it| without_secrets(it, is_fetched));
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

/// A camera takes its password in the query too.
fn without_secrets(address: String, was_fetched: bool) -> String {
    let Ok(mut url) = Url::parse(&address) else { return address };
    if url.password().is_none() && !(was_fetched && url.query().is_some()) {
        return address;
    }
    // These fail only for an address that can have no login.
    let _ = url.set_password(None);
    let _ = url.set_username("");
    if was_fetched {
        url.set_query(url.query().map(masked_query).as_deref());
    }
    url.into()
}
