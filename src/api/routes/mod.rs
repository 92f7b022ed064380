//! One file for each kind of thing that the API serves.

mod account;
mod applications;
mod associations;
mod batches;
mod cameras;
mod captures;
mod claims;
mod cluster_runs;
mod clusters;
mod deepstack;
mod deepstack_status;
mod definitions;
mod detections;
mod embeddings;
mod events;
mod feedback;
mod gateway_events;
mod gateway_status;
mod gateways;
mod keys;
mod media;
mod media_files;
mod models;
mod occurrences;
mod processed;
mod processed_clip;
mod pushes;
mod resumable;
mod rules;
mod search;
mod sources;
pub mod status;
mod subjects;
mod trainings;
mod triggers;

use std::sync::Arc;

use utoipa_axum::router::OpenApiRouter;

use super::Api;

type Routes = OpenApiRouter<Arc<Api>>;

pub fn all() -> Routes {
    [
        account::routes(),
        applications::routes(),
        associations::routes(),
        batches::routes(),
        cameras::routes(),
        captures::routes(),
        clusters::routes(),
        cluster_runs::routes(),
        trainings::routes(),
        triggers::routes(),
        embeddings::routes(),
        events::routes(),
        definitions::routes(),
        feedback::routes(),
        search::routes(),
        models::routes(),
        deepstack::routes(),
        deepstack_status::routes(),
        detections::routes(),
        gateways::routes(),
        gateway_events::routes(),
        gateway_status::routes(),
        keys::routes(),
        media::routes(),
        media_files::routes(),
        occurrences::routes(),
        resumable::routes(),
        rules::routes(),
        sources::routes(),
        status::routes(),
        subjects::routes(),
    ]
    .into_iter()
    .fold(Routes::new(), Routes::merge)
}
