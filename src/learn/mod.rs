//! Closing the loop: people's feedback, searching what is stored, and training sets made from it.

pub mod dataset;
pub mod feedback;
pub mod search;
pub mod statistics;
