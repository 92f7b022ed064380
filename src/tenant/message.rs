//! The messages from a gateway that must be taken in order.

use bytes::Bytes;
use serde::Deserialize;

use super::histories::Introduction;
use crate::sync::protocol::{ChunkHeader, Events, Pass, Progress};

pub enum Message {
    Events(Events),
    Chunk(ChunkHeader, Bytes),
    Report(Report),
}

/// The part of a status that the tenant acts on.
#[derive(Deserialize)]
pub struct Report {
    pub store_id: String,
    pub progress: Progress,
    #[serde(default)]
    pub sync: Backlog,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Backlog {
    pub backlog_events: u64,
    pub backlog_files: u64,
    pub stuck_files: u64,
}

impl Message {
    pub fn store_and_pass(&self) -> (&str, Pass) {
        match self {
            Self::Events(events) => (&events.range.store_id, events.range.pass),
            Self::Chunk(header, _) => (&header.store_id, header.pass),
            Self::Report(report) => (&report.store_id, report.progress.pass),
        }
    }

    pub fn introduction(&self) -> Option<Introduction<'_>> {
        let (protocol, first_store_id) = match self {
            Self::Events(events) => (events.range.protocol, &events.range.first_store_id),
            Self::Report(report) => (report.progress.protocol, &report.progress.first_store_id),
            Self::Chunk(..) => return None,
        };
        Some(Introduction {
            store_id: self.store_and_pass().0,
            protocol,
            first_store_id: first_store_id.as_deref(),
        })
    }
}
