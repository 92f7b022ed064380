//! Finding the oldest media that may go, and removing it.
//!
//! A sweep remembers how far it has come, so that what must stay is read once and not each second.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;

use crate::{
    domain::{Confirmed, Expiry, Id, LossKind, Media, MediaId, Result, Seq},
    store::{Cursor, Query, Standing, Store, Txn, on_disk},
};

const FIRST_PAGE: usize = 4;
const LARGEST_PAGE: usize = 256;
/// Going back over what was waiting takes at most one part in this many of the time.
const REST_TIMES: u32 = 20;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Removal {
    File,
    /// The file and all records.
    Records,
}

/// Media with no label, from the least valuable to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// The tenant has its file too.
    Delivered,
    Synced,
    Unsynced,
    Unanalysed,
}

impl Class {
    fn of(standing: &Standing, synced: Seq) -> Self {
        if standing.is_pending {
            Self::Unanalysed
        } else if !standing.is_synced(synced) {
            Self::Unsynced
        } else if standing.shipment.is_some() {
            Self::Delivered
        } else {
            Self::Synced
        }
    }
}

#[derive(Clone, Copy)]
pub enum Goal {
    FileBytes(u64),
    RecordBytes(u64),
    Records(u64),
    All,
}

#[derive(Clone, Copy, Default)]
pub struct Freed {
    pub file_bytes: u64,
    pub record_bytes: u64,
    pub records: u64,
}

impl Goal {
    fn is_met(self, freed: Freed) -> bool {
        match self {
            Self::FileBytes(bytes) => freed.file_bytes >= bytes,
            Self::RecordBytes(bytes) => freed.record_bytes >= bytes,
            Self::Records(count) => freed.records >= count,
            Self::All => false,
        }
    }
}

/// What a sweep removes.
#[derive(Clone, Copy)]
struct Rule {
    removal: Removal,
    /// This class, and the less valuable ones.
    up_to: Class,
    has_tenant: bool,
}

/// The media that room is being made for. No sweep removes it.
pub type Accepting = Arc<Mutex<HashSet<MediaId>>>;

pub struct Sweep {
    store: Store,
    accepting: Accepting,
    rule: Rule,
    /// The rank of the first media that is still to be looked at.
    next_rank: u128,
    /// The first that it passed because sync or analysis had not come so far.
    first_waiting: Option<u128>,
    /// How far they had come when it last went back there, and when it may go back again.
    progress: Seq,
    rests_until: Instant,
}

/// Media that has been chosen, as it goes through one transaction after another.
struct Batch {
    chosen: VecDeque<MediaId>,
    freed: Freed,
    /// The first has lost some of its records, and must lose the rest whatever the goal.
    is_midway: bool,
    /// Some of it had changed, and has stayed.
    has_skipped: bool,
}

impl Sweep {
    pub fn new(
        store: Store,
        removal: Removal,
        up_to: Class,
        has_tenant: bool,
        accepting: Accepting,
    ) -> Self {
        let rule = Rule { removal, up_to, has_tenant };
        Self {
            store,
            accepting,
            rule,
            next_rank: 0,
            first_waiting: None,
            progress: 0,
            rests_until: Instant::now(),
        }
    }

    pub fn go_back_to(&mut self, id: Id) {
        self.next_rank = self.next_rank.min(id.rank());
    }

    /// Removes media within the times of `span` until `goal` is met, or until some is not `is_due`.
    pub fn run(
        &mut self,
        span: Query,
        goal: Goal,
        is_due: impl Fn(&Media) -> bool,
    ) -> Result<Freed> {
        self.look_again_at_what_waited();
        let (started, mut freed, mut limit) = (Instant::now(), Freed::default(), FIRST_PAGE);
        let (mut has_passed_many, mut first_spared) = (false, None);
        loop {
            let page = self.choose(Query { limit, ..span }, &is_due)?;
            has_passed_many |= limit == LARGEST_PAGE && page.chosen.is_empty();
            first_spared = first_spared.or(page.first_spared);
            let left_over = self.remove(page.chosen, goal, &mut freed)?;
            self.next_rank = left_over.map_or(page.next_rank, |id| id.rank());
            if page.is_last || goal.is_met(freed) {
                break;
            }
            limit = LARGEST_PAGE.min(limit * 4);
        }
        self.next_rank = self.next_rank.min(first_spared.unwrap_or(u128::MAX));
        if has_passed_many {
            self.rests_until = Instant::now() + started.elapsed() * REST_TIMES;
        }
        Ok(freed)
    }

    fn look_again_at_what_waited(&mut self) {
        let progress = match self.rule.up_to {
            Class::Delivered | Class::Synced => self.store.synced(),
            _ => *self.store.committed().borrow(),
        };
        if progress != self.progress && Instant::now() >= self.rests_until {
            self.progress = progress;
            self.next_rank = self.next_rank.min(self.first_waiting.take().unwrap_or(u128::MAX));
        }
    }

    fn note_waiting(&mut self, rank: u128) {
        self.first_waiting = Some(rank.min(self.first_waiting.unwrap_or(u128::MAX)));
    }

