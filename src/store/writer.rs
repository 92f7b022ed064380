//! The one thread that changes the store. Transactions that arrive together share one sync.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread,
};

use tokio::sync::{mpsc, oneshot};

use super::{
    Incoming, Shared, Txn,
    disk::LOW_WATER,
    journal::{AppendError, Journal},
    recovery,
    txn::{Pending, ReserveShare},
};
use crate::domain::{Error, Kind, Media, Result, Topic};

/// A group stops growing here, so that a flood of writes cannot put off their sync.
const GROUP_EVENTS: usize = 2000;
/// An event takes about this many times its own size, in the journal and the index together.
const DISK_BYTES_PER_BYTE: u64 = 3;

/// Runs a transaction.
type Job = Box<dyn FnOnce(&mut Txn) -> Ran + Send>;

pub struct Ran {
    succeeded: bool,
    /// Tells the caller, once it is known how the commit went.
    answer: Box<dyn FnOnce(Result<()>)>,
}

pub enum Request {
    Change(Job),
    Chore(Chore, oneshot::Sender<Result<()>>),
}

/// Work that no transaction may run beside.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Chore {
    /// Begins a new segment of the journal, so that all before it can be rewritten.
    SealSegment,
    ShrinkIndex,
    Close,
}

impl Request {
    pub fn change<T: Send + 'static>(
        change: impl FnOnce(&mut Txn) -> Result<T> + Send + 'static,
    ) -> (Self, oneshot::Receiver<Result<T>>) {
        let (reply, receiver) = oneshot::channel();
        let job: Job = Box::new(move |txn| {
            let outcome = change(txn);
            let succeeded = outcome.is_ok();
            // The caller may have gone.
            let answer = move |committed: Result<()>| drop(reply.send(committed.and(outcome)));
            Ran { succeeded, answer: Box::new(answer) }
        });
        (Self::Change(job), receiver)
    }
}

pub fn spawn(
    shared: Arc<Shared>,
    journal: Journal,
    mut requests: mpsc::Receiver<Request>,
) -> Result<()> {
    thread::Builder::new().name("store-writer".into()).spawn(move || {
        let mut writer = Writer { shared: &shared, journal };
        let ended =
            catch_unwind(AssertUnwindSafe(|| writer.serve(&mut requests))).unwrap_or_else(|_| {
                // The index panics on some kinds of damage.
                recovery::distrust_index(&shared.directory);
                Err(Error::internal("the store's writer panicked"))
            });
        if let Err(error) = ended {
            shared.fail(error);
        }
    })?;
    Ok(())
}

struct Writer<'a> {
    shared: &'a Shared,
    journal: Journal,
}

