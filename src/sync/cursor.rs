//! How far sync has come. It is kept beside the journal, not in it, or each ack would be a new
//! event to send. A stale cursor only causes a resend.

use std::{fs, time::Duration};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use super::{
    Uplink,
    protocol::{self, Partial},
};
use crate::{
    domain::{Id, Name, Result, Seq},
    store::{Directory, Store, replace_file},
};

const SAVE_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cursor {
    pub store_id: String,
    /// The broker has taken the events through this one.
    pub sent: Seq,
    /// The tenant has stored those through this one.
    pub synced: Seq,
    /// Those through this one have been looked through for files to send.
    pub selected: Seq,
    /// Those through this one are from before a restore, a repair or a rename.
    pub copied_through: Seq,
    /// The id that it last synced under.
    pub gateway_id: Option<Name>,
    /// The broker has taken the files through this place in the queue, and this much of the next.
    pub files_mark: Option<Id>,
    pub partial: Option<Partial>,
}

impl Cursor {
    pub fn load(store: &Store) -> Option<Self> {
        let json = fs::read(store.path(Directory::SYNC_CURSOR)).ok()?;
        let mut cursor: Self = protocol::decode(&json).unwrap_or_default();
        // camgate 0.2.0 noted in this way that its tenant had confirmed events and dropped them.
        if protocol::decode::<Value>(&json).is_ok_and(|saved| saved["rename"] == "ignored") {
            cursor.synced = 0;
        }
        Some(cursor)
    }

    pub fn resume(saved: Option<Self>, store: &Store, gateway_id: Name) -> Result<Self> {
        let committed = *store.committed().borrow();
        let mut cursor = saved.unwrap_or_default();
        if cursor.store_id != store.directory().store_id() {
            cursor.start_over(store);
        } else if cursor.sent.max(cursor.synced) > committed {
            // Numbers that were published are about to be used again for other events.
            cursor.take_new_identity(store)?;
        }
        cursor.selected = cursor.selected.min(committed);
        if cursor.gateway_id.replace(gateway_id.clone()).is_some_and(|old| old != gateway_id) {
            cursor.copied_through = committed;
        }
        Ok(cursor)
    }

    pub fn take_new_identity(&mut self, store: &Store) -> Result<()> {
        tracing::warn!(
            "this store's history is not the one that was synced before; sending all of it under a new store id"
        );
        store.directory().renew_id()?;
        self.start_over(store);
        Ok(())
    }

    fn start_over(&mut self, store: &Store) {
        *self = Self {
            store_id: store.directory().store_id(),
            copied_through: *store.committed().borrow(),
            gateway_id: self.gateway_id.take(),
            ..Self::default()
        };
    }

    /// The backlog begins after this event. Until the policy has seen an event, its file may yet be
    /// wanted, so the tenant's word alone does not settle it.
    pub fn settled(&self) -> Seq {
        self.synced.min(self.selected)
    }

    pub fn release(&self, store: &Store) {
        store.release(self.sent, self.settled());
    }

    /// Goes back to what is confirmed.
    pub fn send_unconfirmed_again(&mut self) {
        (self.sent, self.files_mark) = (self.synced, None);
    }
}

impl Uplink {
    pub(super) async fn keep_cursor(&self, stop: &CancellationToken) -> Result<()> {
        let mut saved = None;
        loop {
            if saved.as_ref() != Some(&*self.cursor.lock()) {
                saved = self.save_cursor().await;
            }
            if stop.run_until_cancelled(tokio::time::sleep(SAVE_EVERY)).await.is_none() {
                return Ok(());
            }
        }
    }

    pub(super) async fn save_cursor(&self) -> Option<Cursor> {
        let (cursor, store) = (self.cursor.lock().clone(), self.store.clone());
        let saving = tokio::task::spawn_blocking(move || {
            cursor.release(&store);
            replace_file(&store.path(Directory::SYNC_CURSOR), &protocol::encode(&cursor).ok()?)
                .ok()
                .map(|()| cursor)
        });
        saving.await.ok().flatten()
    }
}
