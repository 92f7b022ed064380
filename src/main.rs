//! camgate: a camera gateway. `docs/architecture.md` maps these folders.

mod analysis;
mod api;
mod cameras;
mod catalog;
mod cli;
mod config;
mod decode;
mod domain;
mod host;
mod infer;
mod ingest;
mod learn;
mod memory;
mod mqtt;
mod outputs;
mod plc;
mod registry;
mod resize;
mod retention;
mod rules;
mod store;
mod sync;
mod tenant;

fn main() {
    cli::main()
}

/// Property tests try the same cases on every run, so a failure can be repeated.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
