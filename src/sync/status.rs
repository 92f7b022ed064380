//! What sync tells the operator and the tenant about itself.

use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Uplink,
    compare::LOST_MEDIA,
    downlink::Applied,
    protocol::{self, Pass, Progress},
    schedule::longest_pause,
};
use crate::{
    domain::{LossKind, Result, Seq, Timestamp, Topic},
    host::Health,
    store::Reader,
};

/// Messages that did no harm but were not as expected, since the daemon started.
#[derive(Clone, Copy, Debug, Default, Serialize, ToSchema)]
pub struct Counters {
    pub malformed: u64,
    /// Repeats, and those that a later one had overtaken.
    pub duplicate: u64,
    /// Those that came before their turn.
    pub reordered: u64,
    pub resends: u64,
    pub unreadable_files: u64,
}

#[derive(Clone, Default, Serialize, ToSchema)]
pub struct Observed {
    pub connected: bool,
    pub last_ack_at: Option<Timestamp>,
    pub last_error: Option<String>,
    pub last_error_at: Option<Timestamp>,
    /// The last revision of the desired state that could not be applied, and why.
    pub refused_revision: Option<u64>,
    pub refusal: Option<String>,
    /// How much has come of a model that the desired state needs.
    pub model_download: Option<String>,
    pub counters: Counters,
}

#[derive(Serialize, ToSchema)]
pub struct SyncStatus {
    broker: String,
    #[serde(flatten)]
    pub observed: Observed,
    /// Events that the broker has not taken yet.
    unsent_events: u64,
    /// Events that are not confirmed yet, or whose files are not queued yet. The unsent ones are
    /// among them.
    pub backlog_events: u64,
    /// Files that the tenant is to get and has not confirmed, apart from those that cannot be read.
    pub backlog_files: u64,
    /// Files that cannot be read here or kept there. They are not synced, and are tried again.
    stuck_files: u64,
    /// Media that the tenant should have and lacks, and that is no longer here. Counted since the
    /// data directory was made.
    pub lost_media: u64,
    oldest_unsynced_seconds: Option<u64>,
    /// The revision of the tenant's desired state that is in force.
    state_revision: u64,
}

#[derive(Serialize)]
struct StatusMessage {
    online: bool,
    #[serde(flatten)]
    health: Health,
    sync: SyncStatus,
    progress: Progress,
}

impl Uplink {
    /// Logs a trouble once, however often it recurs, and keeps it for the status.
    pub(super) fn report(&self, trouble: String) {
        let mut observed = self.observed.lock();
        if observed.last_error.as_ref() != Some(&trouble) {
            tracing::warn!("sync: {trouble}");
        }
        (observed.last_error, observed.last_error_at) = (Some(trouble), Some(self.store.now()));
    }

    pub async fn status(&self) -> Result<SyncStatus> {
        // The cursor comes first: the files of the events that it has settled are then in the queue.
        let cursor = self.cursor.lock().clone();
        let files = self.store.file_queue();
        let (settled, committed) = (cursor.settled(), *self.store.committed().borrow());
        let backlog = self.store.journal_from(settled + 1);
        let reading = self.store.read(move |view| {
            let oldest = first_time_after(backlog, settled, committed);
            Ok((Applied::read(view)?, view.setting(LOST_MEDIA)?, oldest))
        });
        let (applied, lost_media, oldest) = reading.await?;
        Ok(SyncStatus {
            broker: self.dialer.broker.to_string(),
            observed: self.observed.lock().clone(),
            unsent_events: files.last_seq.saturating_sub(cursor.sent),
            backlog_events: files.last_seq.saturating_sub(settled),
            backlog_files: files.queued + files.refused,
            stuck_files: files.stuck,
            lost_media,
            oldest_unsynced_seconds: oldest.map(|at| self.store.now().since(at).as_secs()),
            state_revision: applied.revision,
        })
    }

    pub(super) async fn status_message(&self, online: bool, pass: Pass) -> Result<Vec<u8>> {
        let health = self.checkup.health().await?;
        let sync = self.status().await?;
        let applied = self.store.read(Applied::read).await?;
        let cursor = self.cursor.lock().clone();
        let mut problems = self.checkup.problems(None).await?;
        problems.retain(|it| matches!(it.topic, Topic::Sync(_) | Topic::Loss(LossKind::AtTenant)));
        let (applications, rules) =
            self.store.read(|view| Ok((view.applications()?, view.rules()?))).await?;
        let progress = Progress {
            pass,
            sent_seq: cursor.sent,
            files_mark: cursor.files_mark,
            state_seen: applied.revision.max(sync.observed.refused_revision.unwrap_or(0)),
            state_seq: self.store.read(Applied::seq).await?,
            application_ids: applications.into_iter().map(|it| it.application_id).collect(),
            rule_ids: rules.into_iter().map(|rule| rule.rule_id).collect(),
            command_done: applied.command,
            protocol: protocol::VERSION,
            first_store_id: Some(self.store.directory().first_store_id()),
            run: Some(self.store.run()),
            keep_alive_seconds: Some(self.settings.keep_alive.as_secs()),
            longest_pause_seconds: longest_pause(&self.settings).map(|it| it.as_secs()),
            problems: problems.into_iter().map(|it| it.message).collect(),
        };
        protocol::encode(&StatusMessage { online, health, sync, progress })
    }
}

/// Deletions carry no time, so it is that of the first event which has one.
fn first_time_after(mut reader: Reader, after: Seq, through: Seq) -> Option<Timestamp> {
    let mut frames = std::iter::from_fn(|| reader.next(through).ok().flatten()).take(100);
    frames.find_map(|frame| {
        frame.events().flatten().filter(|it| it.seq > after).find_map(|it| it.change.time())
    })
}
