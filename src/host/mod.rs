//! The machine around the daemon: signals, systemd, mDNS, health, and the admin key's file.

pub mod admin_key;
mod advice;
mod health;
mod line;
pub mod mdns;
mod pulse;
pub mod systemd;
mod tasks;

pub use self::{
    advice::AdvisedProblem,
    health::{Checkup, Health},
    pulse::Pulse,
    tasks::Tasks,
};
