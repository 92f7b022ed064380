//! Subjects, applications, cameras, rules, models and keys: checking them, saving them, and planning anew.

mod applications;
mod cameras;
mod declared;
pub mod keys;
mod leftovers;
mod models;
mod rules;
mod settings_file;
mod subjects;

use std::{collections::BTreeMap, sync::Arc};

use tokio::sync::watch;

pub use self::{
    declared::Unnamed, models::Promotion, settings_file::SettingsStanding, subjects::named_subject,
};
use crate::{
    analysis::Planner,
    domain::{Entity, Kind, Name, Result},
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

/// `wanted` if it is free. With none wanted, the first free id that `name` suggests.
pub fn free_id<T: Entity<Id = Name>>(txn: &Txn, wanted: Option<Name>, name: &str) -> Result<Name> {
    let tries = if wanted.is_some() { 1 } else { usize::MAX };
    let first = wanted.unwrap_or_else(|| Name::slug(name));
    for id in first.variants().take(tries) {
        if txn.view().get::<T>(id.clone())?.is_none() {
            return Ok(id);
        }
    }
    Err(Kind::Conflict.because(format!("the {} `{first}` exists already", T::NOUN)))
}
