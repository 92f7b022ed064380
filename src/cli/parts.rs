//! Building the parts of a daemon, and joining them. Each is given only what it uses.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::{
    analysis::{Embedder, Planner, Renditions, Workers, rulebook::Recorder},
    api::{Api, GatewayParts, Reception, Side},
    cameras::Cameras,
    catalog::Catalog,
    config::Config,
    domain::Result,
    host::{Checkup, Pulse},
    ingest::{Batches, Ingest, Queue},
    learn::{Learner, clusters::naming::Namer},
    outputs::{LanguageModel, Outbound, RuleStates, Webhooks},
    registry::{Models, Registry},
    retention::{Keeper, Retention},
    store::Store,
    tenant::RecordSource,
};

/// What a gateway, a tenant and a command that opens the store itself have in common. Nothing here
/// works in the background until its task is spawned.
pub struct Parts {
    pub store: Store,
    pub retention: Arc<Retention>,
    pub registry: Arc<Registry>,
    pub outbound: Arc<Outbound>,
    pub webhooks: Arc<Webhooks>,
    pub recorder: Recorder,
    pub workers: Arc<Workers>,
    pub catalog: Arc<Catalog>,
    pub checkup: Arc<Checkup>,
    pub pulse: Arc<Pulse>,
    embedder: Arc<Embedder>,
    pub planner: Arc<Planner>,
    stop: CancellationToken,
}

impl Parts {
    pub async fn join(
        config: &Config,
        store: Store,
        models: Models,
        keeper: Keeper,
        stop: CancellationToken,
    ) -> Result<Self> {
        let limits = &config.limits;
        let models = Arc::new(models);
        let retention = Retention::new(store.clone(), config, keeper);
        let registry = Registry::new(store.clone(), models.clone(), limits);
        let outbound = Arc::new(Outbound::new(config));
        let webhooks = Webhooks::new(store.clone(), retention.clone(), outbound.clone());
        let rule_states = Arc::new(store.read(RuleStates::load).await?);
        let recorder = Recorder::new(rule_states.clone(), config);

        let workers = Workers::start(config)?;
        let embedder = Embedder::new(store.clone(), limits);
        let planner =
            Planner::new(store.clone(), models.clone(), embedder.clone(), recorder.clone()).await?;
        let catalog = Catalog::new(store.clone(), registry.clone(), planner.clone());

        let pulse = Pulse::new(store.clone(), workers.clone(), models.runtime.clone(), limits);
        let checkup = Arc::new(Checkup {
            store: store.clone(),
            models,
            retention: retention.clone(),
            webhooks: webhooks.clone(),
            planner: planner.clone(),
            rule_states,
        });
        Ok(Self {
            store,
            retention,
            registry,
            outbound,
            webhooks,
            recorder,
            workers,
            catalog,
            embedder,
            planner,
            checkup,
            pulse,
            stop,
        })
    }

    /// The parts that take pictures in and learn from them.
    pub fn for_gateway(&self, config: &Config) -> Result<GatewayParts> {
        let Self { store, retention, registry, workers, embedder, planner, catalog, stop, .. } =
            self;
        let (limits, rule_states) = (&config.limits, &self.recorder.rule_states);
        let queue =
            Queue::new(store.clone(), workers.clone(), planner.clone(), limits, stop.clone());
        let ingest = Ingest::new(
            store.clone(),
            retention.clone(),
            workers.clone(),
            planner.clone(),
            queue.clone(),
            limits,
        );
        let batches = Batches::new(store.clone(), workers.clone(), queue.clone());

        let namer = Namer {
            store: store.clone(),
            renditions: Renditions::new(store.clone(), retention.clone(), workers.clone()),
            model: LanguageModel::new(&config.language_model),
        };
        let learner = Learner::new(
            store.clone(),
            registry.models.clone(),
            embedder.clone(),
            workers.clone(),
            catalog.clone(),
            namer,
            limits,
        )?;
        let cameras = Cameras::new(
            store.clone(),
            ingest.clone(),
            planner.clone(),
            workers.clone(),
            rule_states.clone(),
            limits,
        );
        Ok(GatewayParts { queue, ingest, batches, learner, cameras })
    }

    pub fn into_api(self, config: Config, side: Side, admin_key: &str) -> Arc<Api> {
        let source = match &side {
            Side::Tenant(tenant) => tenant.source(),
            Side::Gateway(..) => RecordSource::Own(self.store.clone()),
        };
        Arc::new(Api {
            source,
            renditions: Renditions::new(
                self.store.clone(),
                self.retention.clone(),
                self.workers.clone(),
            ),
            retention: self.retention,
            store: self.store,
            registry: self.registry,
            outbound: self.outbound,
            webhooks: self.webhooks,
            rule_states: self.recorder.rule_states,
            workers: self.workers,
            catalog: self.catalog,
            checkup: self.checkup,
            pulse: self.pulse,
            stop: self.stop,
            config,
            side,
            reception: Reception::new(admin_key),
        })
    }
}
