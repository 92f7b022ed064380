//! Counting requests, and the Prometheus form of the status.

use std::time::Instant;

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
        gauge::ConstGauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Registry, Unit},
};
use serde_json::Value;

use super::App;
use crate::domain::{Error, Result};

/// Places in the status that only ever grow.
const COUNTERS: [&str; 6] = [
    "retention_",
    "sync_counters_",
    "receiver_counters_",
    "events_without_picture",
    "failed_keys",
    "webhooks_d",
];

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
    api.metrics
        .durations
        .get_or_create(&[("route", route.clone())])
        .observe(started.elapsed().as_secs_f64());
    api.metrics
        .requests
        .get_or_create(&[("route", route), ("status", response.status().as_str().into())])
        .inc();
    response
}

impl Metrics {
    /// Every number in `status` becomes a metric named by its place there.
    pub fn render(&self, status: &Value) -> Result<String> {
        let mut registry = Registry::with_prefix("camgate");
        registry.register("http_requests", "Requests answered", self.requests.clone());
        registry.register_with_unit(
            "http_request_duration",
            "Time to answer",
            Unit::Seconds,
            self.durations.clone(),
        );
        register(&mut registry, "", status);
        let mut page = String::new();
        text::encode(&mut page, &registry).map_err(Error::internal)?;
        Ok(page)
    }
}

fn register(registry: &mut Registry, name: &str, value: &Value) {
    let number = match value {
        Value::Object(fields) => {
            return fields.iter().for_each(|(field, value)| {
                register(registry, format!("{name}_{field}").trim_start_matches('_'), value)
            });
        }
        Value::Bool(flag) => Some(f64::from(*flag)),
        Value::Array(items) => Some(items.len() as f64),
        other => other.as_f64(),
    };
    let help = "As in /1/status";
    match number {
        Some(number) if COUNTERS.iter().any(|it| name.starts_with(it)) => {
            registry.register(name, help, ConstCounter::new(number))
        }
        Some(number) => registry.register(name, help, ConstGauge::new(number)),
        None => {}
    }
}
