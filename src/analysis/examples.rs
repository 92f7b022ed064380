//! Recognising things by the nearest of the examples that people have confirmed.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{
    crops::crops_of,
    embedder::{Embedder, Space, similarity},
};
use crate::{
    domain::{ApplicationResult, Consensus, Name, Result},
    infer::{Finding, Model, WHOLE},
    store::{Query, Store},
};

/// The newest so many confirmed crops of each subject count, and as many rejected ones.
const MOST_EXAMPLES: usize = 100;

pub struct Examples {
    store: Store,
    embedder: Arc<Embedder>,
    application_id: Name,
    known: Mutex<Option<Known>>,
}

struct Known {
    /// What [`Examples::revision`] was when they were read.
    revision: u64,
    subjects: Arc<[OfSubject]>,
}

struct OfSubject {
    confirmed: Vec<Vec<f32>>,
    rejected: Vec<Vec<f32>>,
}

impl Examples {
    pub fn new(store: Store, embedder: Arc<Embedder>, application_id: Name) -> Self {
        Self { store, embedder, application_id, known: Mutex::default() }
    }

    /// A finding for each of `subjects` that has an example nearer than any that was rejected for
    /// it. Best first.
    pub fn nearest(
        &self,
        model: &Arc<Model>,
        subjects: &[Name],
        vector: &[f32],
    ) -> Result<Vec<Finding>> {
        let nearest = |examples: &[Vec<f32>]| {
            examples.iter().map(|example| similarity(example, vector)).fold(f32::MIN, f32::max)
        };
        let mut findings = Vec::new();
        for (label, subject) in self.current(model, subjects)?.iter().enumerate() {
            let score = nearest(&subject.confirmed);
            if score > nearest(&subject.rejected) {
                findings.push(Finding::new(label, score, WHOLE));
            }
        }
        findings.sort_by(|a, b| b.score.total_cmp(&a.score));
        Ok(findings)
    }

    /// Those of `subjects` that have no confirmed example.
    pub fn lacking(&self, model: &Arc<Model>, subjects: &[Name]) -> Result<Vec<Name>> {
        let known = self.current(model, subjects)?;
        let bare = subjects.iter().zip(&*known).filter(|(_, its)| its.confirmed.is_empty());
        Ok(bare.map(|(uid, _)| uid.clone()).collect())
    }

    pub fn revision(&self) -> u64 {
        self.store.label_changes()
    }

    /// Read again after any label has changed, so the very next picture knows of it.
    fn current(&self, model: &Arc<Model>, subjects: &[Name]) -> Result<Arc<[OfSubject]>> {
        let mut known = self.known.lock();
        let revision = self.revision();
        if let Some(known) = &*known
            && known.revision == revision
        {
            return Ok(known.subjects.clone());
        }
        let space = self.embedder.space(model.clone())?;
        let mut examples = Vec::new();
        for uid in subjects {
            examples.push(OfSubject {
                confirmed: self.read(&space, uid, Consensus::True)?,
                rejected: self.read(&space, uid, Consensus::False)?,
            });
        }
        let subjects: Arc<[OfSubject]> = examples.into();
        *known = Some(Known { revision, subjects: subjects.clone() });
        Ok(subjects)
    }

    fn read(&self, space: &Space, uid: &Name, verdict: Consensus) -> Result<Vec<Vec<f32>>> {
        let view = self.store.view();
        let mut crops = Vec::new();
        let mut query = Some(Query { reverse: true, ..Query::first(MOST_EXAMPLES) });
        while let Some(newest) = query.filter(|_| crops.len() < MOST_EXAMPLES) {
            let labelled =
                view.associations(std::slice::from_ref(uid), &[Some(verdict)], newest)?;
            for association in labelled.items {
                // An answer for another application is no example. A label for none is one for all.
                let results = view.results_in(association.clone())?;
                let is_own = |it: &ApplicationResult| {
                    it.app_id == self.application_id && it.consensus == Some(verdict)
                };
                if results.is_empty() || results.iter().any(is_own) {
                    crops.extend(crops_of(&view, &association)?.into_iter().map(|(crop, _)| crop));
                }
            }
            query = labelled.next.map(|after| Query { after: Some(after), ..newest });
        }
        crops.truncate(MOST_EXAMPLES);
        let mut vectors = Vec::new();
        for still in self.embedder.stills(&view, crops)? {
            for row in space.rows(&still)?.into_iter().flatten() {
                vectors.push(space.vectors.get(row)?.1);
            }
        }
        Ok(vectors)
    }
}
