//! Watching: all that gives the gateway pictures, and each one's newest.

use std::time::Duration;

use axum::{Json, http::header, response::IntoResponse};
use serde::{Deserialize, Serialize};
use tokio::time;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use crate::{
    analysis::{Preview, ViewSize},
    api::{GatewayApp, auth::Reader, paging::List, request::Fields},
    cameras::PictureSource,
    domain::{Result, Timestamp},
};

/// Short enough for any proxy.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub fn routes() -> Routes {
    Routes::new().routes(routes!(list)).routes(routes!(live))
}

/// List network cameras, and whatever posts pictures
#[utoipa::path(get, path = "/1/sources", tag = "cameras", responses((status = OK, body = List<PictureSource>, description = "All of them, by name.")))]
async fn list(api: GatewayApp, _: Reader) -> Result<Json<List<PictureSource>>> {
    Ok(Json(List::whole(api.cameras.sources().await?)))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Watching {
    source_ids: Option<Vec<String>>,
    /// The last reply's `after`. The call then waits up to ten seconds for a newer picture.
    after: Option<u64>,
    #[param(inline)]
    size: Option<ViewSize>,
}

#[derive(Serialize, ToSchema)]
struct LivePictures {
    data: Vec<LivePicture>,
    after: u64,
}

#[derive(Serialize, ToSchema)]
struct LivePicture {
    source_id: String,
    analysed_at: Timestamp,
    #[serde(flatten)]
    preview: Preview,
}

/// The newest picture of each source, with what was found in it
///
/// Nothing is stored. A caller who is slow misses pictures, and delays nobody.
#[utoipa::path(get, path = "/1/sources/live", tag = "cameras", params(Watching), responses((status = OK, body = LivePictures, description = "Those that are new.")))]
async fn live(api: GatewayApp, _: Reader, fields: Fields) -> Result<impl IntoResponse> {
    let Watching { source_ids, after, size } = fields.parse()?;
    let (source_ids, live) = (source_ids.unwrap_or_default(), api.cameras.live());
    if let Some(after) = after.filter(|_| !source_ids.is_empty()) {
        let waiting = time::timeout(LONGEST_WAIT, live.wait_for_newer(&source_ids, after));
        api.stop.run_until_cancelled(waiting).await;
    }
    let (showings, after) = live.newer(&source_ids, after.unwrap_or(0));
    let mut data = Vec::new();
    // One at a time, so that a watcher never has more than one worker.
    for showing in showings {
        let source_id = showing.provenance.source_id();
        // One picture that has been deleted or cannot be read must not hide the others.
        match api.renditions.preview(&showing, size.unwrap_or_default()).await {
            Ok(preview) => data.push(LivePicture { source_id, analysed_at: showing.at, preview }),
            Err(error) => tracing::debug!("cannot show the source {source_id}: {error}"),
        }
    }
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(LivePictures { data, after })))
}
