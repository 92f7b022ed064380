//! Uploading a large file in three phases.

use axum::{Json, extract::Request};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Routes, pushes::Push};
use crate::{
    api::{
        Api, GatewayApp,
        auth::{Caller, Sender},
        openapi::FileForm,
        request::{Expect, Origin, Submission},
        wire::MediaBody,
    },
    domain::{Error, Kind, Media, MediaId, Metadata, Result, Role, Upload},
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(upload))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Phase {
    Start,
    Transfer,
    Finish,
}

#[derive(Deserialize, ToSchema)]
struct Step {
    upload_phase: Phase,
    /// For `start`.
    file_size: Option<u64>,
    /// For `start`.
    md5: Option<String>,
    /// For `transfer` and `finish`.
    upload_session_id: Option<String>,
    /// For `transfer`, counted from 1.
    video_file_chunk_no: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct Progress {
    upload_session_id: MediaId,
    result: &'static str,
    #[serde(flatten)]
    detail: Detail,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Detail {
    Started { media_id: MediaId, filename: Option<String>, chunk_size: u64 },
    Transferred { chunk_no: u64, checksum: String },
    Finished(Box<MediaBody>),
}

/// Start, continue or finish a resumable upload
///
/// Chunks may come in any order, more than once, and across a restart. Metadata may come with
/// `start` or with `finish`.
#[utoipa::path(
    post, path = "/1/media/resumable", tag = "media",
    request_body(content((Step = "application/json"), (FileForm = "multipart/form-data"))),
    responses((status = OK, body = Progress, description = "The phase is stored.")),
)]
async fn upload(
    api: GatewayApp,
    Sender(caller): Sender,
    origin: Origin,
    request: Request,
) -> Result<Json<Progress>> {
    let mut submission = Submission::read(&api, request, Expect::Chunk).await?;
    let step: Step = submission.fields.parse()?;
    let (upload_session_id, result, detail) = match step.upload_phase {
        Phase::Start => {
            let (size, md5) = (needed(step.file_size, "file_size")?, needed(step.md5, "md5")?);
            let metadata = submission.fields.metadata(&Metadata::default())?;
            let Upload { media_id, metadata, chunk_size, .. } =
                api.ingest.start_upload(size, &md5, metadata, caller.name()).await?;
            (
                media_id,
                "upload started",
                Detail::Started { media_id, filename: metadata.filename, chunk_size },
            )
        }
        Phase::Transfer => {
            let (session, _) = session(&api, &caller, step.upload_session_id).await?;
            let chunk_no = needed(step.video_file_chunk_no, "video_file_chunk_no")?;
            let checksum =
                api.ingest.transfer(session, chunk_no, submission.only_file()?.incoming).await?;
            (session, "chunk stored", Detail::Transferred { chunk_no, checksum })
        }
        Phase::Finish => {
            let (session, at_start) = session(&api, &caller, step.upload_session_id).await?;
            let fields = &submission.fields;
            let push = Push::begin(&api, &caller, None, &fields.over(&at_start)?);
            let finishing = async {
                let (metadata, order) = (fields.metadata(&at_start)?, push.order(fields)?);
                api.ingest.finish_upload(session, metadata, order).await
            };
            let outcome = finishing.await;
            let media = push.end(outcome).await?;
            (
                session,
                "upload complete",
                Detail::Finished(api.renderer(&origin).media(media).into()),
            )
        }
    };
    Ok(Json(Progress { upload_session_id, result, detail }))
}

fn needed<T>(value: Option<T>, name: &str) -> Result<T> {
    value.ok_or_else(|| Error::invalid(format!("{name}: this phase needs it")))
}

/// A session is its starter's alone, or finishing it again would show a camera others' media.
async fn session(api: &Api, caller: &Caller, id: Option<String>) -> Result<(MediaId, Metadata)> {
    let unknown =
        || Kind::NotFound.because("upload_session_id: there is no such session, or it has expired");
    let id: MediaId = needed(id, "upload_session_id")?.parse().map_err(|_| unknown())?;
    let found = api.store.read(move |view| {
        let open = view.get::<Upload>(id)?.map(|it| (it.started_by, it.metadata));
        Ok(open.or(view.get::<Media>(id)?.map(|it| (it.uploaded_by_user, it.metadata))))
    });
    let own =
        found.await?.filter(|(starter, _)| *starter == caller.name() || caller.role == Role::Admin);
    own.map(|(_, metadata)| (id, metadata)).ok_or_else(unknown)
}
