//! Links the gateway ids that have shared a store, records which of them are one gateway, and decides
//! whether a store must send everything again.

use std::collections::BTreeSet;

use super::Tenant;
use crate::{
    domain::{Error, Gateway, History, Kind, Name, Result},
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
            for id in linked_ids.difference(&gateway.linked_ids) {
                gateway.previous_ids.insert(id.clone());
                gateway.is_origin_known = false;
            }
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

    /// Takes a person's word that a gateway is an earlier one under a new id, or with `None` that it
    /// is a copy. Nothing that the two send can tell a rename from a copy whose original is away.
    pub async fn settle_origin(&self, id: &Name, renamed_from: Option<Name>) -> Result<Gateway> {
        let gateway = self.gateway(id).await?;
        let Some(earlier) = renamed_from else {
            if gateway.previous_ids.is_empty() {
                self.yield_to_original(gateway).await?;
            }
            return self.answer_origin(id, [].into(), true).await;
        };
        if !gateway.previous_ids.contains(&earlier) {
            let cause = format!("renamed_from: `{id}` does not have the data of `{earlier}`");
            return Err(Error::invalid(cause));
        }
        let earlier = self.gateway(&earlier).await?;
        if earlier.online {
            return Err(Kind::Conflict.because(format!(
                "the gateway `{}` is online itself, so `{id}` is a copy of it",
                earlier.gateway_id
            )));
        }
        // What was still in question of the earlier id is now asked of this one.
        let is_known = earlier.ids_in_question().is_empty();
        self.answer_origin(&earlier.gateway_id, [].into(), true).await?;
        let mut same_ids = earlier.renamed_from;
        same_ids.insert(earlier.gateway_id);
        self.answer_origin(id, same_ids, is_known).await
    }

    /// For a copy that connected first, and so was taken for the original.
    async fn yield_to_original(&self, copy: Gateway) -> Result<()> {
        let mut originals = BTreeSet::new();
        for id in &copy.linked_ids {
            if self.gateway(id).await?.ids_in_question().contains(&copy.gateway_id) {
                originals.insert(id.clone());
            }
        }
        for id in &originals {
            let copy_id = copy.gateway_id.clone();
            let freeing = self.change(id, move |original| {
                original.previous_ids.remove(&copy_id);
                // It sends everything again, and so takes its records over.
                original.positions.clear();
                Ok(())
            });
            freeing.await?;
        }
        let marking = self.change(&copy.gateway_id, move |copy| {
            copy.previous_ids = originals;
            Ok(())
        });
        marking.await.map(drop)
    }

    async fn answer_origin(
        &self,
        id: &Name,
        same_ids: BTreeSet<Name>,
        is_known: bool,
    ) -> Result<Gateway> {
        self.change(id, move |gateway| {
            let question = gateway.origin_question();
            gateway.problems.retain(|problem| Some(problem) != question.as_ref());
            if !same_ids.is_subset(&gateway.renamed_from) {
                // It sends everything again, and with that the changes that were passed over.
                gateway.positions.clear();
            }
            gateway.renamed_from.extend(same_ids);
            gateway.is_origin_known = is_known;
            Ok(())
        })
        .await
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
