//! A fleet's records and files, as the reading routes get them.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{TryStreamExt, stream::BoxStream};
use tokio::{io::AsyncWriteExt, sync::Semaphore, task::spawn_blocking};

use super::{database::Database, objects::Objects, reader::Reader};
use crate::{
    domain::{Error, Kind, Media, MediaId, Result},
    store::{Incoming, Records, Store},
};

/// Each holds a thread while PostgreSQL works, and the daemon needs some for itself.
const READS_AT_ONCE: usize = 8;

pub struct Library {
    /// With connections of its own, so that no reader can hold up receiving.
    database: Database,
    objects: Arc<Objects>,
    /// Only for its folder of files that are on their way.
    store: Store,
    turns: Arc<Semaphore>,
}

impl Library {
    pub fn new(database: Database, objects: Arc<Objects>, store: Store) -> Self {
        Self { database, objects, store, turns: Arc::new(Semaphore::new(READS_AT_ONCE)) }
    }

    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&dyn Records) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = self.turns.clone().acquire_owned().await.map_err(Error::internal)?;
        let reader = self.reader();
        let reading = spawn_blocking(move || {
            let _turn = turn;
            query(&reader)
        });
        reading.await?
    }

    pub fn reader(&self) -> Reader {
        Reader::new(self.database.clone())
    }

    /// The bytes of `media` within `span`, as they come from object storage.
    pub async fn stream_of(
        &self,
        media: &Media,
        span: Range<u64>,
    ) -> Result<BoxStream<'static, Result<Bytes>>> {
        let not_here = |why: &str| {
            let id = media.media_id;
            Kind::NotFound.because(format!("the bytes of media `{id}` are not here: {why}"))
        };
        let sql = "SELECT object_key FROM media WHERE id = $1 AND object_key IS NOT NULL";
        let Some(row) = self.database.query(sql, &[&media.media_id]).await?.pop() else {
            return Err(not_here("its gateway has not uploaded them"));
        };
        let stream = self.objects.read(row.try_get(0)?, span).await?;
        stream.ok_or_else(|| not_here("object storage has lost them"))
    }

    pub async fn copy_of(&self, media: &Media) -> Result<Incoming> {
        let mut stream = self.stream_of(media, 0..media.size).await?;
        let copy = self.store.files().incoming(MediaId(self.store.new_id()));
        let mut file = tokio::fs::File::create_new(copy.path()).await?;
        while let Some(bytes) = stream.try_next().await? {
            file.write_all(&bytes).await?;
        }
        file.flush().await?;
        Ok(copy)
    }
}
