//! Writing an upload to disk, and hashing it, as it arrives.

use std::{
    fs::File,
    io::{BufWriter, Write},
    sync::Arc,
};

use bytes::Bytes;
use bytesize::ByteSize;
use fast_md5::Md5;
use tokio::{sync::Semaphore, task::spawn_blocking};
use url::Url;

use super::Ingest;
use crate::{
    analysis::Priority,
    domain::{Error, Kind, MediaId, Result},
    outputs::Outbound,
    retention::Retention,
    store::{Incoming, Store},
};

/// The most of one upload that is held in memory.
const BUFFER_BYTES: u64 = 512 << 10;

/// Uploads get only so many of the blocking pool's threads, so that a trigger always finds one.
static UPLOAD_THREADS: Semaphore = Semaphore::const_new(16);

#[derive(Clone, Copy)]
pub enum UploadLimit {
    Media(ByteSize),
    /// By a way in that has no resumable form to fall back on.
    Large(ByteSize),
    Model(ByteSize),
}

impl UploadLimit {
    pub fn bytes(self) -> u64 {
        let (Self::Media(limit) | Self::Large(limit) | Self::Model(limit)) = self;
        limit.0
    }

    pub fn exceeded(self) -> Error {
        Kind::TooLarge.because(match self {
            Self::Media(limit) => format!(
                "the upload is over the limit of {limit} (limits.upload); use /1/media/resumable"
            ),
            Self::Large(limit) => {
                format!("the file is over the limit of {limit} (limits.resumable_upload)")
            }
            Self::Model(limit) => format!("the model is over the limit of {limit} (limits.model)"),
        })
    }
}

pub struct Spool {
    /// Away while a write is under way, so that a cancelled upload is removed after that write.
    target: Option<Target>,
    buffer: Vec<Bytes>,
    written: u64,
    received: u64,
    limit: UploadLimit,
    priority: Priority,
    retention: Arc<Retention>,
}

struct Target {
    /// It is created by the first write. It is closed first, so that its removal frees the space.
    file: Option<File>,
    incoming: Incoming,
    md5: Md5,
}

impl Ingest {
    pub fn spool(&self, limit: UploadLimit) -> Spool {
        Spool::new(&self.store, self.retention.clone(), limit)
    }

    pub(super) fn spool_as(&self, priority: Priority, limit: UploadLimit) -> Spool {
        Spool { priority, ..self.spool(limit) }
    }

    /// Downloads a file that a request names.
    pub async fn fetch(&self, outbound: &Outbound, url: Url) -> Result<Incoming> {
        let mut response = outbound.get(url).await?;
        let mut spool = self.spool(UploadLimit::Media(self.limits.upload));
        while let Some(chunk) = response.chunk().await.map_err(Outbound::fetch_failure)? {
            spool.write(chunk).await?;
        }
        spool.finish().await
    }
}

impl Spool {
    pub fn new(store: &Store, retention: Arc<Retention>, limit: UploadLimit) -> Self {
        let incoming = store.files().incoming(MediaId(store.new_id()));
        Self {
            target: Some(Target { incoming, file: None, md5: Md5::new() }),
            buffer: Vec::new(),
            written: 0,
            received: 0,
            limit,
            priority: Priority::Ordinary,
            retention,
        }
    }

    pub async fn write(&mut self, bytes: Bytes) -> Result<()> {
        self.received += bytes.len() as u64;
        if self.received > self.limit.bytes() {
            return Err(self.limit.exceeded());
        }
        self.buffer.push(bytes);
        if self.received - self.written >= BUFFER_BYTES {
            self.target = Some(self.flush().await?);
        }
        Ok(())
    }

    /// The file is complete, but not yet synced.
    pub async fn finish(mut self) -> Result<Incoming> {
        let Target { mut incoming, md5, .. } = self.flush().await?;
        incoming.md5 = Some(hex::encode(md5.finalize()));
        Ok(incoming)
    }

    async fn flush(&mut self) -> Result<Target> {
        let Target { mut incoming, file, mut md5 } =
            self.target.take().ok_or_else(|| Error::internal("an earlier write failed"))?;
        let buffer = std::mem::take(&mut self.buffer);
        let more_bytes = self.received - self.written;
        self.written = self.received;
        let retention = self.retention.clone();
        on_disk(&self.priority, move || {
            retention.let_arrive(&mut incoming.claim, more_bytes)?;
            let file = match file {
                Some(file) => file,
                None => File::create_new(incoming.path())?,
            };
            // A sender that trickles must not cost a system call for each few bytes.
            let mut writer = BufWriter::new(&file);
            for bytes in &buffer {
                md5.update(bytes);
                writer.write_all(bytes)?;
            }
            writer.flush()?;
            drop(writer);
            Ok(Target { incoming, file: Some(file), md5 })
        })
        .await
    }
}

/// Runs `work`, which waits for the disk, in the blocking pool.
pub(super) async fn on_disk<T: Send + 'static>(
    priority: &Priority,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let permit = match priority {
        Priority::Ordinary => Some(UPLOAD_THREADS.acquire().await),
        Priority::Stream(_) | Priority::Trigger => None,
    };
    let holding_permit = move || (work(), permit).0;
    spawn_blocking(holding_permit).await?
}
