//! Subjects that are made without being asked for, and removing them again once nothing needs them.

use std::collections::BTreeSet;

use crate::{
    domain::{Application, Consensus, Name, Result, Subject},
    store::{Query, Txn, View},
};

/// Creates a subject for a camera or for a label, unless it exists.
pub(super) fn provide(txn: &mut Txn, uid: &Name, name: &str) -> Result<()> {
    if txn.view().get::<Subject>(uid.clone())?.is_none() {
        txn.put(Subject { automatic: true, ..Subject::new(uid.clone(), name.into(), txn.now()) })?;
    }
    Ok(())
}

/// For the subject that a camera had. If that was made for a camera and nothing else sends to it, it
/// stops being an input.
pub(super) fn release_source(txn: &mut Txn, uid: &Name) -> Result<()> {
    if !is_automatic(&txn.view(), uid)? || fed_subjects(&txn.view())?.contains(uid) {
        return Ok(());
    }
    for mut application in txn.view().applications()? {
        if application.input_subjects.contains(uid) {
            application.input_subjects.retain(|input| input != uid);
            txn.put(Application { modified_at: txn.now(), ..application })?;
        }
    }
    remove_unused(txn, [uid])
}

/// Deletes those of `candidates` that are automatic, that nothing uses, and that have no records.
pub(super) fn remove_unused<'a>(
    txn: &mut Txn,
    candidates: impl IntoIterator<Item = &'a Name>,
) -> Result<()> {
    let mut used = fed_subjects(&txn.view())?;
    for application in txn.view().applications()? {
        used.extend(application.input_subjects);
    }
    for rule in txn.view().rules()? {
        used.insert(rule.input_subject);
    }
    for uid in candidates {
        let view = txn.view();
        if !used.contains(uid) && is_automatic(&view, uid)? && !has_records(&view, uid)? {
            txn.delete::<Subject>(uid.clone())?;
        }
    }
    Ok(())
}

/// The subjects that a camera, a key or an application sends to.
fn fed_subjects(view: &View) -> Result<BTreeSet<Name>> {
    let mut fed = BTreeSet::new();
    for camera in view.cameras()? {
        fed.insert(camera.subject_uid);
    }
    for key in view.keys()? {
        fed.extend(key.subject_uid);
    }
    for application in view.applications()? {
        fed.extend(application.output_subjects);
    }
    Ok(fed)
}

fn is_automatic(view: &View, uid: &Name) -> Result<bool> {
    Ok(view.get::<Subject>(uid.clone())?.is_some_and(|subject| subject.automatic))
}

fn has_records(view: &View, uid: &Name) -> Result<bool> {
    let one = Query::first(1);
    let associations = view.associations(std::slice::from_ref(uid), &Consensus::ANY, one)?.items;
    let detections = view.subject_detections(uid, &[false, true], one)?.items;
    Ok(!associations.is_empty() || !detections.is_empty())
}
