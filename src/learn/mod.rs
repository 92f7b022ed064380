//! Closing the loop: people's feedback, searching what is stored, tables and training sets made from it,
//! and finding what looks alike.

pub mod answers;
pub mod clusters;
pub mod counts;
pub mod dataset;
mod learner;
pub mod leases;
pub mod occurrences;
pub mod search;
mod sheet;
pub mod similar;
pub mod statistics;

pub use learner::Learner;
