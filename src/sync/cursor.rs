//! How far sync has come. It is kept beside the journal, not in it, or each ack would be a new
//! event to send. A stale cursor only causes a resend.

use std::{fs, time::Duration};

use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::{
    Uplink,
    protocol::{self, Partial},
};
use crate::{
    domain::{Id, Result, Seq},
    store::{Store, replace_file},
};

const FILE: &str = "sync.json";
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
    /// The tenant lost what it had through here, so those files go again.
    pub lost_through: Seq,
    /// The broker has taken the files through this place in the queue, and this much of the next.
    pub files_mark: Option<Id>,
    pub partial: Option<Partial>,
}

impl Cursor {
    pub fn load(store: &Store) -> Option<Self> {
        fs::read(store.path(FILE)).ok().map(|json| protocol::decode(&json).unwrap_or_default())
    }

    pub fn resume(saved: Option<Self>, store: &Store) -> Result<Self> {
        match saved.filter(|it| it.store_id == store.directory().store_id()) {
            Some(saved) if saved.sent.max(saved.synced) <= *store.committed().borrow() => {
                Ok(Self { selected: saved.selected.min(*store.committed().borrow()), ..saved })
            }
            // Numbers that were published are about to be used again for other events.
            Some(_) => Self::with_new_identity(store),
            None => Ok(Self::at_start(store)),
        }
    }

    pub fn with_new_identity(store: &Store) -> Result<Self> {
        tracing::warn!(
            "this store's history is not the one that was synced before; sending all of it under a new store id"
        );
        store.directory().renew_id()?;
        Ok(Self::at_start(store))
    }

    fn at_start(store: &Store) -> Self {
        Self {
            store_id: store.directory().store_id(),
            lost_through: *store.committed().borrow(),
            ..Self::default()
        }
    }

    /// Until the policy has seen an event, its file may yet be wanted, so it is not synced.
    pub fn release(&self, store: &Store) {
        store.release(self.sent, self.synced.min(self.selected));
    }

    /// Goes back to just after `through`, which is all that the tenant has.
    pub fn rewind(&mut self, through: Seq) {
        if through < self.synced {
            self.lost_through = self.lost_through.max(self.selected);
            self.selected = self.selected.min(through);
        }
        (self.sent, self.synced) = (through, through);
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
            replace_file(&store.path(FILE), &protocol::encode(&cursor).ok()?).ok().map(|()| cursor)
        });
        saving.await.ok().flatten()
    }
}
