//! A summary of the store and the work, for the status route and the tenant.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Pipeline, retention::Losses};
use crate::{
    domain::{CaptureState, Result},
    store::{Counts, Disk, Lane},
};

const FAILURES_SHOWN: usize = 5;

#[derive(Serialize, ToSchema)]
pub struct Health {
    pub version: &'static str,
    pub store_id: String,
    #[serde(flatten)]
    pub counts: Counts,
    pub disk: Disk,
    pub retention: Losses,
    pub models: Vec<String>,
    /// Damage to the store, and the first few captures that failed.
    pub problems: Vec<String>,
}

impl Pipeline {
    pub async fn health(&self) -> Result<Health> {
        let (store, retention) = (self.store.clone(), self.retention.clone());
        let reading = self.store.read(move |view| {
            Ok((
                store.directory().disk()?,
                retention.losses(view)?,
                view.captures(Lane::Failed, None, FAILURES_SHOWN)?,
            ))
        });
        let (disk, retention, failed) = reading.await?;
        let failures = failed.into_iter().filter_map(|capture| match capture.state {
            CaptureState::Failed(cause) => {
                Some(format!("a capture of media {} failed: {cause}", capture.media_id))
            }
            _ => None,
        });
        Ok(Health {
            version: env!("CARGO_PKG_VERSION"),
            store_id: self.store.directory().store_id(),
            counts: self.store.counts(),
            disk,
            retention,
            models: vec![self.models.built_in.id()],
            problems: self.store.problems().into_iter().chain(failures).collect(),
        })
    }
}
