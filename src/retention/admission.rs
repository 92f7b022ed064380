//! Letting files in, so that one which is refused costs no picture.
//!
//! 1. While a file arrives, it may use the space that `min_free` keeps free.
//! 2. Once it has proved to be media, it is accepted only if room can be made for it.
//! 3. After it has been recorded, that room is made.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    task::spawn_blocking,
    time,
};

use super::{
    Keeper, Retention,
    limits::{Limit, Limits},
};
use crate::{
    config::WhenFull,
    domain::{Error, Kind, Media, MediaId, Result, Topic},
    store::Claim,
};

/// A request that has waited this long for its turn goes on without one.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// Where files that arrive together might not all fit, their requests take turns.
pub(super) struct Turns {
    /// One permit for each KiB.
    room: Arc<Semaphore>,
    all_kib: u64,
    are_needed: AtomicBool,
}

impl Turns {
    pub fn new(limits: &Limits) -> Self {
        let all_kib = limits.shared_by_arrivals(limits.of_uploads()).unwrap_or(0) / 4 * 3 / 1024;
        let room = Arc::new(Semaphore::new(all_kib as usize));
        Self { room, all_kib, are_needed: AtomicBool::new(false) }
    }

    pub fn note_room(&self, bytes: i64) {
        self.are_needed.store(bytes / 1024 < self.all_kib as i64, Ordering::Relaxed);
    }
}

impl Retention {
    /// For a request of this length, to be held until its files are accepted or removed.
    pub async fn turn_to_arrive(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        let Turns { room, all_kib, are_needed } = &self.turns;
        let kib = bytes / 1024;
        if kib == 0 || kib > *all_kib || !are_needed.load(Ordering::Relaxed) {
            return None;
        }
        let waiting = room.clone().acquire_many_owned(u32::try_from(kib).ok()?);
        time::timeout(LONGEST_WAIT, waiting).await.ok()?.ok()
    }

    /// Lets `more_bytes` be written of a file that has not been accepted, and adds them to its claim.
    /// It blocks.
    pub fn let_arrive(&self, claim: &mut Claim, more_bytes: u64) -> Result<()> {
        let file_bytes = claim.bytes() + more_bytes;
        if !self.limits.all_leave(more_bytes)? {
            self.is_tight.store(true, Ordering::Relaxed);
            self.require_room_to_arrive(file_bytes, more_bytes)?;
        }
        claim.add(more_bytes);
        Ok(())
    }

    /// For `more_bytes` of a file that then has `file_bytes`. It blocks.
    pub fn require_room_to_arrive(&self, file_bytes: u64, more_bytes: u64) -> Result<()> {
        let limit = self.limits.of_uploads();
        if self.limits.room_to_arrive(limit, file_bytes)? >= limit.needed_for(more_bytes) {
            return Ok(());
        }
        let ladder = &mut *self.ladder.lock();
        let exceeded = self.round(ladder)?;
        if ladder.make_room_to_arrive(file_bytes, more_bytes)? {
            return Ok(());
        }
        let cause = match exceeded {
            Some(limit) => self.limits.explain(limit)?,
            None => self.limits.explain_arrival(file_bytes)?,
        };
        Err(self.refusal(cause, more_bytes))
    }

    /// Refuses a file that is announced, if it could never be stored. It blocks.
    pub fn could_hold(&self, bytes: u64) -> Result<()> {
        if let Some(cause) = self.limits.too_small_for(bytes)? {
            return Err(self.refusal(cause, 0));
        }
        let limit = self.limits.of_uploads();
        let shortage = bytes as i64 - self.limits.room_to_arrive(limit, bytes)?;
        if shortage > 0 && !self.limits.may_have_delivered(shortage as u64) {
            return Err(self.refusal(self.limits.explain_arrival(bytes)?, 0));
        }
        Ok(())
    }

