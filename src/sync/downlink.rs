//! Acting on the desired state and the commands that the tenant sends.

use serde::{Deserialize, Serialize};

use super::{Uplink, pace::Spot, shipments::queue};
use crate::{
    catalog::{TENANT, Unnamed, hand_to_tenant, refuse_to_replace_own},
    domain::{
        Command, DesiredModel, DesiredState, Kind, ModelVersion, Name, RecordId, Result, Seq,
        Timestamp, lenient::Depth,
    },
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

    pub fn seq(view: &View) -> Result<Option<Seq>> {
        view.seq_of(&RecordId::Setting(Name::slug(SETTING)))
    }
}

#[derive(PartialEq, Eq)]
pub enum Outcome {
    /// A repeat, or overtaken by a later message.
    Stale,
    Taken,
    /// Taken, with nothing new to say in the status.
    Progress,
    /// More of a model must be asked for.
    NeedsModel,
    /// The cursor has moved, so sending must start again from it.
    Moved,
    /// Likewise, because the tenant has missed something at this place.
    Missed(Spot),
}

impl Uplink {
    /// All of a state is applied, or none of it and the status says why.
    pub(super) async fn take_state(&self, state: DesiredState) -> Result<Outcome> {
        let revision = state.revision;
        let awaited = self.awaited_state.lock().as_ref().map_or(0, |awaited| awaited.revision);
        // A copy that was on its way must not have a refused model fetched all over again.
        let refused = self.observed.lock().refused_revision.unwrap_or(0);
        let applied = self.store.read(Applied::read).await?.revision;
        if revision <= applied.max(refused) || revision < awaited {
            return Ok(Outcome::Stale);
        }
        if self.missing_model(&state).await.is_some() {
            *self.awaited_state.lock() = Some(state);
            return Ok(if revision == awaited { Outcome::Progress } else { Outcome::NeedsModel });
        }
        match self.apply_state(state).await {
            Err(error) if matches!(error.kind, Kind::Internal | Kind::DiskFull) => Err(error),
            outcome => {
                self.catalog.remove_unused_model_files().await?;
                Ok(self.note_refusal(revision, outcome.err().map(|error| error.message)))
            }
        }
    }

    async fn apply_state(&self, state: DesiredState) -> Result<()> {
        self.prove_models(self.new_models_in(&state).await?).await?;
        let registry = self.registry.clone();
        // Applications are held to the new models last, since this state may change both together.
        let applying = self.catalog.change(move |catalog, txn| {
            let applied = Applied::read(&txn.view())?;
            let is_news = |list: &str, id: &Name| state.is_news(list, id, applied.revision);
            let mut replaced = Vec::new();
            for desired in state.models.iter().filter(|it| is_news("models", &it.name)) {
                let Some(version) = desired.resolved() else { continue };
                let version = ModelVersion { created_at: txn.now(), ..version };
                let before = registry.register(txn, desired.name.clone(), version)?;
                let mut after = before.clone();
                after.deploy(desired.version.clone())?;
                txn.put(after)?;
                replaced.push(before);
            }
            let declaration = state.declaration(Depth::default())?;
            if let Some(replaces) = &state.replaces {
                refuse_to_replace_own(&txn.view(), &declaration, |list, id| {
                    is_news(list, id) && !replaces.contains(&format!("{list}/{id}"))
                })?;
                for (id, _) in declaration.rules.iter().filter(|(id, _)| is_news("rules", id)) {
                    hand_to_tenant(txn, id.clone())?;
                }
            }
            let unnamed = state.withdrawn.as_deref().map_or(Unnamed::Delete, Unnamed::DeleteOnly);
            catalog.declare(txn, TENANT, declaration, unnamed, &is_news)?;
            for before in &replaced {
                catalog.switch_applications(txn, before)?;
            }
            txn.set(SETTING, &Applied { revision: state.revision, ..applied })
        });
        applying.await
    }

    /// One that was rolled back or deleted here stays so, until the tenant sends it anew.
    pub(super) async fn new_models_in(&self, state: &DesiredState) -> Result<Vec<DesiredModel>> {
        let revision = self.store.read(Applied::read).await?.revision;
        Ok(state
            .models
            .iter()
            .filter(|it| state.is_news("models", &it.name, revision))
            .cloned()
            .collect())
    }

    /// Ends the wait for a revision, which was applied if there is no refusal.
    pub(super) fn note_refusal(&self, revision: u64, refusal: Option<String>) -> Outcome {
        match &refusal {
            Some(why) => {
                self.report(format!("refused revision {revision} of the desired state: {why}"))
            }
            None => tracing::info!(revision, "applied the tenant's desired state"),
        }
        *self.awaited_state.lock() = None;
        let mut observed = self.observed.lock();
        observed.refused_revision = refusal.is_some().then_some(revision);
        observed.refusal = refusal;
        observed.model_download = None;
        Outcome::Taken
    }

    pub(super) async fn take_command(&self, command: Command) -> Result<Outcome> {
        if command.number <= self.store.read(Applied::read).await?.command {
            return Ok(Outcome::Stale);
        }
        if command.start.is_some() || command.end.is_some() {
            let start = command.start.unwrap_or_default();
            let end = command.end.unwrap_or(Timestamp::MAX);
            self.queue_files_between(start, end).await?;
        }
        let finishing = self.store.write(move |txn| {
            for media_id in command.media_ids {
                queue(txn, media_id, true)?;
            }
            txn.set(SETTING, &Applied { command: command.number, ..Applied::read(&txn.view())? })
        });
        finishing.await?;
        Ok(Outcome::Taken)
    }

    /// Queues the files of all media that was stored in this time, whatever the upload policy says.
    pub async fn queue_files_between(&self, start: Timestamp, end: Timestamp) -> Result<()> {
        let mut query = Query { start, end, ..Query::first(QUEUED_AT_ONCE) };
        loop {
            let queueing = self.store.write(move |txn| {
                let page = txn.view().media(query)?;
                for media in page.items {
                    queue(txn, media.media_id, true)?;
                }
                Ok(page.next)
            });
            query.after = queueing.await?;
            if query.after.is_none() {
                return Ok(());
            }
        }
    }
}
