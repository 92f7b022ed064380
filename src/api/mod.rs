//! HTTP only: parse, authorise, call, render.

mod auth;
mod connection;
mod console;
mod download;
mod error;
mod long_reply;
mod metrics;
#[cfg(feature = "fleet")]
mod object_reply;
mod openapi;
mod paging;
mod pings;
mod refusals;
mod request;
mod routes;
mod server;
mod tenant_guard;
mod throttle;
mod warnings;
mod wire;

use std::{sync::Arc, time::Instant};

use axum::{Router, extract::State, middleware};
use tokio_util::sync::CancellationToken;

pub use self::server::serve;
use crate::{
    analysis::{Renditions, Workers},
    cameras::Cameras,
    catalog::Catalog,
    config::Config,
    domain::{Kind, Result},
    host::{Checkup, Pulse},
    ingest::{Batches, Ingest, Queue},
    learn::{Learner, feedback::Leases},
    outputs::{Outbound, RuleStates, Webhooks},
    registry::Registry,
    store::Store,
    sync::Uplink,
    tenant::{RecordSource, Tenant},
};

/// The parts that routes call. Routes read records themselves, and leave every change to a part.
pub struct Api {
    pub config: Config,
    pub store: Store,
    /// What routes that a tenant serves too read from.
    pub source: RecordSource,
    pub registry: Arc<Registry>,
    pub outbound: Arc<Outbound>,
    pub webhooks: Arc<Webhooks>,
    pub rule_states: Arc<RuleStates>,
    pub workers: Arc<Workers>,
    pub renditions: Renditions,
    pub catalog: Arc<Catalog>,
    pub queue: Arc<Queue>,
    pub ingest: Arc<Ingest>,
    pub batches: Arc<Batches>,
    pub learner: Arc<Learner>,
    pub cameras: Arc<Cameras>,
    pub checkup: Arc<Checkup>,
    pub pulse: Arc<Pulse>,
    pub side: Side,
    pub stop: CancellationToken,
    pub reception: Reception,
}

/// What the API itself remembers of its callers.
pub struct Reception {
    gatekeeper: auth::Gatekeeper,
    counters: routes::status::Counters,
    metrics: metrics::Metrics,
    throttle: throttle::Throttle,
    refusals: refusals::Refusals,
    pings: pings::Pings,
    leases: Leases,
    started: Instant,
}

impl Reception {
    pub fn new(admin_key: &str) -> Self {
        Self {
            gatekeeper: auth::Gatekeeper::new(admin_key),
            counters: routes::status::Counters::default(),
            metrics: metrics::Metrics::default(),
            throttle: throttle::Throttle::default(),
            refusals: refusals::Refusals::default(),
            pings: pings::Pings::default(),
            leases: Leases::default(),
            started: Instant::now(),
        }
    }
}

/// Which end of sync this daemon is.
pub enum Side {
    Gateway(Option<Arc<Uplink>>),
    Tenant(Arc<Tenant>),
}

type App = State<Arc<Api>>;

impl Api {
    fn uplink(&self) -> Option<&Arc<Uplink>> {
        if let Side::Gateway(uplink) = &self.side { uplink.as_ref() } else { None }
    }

    fn require_uplink(&self) -> Result<&Arc<Uplink>> {
        self.uplink()
            .ok_or_else(|| Kind::Conflict.because("sync is off: set sync.broker on a gateway"))
    }

    fn tenant(&self) -> Option<&Arc<Tenant>> {
        if let Side::Tenant(tenant) = &self.side { Some(tenant) } else { None }
    }

    fn router(self: &Arc<Self>) -> Router {
        openapi::with_document(routes::all())
            .merge(console::routes())
            .fallback(async || {
                Kind::NotFound.because("there is no such route; /openapi.json lists them")
            })
            .method_not_allowed_fallback(error::wrong_method)
            .layer(middleware::from_fn_with_state(self.clone(), tenant_guard::guard))
            .layer(middleware::from_fn_with_state(self.clone(), metrics::count))
            .layer(middleware::from_fn(console::protect))
            .with_state(self.clone())
    }
}
