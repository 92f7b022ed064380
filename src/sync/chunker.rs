//! Queued files to `up/media` messages.

use std::{fs::File, os::unix::fs::FileExt, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::mpsc, task::spawn_blocking, time};

use super::{
    Uplink,
    protocol::{self, ChunkHeader, Partial, Pass},
    selector::mark_done,
};
use crate::{
    domain::{Error, Id, Media, MediaId, Result, Shipment},
    store::digests,
};

const LOOK_EVERY: Duration = Duration::from_millis(200);

/// The last file's hash, so that going back in a large one does not read it all again.
static LAST_HASH: Mutex<Option<(MediaId, String)>> = Mutex::new(None);

pub struct Chunk {
    pub payload: Vec<u8>,
    pub place: Place,
}

/// Where the queue stands once the broker has taken a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub ticket: Id,
    pub sent: Partial,
    pub is_last: bool,
}

impl Uplink {
    /// Sends each queued file once, going on from the cursor.
    pub(super) async fn feed_chunks(
        self: Arc<Self>,
        pass: Pass,
        max_payload: usize,
        chunks: mpsc::Sender<Result<Chunk>>,
    ) -> Result<()> {
        let cursor = self.cursor.lock().clone();
        let mut mark = cursor.files_mark;
        loop {
            let next = self.store.read(move |view| view.shipment_after(mark)).await?;
            let Some(shipment) = next.filter(|it| it.after_seq <= self.cursor.lock().sent) else {
                time::sleep(LOOK_EVERY).await;
                continue;
            };
            mark = Some(shipment.ticket);
            let Shipment { media_id, ticket, after_seq, .. } = shipment;
            let (file, size, sha256) = match self.open_for_sending(media_id).await {
                Ok(opened) => opened,
                Err(error) => {
                    if self.store.write(move |txn| mark_done(txn, media_id)).await? {
                        self.observed.lock().counters.unreadable_files += 1;
                        self.report(format!("the file of media {media_id} was not sent: {error}"));
                    }
                    continue;
                }
            };
            let resumed = cursor.partial.filter(|it| it.media_id == media_id && it.offset < size);
            let offset = resumed.map_or(0, |it| it.offset);
            let mut header = ChunkHeader {
                store_id: cursor.store_id.clone(),
                pass,
                media_id,
                after_seq,
                offset,
                size,
                sha256,
            };
            while header.offset < size {
                let mut payload = protocol::encode(&header)?;
                payload.push(b'\n');
                let (file, start, offset) = (file.clone(), payload.len(), header.offset);
                let length = (size - offset).min((max_payload - start) as u64);
                payload.resize(start + length as usize, 0);
                let payload = spawn_blocking(move || {
                    file.read_exact_at(&mut payload[start..], offset).map(|()| payload)
                })
                .await??;
                header.offset += length;
                let place = Place {
                    ticket,
                    sent: Partial { media_id, offset: header.offset },
                    is_last: header.offset == size,
                };
                chunks.send(Ok(Chunk { payload, place })).await.map_err(Error::internal)?;
            }
        }
    }

    /// The file, its size and its SHA-256, if it is still what was uploaded.
    async fn open_for_sending(&self, media_id: MediaId) -> Result<(Arc<File>, u64, String)> {
        let media = self.store.require::<Media>(media_id).await?;
        let path = self.pipeline.file_of(&media).await?;
        spawn_blocking(move || {
            let file = File::open(path)?;
            let known = LAST_HASH.lock().clone().filter(|(id, _)| *id == media_id);
            let (md5, sha256) = known
                .map_or_else(|| digests(&file), |(_, sha256)| Ok((media.md5.clone(), sha256)))?;
            if md5 != media.md5 || file.metadata()?.len() != media.size {
                return Err(Error::internal("it has changed on disk"));
            }
            *LAST_HASH.lock() = Some((media_id, sha256.clone()));
            Ok((Arc::new(file), media.size, sha256))
        })
        .await?
    }
}
