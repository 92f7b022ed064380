//! The upload policy: following the journal, and queueing the files that it wants.

use std::{collections::BTreeSet, time::Duration};

use tokio::{task::spawn_blocking, time};
use tokio_util::sync::CancellationToken;

use super::{Uplink, shipments::queue};
use crate::{
    config::{self, MediaPolicy},
    domain::{Change, Event, EventLine, MediaId, Record, Result, Seq},
    store::Reader,
};

/// Looking this seldom gathers many pictures into one write.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const FILES_PER_WRITE: usize = 500;

/// Kept from one look to the next, so that the place in the journal need not be found again.
struct OpenJournal {
    reader: Reader,
    read_through: Seq,
}

impl Uplink {
    pub(super) async fn select_files(&self, stop: &CancellationToken) -> Result<()> {
        let mut open: Option<OpenJournal> = None;
        while !stop.is_cancelled() {
            let cursor = self.cursor.lock().clone();
            let committed = *self.store.committed().borrow();
            if cursor.selected >= committed {
                stop.run_until_cancelled(time::sleep(LOOK_EVERY)).await;
                continue;
            }
            let mut reader = match open.take() {
                Some(open) if open.read_through == cursor.selected => open.reader,
                _ => self.store.journal_from(cursor.selected + 1),
            };
            let (settings, store) = (self.settings.clone(), self.store.clone());
            let selecting = spawn_blocking(move || {
                let (wanted, through) = gather(&mut reader, committed, &settings)?;
                store.write_blocking(move |txn| {
                    for media_id in wanted {
                        queue(txn, media_id, false)?;
                    }
                    Ok(())
                })?;
                Result::<_>::Ok((through, reader))
            });
            match selecting.await? {
                Ok((through, reader)) => {
                    let mut current = self.cursor.lock();
                    // A new store id meanwhile takes precedence.
                    if current.selected == cursor.selected {
                        current.selected = through;
                    }
                    open = Some(OpenJournal { reader, read_through: through });
                }
                Err(error) => self.report(format!("cannot queue files: {error}")),
            }
            if open.as_ref().is_none_or(|open| open.read_through >= committed) {
                stop.run_until_cancelled(time::sleep(LOOK_EVERY)).await;
            }
        }
        Ok(())
    }
}

/// Media to queue, and how far the journal was read.
fn gather(
    reader: &mut Reader,
    committed: Seq,
    settings: &config::Sync,
) -> Result<(BTreeSet<MediaId>, Seq)> {
    let (mut wanted, mut through) = (BTreeSet::new(), 0);
    // Parsing every event would be slow, so most are passed over by kind.
    let may_matter = |line: &&[u8]| {
        EventLine::read(line).is_some_and(|event| match event.kind {
            "detection" | "feedback" | "occurrence" => true,
            "media" => settings.media == MediaPolicy::All,
            _ => false,
        })
    };
    while wanted.len() < FILES_PER_WRITE
        && let Some(frame) = reader.next(committed)?
    {
        for line in frame.lines().filter(may_matter) {
            let event: Event = frame.read_line(line)?;
            wanted.extend(wants(&event.change, settings));
        }
        through = frame.last_seq;
    }
    Ok((wanted, through))
}

fn wants(change: &Change, settings: &config::Sync) -> Option<MediaId> {
    match change {
        Change::Put(Record::Media(media)) if settings.media == MediaPolicy::All => {
            Some(media.media_id)
        }
        Change::Put(Record::Feedback(feedback)) => Some(feedback.media_id),
        // What a rule reports may be that nothing was found.
        Change::Put(Record::Occurrence(occurrence)) => {
            occurrence.media_id.filter(|_| settings.media == MediaPolicy::Detections)
        }
        Change::Put(Record::Detection(detection)) => {
            let is_by_model = detection.model_id.is_some();
            let by_policy = match settings.media {
                MediaPolicy::All | MediaPolicy::Detections => is_by_model,
                MediaPolicy::Uncertain => {
                    is_by_model && detection.uncal_prob < settings.uncertain_below
                }
                MediaPolicy::None => false,
            };
            (by_policy || detection.consensus.is_some()).then_some(detection.media_id)
        }
        _ => None,
    }
}
