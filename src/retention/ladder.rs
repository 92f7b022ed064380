//! The order in which things are given up: the least valuable first.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use super::{
    calendar::Calendar,
    limits::{Keeper, Limit, Limits},
    scrap,
    sessions::{Idle, Sessions},
    sweep::{Accepting, Class, Freed, Goal, Removal, Sweep},
};
use crate::{
    config::WhenFull,
    domain::{Change, Id, Media, RecordId, Result, Seq, Timestamp, Topic},
    store::{Query, Store, Thoroughness, View, size_on_disk},
};

/// Journal and index together take about this many times the size of their records.
const DISK_BYTES_PER_RECORD_BYTE: u64 = 3;
/// A compaction that would free less is not worth a pass over the journal.
const LEAST_RECLAIMED: u64 = 64 << 10;
const REMOVED_AT_ONCE: usize = 500;

#[derive(Clone, Copy)]
enum Step {
    Scrap,
    ResizedCopies,
    Uploads(Idle),
    /// They are costly to make again, so they go early only if they are a good part of the whole.
    LargeVectors,
    Vectors,
    DeadEvents(Thoroughness),
    /// Left alone, records would grow until there was no room for any file.
    OversizedRecords(Class),
    Files(Class),
    Records(Class),
    LostAndFound,
    Webhooks,
    LastDeadEvents,
}

/// For files that have not been accepted. None of these costs a picture.
const STEPS_FOR_ARRIVALS: [Step; 5] = [
    Step::Scrap,
    Step::ResizedCopies,
    Step::Uploads(Idle::Abandoned),
    Step::Files(Class::Delivered),
    Step::Uploads(Idle::Stalled),
];

const STEPS: [Step; 17] = [
    Step::Scrap,
    Step::ResizedCopies,
    Step::LargeVectors,
    Step::DeadEvents(Thoroughness::Superseded),
    Step::OversizedRecords(Class::Synced),
    Step::Files(Class::Synced),
    Step::Records(Class::Synced),
    Step::LostAndFound,
    Step::DeadEvents(Thoroughness::Deletions),
    Step::Webhooks,
    Step::OversizedRecords(Class::Unsynced),
    Step::Files(Class::Unsynced),
    Step::Vectors,
    Step::Records(Class::Unsynced),
    Step::Files(Class::Unanalysed),
    Step::Records(Class::Unanalysed),
    Step::LastDeadEvents,
];

impl Step {
    fn helps_with(self, limit: Limit) -> bool {
        match self {
            Self::ResizedCopies | Self::Uploads(_) | Self::Files(_) => limit.counts_files(),
            Self::Records(_) => limit.counts_records() || limit == Limit::MaxRecords,
            Self::OversizedRecords(_) => limit == Limit::WholeDisk,
            _ => limit.counts_records(),
        }
    }

    /// Whether it gives up something that cannot be had again.
    fn is_loss(self) -> bool {
        !matches!(self, Self::Files(Class::Delivered | Class::Synced)) && self.class().is_some()
            || matches!(self, Self::Webhooks | Self::LostAndFound)
    }

    fn class(self) -> Option<Class> {
        match self {
            Self::OversizedRecords(class) | Self::Files(class) | Self::Records(class) => {
                Some(class)
            }
            _ => None,
        }
    }
}

pub struct Ladder {
    store: Store,
    limits: Arc<Limits>,
    sessions: Arc<Sessions>,
    is_compacting: Arc<AtomicBool>,
    accepting: Accepting,
    for_room: BTreeMap<(Removal, Class), Sweep>,
    /// One goes through all media, and one through what is old by its own time.
    for_age: [Sweep; 2],
    /// Records have been removed whose events wait unsent, where compaction leaves them.
    has_dead_backlog: bool,
    cannot_reclaim: bool,
}

