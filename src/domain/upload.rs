//! The state of a resumable upload.

use std::{collections::BTreeSet, ops::Range};

use serde::{Deserialize, Serialize};

use super::{Error, MediaId, Metadata, Name, Result, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Upload {
    /// The id that the media will have, which also names the session.
    pub media_id: MediaId,
    pub started_by: Option<Name>,
    pub started_at: Timestamp,
    pub file_size: u64,
    pub chunk_size: u64,
    pub md5: String,
    pub metadata: Metadata,
    /// The numbers, from 1, of the chunks that are on disk.
    pub chunks: BTreeSet<u64>,
}

impl Upload {
    fn chunk_count(&self) -> u64 {
        self.file_size.div_ceil(self.chunk_size)
    }

    /// Where in the file a chunk belongs.
    pub fn span(&self, chunk_no: u64) -> Result<Range<u64>> {
        if !(1..=self.chunk_count()).contains(&chunk_no) {
            let count = self.chunk_count();
            return Err(Error::invalid(format!(
                "video_file_chunk_no: this file has chunks 1 to {count}"
            )));
        }
        let start = (chunk_no - 1) * self.chunk_size;
        Ok(start..self.file_size.min(start + self.chunk_size))
    }

    pub fn received_bytes(&self) -> u64 {
        self.chunks.iter().flat_map(|it| self.span(*it)).map(|span| span.end - span.start).sum()
    }

    pub fn missing_chunks(&self) -> impl Iterator<Item = u64> {
        (1..=self.chunk_count()).filter(|chunk_no| !self.chunks.contains(chunk_no))
    }
}
