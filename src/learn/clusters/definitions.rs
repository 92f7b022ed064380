//! Creating, checking, changing and deleting the definitions of clusters.

use std::sync::Arc;

use super::{question::check_media_fields, runs_of};
use crate::{
    analysis::Embedder,
    catalog::free_id,
    domain::{Cluster, ClusterRun, Error, Name, Result, Trigger},
    learn::Learner,
    store::Txn,
};

impl Learner {
    /// Its id is `wanted_id`, or else is made from its name.
    pub async fn create_cluster(
        self: &Arc<Self>,
        wanted_id: Option<Name>,
        cluster: Cluster,
    ) -> Result<Cluster> {
        let learner = self.clone();
        let creating = self.store.write(move |txn| {
            let cluster_id = free_id::<Cluster>(txn, wanted_id, &cluster.name)?;
            learner.save_cluster(txn, Cluster { cluster_id, ..cluster })
        });
        creating.await
    }

    /// `edit` is given the present definition, with no other change in between.
    pub async fn update_cluster(
        self: &Arc<Self>,
        cluster_id: Name,
        edit: impl FnOnce(&Cluster) -> Result<Cluster> + Send + 'static,
    ) -> Result<Cluster> {
        let learner = self.clone();
        let updating = self.store.write(move |txn| {
            let changed = edit(&txn.view().require(&cluster_id)?)?;
            learner.save_cluster(txn, Cluster { cluster_id, ..changed })
        });
        updating.await
    }

    fn save_cluster(&self, txn: &mut Txn, cluster: Cluster) -> Result<Cluster> {
        cluster.check()?;
        self.models
            .live(&txn.view(), &cluster.model_id)
            .and_then(|model| Embedder::check(&model))
            .map_err(|error| Error::invalid(error).within("model_id"))?;
        if let Some(labeling) = &cluster.llm_labeling {
            check_media_fields(labeling).map_err(|error| error.within("llm_labeling"))?;
        }
        // Making the search checks its filter.
        self.search(&cluster, true)?;
        txn.put(cluster.clone())?;
        Ok(cluster)
    }

    /// With its runs and its triggers. Subjects that were made from it stay.
    pub async fn delete_cluster(&self, cluster_id: Name) -> Result<()> {
        let deleting = self.store.write(move |txn| {
            for run in runs_of(&txn.view(), &cluster_id)? {
                txn.delete::<ClusterRun>(run.run_id)?;
            }
            for trigger in txn.view().triggers()? {
                if trigger.settings.cluster_id == cluster_id {
                    txn.delete::<Trigger>(trigger.trigger_id)?;
                }
            }
            txn.remove::<Cluster>(cluster_id)
        });
        deleting.await
    }
}