impl Ladder {
    pub fn new(
        store: Store,
        limits: Arc<Limits>,
        sessions: Arc<Sessions>,
        is_compacting: Arc<AtomicBool>,
        accepting: Accepting,
    ) -> Self {
        let has_tenant = limits.keeper == Keeper::SyncingGateway;
        let aged = if has_tenant { Class::Synced } else { Class::Unsynced };
        let for_age = [(); 2].map(|()| {
            Sweep::new(store.clone(), Removal::Records, aged, has_tenant, accepting.clone())
        });
        let for_room = BTreeMap::new();
        Self {
            store,
            limits,
            sessions,
            is_compacting,
            accepting,
            for_room,
            for_age,
            has_dead_backlog: false,
            cannot_reclaim: false,
        }
    }

    /// Goes down the steps until `limit` leaves `wanted` beside all that has been accepted. Returns
    /// whether it does.
    pub fn make_room(&mut self, limit: Limit, wanted: i64) -> Result<bool> {
        self.descend(&STEPS, limit, |limits| Ok(limits.room(limit)? - wanted))
    }

    /// Likewise for `more_bytes` of a file that has not been accepted, and then has `file_bytes`.
    pub fn make_room_to_arrive(&mut self, file_bytes: u64, more_bytes: u64) -> Result<bool> {
        let limit = self.limits.of_uploads();
        self.descend(&STEPS_FOR_ARRIVALS, limit, |limits| {
            Ok(limits.room_to_arrive(limit, file_bytes)? - limit.needed_for(more_bytes))
        })
    }

    fn descend(
        &mut self,
        steps: &[Step],
        limit: Limit,
        room: impl Fn(&Limits) -> Result<i64>,
    ) -> Result<bool> {
        for &step in steps.iter().filter(|step| step.helps_with(limit)) {
            let Ok(shortage @ 1..) = u64::try_from(-room(&self.limits)?) else { return Ok(true) };
            // When more is lacking than camgate could ever give back, nothing is lost for it.
            if !self.may_take(step) || step.is_loss() && !self.limits.can_free(limit, shortage)? {
                continue;
            }
            // Others write meanwhile. That they use up what a step has freed is no reason to go on
            // to one that costs more.
            if self.take(step, limit, shortage)? >= shortage {
                return Ok(true);
            }
        }
        Ok(room(&self.limits)? >= 0)
    }

    fn may_take(&self, step: Step) -> bool {
        match (step.class(), self.limits.keeper) {
            (None, _) => true,
            (Some(_), Keeper::Other) => false,
            (Some(Class::Delivered | Class::Synced), keeper) => keeper == Keeper::SyncingGateway,
            (Some(_), _) => self.limits.settings.when_full == WhenFull::Drop,
        }
    }

    /// Returns what it has freed, in the unit of `limit`.
    fn take(&mut self, step: Step, limit: Limit, shortage: u64) -> Result<u64> {
        let amount = shortage + self.limits.slack(limit)?;
        let (store, usage) = (self.store.clone(), self.store.usage());
        let share_of_records = |share: u64| LEAST_RECLAIMED.max(usage.record_bytes / share);
        Ok(match step {
            Step::Scrap => scrap::remove_leftovers(store.directory()),
            Step::LostAndFound => scrap::remove_lost_and_found(store.directory(), amount),
            Step::ResizedCopies => store.files().remove_resized(amount),
            Step::Uploads(idle) => self.sessions.end_idle(idle, amount)?,
            Step::LargeVectors
                if size_on_disk(store.vectors().folder()) * 20 < usage.file_bytes =>
            {
                0
            }
            Step::LargeVectors | Step::Vectors => store.vectors().give_up(),
            Step::DeadEvents(thoroughness) => self.reclaim(thoroughness, share_of_records(8)),
            Step::LastDeadEvents => self.reclaim(Thoroughness::Deletions, share_of_records(100)),
            Step::Webhooks => self.drop_webhooks()?,
            Step::Files(class) => {
                self.sweep(Removal::File, class, Goal::FileBytes(amount))?.file_bytes
            }
            Step::Records(class) if limit == Limit::MaxRecords => {
                self.sweep(Removal::Records, class, Goal::Records(amount))?.records
            }
            Step::Records(class) => {
                let mut freed = 0;
                while freed < shortage {
                    let Some(bytes) = self.expire_some(class, limit, shortage - freed)? else {
                        break;
                    };
                    freed += bytes;
                }
                freed
            }
            Step::OversizedRecords(class) => {
                let is_oversized =
                    usage.record_bytes * DISK_BYTES_PER_RECORD_BYTE > usage.file_bytes;
                if is_oversized { self.expire_some(class, limit, 0)?.unwrap_or(0) } else { 0 }
            }
        })
    }

