//! The queue of files for the tenant. A file leaves it as done only when the tenant holds it.

use std::time::Duration;

use tokio::time::{self, Instant};
use tokio_util::sync::CancellationToken;

use super::Uplink;
use crate::{
    domain::{Id, Media, MediaId, Result, Shipment, Stuck, SyncTopic, Topic},
    store::Txn,
};

const LOOK_EVERY: Duration = Duration::from_secs(1);
const RAREST_RETRY: Duration = Duration::from_secs(600);
const RETRIED_AT_ONCE: usize = 200;
const PROBLEM: Topic = Topic::Sync(SyncTopic::Stuck);

/// Queues a file that is neither waiting nor, unless `again`, already sent.
pub fn queue(txn: &mut Txn, media_id: MediaId, again: bool) -> Result<()> {
    let view = txn.view();
    let is_due = view.get::<Shipment>(media_id)?.is_none_or(|it| it.done && again);
    if is_due && view.get::<Media>(media_id)?.is_some_and(|it| !it.bytes_dropped) {
        txn.use_reserve();
        txn.put(Shipment { media_id, ticket: txn.new_id(), done: false, stuck: None })?;
    }
    Ok(())
}

/// Returns whether the file was waiting.
pub fn mark_done(txn: &mut Txn, media_id: MediaId) -> Result<bool> {
    change_waiting(txn, media_id, |shipment| Shipment { done: true, stuck: None, ..shipment })
}

fn change_waiting(
    txn: &mut Txn,
    media_id: MediaId,
    change: impl FnOnce(Shipment) -> Shipment,
) -> Result<bool> {
    let Some(shipment) = txn.view().get::<Shipment>(media_id)?.filter(|it| !it.done) else {
        return Ok(false);
    };
    // On a full disk, sync is what makes media free to go.
    txn.use_reserve();
    txn.put(change(shipment)).map(|()| true)
}

impl Uplink {
    /// Takes files out of the queue for a while, so that they hold up no others. Returns how many of
    /// them were waiting.
    pub(super) async fn set_files_aside(
        &self,
        ids: Vec<MediaId>,
        why: Stuck,
        cause: String,
    ) -> Result<u64> {
        let setting_aside = self.store.write(move |txn| {
            let mut count = 0;
            for id in ids {
                count +=
                    u64::from(change_waiting(txn, id, |it| Shipment { stuck: Some(why), ..it })?);
            }
            Ok(count)
        });
        let count = setting_aside.await?;
        if count > 0 {
            *self.stuck_cause.lock() = Some(cause);
            self.show_stuck_files();
        }
        Ok(count)
    }

    fn show_stuck_files(&self) {
        let count = self.store.file_queue().stuck;
        let cause =
            self.stuck_cause.lock().clone().unwrap_or_else(|| "they are being tried again".into());
        let text = format!("{count} files cannot be sent to the tenant for now: {cause}");
        self.store.problems().set(PROBLEM, (count > 0).then_some(text));
    }

    /// The cause may pass, so they are tried at each start, and then more and more seldom.
    pub(super) async fn retry_stuck_files(&self, stop: &CancellationToken) -> Result<()> {
        let retrying = async {
            let (mut pause, mut next_try) = (self.settings.keep_alive, Instant::now());
            loop {
                self.show_stuck_files();
                if self.store.file_queue().stuck == 0 {
                    if self.store.file_queue().queued == 0 {
                        pause = self.settings.keep_alive;
                    }
                    next_try = Instant::now() + pause;
                } else if Instant::now() >= next_try {
                    if let Err(error) = self.queue_readable_files().await {
                        self.report(format!("cannot queue files: {error}"));
                    }
                    pause = RAREST_RETRY.min(pause * 2);
                    next_try = Instant::now() + pause;
                }
                time::sleep(LOOK_EVERY).await;
            }
        };
        stop.run_until_cancelled(retrying).await;
        Ok(())
    }

    async fn queue_readable_files(&self) -> Result<()> {
        // Those that are queued here and get stuck again have later tickets.
        let (last, mut after) = (self.store.new_id().rank(), None::<Id>);
        loop {
            let mut stuck =
                self.store.read(move |view| view.stuck_shipments(after, RETRIED_AT_ONCE)).await?;
            stuck.retain(|shipment| shipment.ticket.rank() < last);
            let Some(newest) = stuck.last() else { return Ok(()) };
            after = Some(newest.ticket);
            let mut readable = Vec::new();
            for Shipment { media_id, .. } in stuck {
                match self.open_for_sending(media_id, false).await {
                    Ok(_) => readable.push(media_id),
                    Err(error) => {
                        *self.stuck_cause.lock() =
                            Some(format!("the file of media {media_id} cannot be read: {error}"));
                    }
                }
            }
            let queueing = self.store.write(|txn| {
                for id in readable {
                    let ticket = txn.new_id();
                    change_waiting(txn, id, |it| Shipment { ticket, stuck: None, ..it })?;
                }
                Ok(())
            });
            queueing.await?;
        }
    }
}
