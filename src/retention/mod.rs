//! One budget for everything in the data directory: what goes, in which order, and when to refuse.

mod admission;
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

pub use self::limits::Keeper;
use self::{
    admission::Turns,
    calendar::Calendar,
    ladder::Ladder,
    limits::{Limit, Limits},
    sessions::{Idle, Sessions},
    sweep::Accepting,
};
use crate::{
    config::Config,
    domain::{Id, Losses, Result, Topic},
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
    /// Whether some limit is exceeded, counting the files that have not been accepted.
    is_tight: AtomicBool,
    accepting: Accepting,
    turns: Turns,
    refused: AtomicU64,
    /// What the last refused upload asked for, until there is room for as much.
    unmet_bytes: AtomicU64,
}

impl Retention {
    pub fn new(store: Store, config: &Config, keeper: Keeper) -> Arc<Self> {
        let limits = Arc::new(Limits::new(store.clone(), config.retention.clone(), keeper));
        let sessions = Arc::new(Sessions::new(store.clone(), &config.limits));
        let is_compacting = Arc::new(AtomicBool::new(false));
        let accepting = Accepting::default();
        let ladder = Ladder::new(
            store.clone(),
            limits.clone(),
            sessions.clone(),
            is_compacting.clone(),
            accepting.clone(),
        );
        Arc::new(Self {
            calendar: Calendar::open(store.clone(), config.retention.max_age),
            ladder: Mutex::new(ladder),
            turns: Turns::new(&limits),
            store,
            limits,
            sessions,
            is_compacting,
            is_tight: AtomicBool::new(true),
            accepting,
            refused: AtomicU64::new(0),
            unmet_bytes: AtomicU64::new(0),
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

    /// For a file that is not worth removing anything for. It blocks.
    pub fn has_room_for(&self, bytes: u64) -> bool {
        self.limits.all_leave(bytes).unwrap_or(false)
    }

    /// Makes room for all that has been accepted. Returns the first limit that is still exceeded.
    fn round(&self, ladder: &mut Ladder) -> Result<Option<Limit>> {
        let mut exceeded = None;
        for limit in self.limits.in_force() {
            if !ladder.make_room(limit, 0)? {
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
        let of_uploads = self.limits.of_uploads();
        ladder.make_room(of_uploads, self.limits.slack(of_uploads)? as i64)?;
        self.round(ladder)?;
        self.turns.note_room(self.limits.room_now(of_uploads)?);
        let is_tight = !self.limits.all_leave(0)?;
        self.is_tight.store(is_tight, Ordering::Relaxed);
        if is_tight {
            self.sessions.end_idle(Idle::Abandoned, u64::MAX)?;
        } else if self.limits.all_leave(self.unmet_bytes.load(Ordering::Relaxed))? {
            self.store.problems().clear(Topic::UploadsRefused);
        }
        self.sessions.end_old(&self.calendar)?;
        ladder.expire_by_age(&self.calendar)?;
        ladder.bound_leftovers()
    }
}
