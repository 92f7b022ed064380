//! Creating, changing and deleting subjects.

use std::sync::Arc;

use super::{Catalog, free_id, retired};
use crate::{
    domain::{
        Association, AssociationId, Consensus, Detection, Entity, Error, Kind, Media, Name, Result,
        Subject, SubjectEdit, SubjectKind,
    },
    store::{Query, Txn, View},
};

/// A subject's records are deleted this many at a time, so other writes get their turn.
const DELETED_AT_ONCE: usize = 500;

impl Catalog {
    pub async fn create_subject(self: &Arc<Self>, edit: SubjectEdit) -> Result<Subject> {
        let name = edit.name.clone().or(edit.subject_uid.as_ref().map(Name::to_string));
        let name = name.ok_or_else(|| Error::invalid("name: it is needed"))?;
        self.change(move |_, txn| {
            let uid = free_id::<Subject>(txn, edit.subject_uid.clone(), &name)?;
            let subject = edit.apply(Subject::new(uid, name, txn.now()));
            txn.put(subject.clone())?;
            Ok(subject)
        })
        .await
    }

    pub async fn update_subject(self: &Arc<Self>, uid: Name, edit: SubjectEdit) -> Result<Subject> {
        self.change(move |_, txn| {
            let old = txn.view().require(&uid)?;
            let subject = Subject { modified_at: txn.now(), ..edit.apply(old) };
            txn.put(subject.clone())?;
            Ok(subject)
        })
        .await
    }

    /// Deletes a subject with its associations and detections. Its media stays.
    pub async fn delete_subject(self: &Arc<Self>, uid: Name) -> Result<()> {
        loop {
            let uid = uid.clone();
            let is_gone = self.change(move |_, txn| delete_some(txn, &uid)).await?;
            if is_gone {
                return Ok(());
            }
        }
    }

    /// Removes one association. Its detections stay, as history.
    pub async fn dissociate(&self, id: AssociationId) -> Result<()> {
        let removing = self.store.write(move |txn| {
            txn.view().require::<Subject>(&id.subject_uid)?;
            txn.view().require::<Media>(&id.media_id)?;
            txn.delete::<Association>(id)
        });
        if !removing.await? {
            let cause = "the subject has no association with this media and focus";
            return Err(Kind::NotFound.because(cause));
        }
        Ok(())
    }
}

pub(super) fn create_if_missing(txn: &mut Txn, uid: &Name, name: &str) -> Result<()> {
    if txn.view().get::<Subject>(uid.clone())?.is_none() {
        txn.put(Subject::new(uid.clone(), name.into(), txn.now()))?;
    }
    Ok(())
}

/// Notes what a subject is for, unless that is known.
pub(super) fn use_as(txn: &mut Txn, uid: &Name, kind: SubjectKind) -> Result<()> {
    match txn.view().get::<Subject>(uid.clone())? {
        Some(subject) if subject.kind.is_none() => txn.put(Subject { kind: Some(kind), ..subject }),
        _ => Ok(()),
    }
}

/// A subject that was only sent examples becomes a thing once an application finds it.
pub(super) fn use_as_output(txn: &mut Txn, uid: &Name) -> Result<()> {
    let view = txn.view();
    let subject = view.require::<Subject>(uid)?;
    if subject.is_source()
        && (view.cameras()?.iter().any(|camera| camera.subject_uid == *uid)
            || view.keys()?.iter().any(|key| key.subject_uid.as_ref() == Some(uid)))
    {
        return Ok(());
    }
    txn.put(Subject { kind: Some(SubjectKind::Thing), ..subject })
}

/// Returns whether the subject is gone. It goes last, so that a deletion which is cut short can be
/// asked for again.
fn delete_some(txn: &mut Txn, uid: &Name) -> Result<bool> {
    let view = txn.view();
    let subject = view.require::<Subject>(uid)?;
    if let Some(user) = user_of(&view, uid)? {
        return Err(Kind::Conflict
            .because(format!("the {user} uses the subject `{uid}`; change or delete that first")));
    }
    let some = Query::first(DELETED_AT_ONCE);
    let associations = view.associations(std::slice::from_ref(uid), &Consensus::ANY, some)?.items;
    let detections = view.subject_detections(uid, &[false, true], some)?.items;
    if associations.is_empty() && detections.is_empty() {
        return txn.delete::<Subject>(uid.clone());
    }
    if subject.is_source() {
        retired::add_source(txn, uid.clone())?;
    }
    for association in associations {
        txn.delete::<Association>(association.id())?;
    }
    for detection in detections {
        txn.delete::<Detection>(detection.id())?;
    }
    Ok(false)
}

/// Names something that could not work without the subject.
fn user_of(view: &View, uid: &Name) -> Result<Option<String>> {
    for application in view.applications()? {
        if application.subjects().any(|used| used == uid) {
            return Ok(Some(format!("application `{}`", application.application_id)));
        }
    }
    for camera in view.cameras()? {
        if camera.subject_uid == *uid {
            return Ok(Some(format!("camera `{}`", camera.network_camera_id)));
        }
    }
    for rule in view.rules()? {
        if rule.input_subject == *uid || rule.condition.subjects().contains(&uid) {
            return Ok(Some(format!("rule `{}`", rule.rule_id)));
        }
    }
    for key in view.keys()? {
        if key.subject_uid.as_ref() == Some(uid) {
            return Ok(Some(format!("key `{}`", key.name)));
        }
    }
    Ok(None)
}

/// The thing that has this name or uid already, or else a new one.
pub fn named_subject(txn: &mut Txn, name: &str) -> Result<Subject> {
    let name = name.trim();
    if name.is_empty() {
        return Err(Error::invalid("name: it is empty"));
    }
    let fits =
        |it: &Subject| *it.subject_uid == *name || it.name.to_lowercase() == name.to_lowercase();
    let (sources, things): (Vec<_>, Vec<_>) =
        txn.view().subjects()?.into_iter().filter(fits).partition(Subject::is_source);
    let subject = match things.into_iter().next() {
        Some(thing) => thing,
        None if !sources.is_empty() => {
            let cause = format!(
                "name: `{}` is where a camera's pictures go, not a label",
                sources[0].subject_uid
            );
            return Err(Error::invalid(cause));
        }
        None => Subject::new(free_id::<Subject>(txn, None, name)?, name.into(), txn.now()),
    };
    let subject = Subject { kind: Some(SubjectKind::Thing), ..subject };
    txn.put(subject.clone())?;
    Ok(subject)
}
