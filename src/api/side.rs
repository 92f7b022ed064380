//! What only one kind of daemon serves. A handler says what it needs by an argument's type, and a
//! tenant that lacks it answers 409 with the reason.

use std::{ops::Deref, sync::Arc};

use axum::{extract::FromRequestParts, http::request::Parts};

use super::Api;
use crate::{
    cameras::Cameras,
    domain::{Error, Kind, Result},
    ingest::{Batches, Ingest, Queue},
    learn::Learner,
    sync::Uplink,
    tenant::Tenant,
};

/// Which end of sync this daemon is.
pub enum Side {
    Gateway(GatewayParts, Option<Arc<Uplink>>),
    Tenant(Arc<Tenant>),
}

/// The parts that a tenant does not build.
#[derive(Clone)]
pub struct GatewayParts {
    pub queue: Arc<Queue>,
    pub ingest: Arc<Ingest>,
    pub batches: Arc<Batches>,
    pub learner: Arc<Learner>,
    pub cameras: Arc<Cameras>,
}

impl Api {
    pub(super) fn gateway(&self) -> Result<&GatewayParts> {
        match &self.side {
            Side::Gateway(parts, _) => Ok(parts),
            Side::Tenant(_) => Err(Kind::Conflict.because(
                "this is a tenant, which only shows what gateways send; send this to the gateway itself",
            )),
        }
    }

    pub(super) fn uplink(&self) -> Option<&Arc<Uplink>> {
        if let Side::Gateway(_, uplink) = &self.side { uplink.as_ref() } else { None }
    }

    pub(super) fn require_uplink(&self) -> Result<&Arc<Uplink>> {
        self.uplink()
            .ok_or_else(|| Kind::Conflict.because("sync is off: set sync.broker on a gateway"))
    }

    pub(super) fn tenant(&self) -> Option<&Arc<Tenant>> {
        if let Side::Tenant(tenant) = &self.side { Some(tenant) } else { None }
    }
}

/// The API with a gateway's own parts. Every handler that changes a synced record takes this.
#[derive(Clone)]
pub struct GatewayApp {
    api: Arc<Api>,
    pub ingest: Arc<Ingest>,
    pub batches: Arc<Batches>,
    pub learner: Arc<Learner>,
    pub cameras: Arc<Cameras>,
}

impl Deref for GatewayApp {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

impl FromRequestParts<Arc<Api>> for GatewayApp {
    type Rejection = Error;

    async fn from_request_parts(_: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let GatewayParts { ingest, batches, learner, cameras, .. } = api.gateway()?.clone();
        Ok(Self { api: api.clone(), ingest, batches, learner, cameras })
    }
}

/// The handler reads records from `api.store`, where a tenant on PostgreSQL has none.
pub struct OwnStore;

impl FromRequestParts<Arc<Api>> for OwnStore {
    type Rejection = Error;

    async fn from_request_parts(_: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        if api.source.is_own() {
            return Ok(Self);
        }
        Err(Kind::Conflict.because(
            "this tenant keeps its records in PostgreSQL, and does not serve this route from there",
        ))
    }
}
