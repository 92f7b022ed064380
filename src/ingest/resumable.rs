//! Uploads in chunks, which may come in any order, twice, and across restarts.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Seek, SeekFrom},
};

use tokio::task::spawn_blocking;

use super::{Ingest, capture::CaptureOrder, prepared::Arrival};
use crate::{
    analysis::Priority,
    domain::{Error, Kind, Media, MediaId, Metadata, Name, Result, Upload},
    store::{Incoming, md5_of},
};

const CHUNK_BYTES: u64 = 10 << 20;

impl Ingest {
    pub async fn start_upload(
        &self,
        file_size: u64,
        md5: &str,
        metadata: Metadata,
        sender: Option<Name>,
    ) -> Result<Upload> {
        let limit = self.limits.resumable_upload;
        if file_size > limit.0 {
            return Err(Kind::TooLarge.because(format!(
                "file_size: it is over the limit of {} (limits.resumable_upload)",
                limit.display().si()
            )));
        }
        if file_size == 0 {
            return Err(Error::invalid("file_size: the file is empty"));
        }
        if md5.len() != 32 || hex::decode(md5).is_err() {
            return Err(Error::invalid("md5: it must be 32 hexadecimal digits"));
        }
        let retention = self.retention.clone();
        spawn_blocking(move || retention.could_hold(file_size)).await??;
        let media_id = MediaId(self.store.new_id());
        let upload = Upload {
            media_id,
            started_by: sender,
            started_at: media_id.moment().at,
            file_size,
            chunk_size: CHUNK_BYTES.min(self.limits.upload.0),
            md5: md5.to_ascii_lowercase(),
            metadata,
            chunks: BTreeSet::new(),
        };
        let record = upload.clone();
        self.store.write(move |txn| txn.put(record)).await?;
        Ok(upload)
    }

    /// Stores a chunk durably, and returns its md5.
    pub async fn transfer(
        &self,
        session: MediaId,
        chunk_no: u64,
        mut chunk: Incoming,
    ) -> Result<String> {
        let _lock = self.retention.sessions.enter(session).await;
        let upload = self.store.require::<Upload>(session).await?;
        let span = upload.span(chunk_no)?;
        let (store, retention) = (self.store.clone(), self.retention.clone());
        let target = self.session_file(session);
        let copy = spawn_blocking(move || {
            let got = fs::metadata(chunk.path())?.len();
            let expected = span.end - span.start;
            if got != expected {
                return Err(Error::invalid(format!(
                    "chunk {chunk_no} has {got} bytes and must have {expected}"
                )));
            }
            retention.require_room_to_arrive(upload.file_size, expected)?;
            chunk.claim.add(expected);
            let mut file =
                File::options().write(true).create(true).truncate(false).open(target.path())?;
            file.seek(SeekFrom::Start(span.start))?;
            io::copy(&mut File::open(chunk.path())?, &mut file)?;
            file.sync_data()?;
            store.files().sync_incoming()?;
            Ok((chunk.md5.clone().map_or_else(|| md5_of(chunk.path()), Ok)?, chunk))
        });
        // Its claim covers the copy until the session's record does.
        let (md5, _chunk) = copy.await??;
        let noting = self.store.write(move |txn| {
            let mut upload = txn.view().require::<Upload>(&session)?;
            upload.chunks.insert(chunk_no);
            txn.put(upload)
        });
        noting.await?;
        Ok(md5)
    }

    /// Turns the chunks into media. Asked again, it gives the same media.
    pub async fn finish_upload(
        &self,
        session: MediaId,
        metadata: Metadata,
        order: Option<CaptureOrder>,
    ) -> Result<Media> {
        let _lock = self.retention.sessions.enter(session).await;
        if let Some(media) = self.store.read(move |view| view.get::<Media>(session)).await? {
            return Ok(media);
        }
        let upload = self.store.require::<Upload>(session).await?;
        let missing: Vec<_> = upload.missing_chunks().take(20).collect();
        if !missing.is_empty() {
            return Err(Error::invalid(format!(
                "the upload is short of its file_size: chunks {missing:?} have not arrived"
            )));
        }
        let file = self.session_file(session);
        let path = file.path().to_owned();
        let arrival = Arrival { file, metadata, sender: upload.started_by };
        let prepared = self.prepare(arrival, order.as_ref(), Priority::Ordinary).await;
        // Bytes that changed on the way explain a file that will not decode, so they come first.
        let md5 = match &prepared {
            Ok(prepared) => prepared.media.md5.clone(),
            Err(_) => spawn_blocking(move || md5_of(&path)).await??,
        };
        if md5 != upload.md5 {
            return Err(Error::invalid(format!(
                "md5: the chunks add up to {md5}, not {}; send the wrong ones again",
                upload.md5
            )));
        }
        let prepared = prepared?;
        let files = vec![prepared.id_and_size()];
        let recording = self.queue.write_captures(move |plan, txn| {
            txn.remove::<Upload>(session)?;
            prepared.record(txn, plan, order)
        });
        Ok(self.retention.accept(files, recording).await?.media)
    }

    /// The file outlives any one request, so dropping this does not remove it.
    fn session_file(&self, session: MediaId) -> Incoming {
        let mut file = self.store.files().incoming(session);
        file.keep();
        file
    }
}
