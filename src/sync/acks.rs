//! Acting on the tenant's acks: what is confirmed, what must go again, and what it finds wrong.

use tokio::task::spawn_blocking;

use super::{
    Uplink,
    cursor::Cursor,
    downlink::Outcome,
    pace::Spot,
    protocol::{Ack, OLDEST_VERSION, Pass},
    shipments::{mark_done, queue},
};
use crate::domain::{Position, Result, Shipment, Stuck, SyncTopic, Topic};

const OLD_TENANT: Topic = Topic::Sync(SyncTopic::OldTenant);

impl Uplink {
    /// 1. An ack for another store id is ignored, and so is one from a tenant that is too old.
    /// 2. If it confirms events that this store never wrote, the store takes a new id.
    /// 3. Its files are settled, and then its events count as synced.
    /// 4. If it answers the current pass, the cursor goes to whatever the tenant has missed. An ack
    ///    of an earlier pass asks for what has been sent again already.
    pub(super) async fn take_ack(&self, ack: Ack, pass: Pass) -> Result<Outcome> {
        if ack.store_id != self.cursor.lock().store_id {
            return Ok(Outcome::Stale);
        }
        if ack.protocol < OLDEST_VERSION {
            return Ok(self.turn_away_old_tenant());
        }
        self.store.problems().clear(OLD_TENANT);
        let is_of_this_pass = ack.pass == pass;
        if !self.is_our_history(&ack).await? {
            // The tenant holds events under our numbers that we never wrote: this is a restored copy.
            if !is_of_this_pass {
                return Ok(Outcome::Stale);
            }
            let (store, mut cursor) = (self.store.clone(), self.cursor.lock().clone());
            let renewing =
                spawn_blocking(move || cursor.take_new_identity(&store).map(|()| cursor));
            *self.cursor.lock() = renewing.await??;
            return Ok(Outcome::Moved);
        }
        self.observed.lock().last_ack_at = Some(self.store.now());

        // Files come first, so that media never counts as synced while its file is known to be lacking.
        let confirmed_any = self.settle_files(&ack).await?;
        let oldest_waiting = match ack.files_mark.filter(|_| is_of_this_pass) {
            Some(_) => self.store.read(|view| view.shipment_after(None)).await?,
            None => None,
        };
        let cursor = &mut *self.cursor.lock();
        let is_stale = ack.through_seq < cursor.synced && !confirmed_any;
        cursor.synced = cursor.synced.max(ack.through_seq);
        cursor.sent = cursor.sent.max(cursor.synced);
        let mut outcome = if is_stale { Outcome::Stale } else { Outcome::Progress };
        let is_settled = |id| ack.files.contains(&id) || ack.refused_files.contains(&id);
        if cursor.partial.is_some_and(|partial| is_settled(partial.media_id)) {
            cursor.partial = None;
            outcome = Outcome::Moved;
        }
        if is_of_this_pass {
            outcome = follow_tenant(cursor, &ack, oldest_waiting).unwrap_or(outcome);
            self.show_tenants_problems(&ack);
            cursor.release(&self.store);
        }
        Ok(outcome)
    }

    async fn is_our_history(&self, ack: &Ack) -> Result<bool> {
        let Position { seq, run } =
            ack.received.unwrap_or(Position { seq: ack.through_seq, run: ack.run });
        let store = self.store.clone();
        Ok(seq == 0
            || seq >= ack.through_seq
                && spawn_blocking(move || store.run_of(seq)).await?? == Some(run))
    }

    /// Returns whether any file was confirmed for the first time.
    async fn settle_files(&self, ack: &Ack) -> Result<bool> {
        if !ack.refused_files.is_empty() {
            self.set_files_aside(
                ack.refused_files.clone(),
                Stuck::Refused,
                "the tenant cannot keep them".into(),
            )
            .await?;
        }
        if ack.files.is_empty() && ack.lacks_files.is_empty() {
            return Ok(false);
        }
        let (held, lacking) = (ack.files.clone(), ack.lacks_files.clone());
        let settling = self.store.write(|txn| {
            for id in lacking {
                queue(txn, id, true)?;
            }
            let mut confirmed_any = false;
            for id in held {
                confirmed_any |= mark_done(txn, id)?;
            }
            Ok(confirmed_any)
        });
        settling.await
    }

    /// An old tenant shows the gateway's last status, so a new status goes out at once.
    fn turn_away_old_tenant(&self) -> Outcome {
        let problems = self.store.problems();
        let is_news = problems.all().iter().all(|(topic, ..)| *topic != OLD_TENANT);
        problems.raise(
            OLD_TENANT,
            "the tenant is too old for this gateway, so nothing that it confirms counts as synced; \
             upgrade the tenant",
        );
        if is_news { Outcome::Taken } else { Outcome::Progress }
    }

    fn show_tenants_problems(&self, ack: &Ack) {
        let text = format!("the tenant says: {:.1000}", ack.problems.join("; "));
        self.store.problems().set(Topic::Tenant, (!ack.problems.is_empty()).then_some(text));
    }
}

/// Moves the cursor to whatever a fresh ack shows the tenant to have missed.
fn follow_tenant(
    cursor: &mut Cursor,
    ack: &Ack,
    oldest_waiting: Option<Shipment>,
) -> Option<Outcome> {
    let mut outcome = None;
    // The tenant has less, or more, of the file that is being sent.
    if let Some(theirs) = ack.partial
        && let Some(ours) = cursor.partial
        && theirs.media_id == ours.media_id
    {
        cursor.partial = Some(theirs);
        let spot = Spot::File { media_id: theirs.media_id, offset: theirs.offset };
        outcome =
            Some(if theirs.offset < ours.offset { Outcome::Missed(spot) } else { Outcome::Moved });
    }
    // It has seen a status that was sent after this file, and has not confirmed the file.
    if let Some(lost) = oldest_waiting
        && let Some(mark) = ack.files_mark
        && lost.ticket.rank() <= mark.rank()
    {
        cursor.files_mark = None;
        outcome = Some(Outcome::Missed(Spot::File { media_id: lost.media_id, offset: 0 }));
    }
    // It lacks events.
    if ack.resend_from.is_some() {
        cursor.sent = ack.received.map_or(ack.through_seq, |position| position.seq);
        cursor.synced = ack.through_seq;
        outcome = Some(Outcome::Missed(Spot::Events { after: cursor.sent }));
    }
    outcome
}
