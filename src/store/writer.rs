//! The one thread that changes the store. Transactions that arrive together share one sync.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread,
};

use tokio::sync::{mpsc, oneshot};

use super::{
    Shared, Txn,
    journal::{AppendError, Journal},
    recovery,
    txn::Pending,
};
use crate::domain::{Error, Result};

/// A group stops growing here, so that a flood of writes cannot put off their sync.
const GROUP_EVENTS: usize = 2000;

/// Runs a transaction, and says whether to keep it and how to answer once that is settled.
type Job = Box<dyn FnOnce(&mut Txn) -> (bool, Answer) + Send>;
type Answer = Box<dyn FnOnce(Result<()>)>;

pub enum Request {
    Change(Job),
    Close(oneshot::Sender<Result<()>>),
}

impl Request {
    pub fn change<T: Send + 'static>(
        change: impl FnOnce(&mut Txn) -> Result<T> + Send + 'static,
    ) -> (Self, oneshot::Receiver<Result<T>>) {
        let (reply, receiver) = oneshot::channel();
        let job: Job = Box::new(move |txn| {
            let outcome = change(txn);
            (outcome.is_ok(), Box::new(move |committed| drop(reply.send(committed.and(outcome)))))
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
                // sled panics on some kinds of damage.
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
            if let Request::Close(closed) = request {
                let _ = closed.send(self.shared.index.flush());
                break;
            }
            next = Some(request);
            let (mut group, mut answers) = (Pending::new(self.shared.index.draft()), Vec::new());
            while let Some(Request::Change(job)) = next
                .take_if(|it| matches!(it, Request::Change(_)) && group.events.len() < GROUP_EVENTS)
            {
                let mut txn = Txn::new(self.shared, &group.draft);
                let (keep, answer) = job(&mut txn);
                let pending = txn.pending;
                if keep {
                    group.absorb(pending);
                }
                answers.push(answer);
                next = requests.try_recv().ok();
            }
            let outcome = self.commit(group)?;
            answers.into_iter().for_each(|answer| answer(outcome.clone()));
        }
        Ok(())
    }

    /// The inner error refuses this group; the outer one stops the store.
    fn commit(&mut self, group: Pending) -> Result<Result<()>> {
        let Shared { files, index, committed, .. } = self.shared;
        let Pending { draft, events, mut arriving, leaving } = group;
        if !arriving.is_empty()
            && let Err(error) = files.sync_incoming()
        {
            return Ok(Err(error));
        }
        let appended = if events.is_empty() { Ok(()) } else { self.journal.append(&events) };
        if let Err(AppendError::Undone(error)) = appended {
            return Ok(Err(error));
        }
        // From here on the journal may name these files, so only recovery may remove them.
        arriving.iter_mut().for_each(|(file, _)| file.keep());
        if let Err(AppendError::Fatal(error)) = appended {
            return Err(error);
        }
        arriving.iter().try_for_each(|(file, media)| files.place(file.path(), media))?;
        if !events.is_empty() {
            index.apply(draft)?;
            committed.send_replace(self.journal.last_seq());
        }
        leaving.iter().for_each(|media| files.remove(media));
        Ok(Ok(()))
    }
}
