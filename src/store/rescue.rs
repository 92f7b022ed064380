//! Mending a journal whose end the disk has lost.
//!
//! The index takes only what the journal has synced. So whatever it holds from after the journal's
//! end was acknowledged, and must not go the way of a torn write.

use std::collections::HashMap;

use super::{
    Directory,
    index::{Index, Stored},
    journal::{Journal, Reader},
    keys,
};
use crate::domain::{Change, Event, Result, Seq};

/// Oldest first.
pub fn records_after(index: &Index, through: Seq) -> Result<Vec<Stored>> {
    if index.tally().applied <= through {
        return Ok(Vec::new());
    }
    let view = index.view();
    let later = view.everything().filter(|it| !it.as_ref().is_ok_and(|(seq, _)| *seq <= through));
    let mut records = later.collect::<Result<Vec<_>>>()?;
    records.sort_by_key(|(seq, _)| *seq);
    Ok(records)
}

/// The events get their old numbers, as if those between them had been compacted away.
pub fn write_again(
    records: Vec<Stored>,
    journal: &mut Journal,
    directory: &Directory,
) -> Result<()> {
    if records.is_empty() {
        return Ok(());
    }
    let mut events: Vec<_> = records
        .into_iter()
        .map(|(seq, record)| Event { seq, replaces: None, change: Change::Put(record) })
        .collect();
    let key = |event: &Event| keys::primary(&event.change.record_id()).0;
    let mut by_key: HashMap<_, _> = events.iter_mut().map(|it| (key(it), it)).collect();
    let mut reader = Reader::new(directory.journal(), 1);
    while let Some(frame) = reader.next(journal.last_seq())? {
        for earlier in frame.events() {
            let earlier = earlier?;
            if let Some(event) = by_key.get_mut(&key(&earlier)) {
                event.replaces = matches!(earlier.change, Change::Put(_)).then_some(earlier.seq);
            }
        }
    }
    // A tenant may have had deletions that are now lost, so it must be sent everything.
    directory.renew_id()?;
    journal.append(&events)?;
    tracing::warn!(
        records = events.len(),
        "the disk lost the journal's end; restored it from the index"
    );
    Ok(())
}
