//! Who has been turned away for a missing or wrong key. Frigate and most cameras hide that from their
//! user, so the status shows it.

use std::{collections::VecDeque, net::IpAddr, time::Duration};

use axum::{extract::MatchedPath, http::request::Parts};
use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use super::connection::Connection;
use crate::{
    domain::{Error, Timestamp, Topic},
    store::Store,
};

const MOST_REMEMBERED: usize = 32;
/// A camera that uses Basic is refused once before each call that carries its key.
const CALLS_OF_A_PROBLEM: u64 = 3;
const PROBLEM_SHOWN_FOR: Duration = Duration::from_hours(1);

/// An address that is refused on one route, and has not been let in there since.
#[derive(Clone, Serialize, ToSchema)]
pub struct RefusedCaller {
    #[schema(value_type = String)]
    address: IpAddr,
    /// Its pattern, never the path itself, which may hold a key.
    route: String,
    calls: u64,
    last_at: Timestamp,
    /// What it was told the last time.
    cause: String,
    /// It tried to send something, unlike a browser that is not signed in.
    #[serde(skip)]
    is_sender: bool,
}

/// The latest first.
#[derive(Default)]
pub struct Refusals(Mutex<VecDeque<RefusedCaller>>);

impl Refusals {
    pub fn note(&self, request: &Parts, error: &Error, store: &Store) {
        let Some((address, route)) = origin_of(request) else { return };
        let mut callers = self.0.lock();
        let earlier_calls = take(&mut callers, address, route).map_or(0, |earlier| earlier.calls);
        callers.push_front(RefusedCaller {
            address,
            route: route.into(),
            calls: earlier_calls + 1,
            last_at: store.now(),
            cause: error.message.clone(),
            is_sender: !request.method.is_safe(),
        });
        callers.truncate(MOST_REMEMBERED);
        show_problem(&callers, store);
    }

    /// For a request that was let in.
    pub fn forget(&self, request: &Parts, store: &Store) {
        let Some((address, route)) = origin_of(request) else { return };
        let mut callers = self.0.lock();
        if take(&mut callers, address, route).is_some() {
            show_problem(&callers, store);
        }
    }

    pub fn all(&self) -> Vec<RefusedCaller> {
        self.0.lock().iter().cloned().collect()
    }
}

fn origin_of(request: &Parts) -> Option<(IpAddr, &str)> {
    let address = request.extensions.get::<Connection>()?.peer.ip().to_canonical();
    Some((address, request.extensions.get::<MatchedPath>()?.as_str()))
}

fn take(
    callers: &mut VecDeque<RefusedCaller>,
    address: IpAddr,
    route: &str,
) -> Option<RefusedCaller> {
    let place =
        callers.iter().position(|caller| caller.address == address && caller.route == route)?;
    callers.remove(place)
}

/// Names the latest sender that keeps being refused, if there is one.
fn show_problem(callers: &VecDeque<RefusedCaller>, store: &Store) {
    for caller in callers {
        let time_left = PROBLEM_SHOWN_FOR.saturating_sub(store.now().since(caller.last_at));
        if caller.is_sender && caller.calls >= CALLS_OF_A_PROBLEM && !time_left.is_zero() {
            let RefusedCaller { address, route, calls, .. } = caller;
            let text = format!(
                "{calls} calls from {address} to {route} were refused for a missing or wrong key; \
                 give it a camera key, or add its address to auth.open_ingest"
            );
            return store.problems().raise_for(Topic::RefusedCallers, text, time_left);
        }
    }
    store.problems().clear(Topic::RefusedCallers);
}
