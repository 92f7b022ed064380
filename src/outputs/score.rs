//! What one rule has come to so far.

use std::collections::{BTreeMap, BTreeSet};

use crate::domain::{Name, Occurrence, OccurrenceId, Totals, Verdict};

#[derive(Default)]
pub struct Score {
    pub totals: Totals,
    pub open: BTreeSet<OccurrenceId>,
    /// The one that began last, whatever its time says. It goes when its verdict is withdrawn.
    pub last_occurrence: Option<Occurrence>,
    last_verdict: Option<Verdict>,
    /// What each camera of a continuous inspection stands at.
    by_camera: BTreeMap<Name, Verdict>,
}

impl Score {
    /// `watched` are the cameras whose every frame the rule judges. A verdict that is from none of them
    /// stands for all, until their own frames say otherwise.
    pub fn note(&mut self, verdict: Verdict, camera: Option<&str>, watched: &[Name]) {
        self.last_verdict = Some(verdict);
        self.last_occurrence.take_if(|last| last.verdict.is_some_and(|own| own != verdict));
        match watched.iter().find(|id| Some(&***id) == camera) {
            Some(id) => _ = self.by_camera.insert(id.clone(), verdict),
            None => self.by_camera = watched.iter().map(|id| (id.clone(), verdict)).collect(),
        }
    }

    pub fn forget_verdicts(&mut self) {
        self.last_verdict = None;
        self.last_occurrence.take_if(|last| last.verdict.is_some());
        self.by_camera.clear();
    }

    pub fn verdict_of(&self, camera: &Name) -> Option<Verdict> {
        self.by_camera.get(camera).copied()
    }

    /// The worst of the `watched` cameras', or with none of those, the last. A pass needs them all.
    pub fn verdict(&self, watched: &[Name]) -> Option<Verdict> {
        if watched.is_empty() {
            return self.last_verdict;
        }
        let worst = self.by_camera.values().copied().max();
        worst.filter(|worst| *worst != Verdict::Pass || self.by_camera.len() == watched.len())
    }
}
