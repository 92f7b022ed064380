//! Keeping the plan in step with the stored applications.

use std::sync::Arc;

use tokio::sync::{Mutex, Notify, watch};
use tokio_util::sync::CancellationToken;

use super::{
    embedder::Embedder,
    examples::Examples,
    plan::Plan,
    rulebook::{Recorder, Rulebook},
    stage::Stage,
};
use crate::{
    domain::{Application, Entity, Result},
    registry::Models,
    rules::coverage::Provider,
    store::{Store, Txn, View},
};

pub struct Planner {
    store: Store,
    models: Arc<Models>,
    embedder: Arc<Embedder>,
    plan: watch::Sender<Arc<Plan>>,
    /// Held from a change of the catalog until the plan reflects it.
    replanning: Mutex<()>,
    zones_measured: Arc<Notify>,
}

impl Planner {
    pub async fn new(
        store: Store,
        models: Arc<Models>,
        embedder: Arc<Embedder>,
        recorder: Recorder,
    ) -> Result<Arc<Self>> {
        let planner = Arc::new(Self {
            store,
            models,
            embedder,
            plan: watch::Sender::new(Arc::new(Plan::empty(recorder))),
            replanning: Mutex::default(),
            zones_measured: Arc::default(),
        });
        planner.replan().await?;
        Ok(planner)
    }

    /// Work that holds a plan finishes on it, whatever changes meanwhile.
    pub fn plan(&self) -> Arc<Plan> {
        self.plan.borrow().clone()
    }

    /// Changes whenever a subject, an application, a model, a camera or a rule may have.
    pub fn changes(&self) -> watch::Receiver<Arc<Plan>> {
        self.plan.subscribe()
    }

    /// Waits until the plan reflects every change that has been stored.
    pub async fn settled(&self) {
        drop(self.replanning.lock().await);
    }

    /// Stores a change and plans anew. Once this returns, new captures meet the new plan.
    pub async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Txn) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let planner = self.clone();
        // A task of its own, so that a caller who hangs up cannot leave the plan behind.
        let task = tokio::spawn(async move {
            let _alone = planner.replanning.lock().await;
            let recorder = planner.plan().rulebook.recorder.clone();
            let changing = planner.store.write(move |txn| {
                let outcome = change(txn)?;
                recorder.forget_orphans(txn)?;
                Ok(outcome)
            });
            let outcome = changing.await?;
            planner.replan().await?;
            Ok(outcome)
        });
        task.await?
    }

    /// Stores the size of the first picture that zones without a size have been used on.
    pub async fn keep_zone_sizes(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        while stop.run_until_cancelled(self.zones_measured.notified()).await.is_some() {
            let measured = self.plan().measured_zones();
            let storing = self.change(move |txn| {
                txn.use_reserve();
                for application in measured {
                    if let Some(stored) = txn.view().get::<Application>(application.id())?
                        && (&stored.zones, stored.zones_drawn_on) == (&application.zones, None)
                    {
                        txn.put(Application {
                            zones_drawn_on: application.zones_drawn_on,
                            ..stored
                        })?;
                    }
                }
                Ok(())
            });
            if let Err(error) = storing.await {
                tracing::warn!("cannot store the picture size that zones are for: {error}");
            }
        }
        Ok(())
    }

    async fn replan(self: &Arc<Self>) -> Result<()> {
        let planner = self.clone();
        let plan = self.store.read(move |view| planner.next_plan(view)).await?;
        let rulebook = plan.rulebook.clone();
        self.plan.send_replace(Arc::new(plan));
        rulebook.recorder.rule_states.set_rules(rulebook.listed.clone());
        self.models.forget_unused();
        Ok(())
    }

    fn next_plan(&self, view: &View) -> Result<Plan> {
        let mut plan = self.plan().successor();
        let subjects = view.subjects()?;
        let mut providers = Vec::new();
        for application in view.applications()? {
            // On a tenant, applications are only its gateways' records.
            if application.gateway_id.is_some() {
                continue;
            }
            if !application.active {
                providers.push(Provider::unable(application, "is paused".into()));
                continue;
            }
            let urls = application.gateway_post_urls.clone();
            plan.post_urls.insert(application.application_id.clone(), urls);
            let Some(name) = &application.model_id else {
                providers.push(Provider::unable(application, "has no model".into()));
                continue;
            };
            let model = self.models.live(view, name);
            let shadow = self.models.shadow(view, name)?;
            let shadow = shadow.map(|model| (model, self.models.shadows.clone()));
            let examples = Examples::new(
                self.store.clone(),
                self.embedder.clone(),
                application.application_id.clone(),
            );
            let measured = self.zones_measured.clone();
            let stage = Stage::new(application, &subjects, model, shadow, examples, measured);
            providers.push(stage.provider());
            plan.add(stage);
        }
        let recorder = plan.rulebook.recorder.clone();
        plan.rulebook = Arc::new(Rulebook::read(view, providers, recorder)?);
        Ok(plan)
    }
}
