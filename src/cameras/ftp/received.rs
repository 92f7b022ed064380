//! What to do with a file that came by FTP: store it, store what it holds, drop it, or refuse it.

use std::path::Path;

use tokio::{sync::Semaphore, task::spawn_blocking};

use crate::{
    config::Limits,
    decode::{foreign_format, is_all_text, not_media, not_supported, sniff, wrapped},
    domain::{Result, is_named_as_media},
    ingest::{Ingest, UploadLimit},
    store::Incoming,
};

/// Cameras test a server with a few bytes. A larger file that is not text may be a picture.
const LARGEST_TEST_FILE: u64 = 256;
/// A file is searched for pictures in memory, so only one is at a time.
static SEARCHES: Semaphore = Semaphore::const_new(1);

pub struct Received<'a> {
    pub file: Incoming,
    pub head: &'a [u8],
    pub size: u64,
    pub path: &'a Path,
}

impl Received<'_> {
    /// The files to store. There are none only if it surely holds no picture or clip.
    pub async fn into_media(self, ingest: &Ingest, limits: &Limits) -> Result<Vec<Incoming>> {
        let (most_searched, most_text) = (limits.upload, limits.json_body);
        if sniff(self.head).is_some() {
            return Ok(vec![self.file]);
        }
        if self.size > most_searched.0 || foreign_format(self.head).is_some() {
            return Err(not_media(self.head));
        }
        let _alone = SEARCHES.acquire().await;
        let bytes = tokio::fs::read(self.file.path()).await?;
        let searching =
            spawn_blocking(move || (is_all_text(&bytes), wrapped::unwrap(bytes, most_text)));
        let (is_all_text, found) = searching.await?;
        let found = found?;
        if found.pictures.is_empty() {
            if let Some(error) = found.unread {
                return Err(error);
            }
            if !is_all_text && !self.is_test_file() {
                return Err(not_supported("in an unknown format"));
            }
        }
        let mut files = Vec::new();
        for picture in found.pictures {
            let mut spool = ingest.spool(UploadLimit::Media(most_searched));
            spool.write(picture.into()).await?;
            files.push(spool.finish().await?);
        }
        Ok(files)
    }

    fn is_test_file(&self) -> bool {
        self.size <= LARGEST_TEST_FILE && !is_named_as_media(self.path)
    }
}
