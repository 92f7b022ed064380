//! Running applications on pictures: the workers, the plan, and each type of application.
//!
//! The [`Planner`] turns the stored applications into a [`Plan`] of stages. On one of the
//! [`Workers`], a [`Job`] turns a picture into [`Results`], which the plan records in a transaction.

mod allowances;
mod crops;
mod embedder;
mod examples;
mod job;
mod live;
mod look;
mod plan;
mod planner;
mod pool;
mod preview;
mod reading;
mod record;
mod renditions;
mod result_cache;
mod results;
pub mod review_queue;
pub mod rulebook;
mod signature;
mod stage;
pub mod types;
mod workers;
mod zones;

pub use self::{
    crops::{crops_of, own_crops},
    embedder::{Embedder, Space, Still, similarity},
    job::{Analysis, Job, Origin, Pixels},
    live::{Content, Live, Provenance},
    plan::Plan,
    planner::Planner,
    pool::{Pool, Priority, TIME_SLICE},
    preview::{Mark, Preview, ViewSize},
    reading::{DOUBT, eased},
    record::Recorded,
    renditions::Renditions,
    results::Results,
    signature::Signature,
    stage::Stage,
    workers::Workers,
};
