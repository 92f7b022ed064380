//! How a gateway stands: its last status, and what is wrong with its sync.

use serde_json::Value;

use super::Receiver;
use crate::{
    domain::{Result, Topic},
    tenant::{message::Report, outdated},
};

impl Receiver {
    /// Records a status, and sends what it shows the gateway to lack.
    pub(super) async fn note_status(
        &mut self,
        status: Value,
        report: Option<&Report>,
    ) -> Result<()> {
        let now = self.tenant.store.now();
        let online = status["online"] == true;
        if let Some(Report { store_id, progress, sync }) = report {
            if let Some(run) = progress.run {
                self.presence.note_speaker(run);
            }
            self.turn_to((store_id, progress.pass))?;
            if sync.backlog_files + sync.stuck_files == 0 {
                self.files_trouble = None;
            }
            // The problems that are stored with this status depend on it.
            self.gateway.status = Some(status.clone());
        }
        // A last will says only that the gateway is gone, and must not wipe what it said before.
        let details = report.map(|report| (status, report.progress.command_done, self.problems()));
        let updating = self.tenant.backend.update(&self.gateway.gateway_id, move |gateway| {
            gateway.online = online;
            if let Some((status, command_done, problems)) = details {
                gateway.status = Some(status);
                gateway.problems = problems;
                if online {
                    gateway.last_seen = Some(now);
                }
                gateway.commands.retain(|command| command.number > command_done);
            }
            Ok(())
        });
        self.gateway = updating.await?;
        if report.is_some_and(|report| report.sync.backlog_events == 0) {
            self.events_trouble = None;
        }
        self.downlink.send_orders(&self.gateway)
    }

    /// What the tenant finds wrong with this gateway's sync.
    pub(super) fn problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        if outdated::is_too_old(&self.gateway) {
            problems.push(outdated::PROBLEM.into());
        }
        if self.presence.has_twins(&self.gateway) {
            let id = &self.gateway.gateway_id;
            problems.push(format!(
                "two gateways have the id `{id}`; give each its own sync.gateway_id"
            ));
        }
        problems.extend(self.gateway.origin_question());
        if let Some(refusal) = self.gateway.refusal(&self.store_id) {
            let (seq, cause) = (refusal.after.seq, &refusal.cause);
            problems.push(format!(
                "an event after number {seq} cannot be taken, so no later one is confirmed: {cause}"
            ));
        }
        problems.extend(self.events_trouble.iter().chain(&self.files_trouble).cloned());
        problems
    }

    /// Puts the problems of both ends in the tenant's own status.
    pub(super) fn show_problems(&self) {
        let has_spoken = !self.store_id.is_empty();
        let mut problems = if has_spoken { self.problems() } else { self.gateway.problems.clone() };
        problems.extend(self.gateway.reported_problems());
        let text = format!("gateway {}: {:.1000}", self.gateway.gateway_id, problems.join("; "));
        self.tenant.store.problems().set(self.topic(), (!problems.is_empty()).then_some(text));
    }

    fn topic(&self) -> Topic {
        Topic::Gateway(self.gateway.gateway_id.clone())
    }
}

/// Another receiver may take the gateway over.
impl Drop for Receiver {
    fn drop(&mut self) {
        self.tenant.store.problems().clear(self.topic());
    }
}
