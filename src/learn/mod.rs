//! Closing the loop: people's feedback, searching what is stored, tables and training sets made from it,
//! training models, and finding what looks alike.

pub mod answers;
pub mod clusters;
pub mod counts;
pub mod dataset;
mod learner;
pub mod leases;
pub mod occurrences;
mod points;
pub mod recipes;
pub mod search;
mod sheet;
pub mod similar;
pub mod statistics;
pub mod training;

pub use learner::Learner;
