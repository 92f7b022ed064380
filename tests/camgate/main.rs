//! camgate as its users meet it: the real binary, model, FFmpeg, broker and database.
//!
//! It is one test binary, since each would take as long to link as to run.
#![cfg(test)]

mod a_real_room;
mod a_year;
mod accuracy;
mod api_description;
mod associations;
mod batches;
mod brokers;
mod budget;
mod by_name;
mod cameras;
mod catalog;
mod clips;
mod clusters;
mod commands;
mod config;
mod console;
mod damage;
mod durability;
mod exports;
mod feedback;
#[cfg(feature = "fleet")]
mod fleet;
mod ftp;
mod keys;
mod large_requests;
mod layout;
mod limits;
mod live;
mod main_job;
mod manual;
mod media;
mod model_families;
mod operation;
mod pictures;
mod pipelines;
mod positions;
mod recovery;
mod refusals;
mod registry;
mod restoring;
mod resumable;
mod retention;
mod rules;
mod search;
mod shared_subjects;
mod streams;
mod suggested_names;
mod support;
mod sync_downlink;
mod sync_faults;
mod sync_mending;
mod sync_tenant;
mod sync_uplink;
mod sync_versions;
mod teaching;
mod tenant_reads;
mod tenant_routes;
mod triggers;
mod vendor_clients;
mod webhooks;