    /// Removes the oldest media of a class with its records. Returns how much space that has really
    /// freed, or `None` if there is no such media.
    ///
    /// Records free their space only when the whole journal is compacted, so many go at a time.
    fn expire_some(&mut self, class: Class, limit: Limit, bytes: u64) -> Result<Option<u64>> {
        if self.cannot_reclaim {
            // Until a compaction works again, removing more would free nothing.
            let reclaimed = self.reclaim(Thoroughness::Superseded, 0);
            return Ok((!self.cannot_reclaim).then_some(reclaimed));
        }
        let record_bytes = self.store.usage().record_bytes;
        let amount = (record_bytes / 16).max(LEAST_RECLAIMED).max(bytes.min(record_bytes / 4));
        let freed = self.sweep(Removal::Records, class, Goal::RecordBytes(amount))?;
        if freed.records == 0 {
            return Ok(None);
        }
        let reclaimed =
            self.reclaim(Thoroughness::Superseded, LEAST_RECLAIMED.max(record_bytes / 100));
        Ok(Some(reclaimed + if limit.counts_files() { freed.file_bytes } else { 0 }))
    }

    /// Returns by how much journal and index have shrunk. If that fails, the next step may still help.
    fn reclaim(&mut self, thoroughness: Thoroughness, least_bytes: u64) -> u64 {
        self.is_compacting.store(true, Ordering::Relaxed);
        let outcome = self.store.reclaim(thoroughness, least_bytes);
        self.is_compacting.store(false, Ordering::Relaxed);
        self.cannot_reclaim = outcome.is_err();
        let trouble =
            outcome.as_ref().err().map(|error| format!("cannot make the records smaller: {error}"));
        self.store.problems().set(Topic::Reclaiming, trouble);
        outcome.unwrap_or(0)
    }

    fn sweep(&mut self, removal: Removal, class: Class, goal: Goal) -> Result<Freed> {
        self.rewind_sweeps();
        let has_tenant = self.limits.keeper == Keeper::SyncingGateway;
        let new =
            || Sweep::new(self.store.clone(), removal, class, has_tenant, self.accepting.clone());
        let sweep = self.for_room.entry((removal, class)).or_insert_with(new);
        let freed = sweep.run(Query::first(0), goal, |_| true)?;
        self.has_dead_backlog |= freed.records > 0 && class > Class::Synced;
        Ok(freed)
    }

    fn rewind_sweeps(&mut self) {
        if let Some(id) = self.store.take_first_unprotected() {
            for sweep in self.for_room.values_mut().chain(&mut self.for_age) {
                sweep.go_back_to(id);
            }
        }
    }

    /// Messages for an address that is down can come to outnumber all other records. Half of the
    /// longest queue then goes.
    fn drop_webhooks(&mut self) -> Result<u64> {
        let least = self.store.counts().records().max(REMOVED_AT_ONCE as u64);
        if self.store.waiting_webhooks() < least {
            return Ok(0);
        }
        let Some((url, length)) = self.store.view().longest_webhook_queue()? else { return Ok(0) };
        for _ in 0..(length / 2).div_ceil(REMOVED_AT_ONCE) {
            let url = url.clone();
            self.store.write_blocking(move |txn| {
                txn.drop_webhooks(&url, REMOVED_AT_ONCE, "to make room".into())
            })?;
        }
        Ok(self.reclaim(Thoroughness::Superseded, LEAST_RECLAIMED))
    }