    /// Runs `recording`, which stores these files of these sizes, if there is room for them or can be.
    pub async fn accept<T>(
        self: &Arc<Self>,
        files: Vec<(MediaId, u64)>,
        recording: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        if !self.is_tight.load(Ordering::Relaxed) {
            return recording.await;
        }
        let bytes = files.iter().map(|(_, bytes)| bytes).sum();
        let spared = Spared::new(self.clone(), files.into_iter().map(|(id, _)| id).collect());
        let retention = self.clone();
        spawn_blocking(move || retention.require_room_for(bytes)).await??;
        let recorded = recording.await?;
        // The files are stored whatever comes of this, and the next look reports a failure.
        let retention = self.clone();
        let _ = spawn_blocking(move || retention.settle(bytes)).await;
        drop(spared);
        Ok(recorded)
    }

    fn require_room_for(&self, bytes: u64) -> Result<()> {
        let settings = &self.limits.settings;
        if let Some(most) = settings.max_size.filter(|most| bytes > most.0) {
            let cause = format!("the file is larger than retention.max_size, which is {most}");
            return Err(self.refusal(cause, 0));
        }
        for limit in self.limits.in_force() {
            if !self.can_make_room(limit, limit.needed_for(bytes))? {
                return Err(self.refusal(self.limits.explain(limit)?, bytes));
            }
        }
        self.store.problems().clear(Topic::UploadsRefused);
        Ok(())
    }

    fn can_make_room(&self, limit: Limit, wanted: i64) -> Result<bool> {
        let room = self.limits.room(limit)?;
        if room >= wanted {
            return Ok(true);
        }
        // Space is on its way, so the cameras need not wait for it.
        if self.is_compacting.load(Ordering::Relaxed)
            && room + 10 * self.limits.slack(limit)? as i64 >= wanted
        {
            return Ok(true);
        }
        let ladder = &mut *self.ladder.lock();
        let drops = self.limits.settings.when_full == WhenFull::Drop;
        if !drops || self.limits.keeper == Keeper::Other {
            return ladder.make_room(limit, wanted);
        }
        if !ladder.make_room(limit, 0)? && !self.is_sparing_others()? {
            return Ok(false);
        }
        let shortage = wanted - self.limits.room(limit)?;
        // If no loss would help, the steps that cost nothing may.
        Ok(self.limits.can_free(limit, shortage.max(0) as u64)?
            || ladder.make_room(limit, wanted)?)
    }

    /// Whether other requests have just had media accepted. That is spared, and may be all that could go.
    fn is_sparing_others(&self) -> Result<bool> {
        let (accepting, view) = (self.accepting.lock().clone(), self.store.view());
        for media_id in accepting {
            if view.get::<Media>(media_id)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// It does not wait for a compaction, which can take minutes.
    fn settle(&self, accepted_bytes: u64) -> Result<()> {
        if self.is_compacting.load(Ordering::Relaxed) || self.limits.all_leave(0)? {
            return Ok(());
        }
        let (ladder, limit) = (&mut *self.ladder.lock(), self.limits.of_uploads());
        self.round(ladder)?;
        // A large file that began while there was room must not come to shut the cameras out.
        let overdraft = -self.limits.room_to_arrive(limit, u64::MAX)?;
        if overdraft > 0 {
            let freed = overdraft.min(limit.needed_for(accepted_bytes));
            ladder.make_room(limit, self.limits.room(limit)? + freed)?;
        }
        Ok(())
    }

    fn refusal(&self, cause: String, unmet_bytes: u64) -> Error {
        self.refused.fetch_add(1, Ordering::Relaxed);
        self.unmet_bytes.store(unmet_bytes, Ordering::Relaxed);
        let text = format!("uploads are refused: {cause}");
        self.store.problems().raise_with_advice(Topic::UploadsRefused, text, self.limits.advice());
        Kind::DiskFull.because(format!("there is no room: {cause}"))
    }
}

/// Keeps new media from being removed to make room for itself.
struct Spared {
    retention: Arc<Retention>,
    media_ids: Vec<MediaId>,
}

impl Spared {
    fn new(retention: Arc<Retention>, media_ids: Vec<MediaId>) -> Self {
        retention.accepting.lock().extend(&media_ids);
        Self { retention, media_ids }
    }
}

impl Drop for Spared {
    fn drop(&mut self) {
        self.retention.accepting.lock().retain(|id| !self.media_ids.contains(id));
    }
}
