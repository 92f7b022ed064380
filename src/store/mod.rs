//! Everything that is kept: the journal, the index built from it, and media files.
//!
//! `docs/storage.md` numbers the invariants that the comments here refer to.

mod assertions;
pub mod backup;
mod catalog_copy;
pub mod check;
mod claims;
mod clock;
mod compaction;
mod detections;
mod directory;
mod disk;
mod durable;
mod escaping;
mod files;
mod index;
mod journal;
mod keys;
mod kv;
mod labelled;
mod losses;
mod migration;
mod pages;
mod problems;
mod records;
mod recovery;
mod rescue;
mod rules;
mod standing;
mod txn;
mod upkeep;
mod vector_files;
mod vectors;
mod view;
mod writer;

use std::{
    collections::VecDeque,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::spawn_blocking,
};

pub use self::{
    catalog_copy::read_catalog,
    claims::Claim,
    compaction::Thoroughness,
    directory::Directory,
    disk::{Disk, size_on_disk},
    durable::{move_durably, replace_file},
    files::{Files, Incoming, digests, md5_of},
    index::on_disk,
    journal::{Frame, Reader},
    keys::Lane,
    kv::LEAST_INDEX_BYTES,
    pages::{AssociationKinds, Cursor, OccurrenceFilter, Page, Query, Sort},
    problems::Problems,
    records::{Owner, Records, Rows},
    standing::Standing,
    txn::Txn,
    vector_files::VectorFiles,
    vectors::{Row, Vectors},
    view::{Counts, View},
};
use self::{
    clock::Clock,
    compaction::Compactor,
    index::{Index, LabelledTally},
    writer::{Chore, Request},
};
#[cfg(feature = "fleet")]
pub use self::{detections::detections_changed, records::DetectionSet};
use crate::domain::{Entity, Error, Id, Kind, Media, MediaId, Moment, Result, Run, Seq, Timestamp};

/// How many writes may wait for the journal before their senders do.
const WAITING_WRITES: usize = 256;

#[derive(Clone)]
pub struct Store {
    shared: Arc<Shared>,
    requests: mpsc::Sender<Request>,
}

struct Shared {
    directory: Directory,
    index: Index,
    files: Files,
    clock: Clock,
    committed: watch::Sender<Seq>,
    /// This start's run, and the last event before it.
    run: (Run, Seq),
    /// Set once the store cannot go on. Only a restart, with its recovery, helps then.
    failure: watch::Sender<Option<Error>>,
    problems: Problems,
    /// Set by any reader that fails, so that upkeep mends the journal.
    journal_alarm: Arc<AtomicBool>,
    /// Held by whoever rewrites segments of the journal.
    compactor: Mutex<Compactor>,
    vectors: VectorFiles,
    sent: AtomicU64,
    synced: AtomicU64,
}

/// What the store holds, in the terms that retention needs.
#[derive(Clone, Copy)]
pub struct Usage {
    /// Media files, in whole blocks.
    pub file_bytes: u64,
    /// The records' own size. Journal and index together take about three times this.
    pub record_bytes: u64,
    pub labelled: LabelledTally,
    pub deletions: u64,
    pub expiries: u64,
    pub quarters: u64,
    pub occurrences_without_media: u64,
}

/// How many files are to go to the tenant.
#[derive(Clone, Copy)]
pub struct FileQueue {
    /// They wait to be sent or confirmed.
    pub queued: u64,
    /// They cannot go for now.
    pub stuck: u64,
    /// The stuck files that the tenant could not keep.
    pub refused: u64,
    /// No later event has changed these counts.
    pub last_seq: Seq,
}

impl Store {
    /// Opens the data directory, creating or recovering it as needed.
    pub fn open(path: &Path) -> Result<Self> {
        Directory::require_finished_restore(path)?;
        Self::within(Directory::open(path)?)
    }

