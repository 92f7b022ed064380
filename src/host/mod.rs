//! The machine around the daemon: signals, systemd, mDNS, memory, and the admin key's file.

pub mod admin_key;
pub mod mdns;
pub mod systemd;
mod tasks;

pub use self::tasks::Tasks;
