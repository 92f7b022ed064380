//! Reading and removing subject-media associations.

use axum::{
    Json,
    http::{StatusCode, Uri},
    response::Response,
};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::{
    Routes,
    claims::{ConsensusWord, FocusField},
};
use crate::{
    api::{
        App, GatewayApp,
        auth::{Admin, Caller, Reader},
        long_reply::LongReply,
        paging::{List, Paging, Window},
        request::{Fields, Origin, PathId, media_id_from},
        wire::AssociationBody,
    },
    domain::{AssociationId, Consensus, Media, MediaId, Name, Result, Role, Subject},
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(of_subject, delete)).routes(routes!(of_media))
}

/// A subject's media
///
/// A camera that tests its connection here, with no arguments, gets an empty list.
#[utoipa::path(
    get, path = "/1/subjects/{subject_uid}/media", tag = "associations",
    params(("subject_uid" = Name, Path, example = "person"), Window, ("consensus" = inline(Option<ConsensusWord>), Query)),
    responses((status = OK, body = List<AssociationBody>, description = "A page of associations.")),
)]
async fn of_subject(
    api: App,
    caller: Caller,
    PathId(uid): PathId<Name>,
    origin: Origin,
    uri: Uri,
    fields: Fields,
) -> Result<Json<List<AssociationBody>>> {
    let asks_for_rows = ["limit", "reverse", "start", "end", "sort", "consensus", "cursor"]
        .iter()
        .any(|it| fields.has(it));
    if caller.role == Role::Camera && !asks_for_rows {
        caller.may_send_to(&uid)?;
        api.source.require::<Subject>(uid).await?;
        return Ok(Json(List::whole(Vec::new())));
    }
    caller.needs(&Role::READERS)?;
    let window: Window = fields.parse()?;
    let consensus = fields
        .get::<ConsensusWord>("consensus")?
        .map_or(Consensus::ANY.into(), |it| vec![it.meaning()]);
    let (query, renderer) =
        (window.query(api.store.now())?, api.renderer(&origin).abridged(window.abridged_media));
    let list = api.source.read(move |records| {
        records.require::<Subject>(&uid)?;
        let page = records.associations(&[uid], &consensus, query)?;
        Ok(List {
            data: renderer.associations(records, page.items)?,
            paging: Paging::after(&origin, &uri, query, page.next),
        })
    });
    list.await.map(Json)
}

/// The subjects of some media
#[utoipa::path(
    get, path = "/1/media/{media_id}/subjects", tag = "associations", params(("media_id" = MediaId, Path)),
    responses((status = OK, body = List<AssociationBody>, description = "All its associations.")),
)]
async fn of_media(
    api: App,
    _: Reader,
    PathId(id): PathId<MediaId>,
    origin: Origin,
    fields: Fields,
) -> Result<Response> {
    let renderer = api.renderer(&origin).abridged(fields.get("abridged_media")?);
    let reply = api.source.read(move |records| {
        records.require::<Media>(&id)?;
        let mut reply = LongReply::default();
        reply.text(r#"{"data":"#);
        renderer.list_associations(records, id, &mut reply);
        // Deleting the media meanwhile would have cut the list short.
        reply.check(move |records| records.require::<Media>(&id).map(drop));
        reply.text(r#","paging":{}}"#);
        Ok(reply)
    });
    reply.await?.send(&api.source).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Removal {
    media_id: String,
    /// As JSON. Without it, the association with the whole media is removed, and no other.
    #[param(value_type = Option<String>)]
    focus: Option<FocusField>,
}

/// Remove one association
#[utoipa::path(
    delete, path = "/1/subjects/{subject_uid}/media", tag = "associations", params(("subject_uid" = Name, Path), Removal),
    responses((status = NO_CONTENT, description = "Removed.")),
)]
async fn delete(
    api: GatewayApp,
    _: Admin,
    PathId(uid): PathId<Name>,
    fields: Fields,
) -> Result<StatusCode> {
    let Removal { media_id, focus } = fields.parse()?;
    let id = AssociationId {
        media_id: media_id_from(&media_id)?,
        subject_uid: uid,
        focus: focus.and_then(|it| it.0),
    };
    api.catalog.dissociate(id).await?;
    Ok(StatusCode::NO_CONTENT)
}
