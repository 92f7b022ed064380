//! What a broken connection says about the line, the broker, and the gateway's id.

use std::time::Duration;

use super::Session;
use crate::{
    config,
    domain::{Error, SyncTopic, Topic},
    sync::{echo::Content, pace::Spot},
};

/// Two clients with one id throw each other out, each as soon as its backoff is over.
const SHORT_CONNECTION: Duration = Duration::from_secs(45);
const SUSPICIOUSLY_MANY: u32 = 6;
const THROWN_OUT: Topic = Topic::Sync(SyncTopic::ThrownOut);

impl Session<'_> {
    pub(super) fn note_lasting_connection(&mut self) {
        if self.connected_at.elapsed() > SHORT_CONNECTION {
            self.line.short_connections = 0;
            self.uplink.store.problems().clear(THROWN_OUT);
        }
    }

    /// Adjusts the next connection, and returns the likeliest cause of this break.
    pub(super) fn learn_from(&mut self, error: Error) -> Error {
        if let Some(oldest) = self.link.in_flight().next() {
            self.line.window.interrupted(oldest.sent_at.elapsed());
        }
        self.line.short_connections += 1;
        let settings = &self.uplink.settings;
        let shared = match settings.client_id {
            Some(_) => Some("the same sync.client_id".into()),
            None if self.echoes.is_some() => Some(format!("the id `{}`", settings.gateway_id())),
            // The tenant can tell that for certain, and says so in its acks.
            None => None,
        };
        if let Some(shared) = shared
            && self.line.short_connections >= SUSPICIOUSLY_MANY
        {
            let text = format!(
                "the connection to the broker keeps breaking; two gateways may have {shared}"
            );
            self.uplink.store.problems().raise(THROWN_OUT, text);
        }
        self.blame_size().map_or(error, Error::internal)
    }

    /// Counts the break against the first large message that was not acknowledged.
    fn blame_size(&mut self) -> Option<String> {
        let smallest = config::Sync::SMALLEST_PAYLOAD as usize;
        let suspect = self.link.in_flight().find(|tag| tag.bytes > smallest)?;
        let cursor = self.uplink.cursor.lock();
        let spot = match suspect.content {
            Some(Content::Chunk(place)) => Spot::File {
                media_id: place.sent.media_id,
                offset: cursor.partial.map_or(0, |partial| partial.offset),
            },
            _ => Spot::Events { after: cursor.sent },
        };
        self.line.limit.strike(spot)
    }
}
