//! Finding what looks like a given crop, and embedding all that is stored so that it can be found.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use serde::Serialize;
use tokio::time;
use utoipa::ToSchema;

use super::Learner;
use crate::{
    analysis::{Embedder, crops_of, similarity},
    domain::{Consensus, Crop, Media, Name, Result},
    store::{Cursor, Query, View},
};

/// The setting that says of each model whether it embeds everything, or was told not to.
const FOLLOWED: &str = "embedding_models";
const AT_ONCE: usize = 200;
/// How long a question waits for the newest media to be embedded.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Serialize, ToSchema)]
pub struct EmbeddingStatus {
    /// `name@version`.
    model_id: String,
    dimensions: usize,
    vectors: u32,
    /// Whether it has caught up with what is stored.
    complete: bool,
}

pub struct Neighbours {
    pub model_id: String,
    /// Nearest first, with their similarity.
    pub found: Vec<(Crop, f32)>,
    pub complete: bool,
}

impl Learner {
    /// Starts or stops embedding all media with `model`. `None` starts it unless it was stopped.
    /// Returns whether it now does.
    pub async fn set_followed(self: &Arc<Self>, model: Name, wanted: Option<bool>) -> Result<bool> {
        let name = model.clone();
        self.read(move |learner, view| Embedder::check(&*learner.models.live(view, &name)?))
            .await?;
        self.store.vectors().given_up.store(false, Ordering::Relaxed);
        let changing = self.store.write(move |txn| {
            let mut models: BTreeMap<Name, bool> = txn.view().setting(FOLLOWED)?;
            let is_followed = wanted.or(models.get(&model).copied()).unwrap_or(true);
            models.insert(model, is_followed);
            txn.set(FOLLOWED, &models).map(|()| is_followed)
        });
        changing.await
    }

    /// Without those that have been deleted since.
    fn followed(&self, view: &View) -> Result<Vec<Name>> {
        let mut models: BTreeMap<Name, bool> = view.setting(FOLLOWED)?;
        models.retain(|name, is_followed| {
            *is_followed && self.models.live(view, name).and_then(|it| Embedder::check(&it)).is_ok()
        });
        Ok(models.into_keys().collect())
    }

    pub async fn embeddings(self: &Arc<Self>) -> Result<Vec<EmbeddingStatus>> {
        let mut statuses = Vec::new();
        for model_id in self.read(Self::followed).await? {
            let space = self.space(model_id.clone()).await?;
            statuses.push(EmbeddingStatus {
                complete: self.embedded.borrow().contains_key(&model_id),
                model_id: space.model.id.clone(),
                dimensions: space.vectors.dimensions(),
                vectors: space.vectors.count(),
            });
        }
        Ok(statuses)
    }

    fn last_event(&self) -> u64 {
        *self.store.committed().borrow()
    }

    /// Embeds the next associations for each followed model. Returns whether more are waiting.
    pub(super) async fn follow(self: &Arc<Self>) -> Result<bool> {
        if self.store.vectors().given_up.load(Ordering::Relaxed) {
            self.embedded.send_modify(HashMap::clear);
            return Ok(false);
        }
        let mut has_more = false;
        for model in self.read(Self::followed).await? {
            let (space, now) = (self.space(model.clone()).await?, self.last_event());
            let place = Embedder::cursor_path(space.vectors.path());
            let saved = tokio::fs::read_to_string(&place).await.ok();
            let query =
                Query { after: saved.and_then(|it| it.parse().ok()), ..Query::first(AT_ONCE) };
            let reading = self.read_gently(move |learner, view| {
                let subjects: Vec<_> =
                    view.subjects()?.into_iter().map(|it| it.subject_uid).collect();
                let page = view.associations(&subjects, &Consensus::ANY, query)?;
                let crops =
                    page.items.iter().map(|it| crops_of(view, it)).collect::<Result<Vec<_>>>()?;
                let crops = crops.concat().into_iter().map(|(crop, _)| crop).collect();
                let stills = learner.embedder.stills(view, crops)?;
                Ok((stills, page.items.last().map(Cursor::of), page.next.is_some()))
            });
            let (stills, last, is_behind) = reading.await?;
            self.embed(&space, stills).await?;
            if let Some(last) = last {
                // The place must never be further on the disk than the vectors are.
                let saving = move |_| {
                    space.vectors.sync()?;
                    Ok(fs::write(place, last.to_string())?)
                };
                self.spare.run(saving).await?;
            }
            self.embedded.send_modify(|all| {
                _ = if is_behind { all.remove(&model) } else { all.insert(model, now) }
            });
            has_more |= is_behind;
        }
        Ok(has_more)
    }

    /// The first question for a model starts it on all that is stored.
    pub async fn similar(
        self: &Arc<Self>,
        model: Name,
        crop: Crop,
        limit: usize,
    ) -> Result<Neighbours> {
        // A cluster run has the thread to itself, so there is no use in waiting then.
        let is_coming =
            self.set_followed(model.clone(), None).await? && self.progress.lock().is_none();
        let (mut embedded, now) = (self.embedded.subscribe(), self.last_event());
        let catching_up = embedded.wait_for(|it| it.get(&model) >= Some(&now));
        let complete = time::timeout(PATIENCE * is_coming.into(), catching_up).await.is_ok();
        let space = self.space(model).await?;
        let wanted = self.embedder.embed_now(&self.workers, space.clone(), crop).await?;
        let searching = self.read(move |_, view| {
            let mut scores = Vec::new();
            space.vectors.each(|row, other, vector| {
                let is_itself = Crop { origin: crop.origin, ..other } == crop;
                scores.extend((!is_itself).then(|| (similarity(&wanted, vector), row)));
                Ok(())
            })?;
            scores.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
            let mut found = Vec::new();
            for (score, row) in scores {
                let (other, _) = space.vectors.get(row)?;
                found.extend(view.get::<Media>(other.media_id)?.map(|_| (other, score)));
                if found.len() == limit {
                    break;
                }
            }
            Ok(Neighbours { model_id: space.model.id.clone(), found, complete })
        });
        searching.await
    }
}