    fn choose(&mut self, query: Query, is_due: impl Fn(&Media) -> bool) -> Result<Choice> {
        let after = self.next_rank.checked_sub(1).map(|rank| Cursor::at(Id::from_rank(rank)));
        let (store, query) = (self.store.clone(), Query { after, ..query });
        let view = store.view();
        let page = match self.rule.removal {
            Removal::File => view.media_with_bytes(query)?,
            Removal::Records => view.media(query)?,
        };
        let mut choice = Choice {
            chosen: VecDeque::new(),
            next_rank: self.next_rank,
            first_spared: None,
            is_last: true,
        };
        for media in page.items {
            if !is_due(&media) {
                return Ok(choice);
            }
            let standing = view.standing(&media)?;
            if !standing.is_labelled {
                if self.accepting.lock().contains(&media.media_id) {
                    choice.first_spared.get_or_insert(media.media_id.rank());
                } else if Class::of(&standing, store.synced()) <= self.rule.up_to {
                    choice.chosen.push_back(media.media_id);
                } else {
                    self.note_waiting(media.media_id.rank());
                }
            }
            choice.next_rank = media.media_id.rank() + 1;
        }
        if let Some(next) = page.next {
            (choice.next_rank, choice.is_last) = (next.rank() + 1, false);
        }
        Ok(choice)
    }

    /// Returns the first of `chosen` that was not needed to meet the goal.
    fn remove(
        &mut self,
        chosen: VecDeque<MediaId>,
        goal: Goal,
        freed: &mut Freed,
    ) -> Result<Option<MediaId>> {
        let Some(&first) = chosen.front() else { return Ok(None) };
        let mut batch = Batch { chosen, freed: *freed, is_midway: false, has_skipped: false };
        while !batch.chosen.is_empty() && batch.goes_on(goal) {
            let (rule, synced) = (self.rule, self.store.synced());
            batch =
                self.store.write_blocking(move |txn| batch.remove_some(txn, rule, goal, synced))?;
        }
        *freed = batch.freed;
        if batch.has_skipped {
            self.note_waiting(first.rank());
        }
        Ok(batch.chosen.front().copied())
    }
}

struct Choice {
    chosen: VecDeque<MediaId>,
    /// Where to go on once all that is chosen has gone.
    next_rank: u128,
    /// The rank of the first that is being accepted, and must be looked at again.
    first_spared: Option<u128>,
    is_last: bool,
}

impl Batch {
    fn goes_on(&self, goal: Goal) -> bool {
        self.is_midway || !goal.is_met(self.freed)
    }

    /// One transaction's worth, with its losses counted in the same transaction.
    fn remove_some(mut self, txn: &mut Txn, rule: Rule, goal: Goal, synced: Seq) -> Result<Self> {
        let before = self.freed;
        let (mut removed, mut unsynced, mut unanalysed) = (0, 0, 0);
        while !txn.is_long()
            && self.goes_on(goal)
            && let Some(media_id) = self.chosen.pop_front()
        {
            self.is_midway = false;
            // It may have been deleted, labelled or changed since it was chosen.
            let Some(media) = txn.view().get::<Media>(media_id)? else { continue };
            let standing = txn.view().standing(&media)?;
            let class = Class::of(&standing, synced);
            if standing.is_labelled || class > rule.up_to {
                self.has_skipped = true;
                continue;
            }
            if rule.removal == Removal::File {
                txn.drop_bytes(media_id)?;
            } else if !txn.expire_media(media_id)? {
                self.chosen.push_front(media_id);
                self.is_midway = true;
                break;
            } else if rule.has_tenant {
                txn.put(Expiry { media_id, confirmed: confirmed(class) })?;
            }
            removed += 1;
            unsynced += u64::from(rule.has_tenant && class > Class::Synced);
            unanalysed += u64::from(class == Class::Unanalysed);
            self.freed.file_bytes += if media.bytes_dropped { 0 } else { on_disk(media.size) };
            self.add_records(before, txn);
        }
        self.add_records(before, txn);
        txn.note_loss(LossKind::Unsynced, unsynced, None)?;
        txn.note_loss(LossKind::Unanalysed, unanalysed, None)?;
        txn.count_losses(|losses| {
            match rule.removal {
                Removal::File => losses.dropped_files += removed,
                Removal::Records => losses.expired_media += removed,
            }
            losses.unsynced += unsynced;
            losses.unanalysed += unanalysed;
        })?;
        Ok(self)
    }

    fn add_records(&mut self, before: Freed, txn: &Txn) {
        self.freed.record_bytes = before.record_bytes + txn.freed_bytes().max(0) as u64;
        self.freed.records = before.records + txn.freed_records().max(0) as u64;
    }
}

fn confirmed(class: Class) -> Confirmed {
    match class {
        Class::Delivered => Confirmed::RecordsAndFile,
        Class::Synced => Confirmed::Records,
        Class::Unsynced | Class::Unanalysed => Confirmed::Nothing,
    }
}
