//! One media item with all the records about it: what they are, and whether they may go.

use super::{
    View,
    index::StoredRecord,
    keys::{self, Table},
};
use crate::domain::{Media, MediaId, Record, RecordId, Result, Seq, Shipment};

/// What decides whether some media may be removed.
pub struct Standing {
    pub is_labelled: bool,
    /// A capture of it is still to be analysed.
    pub is_pending: bool,
    pub shipment: Option<Shipment>,
    /// The last event that the tenant needs, to know all that is known about it here.
    last_seq: Seq,
}

impl Standing {
    /// Whether the tenant holds all that it is to get, given that it has the events through `synced`.
    pub fn is_synced(&self, synced: Seq) -> bool {
        !self.is_pending
            && self.last_seq <= synced
            && self.shipment.as_ref().is_none_or(|it| it.done)
    }
}

impl View<'_> {
    pub fn standing(&self, media: &Media) -> Result<Standing> {
        let media_id = media.media_id;
        let mut standing = Standing {
            is_labelled: false,
            is_pending: false,
            shipment: self.get(media_id)?,
            last_seq: 0,
        };
        // Detections are left out: a clip has very many, and each comes before its capture ends.
        for table in [Table::Feedback, Table::Association, Table::Capture, Table::Occurrence] {
            for stored in self.records_after(&table.of_media(media_id), None) {
                let (seq, record) = stored?;
                standing.last_seq = standing.last_seq.max(seq);
                match record {
                    Record::Capture(capture) => standing.is_pending |= capture.state.is_pending(),
                    Record::Association(association) if association.consensus.is_none() => {}
                    Record::Occurrence(_) => {}
                    _ => return Ok(Standing { is_labelled: true, ..standing }),
                }
            }
        }
        // That its file was dropped is no news that must reach the tenant.
        let was_only_dropped = media.bytes_dropped && media.revision.is_none();
        if !was_only_dropped || standing.last_seq == 0 {
            let own_seq = self.seq_of(&RecordId::Media(media_id))?;
            standing.last_seq = standing.last_seq.max(own_seq.unwrap_or(0));
        }
        Ok(standing)
    }

    /// Up to `limit` of the records about some media, apart from its own and its shipment.
    pub fn parts_of(
        &self,
        media_id: MediaId,
        after: Option<&RecordId>,
        limit: usize,
    ) -> Result<Vec<RecordId>> {
        let tables = keys::parts_of(media_id);
        let parts = tables.iter().flat_map(|prefix| self.records_after(prefix, after));
        parts
            .take(limit)
            .map(|stored| stored.map(|(_, record): StoredRecord| record.id()))
            .collect()
    }

    /// The tombstones of the oldest deleted media.
    pub fn oldest_deletions(&self, limit: usize) -> Result<Vec<RecordId>> {
        self.first_ids(Table::DeletedMedia, limit)
    }

    pub fn oldest_expiries(&self, limit: usize) -> Result<Vec<RecordId>> {
        self.first_ids(Table::Expiry, limit)
    }

    fn first_ids(&self, table: Table, limit: usize) -> Result<Vec<RecordId>> {
        let records = self.records_after(&table.key(), None);
        records.take(limit).map(|stored| Ok(stored?.1.id())).collect()
    }
}
