//! Giving the media and associations of formats up to 5 their camera and their time taken.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{self, Instant};
use tokio_util::sync::CancellationToken;

use super::{Cursor, Query, Store, Txn};
use crate::domain::{Association, Change, Id, Media, Result, Subject};

const SETTING: &str = "placing";
const AT_ONCE: usize = 200;
/// A start waits this long, which is enough for a small store. The rest is done behind live work.
const AT_START: Duration = Duration::from_secs(3);
const ON_A_FULL_DISK: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
enum Progress {
    #[default]
    NotBegun,
    /// From the newest to the oldest.
    DownTo(Id),
    Done,
}

impl Store {
    /// Returns the task that does the rest.
    pub async fn place_old_media(
        &self,
        stop: CancellationToken,
    ) -> impl Future<Output = Result<()>> + use<> {
        let (store, started) = (self.clone(), Instant::now());
        let mut is_done = false;
        while !is_done && started.elapsed() < AT_START {
            let Ok(has_ended) = store.write(place_some).await else { break };
            is_done = has_ended;
        }
        async move {
            while !is_done && !stop.is_cancelled() {
                let began = Instant::now();
                let outcome = store.write(place_some).await;
                is_done = matches!(outcome, Ok(true));
                let rest = if outcome.is_ok() { began.elapsed() } else { ON_A_FULL_DISK };
                stop.run_until_cancelled(time::sleep(rest)).await;
            }
            stop.cancelled().await;
            Ok(())
        }
    }
}

/// Returns whether all is done.
fn place_some(txn: &mut Txn) -> Result<bool> {
    let after = match txn.view().setting(SETTING)? {
        Progress::NotBegun => None,
        Progress::DownTo(place) => Some(Cursor::at(place)),
        Progress::Done => return Ok(true),
    };
    let page = txn.view().media(Query { reverse: true, after, ..Query::first(AT_ONCE) })?;
    let mut progress =
        page.next.map_or(Progress::Done, |it| Progress::DownTo(Id::from_rank(it.rank())));
    for media in page.items {
        let place = super::keys::place(*media.media_id, media.gateway_id.as_ref());
        place_one(txn, media)?;
        if txn.is_long() {
            progress = Progress::DownTo(place);
            break;
        }
    }
    txn.set(SETTING, &progress)?;
    Ok(matches!(progress, Progress::Done))
}

/// No revision changes, since nobody has said anything new.
fn place_one(txn: &mut Txn, mut media: Media) -> Result<()> {
    let view = txn.view();
    let mut associations: Vec<Association> =
        view.each_association_of(media.media_id).collect::<Result<_>>()?;
    associations.retain(|association| association.taken_at.is_none());
    let captures = view.captures_of(media.media_id)?;
    for capture in captures.iter().filter(|capture| !capture.is_rerun) {
        if view.get::<Subject>(capture.subject_uid.clone())?.is_some_and(|it| it.is_source()) {
            media.input_subject.get_or_insert_with(|| capture.subject_uid.clone());
        }
    }
    // A tenant is sent no captures.
    if media.gateway_id.is_some() && media.input_subject.is_none() {
        let first = associations
            .iter()
            .filter(|it| it.is_bare_capture())
            .min_by_key(|it| it.revision.rank());
        media.input_subject = first.map(|it| it.subject_uid.clone());
    }
    txn.apply(Change::Put(media.clone().into()))?;
    associations.into_iter().try_for_each(|association| txn.put(association.placed(&media)))
}
