//! People's answers: giving them, reading them, and taking them back.

mod giving;
mod last_results;
mod reading;
mod taking_back;

pub use self::{
    giving::{Response, Summary},
    reading::{answered_places, read},
};
