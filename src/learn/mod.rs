//! Closing the loop: people's feedback, searching what is stored, training sets made from it,
//! and finding what looks alike.

pub mod clusters;
pub mod dataset;
pub mod feedback;
mod learner;
pub mod search;
pub mod similar;
pub mod statistics;

pub use learner::Learner;
