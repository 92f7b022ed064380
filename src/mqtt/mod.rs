//! One connection to an MQTT broker, for sync and for the local messages alike.

mod link;
mod transport;

pub use self::link::{Backoff, Dialer, Link, Notice};
