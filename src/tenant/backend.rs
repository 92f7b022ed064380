//! Where a tenant keeps what it receives.

use std::{collections::HashSet, ops::Range, path::Path};

#[cfg(feature = "fleet")]
use super::fleet::Fleet;
use super::{
    definitions,
    embedded::Embedded,
    merge::{Delivery, Known, Receipt},
    share::Share,
    source::RecordSource,
};
use crate::{
    config::Config,
    domain::{Change, Gateway, Media, MediaId, ModelFile, Name, PendingRequest, RecordId, Result},
    store::Store,
};

pub enum Backend {
    Embedded(Embedded),
    #[cfg(feature = "fleet")]
    Fleet(Box<Fleet>),
}

macro_rules! either {
    ($backend:expr, $it:ident => $call:expr) => {
        match $backend {
            Backend::Embedded($it) => $call,
            #[cfg(feature = "fleet")]
            Backend::Fleet($it) => $call,
        }
    };
}

impl Backend {
    pub async fn open(config: &Config, store: Store) -> Result<Self> {
        match &config.tenant.database {
            None => {
                store.write(definitions::migrate).await.map(|()| Self::Embedded(Embedded(store)))
            }
            #[cfg(feature = "fleet")]
            Some(database) => Ok(Self::Fleet(Fleet::open(config, database, store).await?.into())),
            #[cfg(not(feature = "fleet"))]
            Some(_) => Err(crate::domain::Error::invalid(
                "tenant.database: this camgate was built without PostgreSQL; build it with `--features fleet`",
            )),
        }
    }

    pub fn source(&self) -> RecordSource {
        match self {
            Self::Embedded(embedded) => RecordSource::Own(embedded.0.clone()),
            #[cfg(feature = "fleet")]
            Self::Fleet(fleet) => RecordSource::Fleet(fleet.library.clone()),
        }
    }

    /// What is wrong with the store now, for the status.
    pub fn problems(&self) -> Vec<String> {
        match self {
            Self::Embedded(_) => Vec::new(),
            #[cfg(feature = "fleet")]
            Self::Fleet(fleet) => fleet.problems(),
        }
    }

    pub async fn gateways(&self) -> Result<Vec<Gateway>> {
        either!(self, it => it.gateways().await)
    }

    pub async fn gateway(&self, id: &Name) -> Result<Option<Gateway>> {
        either!(self, it => it.gateway(id.clone()).await)
    }

    /// Changes a gateway's record, creating it if need be, with no other change in between.
    pub async fn update(
        &self,
        id: &Name,
        change: impl FnOnce(&mut Gateway) -> Result<()> + Send + 'static,
    ) -> Result<Gateway> {
        either!(self, it => it.update(id.clone(), change).await)
    }

    /// Stores what [`Delivery::merge`] makes of the events, together with the new position.
    pub async fn store(&self, delivery: Delivery) -> Result<Receipt> {
        either!(self, it => it.store(delivery).await)
    }

    /// Makes changes of the tenant's own to a gateway's records.
    pub async fn amend(&self, gateway: &Gateway, changes: Vec<Change>) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        either!(self, it => it.amend(gateway, changes).await)
    }

    /// Like [`Self::amend`], with changes that `decide` makes of the records `ids` as they are at that
    /// moment. No audit comes in between.
    pub async fn amend_knowing(
        &self,
        gateway: &Gateway,
        ids: HashSet<RecordId>,
        decide: impl FnOnce(&Known) -> Vec<Change> + Send + 'static,
    ) -> Result<()> {
        either!(self, it => it.amend_knowing(gateway, ids, decide).await)
    }

    /// Those of the records `ids` that are here, as `gateway` would meet them.
    pub async fn known(&self, gateway: &Gateway, ids: HashSet<RecordId>) -> Result<Known> {
        either!(self, it => it.known(gateway, ids).await)
    }

    /// The answers about some media, and the associations that a person has settled.
    pub async fn labels(
        &self,
        gateway: &Gateway,
        media_ids: Vec<MediaId>,
    ) -> Result<Vec<RecordId>> {
        either!(self, it => it.labels(gateway, media_ids).await)
    }

    pub async fn pending_requests(
        &self,
        gateway: &Name,
        after: Option<PendingRequest>,
        limit: usize,
    ) -> Result<Vec<PendingRequest>> {
        either!(self, it => it.pending_requests(gateway, after, limit).await)
    }

    /// Looks at the next `limit` files that should be here, and makes a pending request of each that
    /// is not. Returns where to go on from.
    pub async fn audit(&self, after: Option<MediaId>, limit: usize) -> Result<Option<MediaId>> {
        either!(self, it => it.audit(after, limit).await)
    }

    /// Stores `file` durably as the bytes of `media`.
    pub async fn keep_file(&self, media: &Media, file: &Path) -> Result<()> {
        either!(self, it => it.keep_file(media, file).await)
    }

    /// Puts a model from this receiver's registry where every receiver can read it.
    #[cfg_attr(not(feature = "fleet"), expect(unused_variables, reason = "there are no others"))]
    pub async fn share_model(&self, model: &ModelFile, path: &Path) -> Result<()> {
        #[cfg(feature = "fleet")]
        if let Self::Fleet(fleet) = self {
            fleet.objects.put_model(model, path).await?;
        }
        Ok(())
    }

    pub async fn model_bytes(&self, model: &ModelFile, span: Range<u64>) -> Result<Vec<u8>> {
        match self {
            Self::Embedded(it) => it.model_bytes(model, span).await,
            #[cfg(feature = "fleet")]
            Self::Fleet(fleet) => fleet.objects.model_bytes(model, span).await,
        }
    }

    /// Shows that this receiver is alive, and returns which gateways are its share.
    pub async fn share(&self) -> Result<Share> {
        match self {
            Self::Embedded(_) => Ok(Share::default()),
            #[cfg(feature = "fleet")]
            Self::Fleet(fleet) => fleet.share().await,
        }
    }

    #[cfg_attr(not(feature = "fleet"), expect(unused_variables, reason = "there are no others"))]
    pub async fn tell_other_receivers(&self, gateway: &Name) {
        #[cfg(feature = "fleet")]
        if let Self::Fleet(fleet) = self {
            fleet.post_news(gateway).await;
        }
    }
}
