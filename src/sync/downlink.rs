//! Acting on what the tenant sends: acks, the desired state, and commands.

use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::{
    Uplink,
    cursor::Cursor,
    protocol::{Ack, Pass},
    selector::{mark_done, queue},
};
use crate::{
    domain::{Command, DesiredState, Kind, Result, Timestamp},
    pipeline::Declaration,
    store::{Query, View},
};

const SETTING: &str = "downlink";
const QUEUED_AT_ONCE: usize = 500;

/// Stored with the changes themselves, so that each takes effect once.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Applied {
    pub revision: u64,
    pub command: u64,
}

impl Applied {
    pub fn read(view: &View) -> Result<Self> {
        view.setting(SETTING)
    }
}

#[derive(PartialEq, Eq)]
pub enum Outcome {
    /// A repeat, or overtaken by a later message.
    Stale,
    Taken,
    /// The cursor has moved, so sending must start again from it.
    Moved,
    /// Likewise, because the tenant has missed something at this place.
    Missed((u64, u64)),
}

impl Uplink {
    pub(super) async fn take_ack(&self, ack: Ack, pass: Pass) -> Result<Outcome> {
        if ack.store_id != self.cursor.lock().store_id {
            return Ok(Outcome::Stale);
        }
        let (store, is_fresh) = (self.store.clone(), ack.pass == pass);
        let run = spawn_blocking(move || store.run_of(ack.through_seq)).await??;
        if ack.through_seq > 0 && run != Some(ack.run) {
            // The tenant holds events under our numbers that we never wrote: this is a restored copy.
            if !is_fresh {
                return Ok(Outcome::Stale);
            }
            let store = self.store.clone();
            *self.cursor.lock() =
                spawn_blocking(move || Cursor::with_new_identity(&store)).await??;
            return Ok(Outcome::Moved);
        }
        self.observed.lock().last_ack_at = Some(self.store.now());

        let files = ack.files.clone();
        let confirmed = match files.is_empty() {
            true => 0,
            false => {
                self.store
                    .write(|txn| {
                        files.into_iter().map(|id| mark_done(txn, id).map(u32::from)).sum()
                    })
                    .await?
            }
        };
        let oldest = match ack.files_mark.filter(|_| is_fresh) {
            Some(_) => self.store.read(|view| view.shipment_after(None)).await?,
            None => None,
        };
        let lost_file =
            oldest.filter(|it| ack.files_mark.is_some_and(|mark| it.ticket.rank() <= mark.rank()));

        let mut cursor = self.cursor.lock();
        let is_stale = ack.through_seq < cursor.synced && confirmed == 0;
        let mut outcome = if is_stale { Outcome::Stale } else { Outcome::Taken };
        cursor.synced = cursor.synced.max(ack.through_seq);
        if cursor.sent < cursor.synced {
            cursor.sent = cursor.synced;
        }
        if cursor.partial.take_if(|it| ack.files.contains(&it.media_id)).is_some() {
            outcome = Outcome::Moved;
        }
        if let Some((partial, ours)) =
            ack.partial.zip(cursor.partial).filter(|(a, b)| is_fresh && a.media_id == b.media_id)
        {
            cursor.partial = Some(partial);
            let place = (partial.media_id.rank() as u64, partial.offset);
            outcome =
                if partial.offset < ours.offset { Outcome::Missed(place) } else { Outcome::Moved };
        }
        if let Some(lost) = lost_file {
            cursor.files_mark = None;
            outcome = Outcome::Missed((lost.media_id.rank() as u64, 0));
        }
        if ack.resend_from.is_some() && is_fresh {
            cursor.rewind(ack.through_seq);
            outcome = Outcome::Missed((ack.through_seq, 0));
        }
        Ok(outcome)
    }

    /// All of a state is applied, or none of it and the status says why.
    pub(super) async fn take_state(&self, state: DesiredState) -> Result<Outcome> {
        let revision = state.revision;
        let changed = self.pipeline.change_catalog(move |pipeline, txn| {
            let applied = Applied::read(&txn.view())?;
            if revision <= applied.revision {
                return Ok(Outcome::Stale);
            }
            pipeline.declare(
                txn,
                "tenant",
                Declaration::parse(&state.subjects, &state.applications)?,
            )?;
            txn.set(SETTING, &Applied { revision, ..applied }).map(|()| Outcome::Taken)
        });
        let (outcome, refusal) = match changed.await {
            Ok(Outcome::Stale) => return Ok(Outcome::Stale),
            Ok(outcome) => (outcome, None),
            Err(error) if matches!(error.kind, Kind::Internal | Kind::DiskFull) => {
                return Err(error);
            }
            Err(error) => (Outcome::Taken, Some(error.message)),
        };
        match &refusal {
            Some(why) => {
                self.report(format!("refused revision {revision} of the desired state: {why}"))
            }
            None => tracing::info!(revision, "applied the tenant's desired state"),
        }
        let mut observed = self.observed.lock();
        (observed.refused_revision, observed.refusal) =
            (refusal.as_ref().map(|_| revision), refusal);
        Ok(outcome)
    }

    pub(super) async fn take_command(&self, command: Command) -> Result<Outcome> {
        if command.number <= self.store.read(Applied::read).await?.command {
            return Ok(Outcome::Stale);
        }
        let after_seq = *self.store.committed().borrow();
        let (start, end) =
            (command.start.unwrap_or_default(), command.end.unwrap_or(Timestamp::MAX));
        let mut range = command.start.or(command.end).map(|_| Query {
            start,
            end,
            ..Query::first(QUEUED_AT_ONCE)
        });
        while let Some(query) = range {
            let next = self.store.write(move |txn| {
                let page = txn.view().media(query)?;
                page.items
                    .iter()
                    .try_for_each(|media| queue(txn, media.media_id, after_seq, true))
                    .map(|()| page.next)
            });
            range = next.await?.map(|cursor| Query { after: Some(cursor), ..query });
        }
        self.store
            .write(move |txn| {
                command.media_ids.iter().try_for_each(|id| queue(txn, *id, after_seq, true))?;
                txn.set(
                    SETTING,
                    &Applied { command: command.number, ..Applied::read(&txn.view())? },
                )?;
                Ok(Outcome::Taken)
            })
            .await
    }
}