impl Writer<'_> {
    fn serve(&mut self, requests: &mut mpsc::Receiver<Request>) -> Result<()> {
        let mut next = None;
        while let Some(request) = next.take().or_else(|| requests.blocking_recv()) {
            match request {
                Request::Change(job) => next = self.run_group(job, requests)?,
                Request::Chore(chore, done) => {
                    let _ = done.send(self.run_chore(chore)?);
                    if chore == Chore::Close {
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    /// The inner error is the chore's; the outer one stops the store.
    fn run_chore(&mut self, chore: Chore) -> Result<Result<()>> {
        match chore {
            Chore::Close => Ok(self.shared.index.flush()),
            Chore::SealSegment => match self.journal.seal() {
                Err(AppendError::Fatal(error)) => Err(error),
                outcome => Ok(outcome.map_err(Error::from)),
            },
            Chore::ShrinkIndex => self.shared.index.kv().shrink(),
        }
    }

    /// Runs `first` and the transactions that wait behind it, and commits them together. Returns a
    /// request that it has taken from the queue and not served.
    fn run_group(
        &mut self,
        first: Job,
        requests: &mut mpsc::Receiver<Request>,
    ) -> Result<Option<Request>> {
        let spare_bytes = self.spare_bytes();
        let half_of_reserve = self.shared.directory.reserve().bytes() as i64 / 2;
        let mut group = Pending::new(self.shared.index.draft());
        let mut answers = Vec::new();
        let mut job = first;
        let unserved = loop {
            let mut txn = Txn::new(self.shared, &group.draft);
            let Ran { succeeded, answer } = job(&mut txn);
            let Txn { pending, reserve_share, .. } = txn;
            let needed = (group.bytes + pending.bytes) * DISK_BYTES_PER_BYTE + LOW_WATER;
            let shrinks_store = pending.draft.tally.live_bytes < group.draft.tally.live_bytes;
            let room = match reserve_share {
                ReserveShare::None => spare_bytes,
                ReserveShare::Half => spare_bytes.saturating_add(half_of_reserve),
                ReserveShare::All => i64::MAX,
            };
            let fits = pending.events.is_empty() || needed as i64 <= room;
            if !succeeded {
                // Its error may rest on the group's changes, so it too waits for the commit.
                answers.push(answer);
            } else if fits || shrinks_store {
                group.absorb(pending);
                answers.push(answer);
            } else {
                answer(Err(Kind::DiskFull.because(self.disk_is_full())));
            }
            match requests.try_recv() {
                Ok(Request::Change(next)) if group.events.len() < GROUP_EVENTS => job = next,
                other => break other.ok(),
            }
        };
        let outcome = self.commit(group)?;
        for answer in answers {
            answer(outcome.clone());
        }
        self.shared.index.kv().write_out_if_due()?;
        Ok(unserved)
    }

    /// What ordinary transactions may use of the disk. It also keeps the reserve and the status in
    /// step with the disk, since the daemon's pulse comes through here each second.
    fn spare_bytes(&self) -> i64 {
        let reserve = self.shared.directory.reserve();
        reserve.refill();
        let spare_bytes = reserve.spare_bytes().unwrap_or(i64::MAX);
        let is_full = spare_bytes < LOW_WATER as i64;
        self.shared.problems.set(Topic::DiskFull, is_full.then(|| self.disk_is_full()));
        spare_bytes
    }

    fn disk_is_full(&self) -> String {
        let root = self.shared.directory.root().display();
        format!("the disk is full, so nothing more can be recorded in {root}")
    }

    /// 1. The new files' folders are synced (invariant 3).
    /// 2. The events are appended to the journal and synced. From here on the group has happened.
    /// 3. The files move into place, and the index takes the events. After a crash, recovery does this.
    /// 4. Readers of the journal and other listeners are told, and the files of removed media are deleted.
    ///
    /// The inner error refuses this group; the outer one stops the store.
    fn commit(&mut self, group: Pending) -> Result<Result<()>> {
        let Shared { files, index, committed, directory, .. } = self.shared;
        let Pending { draft, events, bytes, mut arriving, leaving, afterwards } = group;
        if !events.is_empty() {
            directory.reserve().provide(bytes * DISK_BYTES_PER_BYTE);
            if let Err(error) = files.prepare_for(arriving.iter().map(|(_, media)| media)) {
                return Ok(Err(error));
            }
            let appended = self.journal.append(&events);
            if let Err(AppendError::Undone(error)) = appended {
                return Ok(Err(error));
            }
            // From here on the journal may name these files, so only recovery may remove them.
            for (file, _) in &mut arriving {
                file.keep();
            }
            appended?;
            for (file, media) in &arriving {
                self.place(file, media)?;
            }
            index.apply(draft)?;
            committed.send_replace(self.journal.last_seq());
        }
        for tell in afterwards {
            tell();
        }
        for media in &leaving {
            files.remove(media);
        }
        Ok(Ok(()))
    }

    /// A full disk may have no room for a folder to grow by. The next start then moves the file.
    fn place(&self, file: &Incoming, media: &Media) -> Result<()> {
        let Shared { files, directory, .. } = self.shared;
        let placed = files.place(file.path(), media).or_else(|_| {
            directory.reserve().provide(0);
            files.place(file.path(), media)
        });
        match placed.map_err(Error::from) {
            Err(error) if error.kind == Kind::DiskFull => {
                tracing::warn!("media {} cannot be read until a restart: {error}", media.media_id);
                Ok(())
            }
            outcome => outcome,
        }
    }
}
