//! Taking one chunk of a file. A file is confirmed only if it is here, or was deleted.

use bytes::Bytes;
use tokio::task::spawn_blocking;

use super::{
    Tenant,
    merge::ids_of_media,
    partial::{self, Appended},
};
use crate::{
    domain::{Change, Gateway, Media, Record, RecordId, Result},
    sync::protocol::ChunkHeader,
};

pub enum Taken {
    /// More must come.
    Part,
    /// The file is here now.
    Whole,
    /// It was here already, or its media has been deleted.
    Needless,
    /// The chunk does not continue the file, of which this many bytes are here.
    Misplaced(u64),
    Malformed,
    /// There is no record of this gateway's to keep it with.
    Unknown,
}

impl Tenant {
    pub(super) async fn take_chunk(
        &self,
        gateway: &Gateway,
        header: &ChunkHeader,
        bytes: &Bytes,
    ) -> Result<Taken> {
        let id = RecordId::Media(header.media_id);
        let mut known = self.backend.known(gateway, ids_of_media(header.media_id).into()).await?;
        if known.is_deleted(&id) {
            return Ok(Taken::Needless);
        }
        let Some(Record::Media(media)) = known.records.remove(&id) else {
            return Ok(Taken::Unknown);
        };
        // A copy may bring the file of its original's record, whose md5 it must match.
        let Some(owner) = media.gateway_id.clone().filter(|it| gateway.shares_store_with(it))
        else {
            return Ok(Taken::Unknown);
        };
        if known.files.contains(&header.media_id) {
            return Ok(Taken::Needless);
        }
        let end = header.offset.saturating_add(bytes.len() as u64);
        if header.size != media.size || bytes.is_empty() || end > media.size {
            return Ok(Taken::Malformed);
        }

        let (folder, gateway_id) = (self.partial_folder.clone(), gateway.gateway_id.clone());
        let (record, header, bytes) = (media.clone(), header.clone(), bytes.clone());
        let appending =
            spawn_blocking(move || partial::append(&folder, &gateway_id, &record, &header, &bytes));
        let path = match appending.await?? {
            Appended::More => return Ok(Taken::Part),
            Appended::Corrupt => return Ok(Taken::Malformed),
            Appended::Misplaced(length) => return Ok(Taken::Misplaced(length)),
            Appended::Whole(path) => path,
        };
        self.backend.keep_file(&media, &path).await?;
        let _ = tokio::fs::remove_file(path).await;
        if media.bytes_dropped && gateway.speaks_for(&owner) {
            let gateway_id = Some(gateway.gateway_id.clone());
            let found_again = Media { bytes_dropped: false, gateway_id, ..*media };
            self.backend.amend(gateway, vec![Change::Put(found_again.into())]).await?;
        }
        Ok(Taken::Whole)
    }
}