    fn within(directory: Directory) -> Result<Self> {
        directory.require_media_disk()?;
        let files = Files::open(directory.media())?;
        directory.take_into_use()?;
        let (journal, index) = recovery::recover(&directory)?;
        directory.reserve().refill();
        let leftovers = files.finish_moves(&index.view())?;
        let mut claim = files.claim();
        claim.add(leftovers.iter().map(|path| size_on_disk(path)).sum());
        let shared = Arc::new(Shared {
            clock: Clock::after(index.tally().last_moment),
            committed: watch::Sender::new(journal.last_seq()),
            run: (journal.run(), journal.last_seq()),
            failure: watch::Sender::new(None),
            problems: Problems::default(),
            journal_alarm: Arc::default(),
            compactor: Mutex::default(),
            vectors: VectorFiles::within(directory.root().join("vectors")),
            sent: AtomicU64::new(0),
            synced: AtomicU64::new(0),
            directory,
            index,
            files,
        });
        let (requests, queue) = mpsc::channel(WAITING_WRITES);
        writer::spawn(shared.clone(), journal, queue)?;
        let store = Self { shared, requests };
        upkeep::spawn(store.clone(), (leftovers, claim))?;
        Ok(store)
    }

    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&View) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, outcome) = oneshot::channel();
        self.run_reader(Box::new(move |view| drop(reply.send(query(view))))).await?;
        outcome.await.map_err(Error::internal)?
    }

    /// It takes a box, so that tokio's task code is compiled once and not for every query.
    async fn run_reader(&self, reader: Box<dyn FnOnce(&View) + Send>) -> Result<()> {
        let shared = self.shared.clone();
        let reading = spawn_blocking(move || {
            reader(&shared.index.view());
            kv::release_garbage();
        });
        Ok(reading.await?)
    }

    pub async fn require<T>(&self, id: T::Id) -> Result<T>
    where
        T: Entity<Id: Clone + std::fmt::Display + Send + 'static> + Send + 'static,
    {
        self.read(move |view| view.require(&id)).await
    }

    /// Runs `change` with no other writer in between. If this returns `Ok`, all that it did is on
    /// disk (invariant 4); otherwise none of it happened.
    pub async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Txn) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (request, reply) = Request::change(change);
        self.requests.send(request).await.map_err(|_| self.stopped())?;
        reply.await.map_err(|_| self.stopped())?
    }

    /// [`Self::write`] for threads that may block.
    pub fn write_blocking<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Txn) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (request, reply) = Request::change(change);
        self.requests.blocking_send(request).map_err(|_| self.stopped())?;
        reply.blocking_recv().map_err(|_| self.stopped())?
    }

    /// Runs `step` on as many of `items` as one transaction should hold, and returns the rest.
    fn write_some<T: Send + 'static>(
        &self,
        mut items: VecDeque<T>,
        step: fn(&mut Txn, T) -> Result<()>,
    ) -> Result<VecDeque<T>> {
        self.write_blocking(move |txn| {
            while !txn.is_long()
                && let Some(item) = items.pop_front()
            {
                step(txn, item)?;
            }
            Ok(items)
        })
    }

    /// Deletes media with everything that refers to it, and lets other writes go in between.
    pub async fn delete_media(&self, media_id: MediaId) -> Result<()> {
        let store = self.clone();
        // A task of its own, so that a caller who hangs up cannot leave half a clip behind.
        let deleting = tokio::spawn(async move {
            while !store.write(move |txn| txn.delete_media(media_id)).await? {}
            Ok(())
        });
        deleting.await?
    }

    fn run_chore(&self, chore: Chore) -> Result<()> {
        let (done, reply) = oneshot::channel();
        self.requests.blocking_send(Request::Chore(chore, done)).map_err(|_| self.stopped())?;
        reply.blocking_recv().map_err(|_| self.stopped())?
    }

    fn stopped(&self) -> Error {
        let failure = self.shared.failure.borrow().clone();
        failure.unwrap_or_else(|| Error::internal("camgate is shutting down"))
    }

    /// For threads that may block; async code uses [`Self::read`].
    pub fn view(&self) -> View<'_> {
        kv::release_garbage();
        self.shared.index.view()
    }

    pub fn files(&self) -> &Files {
        &self.shared.files
    }

    /// Where the file of `media` is, or why it is not here.
    pub async fn file_of(&self, media: &Media) -> Result<PathBuf> {
        let path = self.files().path(media);
        if tokio::fs::try_exists(&path).await? {
            return Ok(path);
        }
        let why = if media.gateway_id.is_some() {
            "its gateway has not uploaded them"
        } else if media.bytes_dropped {
            "they were dropped"
        } else {
            "its file is missing; `camgate check` lists such files"
        };
        Err(Kind::NotFound
            .because(format!("the bytes of media `{}` are not here: {why}", media.media_id)))
    }

    pub fn vectors(&self) -> &VectorFiles {
        &self.shared.vectors
    }

    pub fn directory(&self) -> &Directory {
        &self.shared.directory
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.shared.directory.root().join(name)
    }

    pub fn new_id(&self) -> Id {
        self.shared.clock.new_id()
    }

    /// Has every id from now on come after `moment`.
    pub fn pass(&self, moment: Moment) {
        self.shared.clock.pass(moment);
    }

    /// When the newest record was made.
    pub fn last_moment(&self) -> Moment {
        self.shared.index.tally().last_moment
    }

    pub fn now(&self) -> Timestamp {
        Clock::now()
    }

    pub fn counts(&self) -> Counts {
        self.shared.index.tally().counts()
    }

    /// A number that grows whenever a person's word on any association is given, changed or deleted.
    pub fn label_changes(&self) -> u64 {
        self.shared.index.label_changes.load(Ordering::Acquire)
    }

    pub fn problems(&self) -> &Problems {
        &self.shared.problems
    }

    /// Whether an ordinary write would be taken now.
    pub fn has_room(&self) -> bool {
        self.directory()
            .reserve()
            .spare_bytes()
            .is_ok_and(|spare| spare > 2 * disk::LOW_WATER as i64)
    }

    pub fn usage(&self) -> Usage {
        let tally = self.shared.index.tally();
        Usage {
            file_bytes: tally.media_disk_bytes,
            record_bytes: tally.live_bytes,
            labelled: tally.labelled,
            deletions: tally.count(keys::Table::DeletedMedia),
            expiries: tally.count(keys::Table::Expiry),
            quarters: tally.count(keys::Table::Quarter),
            occurrences_without_media: tally.count(keys::Table::OccurrenceWithoutMedia),
        }
    }

    /// The oldest media that has been added, or has lost a label, since the last call.
    pub fn take_first_unprotected(&self) -> Option<Id> {
        self.shared.index.first_unprotected.lock().take()
    }

    /// The last sequence number that is on disk and readable.
    pub fn committed(&self) -> watch::Receiver<Seq> {
        self.shared.committed.subscribe()
    }

    /// Reads the journal from the frame that covers `seq`.
    pub fn journal_from(&self, seq: Seq) -> Reader {
        Reader::new(self.shared.directory.journal(), seq)
            .with_alarm(self.shared.journal_alarm.clone())
    }

    pub fn run(&self) -> Run {
        self.shared.run.0
    }

    pub fn last_seq_before_run(&self) -> Seq {
        self.shared.run.1
    }

    /// The run that wrote event `seq`, if there is such an event. It may read the disk.
    pub fn run_of(&self, seq: Seq) -> Result<Option<Run>> {
        let ((run, before), committed) = (self.shared.run, *self.shared.committed.borrow());
        if (before + 1..=committed).contains(&seq) {
            return Ok(Some(run));
        }
        Ok(self.journal_from(seq).next(committed)?.map(|frame| frame.run))
    }

    pub fn file_queue(&self) -> FileQueue {
        let tally = self.shared.index.tally();
        FileQueue {
            queued: tally.count(keys::Table::QueuedShipments),
            stuck: tally.count(keys::Table::StuckShipments),
            refused: tally.count(keys::Table::RefusedShipments),
            // The index takes an event a moment before it is announced as committed.
            last_seq: tally.applied.max(*self.shared.committed.borrow()),
        }
    }

    pub fn waiting_webhooks(&self) -> u64 {
        self.shared.index.tally().count(keys::Table::Webhook)
    }

    /// Tells compaction how far sync has come: everything after `sent` is kept, and so is every
    /// deletion after `synced`. Until this is called, nothing is compacted.
    pub fn release(&self, sent: Seq, synced: Seq) {
        self.shared.sent.store(sent, Ordering::Relaxed);
        self.shared.synced.store(synced, Ordering::Relaxed);
    }

    pub fn synced(&self) -> Seq {
        self.shared.synced.load(Ordering::Relaxed)
    }

    /// Waits until the store cannot go on, and says why.
    pub async fn failed(&self) -> Error {
        let _ = self.shared.failure.subscribe().wait_for(Option::is_some).await;
        self.stopped()
    }

    /// Ends writing and flushes the index, so that the next start has nothing to replay.
    pub async fn close(&self) -> Result<()> {
        let (closed, reply) = oneshot::channel();
        self.requests
            .send(Request::Chore(Chore::Close, closed))
            .await
            .map_err(|_| self.stopped())?;
        reply.await.map_err(|_| self.stopped())?
    }
}

impl Shared {
    fn fail(&self, error: Error) {
        self.failure
            .send_if_modified(|failure| failure.is_none() && failure.replace(error).is_none());
    }
}
