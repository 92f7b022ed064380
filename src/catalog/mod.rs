//! Subjects, applications, cameras, rules, models and keys: checking them, saving them, and planning anew.

mod applications;
mod cameras;
mod declared;
pub mod keys;
mod leftovers;
mod migration;
mod models;
mod retired;
mod rules;
mod settings_file;
mod subjects;

use std::{collections::BTreeMap, sync::Arc};

use tokio::sync::watch;

pub use self::{
    declared::{TENANT, Unnamed, hand_to_tenant, refuse_to_replace_own},
    models::Promotion,
    settings_file::SettingsStanding,
    subjects::named_subject,
};
use crate::{
    analysis::Planner,
    domain::{Entity, Error, Kind, Name, Result},
    registry::Registry,
    store::{Store, Txn},
};

/// Methods that take a [`Txn`] are steps, to be called inside [`Self::change`].
pub struct Catalog {
    store: Store,
    registry: Arc<Registry>,
    planner: Arc<Planner>,
    revocations: watch::Sender<()>,
}

impl Catalog {
    pub fn new(store: Store, registry: Arc<Registry>, planner: Arc<Planner>) -> Arc<Self> {
        Arc::new(Self { store, registry, planner, revocations: watch::Sender::new(()) })
    }

    /// What keeps applications from giving their results, by application.
    pub fn problems(&self) -> BTreeMap<Name, String> {
        self.planner.plan().problems().clone()
    }

    /// One transaction. Once this returns, new captures meet the changed applications.
    pub async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&Self, &mut Txn) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let catalog = self.clone();
        self.planner.change(move |txn| change(&catalog, txn)).await
    }
}

/// `wanted` if it is free. With none wanted, the first that `name` suggests and that was never used.
pub fn free_id<T: Entity<Id = Name>>(txn: &Txn, wanted: Option<Name>, name: &str) -> Result<Name> {
    let view = txn.view();
    if let Some(id) = wanted {
        return match view.get::<T>(id.clone())? {
            Some(_) => {
                Err(Kind::Conflict.because(format!("the {} `{id}` exists already", T::NOUN)))
            }
            None => Ok(id),
        };
    }
    for id in Name::slug(name).variants() {
        if view.get::<T>(id.clone())?.is_none() && !retired::has(&view, T::record_id(id.clone()))? {
            return Ok(id);
        }
    }
    Err(Error::internal("there is no free id"))
}
