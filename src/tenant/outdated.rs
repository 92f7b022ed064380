//! Gateways whose protocol is too old. Nothing is taken from them until they are upgraded.

use serde_json::{Value, json};

use crate::{domain::Gateway, sync::protocol::OLDEST_VERSION};

pub const PROBLEM: &str =
    "it is too old for this tenant, so nothing is taken from it; upgrade the gateway";

pub fn is_too_old(gateway: &Gateway) -> bool {
    gateway.protocol().is_some_and(|version| version < OLDEST_VERSION.into())
}

/// A desired state that no gateway can apply, unless `status` shows a refusal already. An old gateway
/// shows no words of a tenant but the value for which it refuses a state, up to 58 characters.
pub fn upgrade_notice(status: &Value) -> Option<Value> {
    let revision = status["progress"]["state_seen"].as_u64()?.checked_add(1)?;
    let text = "this gateway is too old for its tenant; upgrade it";
    let subject = json!({ "subject_uid": "upgrade", "unknown": text });
    let is_refusing = !status["sync"]["refusal"].is_null();
    (!is_refusing).then(|| json!({ "revision": revision, "subjects": [subject] }))
}
