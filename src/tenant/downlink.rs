//! What the tenant sends to one gateway.

use serde::Serialize;
use tokio::sync::mpsc;

use super::{Tenant, outdated};
use crate::{
    domain::{Gateway, Result},
    sync::protocol::{self, CHUNKS_PER_STRETCH, ModelChunk, ModelRequest, Topics},
};

/// A topic and a payload to publish.
pub type Outbox = mpsc::Sender<(String, Vec<u8>)>;

pub struct Downlink {
    pub topics: Topics,
    pub outbox: Outbox,
}

impl Downlink {
    /// Sends what the gateway's last status shows it to lack. Commands go one at a time, so that none
    /// can overtake another.
    pub fn send_orders(&self, gateway: &Gateway) -> Result<()> {
        let Gateway { online: true, status: Some(status), desired, commands, .. } = gateway else {
            return Ok(());
        };
        if outdated::is_too_old(gateway) {
            let notice = outdated::upgrade_notice(status);
            return notice.map_or(Ok(()), |notice| self.publish(protocol::STATE, &notice));
        }
        if status["progress"]["state_seen"].as_u64().is_some_and(|seen| seen < desired.revision) {
            self.publish(protocol::STATE, desired)?;
        }
        match commands.first() {
            Some(command) => self.publish(protocol::COMMAND, command),
            None => Ok(()),
        }
    }

    /// Sends a stretch of a model, but only of one that this gateway is meant to have.
    pub async fn send_model(
        &self,
        tenant: &Tenant,
        gateway: &Gateway,
        request: ModelRequest,
    ) -> Result<()> {
        let mut files = gateway.desired.models.iter().filter_map(|it| it.file.as_ref());
        let Some(file) = files.find(|it| it.sha256 == request.sha256 && request.offset < it.size)
        else {
            return Ok(());
        };
        let length = request.max_payload.clamp(1024, tenant.max_payload) - 256;
        let span =
            request.offset..file.size.min(request.offset + (length * CHUNKS_PER_STRETCH) as u64);
        let stretch = tenant.backend.model_bytes(file, span.clone()).await?;
        for (offset, bytes) in span.clone().step_by(length).zip(stretch.chunks(length)) {
            let ends_stretch = offset + bytes.len() as u64 == span.end;
            let header = ModelChunk { sha256: file.sha256.clone(), offset, ends_stretch };
            self.send(protocol::MODEL, [&protocol::encode(&header)?[..], b"\n", bytes].concat());
        }
        Ok(())
    }

    pub fn publish(&self, leaf: &str, message: &impl Serialize) -> Result<()> {
        protocol::encode(message).map(|payload| self.send(leaf, payload))
    }

    /// With the link gone or congested it is dropped, and the gateway asks again.
    fn send(&self, leaf: &str, payload: Vec<u8>) {
        let _ = self.outbox.try_send((self.topics.named(leaf), payload));
    }
}
