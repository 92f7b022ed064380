//! New media, detections and occurrences as server-sent events, straight from the journal.

use std::sync::Arc;

use axum::{
    http::HeaderMap,
    response::{
        IntoResponse, Sse,
        sse::{self, KeepAlive},
    },
};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::task::spawn_blocking;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        Api, App, OwnStore,
        auth::Reader,
        request::{Fields, Origin},
        wire::{DetectionBody, Renderer},
    },
    domain::{Change, Error, Event, Name, Record, Result, RuleType, Seq},
    outputs::News,
    store,
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(follow))
}

struct Follower {
    api: Arc<Api>,
    journal: store::Reader,
    after: Seq,
    subjects: Option<Vec<Name>>,
    renderer: Renderer,
}

/// Follow new media, detections and occurrences
///
/// Events are named `media`, `detection`, `occurrence` and, for a zone, `occurrence_ended`. A
/// client that reconnects with `Last-Event-ID` gets what it missed.
#[utoipa::path(
    get, path = "/1/events", tag = "detections",
    params(("subject_uid" = Option<Vec<Name>>, Query, description = "Only detections, and only of these subjects.")),
    responses((status = OK, body = String, content_type = "text/event-stream", description = "A stream that ends only with its key or token.")),
)]
async fn follow(
    api: App,
    _: OwnStore,
    Reader(caller): Reader,
    origin: Origin,
    headers: HeaderMap,
    fields: Fields,
) -> Result<impl IntoResponse> {
    let resumed = headers.get("last-event-id").and_then(|id| id.to_str().ok()?.parse().ok());
    let after = resumed.unwrap_or(Seq::MAX).min(*api.store.committed().borrow());
    let (journal, renderer, stopped) = (
        api.store.journal_from(after + 1),
        api.renderer(&origin),
        api.stop.clone().cancelled_owned(),
    );
    let access_ended = api.0.clone().access_ended(caller);
    let follower =
        Follower { subjects: fields.get("subject_uid")?, api: api.0, journal, after, renderer };
    let frames = stream::try_unfold(follower, async |mut follower| {
        let mut committed = follower.api.store.committed();
        let through =
            *committed.wait_for(|seq| *seq > follower.after).await.map_err(Error::internal)?;
        spawn_blocking(move || {
            follower.next(through).map(|events| Some((stream::iter(events), follower)))
        })
        .await?
    });
    // The comment makes the reply's head leave at once.
    let events =
        stream::iter([Ok(sse::Event::default().comment("ready"))]).chain(frames.try_flatten());
    Ok(Sse::new(events.take_until(stopped).take_until(access_ended))
        .keep_alive(KeepAlive::default()))
}

impl Follower {
    fn next(&mut self, through: Seq) -> Result<Vec<Result<sse::Event>>> {
        let Some(frame) = self.journal.next(through)? else { return Ok(Vec::new()) };
        let events = frame.events().collect::<Result<Vec<_>>>()?;
        let rendered = events
            .into_iter()
            .filter(|it| it.seq > self.after)
            .filter_map(|it| self.render(it))
            .collect();
        self.after = frame.last_seq;
        Ok(rendered)
    }

    fn render(&self, event: Event) -> Option<Result<sse::Event>> {
        let named = |name: &str| sse::Event::default().id(event.seq.to_string()).event(name);
        let rendered = match event.change {
            Change::Put(Record::Media(it))
                if event.replaces.is_none() && self.subjects.is_none() =>
            {
                named("media").json_data(self.renderer.media(*it))
            }
            Change::Put(Record::Detection(it))
                if self.subjects.as_ref().is_none_or(|wanted| wanted.contains(&it.subject_uid)) =>
            {
                named("detection").json_data(DetectionBody::from(*it))
            }
            Change::Put(Record::Occurrence(it)) if self.subjects.is_none() => {
                let has_ended = it.kind == RuleType::Zone && it.ended_at.is_some();
                // A record that is only written again, for a tenant that lacks it, is no news.
                if event.replaces.is_some() && !has_ended {
                    return None;
                }
                named(if has_ended { News::ENDED } else { News::BEGAN }).json_data(it)
            }
            _ => return None,
        };
        Some(rendered.map_err(Error::internal))
    }
}
