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
mod side;
mod throttle;
mod tokens;
mod warnings;
mod wire;

use std::{sync::Arc, time::Instant};

use axum::{Router, extract::State, middleware};
use tokio_util::sync::CancellationToken;

use self::side::{GatewayApp, OwnStore};
pub use self::{
    server::serve,
    side::{GatewayParts, Side},
};
use crate::{
    analysis::{Renditions, Workers},
    catalog::Catalog,
    config::Config,
    domain::{Key, Kind},
    host::{Checkup, Pulse},
    learn::leases::Leases,
    outputs::{Outbound, RuleStates, Webhooks},
    registry::Registry,
    retention::Retention,
    store::Store,
    tenant::RecordSource,
};

/// The parts that routes call. Routes read records themselves, and leave every change to a part.
pub struct Api {
    pub config: Config,
    pub store: Store,
    /// What routes that a tenant serves too read from.
    pub source: RecordSource,
    pub retention: Arc<Retention>,
    pub registry: Arc<Registry>,
    pub outbound: Arc<Outbound>,
    pub webhooks: Arc<Webhooks>,
    pub rule_states: Arc<RuleStates>,
    pub workers: Arc<Workers>,
    pub renditions: Renditions,
    pub catalog: Arc<Catalog>,
    pub checkup: Arc<Checkup>,
    pub pulse: Arc<Pulse>,
    pub side: Side,
    pub stop: CancellationToken,
    pub reception: Reception,
}

/// What the API itself remembers of its callers.
pub struct Reception {
    first_admin: Key,
    tokens: tokens::Tokens,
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
            first_admin: auth::first_admin(admin_key),
            tokens: tokens::Tokens::new(),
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

type App = State<Arc<Api>>;

impl Api {
    fn router(self: &Arc<Self>) -> Router {
        openapi::with_document(routes::all())
            .merge(console::routes())
            .fallback(async || {
                Kind::NotFound.because("there is no such route; /openapi.json lists them")
            })
            .method_not_allowed_fallback(error::wrong_method)
            .layer(middleware::from_fn_with_state(self.clone(), metrics::count))
            .layer(middleware::from_fn(console::protect))
            .with_state(self.clone())
    }
}
