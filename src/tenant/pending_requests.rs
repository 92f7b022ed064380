//! The tenant's half of a comparison: raising a gateway's pending requests, a page at a time,
//! until each is settled.

use std::collections::HashSet;

use tokio::time::Instant;

use super::{
    backend::Backend,
    merge::{Known, ids_of_media},
    presence,
};
use crate::{
    domain::{Change, Gateway, Media, Need, PendingRequest, Record, RecordId, Result},
    sync::protocol::{self, Compare, Compared},
};

const READ_AT_ONCE: usize = 100;
/// Small enough for any broker and any line. One correction may be larger.
const MESSAGE_BYTES: usize = 3500;
const ID_BYTES: usize = 35;
/// More than a gateway reads.
const LARGEST_CORRECTION: usize = (1 << 20) - MESSAGE_BYTES - 200;

/// A walk through one gateway's pending requests.
pub struct Walk {
    /// The last one that has been raised. `None` between two walks.
    after: Option<PendingRequest>,
    pages: u32,
    rests_until: Instant,
}

/// What a pending request has come to.
enum Finding {
    Settled,
    LacksRecord,
    LacksFile,
    Correction(Change),
}

impl Walk {
    pub fn new() -> Self {
        Self { after: None, pages: 0, rests_until: Instant::now() }
    }

    /// Files that are merely on their way are pending requests too, so a long walk is followed by a
    /// long rest.
    pub fn is_due(&self, has_files_waiting: bool) -> bool {
        Instant::now() >= self.rests_until || self.pages <= 1 && !has_files_waiting
    }

    pub fn is_under_way(&self) -> bool {
        self.after.is_some()
    }

    /// The next requests that are still open. Those that have settled by themselves are removed.
    pub async fn next_page(
        &mut self,
        backend: &Backend,
        gateway: &Gateway,
        store_id: &str,
    ) -> Result<Option<Compare>> {
        if !self.is_under_way() {
            self.pages = 0;
        }
        let through_seq = gateway.position(store_id).seq;
        let mut compare = Compare { store_id: store_id.into(), through_seq, ..Compare::default() };
        // A record that was refused would only be refused again.
        let takes_records = gateway.refusal(store_id).is_none();
        let mut bytes = 0;
        while bytes < MESSAGE_BYTES {
            let requests = backend
                .pending_requests(&gateway.gateway_id, self.after.take(), READ_AT_ONCE)
                .await?;
            if requests.is_empty() {
                break;
            }
            let known = backend.known(gateway, requests.iter().flat_map(lookups).collect()).await?;
            let mut settled = Vec::new();
            for request in requests {
                match (judge(&request.need, &known), &request.need) {
                    (Finding::LacksRecord, _) if !takes_records => {}
                    (Finding::LacksRecord, Need::Media(id)) => {
                        compare.lacks_records.push(*id);
                        bytes += ID_BYTES;
                    }
                    (Finding::LacksFile, Need::Media(id)) => {
                        compare.lacks_files.push(*id);
                        bytes += ID_BYTES;
                    }
                    (Finding::Correction(change), _)
                        if let length @ ..LARGEST_CORRECTION = protocol::encode(&change)?.len() =>
                    {
                        compare.corrections.push(change);
                        bytes += length;
                    }
                    _ => settled.push(request.clone()),
                }
                self.after = Some(request);
                if bytes >= MESSAGE_BYTES {
                    break;
                }
            }
            end_settled(backend, gateway, settled).await?;
        }
        self.pages += u32::from(bytes > 0);
        self.rests_until = Instant::now() + presence::keep_alive(gateway) * self.pages;
        Ok((bytes > 0).then_some(compare))
    }
}

/// An audit may have found a file missing since its request was judged. Nothing would ask for that file
/// again, so its request stays.
async fn end_settled(
    backend: &Backend,
    gateway: &Gateway,
    requests: Vec<PendingRequest>,
) -> Result<()> {
    if requests.is_empty() {
        return Ok(());
    }
    let ids = requests.iter().flat_map(lookups).collect();
    let ending = backend.amend_knowing(gateway, ids, move |known| {
        let mut changes = Vec::new();
        for request in requests {
            if !matches!(judge(&request.need, known), Finding::LacksFile) {
                changes.push(Change::Delete(RecordId::PendingRequest(request)));
            }
        }
        changes
    });
    ending.await
}

fn lookups(request: &PendingRequest) -> [RecordId; 2] {
    match &request.need {
        Need::Media(media_id) => ids_of_media(*media_id),
        Need::Correction(id) => [(**id).clone(), id.tombstone()],
    }
}

fn judge(need: &Need, known: &Known) -> Finding {
    match need {
        Need::Media(id) if known.files.contains(id) || known.is_deleted(&RecordId::Media(*id)) => {
            Finding::Settled
        }
        Need::Media(id) if known.records.contains_key(&RecordId::Media(*id)) => Finding::LacksFile,
        Need::Media(_) => Finding::LacksRecord,
        Need::Correction(id) => match known.records.get(id) {
            Some(record) => Finding::Correction(Change::Put(record.clone())),
            None if known.is_deleted(id) => Finding::Correction(Change::Delete((**id).clone())),
            None => Finding::Settled,
        },
    }
}

/// Ends the requests that a gateway has answered. Media whose file is gone shows as dropped.
pub async fn settle(backend: &Backend, gateway: &Gateway, answer: Compared) -> Result<()> {
    let media_ids: HashSet<_> = answer.gone.iter().map(|id| RecordId::Media(*id)).collect();
    let mut known = backend.known(gateway, media_ids).await?;
    let ended = |need| {
        Change::Delete(RecordId::PendingRequest(PendingRequest {
            gateway_id: gateway.gateway_id.clone(),
            need,
        }))
    };
    let mut changes = Vec::new();
    for id in answer.corrected.into_iter().filter(RecordId::is_public) {
        changes.push(ended(Need::Correction(id.into())));
    }
    for media_id in answer.gone {
        changes.push(ended(Need::Media(media_id)));
        match known.records.remove(&RecordId::Media(media_id)) {
            Some(Record::Media(media)) => {
                let is_its_own =
                    media.gateway_id.as_ref().is_some_and(|owner| gateway.speaks_for(owner));
                if is_its_own && !known.files.contains(&media_id) {
                    let gateway_id = Some(gateway.gateway_id.clone());
                    changes.push(Change::Put(
                        Media { bytes_dropped: true, gateway_id, ..*media }.into(),
                    ));
                    changes.push(Change::Delete(RecordId::Shipment(media_id)));
                }
            }
            _ => changes.push(Change::Delete(RecordId::Shipment(media_id))),
        }
    }
    backend.amend(gateway, changes).await
}
