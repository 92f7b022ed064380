//! Keeping within the disk: what goes, in which order, and when to refuse instead.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;

use crate::{
    config::{self, Config, WhenFull},
    domain::{Kind, Media, Result, Seq, Timestamp},
    store::{Cursor, Query, Standing, Store, Txn, View},
};

const SETTING: &str = "retention";
const LOOK_EVERY: Duration = Duration::from_secs(1);
const PAGE: usize = 100;

/// Counted since the data directory was made, except where it says otherwise.
#[derive(Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Losses {
    /// Files that were removed while their records stayed.
    pub dropped_files: u64,
    /// Media that was removed with all its records.
    pub expired_media: u64,
    /// How many of those two the tenant did not have yet.
    pub unsynced: u64,
    /// Uploads refused for lack of room, since the daemon started.
    pub refused_uploads: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Removal {
    Bytes,
    Records,
}

/// Where the search for something to remove goes on, so that what must stay is read only once.
#[derive(Default)]
struct Bookmarks {
    synced: Option<Cursor>,
    unsynced: Option<Cursor>,
    /// How far sync had come when `synced` last began at the oldest.
    progress: (Seq, u64),
}

pub struct Retention {
    store: Store,
    settings: config::Retention,
    has_tenant: bool,
    /// Bytes that may be written before the disk must be looked at again.
    allowance: AtomicI64,
    refused: AtomicU64,
    /// Held for a whole round. One for bytes, one for records, one for age.
    bookmarks: Mutex<[Bookmarks; 3]>,
}

impl Retention {
    pub fn new(store: Store, config: &Config) -> Arc<Self> {
        let (settings, has_tenant) = (config.retention.clone(), config.sync.broker.is_some());
        Arc::new(Self {
            store,
            settings,
            has_tenant,
            allowance: AtomicI64::new(0),
            refused: AtomicU64::new(0),
            bookmarks: Mutex::default(),
        })
    }

    pub fn losses(&self, view: &View) -> Result<Losses> {
        Ok(Losses {
            refused_uploads: self.refused.load(Ordering::Relaxed),
            ..view.setting(SETTING)?
        })
    }

    /// Makes room for `bytes` that are about to be written, or refuses them.
    pub async fn reserve(self: &Arc<Self>, bytes: u64) -> Result<()> {
        if self.allowance.fetch_sub(bytes as i64, Ordering::Relaxed) >= bytes as i64 {
            return Ok(());
        }
        let retention = self.clone();
        let Some(limit) = spawn_blocking(move || retention.round(bytes)).await?? else {
            return Ok(());
        };
        self.refused.fetch_add(1, Ordering::Relaxed);
        Err(Kind::DiskFull.because(format!(
            "there is no room ({limit}), and all that is stored is labelled or waits for sync"
        )))
    }

    /// Refuses a file that would not fit even alone, before anything is removed for it.
    pub fn could_hold(&self, bytes: u64) -> Result<()> {
        let room = self.room()?.0 + self.store.counts().media_bytes as i64;
        if bytes as i64 > room {
            Err(Kind::DiskFull
                .because(format!("the gateway has room for {} bytes in all", room.max(0))))
        } else {
            Ok(())
        }
    }

