//! Whether the tenant hears from a gateway, and whether a silence needs a person.

use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::Tenant;
use crate::domain::{Gateway, Name, Result};

/// A restart or a short break of the line is no problem.
const PATIENCE: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reach {
    Online,
    /// It is away as its `interval` or its `windows` plan.
    BetweenRounds,
    Offline,
    /// The tenant itself has no connection to the broker.
    Unknown,
}

impl Tenant {
    pub fn reach_of(&self, gateway: &Gateway) -> Reach {
        if !self.status.lock().connected {
            Reach::Unknown
        } else if gateway.online {
            Reach::Online
        } else if gateway.last_seen.is_some() && gateway.overdue_at(self.store.now()).is_none() {
            Reach::BetweenRounds
        } else {
            Reach::Offline
        }
    }

    /// An id that a renamed gateway has left behind is not missed. `all` are the tenant's gateways.
    pub fn is_missing(&self, gateway: &Gateway, all: &[Gateway]) -> bool {
        self.reach_of(gateway) == Reach::Offline
            && gateway.overdue_at(self.store.now()) > Some(PATIENCE)
            && gateway.excused_since != gateway.last_seen
            && all.iter().all(|other| !other.renamed_from.contains(&gateway.gateway_id))
    }

    /// It holds until the gateway has been heard from again.
    pub async fn excuse(&self, id: &Name) -> Result<()> {
        self.gateway(id).await?;
        let excusing = self.change(id, |gateway| {
            gateway.excused_since = gateway.last_seen;
            Ok(())
        });
        excusing.await.map(drop)
    }
}
