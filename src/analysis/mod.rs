//! Running applications on pictures: the workers, the plan, and each type of application.
//!
//! The [`Planner`] turns the stored applications into a [`Plan`] of stages. On one of the
//! [`Workers`], the plan turns a [`Scene`] into [`Results`], and then records them in a transaction.

mod allowances;
mod crops;
mod embedder;
mod examples;
mod gate;
mod live;
mod look;
mod plan;
mod planner;
mod pool;
mod preview;
mod reading;
mod record;
mod renditions;
mod results;
pub mod review_queue;
pub mod rulebook;
mod stage;
pub mod types;
mod workers;

pub use self::{
    crops::{crops_of, own_crops},
    embedder::{Embedder, Space, Still, similarity},
    gate::{Signature, Source},
    live::{Content, Live, Provenance},
    plan::Plan,
    planner::Planner,
    pool::{Load, Pool, TURN},
    preview::{Mark, Preview, ViewSize},
    reading::{DOUBT, eased},
    record::Recorded,
    renditions::Renditions,
    results::{Results, Scene},
    stage::Stage,
    workers::Workers,
};
