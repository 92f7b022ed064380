//! What a set of examples must be like: enough of each label, and no picture on both sides.

use std::collections::BTreeSet;

use super::{Fingerprint, Sample};
use crate::domain::{Error, Example, Name, Result, Task};

const FEWEST_PICTURES: usize = 5;
const FEWEST_OF_A_KIND: usize = 3;
const MOST_LABELS: usize = 100;
const MOST_NAMED: usize = 5;

/// How many examples with one label a training takes, which bounds its time and memory. For `find`, it
/// is how many in all.
pub fn most_examples(task: Task, label: &str, labels: usize) -> usize {
    match task {
        Task::GoodOrBad if label == Task::GOOD => 100,
        Task::GoodOrBad => 50,
        Task::WhichKind => 600 / labels.clamp(1, MOST_LABELS),
        Task::Find => 300,
    }
}

/// Fails unless there are enough to train on.
pub fn check_counts<'a>(
    task: Task,
    labels: &[String],
    examples: impl Iterator<Item = &'a Example> + Clone,
) -> Result<()> {
    let with = |label: &str| examples.clone().filter(|it| it.has(&Name::slug(label))).count();
    let too_few = |what: &str, count: usize, needed: usize| {
        let cause =
            format!("too few pictures: it takes {needed} different {what}, and has {count}");
        if count < needed { Err(Error::invalid(cause)) } else { Ok(()) }
    };
    if task == Task::GoodOrBad {
        return too_few("good ones", with(Task::GOOD), FEWEST_PICTURES);
    }
    let bare = Vec::from_iter(labels.iter().filter(|it| with(it) == 0).map(|it| format!("`{it}`")));
    if !bare.is_empty() {
        let more = bare.len().checked_sub(MOST_NAMED).filter(|more| *more > 0);
        let more = more.map(|more| format!(" and {more} more")).unwrap_or_default();
        let named = bare[..bare.len().min(MOST_NAMED)].join(", ");
        return Err(Error::invalid(format!(
            "there is no example of the label {named}{more}; add some, or take the label away"
        )));
    }
    let fewest_labels = if task == Task::WhichKind { 2 } else { 1 };
    if !(fewest_labels..=MOST_LABELS).contains(&labels.len()) {
        return Err(Error::invalid(format!(
            "it takes from {fewest_labels} to {MOST_LABELS} labels, and has {}",
            labels.len()
        )));
    }
    if task == Task::Find {
        let marked = examples.clone().filter(|example| !example.truth.is_empty());
        return too_few("ones with boxes", marked.count(), FEWEST_PICTURES);
    }
    labels.iter().try_for_each(|it| too_few(&format!("ones of `{it}`"), with(it), FEWEST_OF_A_KIND))
}

/// Leaves out each copy of an earlier picture. It fails if the two have different labels.
pub fn distinct(
    task: Task,
    all: Vec<(Fingerprint, Sample)>,
    cautions: &mut Vec<String>,
) -> Result<Vec<(Fingerprint, Sample)>> {
    let (count, mut kept) = (all.len(), Vec::<(Fingerprint, Sample)>::new());
    for (fingerprint, sample) in all {
        let originals = Vec::from_iter(kept.iter().filter(|(its, _)| its.is_same_as(&fingerprint)));
        originals.iter().try_for_each(|(_, other)| refuse_two_labels(task, other, &sample))?;
        if originals.is_empty() {
            kept.push((fingerprint, sample));
        }
    }
    if kept.len() < count {
        cautions.push(format!(
            "Copies of other pictures, which were left out: {}.",
            count - kept.len()
        ));
    }
    Ok(kept)
}

/// For two samples of the same picture. Of two sets of boxes, either will do.
pub fn refuse_two_labels(task: Task, one: &Sample, other: &Sample) -> Result<()> {
    if task == Task::Find || one.example.truth == other.example.truth {
        return Ok(());
    }
    let [first, second] = [one, other]
        .map(|it| format!("{} as `{}`", it.example.described(), it.example.truth[0].label));
    Err(Error::invalid(format!(
        "the same picture has two labels: {first}, and {second}; remove one"
    )))
}

/// A number for each example. Those that show the same part have the same, and are held out together.
pub fn groups(task: Task, all: &[(Fingerprint, Sample)], cautions: &mut Vec<String>) -> Vec<usize> {
    let mut groups = Vec::from_iter(0..all.len());
    for (later, (fingerprint, sample)) in all.iter().enumerate() {
        for (earlier, (its, other)) in all[..later].iter().enumerate() {
            let is_same_unit =
                sample.domain_unit.is_some() && sample.domain_unit == other.domain_unit;
            if is_same_unit || fingerprint.is_like(its) {
                let (from, to) = (groups[later], groups[earlier]);
                groups.iter_mut().filter(|group| **group == from).for_each(|group| *group = to);
            }
        }
    }
    let parts_with = |label: &str| {
        let members = all.iter().zip(&groups).filter(|((_, sample), _)| sample.example.has(label));
        BTreeSet::from_iter(members.map(|(_, group)| group)).len()
    };
    let is_enough = match task {
        Task::GoodOrBad => parts_with(Task::GOOD) >= FEWEST_PICTURES,
        Task::WhichKind => all.iter().all(|(_, it)| parts_with(&it.example.truth[0].label) >= 2),
        Task::Find => BTreeSet::from_iter(&groups).len() >= FEWEST_PICTURES,
    };
    if is_enough {
        let parts = BTreeSet::from_iter(&groups).len();
        cautions.extend((parts < all.len()).then(|| {
            format!("These pictures show only {parts} different parts, so they prove less than their number says.")
        }));
        return groups;
    }
    cautions.push(
        "The pictures hardly differ, or show the same few parts, so these figures prove nothing. Add \
         pictures of other parts."
            .into(),
    );
    (0..all.len()).collect()
}
