//! Counting requests, and the Prometheus form of the status.

use std::{collections::BTreeMap, sync::atomic::AtomicU64, time::Instant};

use axum::{
    extract::{MatchedPath, Request},
    middleware::Next,
    response::Response,
};
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Registry, Unit},
};
use serde_json::Value;

use super::App;
use crate::{
    cameras::{CameraStatus, State},
    domain::{Error, Name, Result},
    outputs::RuleState,
};

const HELP: &str = "As in /1/status";

type Labels<const N: usize> = [(&'static str, String); N];

pub struct Metrics {
    requests: Family<Labels<2>, Counter>,
    durations: Family<Labels<1>, Histogram, fn() -> Histogram>,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            requests: Family::default(),
            durations: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.002, 2.0, 13))
            }),
        }
    }
}

/// Labels hold a route's pattern, never its address, which may hold a key or a user's text.
pub async fn count(api: App, request: Request, next: Next) -> Response {
    let route =
        request.extensions().get::<MatchedPath>().map_or("unknown", MatchedPath::as_str).to_owned();
    let (started, response) = (Instant::now(), next.run(request).await);
    api.reception
        .metrics
        .durations
        .get_or_create(&[("route", route.clone())])
        .observe(started.elapsed().as_secs_f64());
    api.reception
        .metrics
        .requests
        .get_or_create(&[("route", route), ("status", response.status().as_str().into())])
        .inc();
    response
}

impl Metrics {
    /// Every number in `status` becomes a metric named by its place there. Those that are in
    /// `growing` too are counters.
    pub fn render(
        &self,
        status: &Value,
        growing: &Value,
        cameras: &BTreeMap<Name, CameraStatus>,
        rules: &BTreeMap<Name, RuleState>,
    ) -> Result<String> {
        let mut registry = Registry::with_prefix("camgate");
        registry.register("http_requests", "Requests answered", self.requests.clone());
        registry.register_with_unit(
            "http_request_duration",
            "Time to answer",
            Unit::Seconds,
            self.durations.clone(),
        );
        let counters = BTreeMap::from_iter(numbers("", growing));
        for (name, number) in numbers("", status) {
            if counters.contains_key(&name) {
                registry.register(name, HELP, ConstCounter::new(number));
            } else {
                registry.register(name, HELP, ConstGauge::new(number));
            }
        }
        register_cameras(registry.sub_registry_with_prefix("camera"), cameras);
        register_rules(registry.sub_registry_with_prefix("rule"), rules);
        let mut page = String::new();
        text::encode(&mut page, &registry).map_err(Error::internal)?;
        Ok(page)
    }
}

/// Each number in `value`, named by its place there. A list counts as its length.
fn numbers(name: &str, value: &Value) -> Vec<(String, f64)> {
    let number = match value {
        Value::Object(fields) => {
            let within = |(field, value): (&String, &Value)| {
                numbers(format!("{name}_{field}").trim_start_matches('_'), value)
            };
            return fields.iter().flat_map(within).collect();
        }
        Value::Bool(flag) => Some(f64::from(*flag)),
        Value::Array(items) => Some(items.len() as f64),
        other => other.as_f64(),
    };
    Vec::from_iter(number.map(|number| (name.into(), number)))
}

/// A camera's id is a label, since it may hold characters that a metric's name cannot.
fn register_cameras(registry: &mut Registry, cameras: &BTreeMap<Name, CameraStatus>) {
    let gauges: [Family<Labels<1>, Gauge<f64, AtomicU64>>; 2] = Default::default();
    let counters: [Family<Labels<1>, Counter>; 4] = Default::default();
    for (id, it) in cameras.iter().filter(|(_, it)| it.state != State::Off) {
        let label = [("camera", id.to_string())];
        for (family, value) in
            gauges.iter().zip([f64::from(it.state == State::Streaming), it.frames_per_second])
        {
            family.get_or_create(&label).set(value);
        }
        for (family, value) in counters.iter().zip([
            it.frames_analysed,
            it.frames_skipped,
            it.frames_stored,
            it.reconnects,
        ]) {
            family.get_or_create(&label).inc_by(value);
        }
    }
    for (name, family) in ["streaming", "frames_per_second"].into_iter().zip(gauges) {
        registry.register(name, HELP, family);
    }
    for (name, family) in ["frames_analysed", "frames_skipped", "frames_stored", "reconnects"]
        .into_iter()
        .zip(counters)
    {
        registry.register(name, HELP, family);
    }
}

fn register_rules(registry: &mut Registry, rules: &BTreeMap<Name, RuleState>) {
    let occurrences: Family<Labels<2>, Counter> = Family::default();
    let [open, working]: [Family<Labels<1>, Gauge>; 2] = Default::default();
    for (id, state) in rules {
        let rule = ("rule", id.to_string());
        for (outcome, count) in state.totals.by_name() {
            occurrences.get_or_create(&[rule.clone(), ("outcome", outcome.into())]).inc_by(count);
        }
        let label = [rule];
        open.get_or_create(&label).set(state.open.into());
        working.get_or_create(&label).set((state.active && state.problem.is_none()).into());
    }
    registry.register("occurrences", HELP, occurrences);
    registry.register("open", HELP, open);
    registry.register("working", "It is active, and has no problem", working);
}
