//! Links the gateway ids that have shared a store, and decides whether a store must send everything
//! again.

use std::collections::BTreeSet;

use super::Tenant;
use crate::{
    domain::{Gateway, History, Name, Result},
    sync::protocol::VERSION,
};

/// What a gateway's messages say of its store.
pub struct Introduction<'a> {
    pub store_id: &'a str,
    pub protocol: u32,
    pub first_store_id: Option<&'a str>,
}

impl Tenant {
    /// Brings the gateway's record up to date with `introduction`. Returns it if it has changed.
    pub(super) async fn meet(
        &self,
        gateway: &Gateway,
        introduction: Introduction<'_>,
    ) -> Result<Option<Gateway>> {
        let (id, store_id) = (&gateway.gateway_id, introduction.store_id.to_owned());
        let protocol = introduction.protocol.min(VERSION);
        let first_store_id = introduction.first_store_id.filter(|it| it.parse::<Name>().is_ok());
        let first_store_id = first_store_id.unwrap_or(introduction.store_id).to_owned();
        // This build may take what the last one refused, so each start tries once.
        let retries = self.met.lock().insert(id.clone()) && gateway.refusal(&store_id).is_some();
        if !retries
            && gateway.histories.get(&store_id).is_some_and(|history| history.protocol == protocol)
        {
            return Ok(None);
        }

        let linked_ids = self.link_ids(id, &store_id, &first_store_id).await?;
        let updating = self.backend.update(id, move |gateway| {
            gateway.previous_ids.extend(linked_ids.difference(&gateway.linked_ids).cloned());
            gateway.linked_ids.extend(linked_ids);
            let seq = gateway.position(&store_id).seq;
            let history = gateway.histories.entry(store_id.clone()).or_default();
            let before = std::mem::take(history);
            *history =
                History { protocol, first_store_id, seen: before.seen.max(seq), refusal: None };
            if protocol > before.protocol {
                // What came under the earlier protocol lacked something, or lost it here.
                gateway.positions.remove(&store_id);
            } else if let Some(refusal) = before.refusal {
                gateway.positions.insert(store_id, refusal.after);
            }
            Ok(())
        });
        updating.await.map(Some)
    }

    /// A store under a new id has been renamed, unless it is still there under the old id too. It is
    /// then a clone, and this returns that id.
    pub(super) async fn live_original(&self, gateway: &Gateway) -> Result<Option<Name>> {
        for id in &gateway.previous_ids {
            if let Some(previous) = self.backend.gateway(id).await?
                && previous.online
                && previous.first_store_id() == gateway.first_store_id()
            {
                return Ok(Some(previous.gateway_id));
            }
        }
        Ok(None)
    }

    /// Finds the other ids that this store, or one with the same first id, has synced under, and links
    /// each of them to `id`.
    async fn link_ids(
        &self,
        id: &Name,
        store_id: &str,
        first_store_id: &str,
    ) -> Result<BTreeSet<Name>> {
        let mut linked_ids = BTreeSet::new();
        for other in self.backend.gateways().await? {
            let has_had = |store_id: &str| {
                other.positions.contains_key(store_id) || other.histories.contains_key(store_id)
            };
            let is_related = has_had(store_id)
                || has_had(first_store_id)
                || other.histories.values().any(|history| history.first_store_id == first_store_id);
            if is_related && other.gateway_id != *id {
                linked_ids.extend(other.linked_ids);
                linked_ids.insert(other.gateway_id);
            }
        }
        linked_ids.remove(id);
        for linked_id in &linked_ids {
            let id = id.clone();
            let telling = self.backend.update(linked_id, move |gateway| {
                gateway.linked_ids.insert(id);
                Ok(())
            });
            telling.await?;
        }
        Ok(linked_ids)
    }
}
