//! One budget for everything in the data directory: what goes, in which order, and when to refuse.

mod ages;
mod calendar;
mod ladder;
mod limits;
mod scrap;
mod sessions;
mod sweep;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{task::spawn_blocking, time};
use tokio_util::sync::CancellationToken;

pub use self::limits::{Keeper, Wanted};
use self::{
    calendar::Calendar,
    ladder::Ladder,
    limits::{Limit, Limits},
    sessions::Sessions,
};
use crate::{
    config::Config,
    domain::{Error, Id, Kind, Losses, Result, Topic},
    store::{Store, View},
};

const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct Retention {
    store: Store,
    limits: Arc<Limits>,
    calendar: Calendar,
    pub sessions: Arc<Sessions>,
    /// Held for a whole round.
    ladder: Mutex<Ladder>,
    /// Set while the ladder compacts, which can take minutes.
    is_compacting: Arc<AtomicBool>,
    refused: AtomicU64,
    /// What the last refused upload asked for, until there is room for as much.
    unmet: Mutex<Wanted>,
}

impl Retention {
    pub fn new(store: Store, config: &Config, keeper: Keeper) -> Arc<Self> {
        let limits = Arc::new(Limits::new(store.clone(), config.retention.clone(), keeper));
        let sessions = Arc::new(Sessions::new(store.clone(), &config.limits));
        let is_compacting = Arc::new(AtomicBool::new(false));
        let ladder =
            Ladder::new(store.clone(), limits.clone(), sessions.clone(), is_compacting.clone());
        Arc::new(Self {
            calendar: Calendar::open(store.clone(), config.retention.max_age),
            ladder: Mutex::new(ladder),
            store,
            limits,
            sessions,
            is_compacting,
            refused: AtomicU64::new(0),
            unmet: Mutex::default(),
        })
    }

    pub fn losses(&self, view: &View) -> Result<Losses> {
        let refused_uploads = self.refused.load(Ordering::Relaxed);
        Ok(Losses { refused_uploads, ..view.setting(Losses::SETTING)? })
    }

    /// How long ago `id` was made, whatever the wall clock has done since. It is never too much.
    pub fn age_of(&self, id: Id) -> Duration {
        self.calendar.age_of(id)
    }

    /// Makes room for what is about to be written, or refuses it. It blocks.
    pub fn make_room(&self, wanted: Wanted) -> Result<()> {
        if let Some(most) = self.limits.settings.max_size.filter(|most| wanted.media_bytes > most.0)
        {
            return Err(self
                .refusal(format!("the file is larger than retention.max_size, which is {most}")));
        }
        if !self.limits.all_leave(wanted)? {
            // Space is on its way, so the cameras may dip into `min_free` instead of waiting for it.
            if self.is_compacting.load(Ordering::Relaxed) && self.limits.can_borrow(wanted)? {
                return Ok(());
            }
            if let Some(limit) = self.round(&mut self.ladder.lock(), wanted)? {
                *self.unmet.lock() = wanted;
                return Err(self.refusal(self.limits.explain(limit)?));
            }
        }
        self.store.problems().clear(Topic::UploadsRefused);
        Ok(())
    }

    fn refusal(&self, cause: String) -> Error {
        self.refused.fetch_add(1, Ordering::Relaxed);
        self.store.problems().raise(Topic::UploadsRefused, format!("uploads are refused: {cause}"));
        Kind::DiskFull.because(format!("there is no room: {cause}"))
    }

    /// Refuses a file that would not fit even alone, before anything is removed for it.
    pub fn could_hold(&self, bytes: u64) -> Result<()> {
        match self.limits.too_small_for(bytes)? {
            Some(cause) => Err(self.refusal(cause)),
            None => Ok(()),
        }
    }

    /// For a file that is not worth removing anything for. It blocks.
    pub fn has_room_for(&self, bytes: u64) -> bool {
        self.limits.all_leave(Wanted { disk_bytes: bytes, media_bytes: bytes }).unwrap_or(false)
    }

    /// Returns the first limit that leaves no room for `wanted`, whatever is given up.
    fn round(&self, ladder: &mut Ladder, wanted: Wanted) -> Result<Option<Limit>> {
        let mut exceeded = None;
        for limit in self.limits.in_force() {
            if !ladder.make_room(limit, wanted)? {
                exceeded = exceeded.or(Some(limit));
            }
        }
        Ok(exceeded)
    }

    pub async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        while !stop.is_cancelled() {
            let retention = self.clone();
            let trouble = spawn_blocking(move || retention.look()).await?.err();
            let trouble = trouble.map(|error| format!("cannot remove old media: {error}"));
            self.store.problems().set(Topic::RetentionFailing, trouble);
            stop.run_until_cancelled(time::sleep(LOOK_EVERY)).await;
        }
        Ok(spawn_blocking(move || self.calendar.save()).await?)
    }

    fn look(&self) -> Result<()> {
        self.calendar.tick();
        self.store.problems().set(Topic::RetentionDisk, self.store.directory().disk_trouble());
        let ladder = &mut *self.ladder.lock();
        // Room is made a little ahead of need, so that uploads seldom wait for it.
        self.round(ladder, self.limits.headroom()?)?;
        let unmet = *self.unmet.lock();
        if self.limits.all_leave(unmet)? {
            self.store.problems().clear(Topic::UploadsRefused);
        }
        self.sessions.end_old(&self.calendar)?;
        ladder.expire_by_age(&self.calendar)?;
        ladder.bound_leftovers()
    }
}
