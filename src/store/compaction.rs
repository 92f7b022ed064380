//! When the journal and the index are rewritten: to stay small, to give a full disk room, and to mend
//! damage.

use std::{collections::VecDeque, sync::atomic::Ordering};

use super::{
    Store,
    disk::{Disk, size_on_disk},
    index::Tally,
    journal::{self, Horizon},
    writer::Chore,
};
use crate::domain::{Event, Result, Seq};

const LEAST_DEAD_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub struct Compactor {
    /// Set when enough is dead. The pass then waits until sync has come this far.
    due: Option<Tally>,
    /// What the last pass kept for a tenant that had not confirmed it.
    kept_bytes: u64,
}

/// How far into what is unsent a compaction may go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Thoroughness {
    /// Subscribers miss the events that later ones have replaced.
    Superseded,
    /// They miss deletions too. A tenant still learns of those, from the tombstones.
    Deletions,
}

impl Store {
    /// A pass reads the whole journal, so it waits for half as much dead data as there is live data.
    /// Its cost for each byte written is then constant.
    pub(super) fn compact_if_due(&self) -> Result<()> {
        let compactor = &mut *self.shared.compactor.lock();
        let tally = self.shared.index.tally();
        let horizon = Horizon {
            events: self.shared.sent.load(Ordering::Relaxed).min(tally.applied),
            deletions: self.synced().min(tally.applied),
        };
        if compactor.due.is_none()
            && self.dead_bytes()? > LEAST_DEAD_BYTES.max(tally.live_bytes / 2)
        {
            compactor.due = Some(tally);
        }
        match compactor.due.take_if(|due| horizon.events >= due.applied) {
            Some(due) => self.compact(compactor, horizon, due.dead_bytes),
            None => Ok(()),
        }
    }

    /// Gives a full disk what journal and index can spare, and returns how much that was. The journal
    /// is compacted, sent or not, if at least `least_bytes` of it are dead.
    pub fn reclaim(&self, thoroughness: Thoroughness, least_bytes: u64) -> Result<u64> {
        let size =
            || size_on_disk(&self.directory().journal()) + size_on_disk(&self.directory().index());
        let before = size();
        self.reclaim_journal(thoroughness, least_bytes)?;
        self.reclaim_index()?;
        Ok(before.saturating_sub(size()))
    }

    fn reclaim_journal(&self, thoroughness: Thoroughness, least_bytes: u64) -> Result<()> {
        let compactor = &mut *self.shared.compactor.lock();
        let drops_deletions = thoroughness == Thoroughness::Deletions;
        let kept_bytes = if drops_deletions { compactor.kept_bytes } else { 0 };
        if self.dead_bytes()? + kept_bytes < least_bytes {
            return Ok(());
        }
        let dead_bytes = self.shared.index.tally().dead_bytes;
        self.directory().reserve().provide(0);
        self.run_chore(Chore::SealSegment)?;
        let events = *self.committed().borrow();
        let deletions = if drops_deletions { events } else { self.synced() };
        compactor.due = None;
        self.compact(compactor, Horizon { events, deletions }, dead_bytes)
    }

    /// The size of the records that have been replaced or removed since the last compaction.
    fn dead_bytes(&self) -> Result<u64> {
        let index = &self.shared.index;
        Ok(index.tally().dead_bytes.saturating_sub(index.collected_bytes()?))
    }

    fn compact(&self, compactor: &mut Compactor, horizon: Horizon, dead_bytes: u64) -> Result<()> {
        let folder = self.directory().journal();
        self.directory().reserve().provide(journal::room_to_rewrite(&folder)?);
        // An index that a crash left behind the horizon would have to be rebuilt.
        self.shared.index.flush()?;
        let compacted = journal::compact(&folder, horizon)
            .inspect_err(|_| self.shared.journal_alarm.store(true, Ordering::Relaxed))?;
        if compacted.removed > 0 {
            tracing::info!(removed = compacted.removed, "compacted the journal");
        }
        compactor.kept_bytes = compacted.kept_bytes;
        self.shared.index.set_collected_bytes(dead_bytes);
        Ok(())
    }

    /// Replaces the index by a smaller copy, if it is mostly empty. Writes wait meanwhile.
    fn reclaim_index(&self) -> Result<()> {
        let room = self.shared.index.kv().room_to_shrink(self.usage().record_bytes);
        let Some(copy_bytes) = room else { return Ok(()) };
        self.directory().reserve().provide(copy_bytes);
        if Disk::holding(self.directory().root())?.free_bytes < copy_bytes {
            return Ok(());
        }
        self.run_chore(Chore::ShrinkIndex)?;
        tracing::info!("replaced the index by a smaller copy");
        Ok(())
    }

    /// The index still has what a damaged stretch of the journal wrote. Returns how many events were
    /// lost.
    ///
    /// 1. Records that the stretch wrote get new events, which sync then sends like any others.
    /// 2. The stretch is replaced by empty frames. Until then a crash leaves it to be found again.
    pub(super) fn mend_journal(&self) -> Result<u64> {
        let _alone = self.shared.compactor.lock();
        let folder = self.directory().journal();
        self.directory().reserve().provide(journal::room_to_rewrite(&folder)?);
        self.run_chore(Chore::SealSegment)?;
        let gaps = journal::find_gaps(&folder)?;
        let Some(last_gap) = gaps.last() else { return Ok(0) };

        let is_lost = |seq: Seq| gaps.iter().any(|gap| gap.contains(&seq));
        let mut lost = VecDeque::new();
        for stored in self.view().everything() {
            let (seq, record) = stored?;
            if is_lost(seq) {
                lost.push_back(record.id());
            }
        }
        while !lost.is_empty() {
            lost = self.write_some(lost, |txn, id| {
                txn.use_reserve();
                txn.write_again(&id)
            })?;
        }

        self.shared.index.flush()?;
        let is_current =
            |event: &Event| Ok(self.view().seq_of(&event.change.record_id())? == Some(event.seq));
        journal::bridge_gaps(&folder, last_gap.end, &folder.with_extension("damaged"), is_current)?;
        Ok(gaps.iter().map(|gap| gap.end - gap.start).sum())
    }
}