    pub async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        while stop.run_until_cancelled(tokio::time::sleep(LOOK_EVERY)).await.is_some() {
            let retention = self.clone();
            if let Err(error) =
                spawn_blocking(move || retention.expire_by_age().and_then(|()| retention.round(0)))
                    .await?
            {
                tracing::warn!("cannot remove old media: {error}");
            }
        }
        Ok(())
    }

    /// Bytes that are still free to use, the setting that says so, and how much to free at a time.
    fn room(&self) -> Result<(i64, &'static str, i64)> {
        let disk = self.store.directory().disk()?;
        let floor = self.settings.min_free(disk.total_bytes) as i64;
        let by_floor = (disk.free_bytes as i64 - floor, "retention.min_free", floor / 20);
        let by_size = self.settings.max_size.map(|it| it.0.min(1 << 62) as i64);
        let by_size = by_size.map(|most| {
            (most - self.store.counts().media_bytes as i64, "retention.max_size", most / 100)
        });
        Ok(by_size.map_or(by_floor, |it| it.min(by_floor)))
    }

    /// Returns the setting that is still exceeded, if any.
    fn round(&self, wanted: u64) -> Result<Option<&'static str>> {
        let [for_bytes, for_records, _] = &mut *self.bookmarks.lock();
        let most_records =
            self.settings.max_records(self.store.directory().disk()?.total_bytes) as i64;
        let excess_records = || self.store.counts().records() as i64 - most_records;
        // Others write meanwhile, so being over a limit afterwards is no reason to refuse by itself.
        let mut exceeded = None;
        if excess_records() > 0
            && !self.free(Removal::Records, excess_records() + most_records / 100, for_records)?
            && excess_records() > 0
        {
            exceeded = Some("retention.max_records");
        }
        let (room, _, slack) = self.room()?;
        let is_stuck = room < wanted as i64
            && !self.free(Removal::Bytes, wanted as i64 - room + slack, for_bytes)?;
        let (room, limit, _) = self.room()?;
        let exceeded = exceeded.or((is_stuck && room < wanted as i64).then_some(limit));
        self.allowance
            .store(if exceeded.is_some() { 0 } else { room - wanted as i64 }, Ordering::Relaxed);
        Ok(exceeded)
    }

    /// Removes the oldest synced media, and only then, if allowed, the oldest unsynced.
    /// Returns whether there was that much to remove.
    fn free(&self, removal: Removal, mut amount: i64, bookmarks: &mut Bookmarks) -> Result<bool> {
        let everything = Query::first(PAGE);
        if self.has_tenant {
            self.sweep(removal, everything, false, &mut amount, &mut bookmarks.synced)?;
            if amount > 0 && self.restart_if_sync_moved(bookmarks) {
                self.sweep(removal, everything, false, &mut amount, &mut bookmarks.synced)?;
            }
        }
        if self.settings.when_full == WhenFull::Drop {
            self.sweep(removal, everything, true, &mut amount, &mut bookmarks.unsynced)?;
        }
        Ok(amount <= 0)
    }

    fn restart_if_sync_moved(&self, bookmarks: &mut Bookmarks) -> bool {
        let progress = (self.store.synced(), self.store.queued_files());
        let moved = progress.0 != bookmarks.progress.0 || progress.1 < bookmarks.progress.1;
        bookmarks.progress = progress;
        bookmarks.synced = bookmarks.synced.filter(|_| !moved);
        moved
    }

    /// Media from before the clock was set has no age of its own. It is older than all that came
    /// after it, so it goes when the first of those does.
    fn expire_by_age(&self) -> Result<()> {
        let Some(age) = self.settings.max_age else { return Ok(()) };
        let end = Timestamp::from_micros(
            self.store.now().micros().saturating_sub(age.as_micros() as u64),
        );
        let old = Query { start: Timestamp::FIRST_PLAUSIBLE, end, ..Query::first(PAGE) };
        let Some(newest) =
            self.store.view().media(Query { reverse: true, limit: 1, ..old })?.items.pop()
        else {
            return Ok(());
        };
        let [.., bookmarks] = &mut *self.bookmarks.lock();
        self.restart_if_sync_moved(bookmarks);
        let undated =
            Query { end: Timestamp::FIRST_PLAUSIBLE, reverse: true, ..Query::first(PAGE) };
        let (any, mut unbounded) = (!self.has_tenant, i64::MAX);
        self.sweep(
            Removal::Records,
            undated,
            any,
            &mut unbounded,
            &mut Some(Cursor::at(*newest.media_id)),
        )?;
        self.sweep(Removal::Records, old, any, &mut unbounded, &mut bookmarks.synced)
    }

    /// Goes on from `bookmark` until `amount` bytes or records are gone.
    fn sweep(
        &self,
        removal: Removal,
        query: Query,
        even_unsynced: bool,
        amount: &mut i64,
        bookmark: &mut Option<Cursor>,
    ) -> Result<()> {
        while *amount > 0 {
            let (view, query) = (self.store.view(), Query { after: *bookmark, ..query });
            let page = if removal == Removal::Bytes {
                view.media_with_bytes(query)?
            } else {
                view.media(query)?
            };
            let (synced, mut chosen, mut reached) = (self.store.synced(), Vec::new(), *bookmark);
            for media in page.items {
                let Standing { labelled, busy, last_seq, records } =
                    view.standing(media.media_id)?;
                let is_unsynced = self.has_tenant && (busy || last_seq > synced);
                if *amount <= 0 {
                    break;
                }
                reached = Some(Cursor::at(*media.media_id));
                if !labelled && (even_unsynced || !is_unsynced) {
                    *amount -= if removal == Removal::Bytes { media.size } else { records } as i64;
                    chosen.push((media, is_unsynced));
                }
            }
            let gives_up_backlog =
                removal == Removal::Records && chosen.iter().any(|(_, unsynced)| *unsynced);
            if !chosen.is_empty() {
                self.store.write_blocking(move |txn| remove(txn, removal, chosen))?;
            }
            if gives_up_backlog {
                self.store.release_backlog();
            }
            *bookmark = page.next.filter(|_| *amount > 0).or(reached);
            if page.next.is_none() {
                break;
            }
        }
        Ok(())
    }
}

fn remove(txn: &mut Txn, removal: Removal, chosen: Vec<(Media, bool)>) -> Result<()> {
    let mut losses: Losses = txn.view().setting(SETTING)?;
    for (Media { media_id, .. }, is_unsynced) in chosen {
        // It may have been labelled or deleted since it was chosen.
        if txn.view().get::<Media>(media_id)?.is_none() || txn.view().standing(media_id)?.labelled {
            continue;
        }
        if removal == Removal::Bytes {
            txn.drop_bytes(media_id)?;
            losses.dropped_files += 1;
        } else {
            txn.expire_media(media_id)?;
            losses.expired_media += 1;
        }
        losses.unsynced += u64::from(is_unsynced);
    }
    txn.set(SETTING, &losses)
}
