//! Holding what a model has found in one picture against what a person says is there.

use crate::domain::{Annotation, Name, Task, overlap};

/// Two boxes that overlap by this much are of one thing.
const SAME_THING: f32 = 0.5;

/// What is there, and what the model has taken it for. `None` is nothing.
pub type Pair = (Option<Name>, Option<Name>);

/// That a label is there. For a verdict, it is that the part is bad.
#[derive(Clone, Copy)]
pub struct Claim {
    pub probability: f32,
    pub is_right: bool,
}

pub fn passes(task: Task, probability: f32, threshold: f32) -> bool {
    // A part whose score is the threshold itself is still good.
    if task == Task::GoodOrBad { probability > threshold } else { probability >= threshold }
}

/// One for each of `found`, which is in the order of its probabilities.
pub fn claims(truth: &[Annotation], found: &[Annotation], task: Task) -> Vec<Claim> {
    let mut open = Vec::from_iter(truth);
    let claim = |annotation: &Annotation| {
        let partner = take_partner(&mut open, annotation, task, |it| it.label == annotation.label);
        Claim { probability: annotation.probability, is_right: partner.is_some() }
    };
    found.iter().map(claim).collect()
}

/// `found` has only what passes the threshold.
pub fn pairs(truth: &[Annotation], found: &[Annotation], task: Task) -> Vec<Pair> {
    if task == Task::GoodOrBad {
        let verdict = Annotation::verdict(found.is_empty());
        return vec![(truth.first().map(|it| it.label.clone()), Some(verdict.label))];
    }
    let (mut open, mut pairs, mut strays) = (Vec::from_iter(truth), Vec::new(), Vec::new());
    for annotation in found {
        match take_partner(&mut open, annotation, task, |it| it.label == annotation.label) {
            Some(label) => pairs.push((Some(label.clone()), Some(label))),
            None => strays.push(annotation),
        }
    }
    for stray in strays {
        pairs.push((take_partner(&mut open, stray, task, |_| true), Some(stray.label.clone())));
    }
    pairs.extend(open.into_iter().map(|missed| (Some(missed.label.clone()), None)));
    pairs
}

fn take_partner(
    open: &mut Vec<&Annotation>,
    found: &Annotation,
    task: Task,
    suits: impl Fn(&Annotation) -> bool,
) -> Option<Name> {
    let shared = |it: &Annotation| match task {
        Task::Find => overlap(it.corners, found.corners),
        Task::GoodOrBad | Task::WhichKind => 1.0,
    };
    let candidates =
        open.iter().enumerate().filter(|(_, it)| suits(it) && shared(it) >= SAME_THING);
    let (place, _) = candidates.max_by(|a, b| shared(a.1).total_cmp(&shared(b.1)))?;
    Some(open.remove(place).label.clone())
}
