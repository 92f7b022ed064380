//! The machine around the daemon: signals, files that the command line reads, and the log.

pub mod admin_key;
mod tasks;

pub use self::tasks::Tasks;