    pub fn expire_by_age(&mut self, calendar: &Calendar) -> Result<()> {
        self.rewind_sweeps();
        let max_age = self.limits.settings.max_age.filter(|_| self.limits.keeper != Keeper::Other);
        let Some(max_age) = max_age else { return Ok(()) };
        self.expire_occurrences_without_media(|revision| calendar.age_of(revision) > max_age)?;
        let is_old = |media: &Media| calendar.age_of(*media.media_id) > max_age;
        let [in_order, by_own_time] = &mut self.for_age;
        in_order.run(Query::first(0), Goal::All, is_old)?;
        // Media from before the calendar began goes by its own time. Where that time was wrong, it
        // looks young to the first sweep and would hold up the rest.
        if let Some(end) = calendar.believed_time_before(max_age) {
            let dated = Query { start: Timestamp::FIRST_PLAUSIBLE, end, ..Query::first(0) };
            by_own_time.run(dated, Goal::All, is_old)?;
        }
        Ok(())
    }

    /// All other occurrences go with their media.
    fn expire_occurrences_without_media(&self, is_old: impl Fn(Id) -> bool) -> Result<()> {
        let has_tenant = self.limits.keeper == Keeper::SyncingGateway;
        let synced = if has_tenant { self.store.synced() } else { Seq::MAX };
        let mut due = Vec::new();
        for stored in self.store.view().occurrences_without_media().take(REMOVED_AT_ONCE) {
            let (seq, record) = stored?;
            if seq <= synced && record.revision().is_some_and(&is_old) {
                due.push(Change::Expire(record.id()));
            }
        }
        if due.is_empty() {
            return Ok(());
        }
        self.store.write_blocking(|txn| due.into_iter().try_for_each(|it| txn.apply(it).map(drop)))
    }

    /// Keeps what removed media leaves behind from growing without end.
    pub fn bound_leftovers(&mut self) -> Result<()> {
        /// A hundredth of the disk, at 400 bytes each.
        const DISK_BYTES_FOR_EACH: u64 = 40_000;
        if self.limits.keeper == Keeper::Other {
            return Ok(());
        }
        let usage = self.store.usage();
        let most = self.limits.disk(Limit::RecordsDisk)?.total_bytes / DISK_BYTES_FOR_EACH;
        self.forget_beyond(most.min(1_000_000), usage.deletions, |view, limit| {
            view.oldest_deletions(limit)
        })?;
        self.forget_beyond(most.min(100_000), usage.expiries, |view, limit| {
            view.oldest_expiries(limit)
        })?;
        self.forget_beyond(most, usage.quarters, |view, limit| view.oldest_quarters(limit))?;
        // One of these takes about five times as much.
        self.forget_beyond(most / 5, usage.occurrences_without_media, |view, limit| {
            view.occurrences_without_media().take(limit).map(|stored| Ok(stored?.1.id())).collect()
        })?;
        if std::mem::take(&mut self.has_dead_backlog) || self.cannot_reclaim {
            self.reclaim(
                Thoroughness::Superseded,
                (4 * LEAST_RECLAIMED).max(usage.record_bytes / 2),
            );
        }
        Ok(())
    }

    fn forget_beyond(&self, most: u64, count: u64, oldest: OldestIds) -> Result<()> {
        // A few at a time would cost a write each second.
        let slack = most / 20;
        if count <= most + slack {
            return Ok(());
        }
        for _ in 0..(count - most).div_ceil(REMOVED_AT_ONCE as u64) {
            self.store.write_blocking(move |txn| {
                for id in oldest(&txn.view(), REMOVED_AT_ONCE.min((count - most) as usize))? {
                    txn.apply(Change::Expire(id))?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}

type OldestIds = fn(&View, usize) -> Result<Vec<RecordId>>;
