//! Meeting a store: which gateways it is kin to, and whether it must send everything again.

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
    pub family: Option<&'a str>,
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
        let family = introduction.family.filter(|it| it.parse::<Name>().is_ok());
        let family = family.unwrap_or(introduction.store_id).to_owned();
        // This build may take what the last one refused, so each start tries once.
        let retries = self.met.lock().insert(id.clone()) && gateway.refusal(&store_id).is_some();
        if !retries
            && gateway.histories.get(&store_id).is_some_and(|history| history.protocol == protocol)
        {
            return Ok(None);
        }

        let kin = self.introduce_to_kin(id, &store_id, &family).await?;
        let updating = self.backend.update(id, move |gateway| {
            gateway.elders.extend(kin.difference(&gateway.kin).cloned());
            gateway.kin.extend(kin);
            let seq = gateway.position(&store_id).seq;
            let history = gateway.histories.entry(store_id.clone()).or_default();
            let before = std::mem::take(history);
            *history = History { protocol, family, seen: before.seen.max(seq), refusal: None };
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
        for id in &gateway.elders {
            if let Some(elder) = self.backend.gateway(id).await?
                && elder.online
                && elder.family() == gateway.family()
            {
                return Ok(Some(elder.gateway_id));
            }
        }
        Ok(None)
    }

    /// Finds the other ids that this store, or one of its family, has synced under, and tells their
    /// records of `id`.
    async fn introduce_to_kin(
        &self,
        id: &Name,
        store_id: &str,
        family: &str,
    ) -> Result<BTreeSet<Name>> {
        let mut kin = BTreeSet::new();
        for other in self.backend.gateways().await? {
            let has_had = |store_id: &str| {
                other.positions.contains_key(store_id) || other.histories.contains_key(store_id)
            };
            let is_related = has_had(store_id)
                || has_had(family)
                || other.histories.values().any(|history| history.family == family);
            if is_related && other.gateway_id != *id {
                kin.extend(other.kin);
                kin.insert(other.gateway_id);
            }
        }
        kin.remove(id);
        for relative in &kin {
            let id = id.clone();
            let telling = self.backend.update(relative, move |gateway| {
                gateway.kin.insert(id);
                Ok(())
            });
            telling.await?;
        }
        Ok(kin)
    }
}
