//! Changing cameras, and tying each to a subject and to applications.

use std::sync::Arc;

use super::{
    Catalog, applications::FIRST_APPLICATION, free_id, leftovers, retired, subjects::use_as,
};
use crate::{
    domain::{
        Application, Camera, CameraEdit, Consensus, Error, Media, Name, RecordId, Result, Role,
        Subject, SubjectKind,
    },
    store::{Query, Txn, View},
};

impl Catalog {
    pub async fn create_camera(self: &Arc<Self>, edit: CameraEdit) -> Result<Camera> {
        let wanted_id = edit.network_camera_id.clone();
        let name = edit.camera_name.clone().or(wanted_id.as_ref().map(Name::to_string));
        let name = name.ok_or_else(|| Error::invalid("camera_name: it is needed"))?;
        self.change(move |catalog, txn| {
            let id = free_id::<Camera>(txn, wanted_id, &name)?;
            catalog.save_camera(txn, id, edit)
        })
        .await
    }

    pub async fn update_camera(self: &Arc<Self>, id: Name, edit: CameraEdit) -> Result<Camera> {
        self.change(move |catalog, txn| {
            let old = txn.view().require::<Camera>(&id)?;
            let saved = catalog.save_camera(txn, id, edit)?;
            leftovers::release_source(txn, &old.subject_uid)?;
            Ok(saved)
        })
        .await
    }

    pub async fn delete_camera(self: &Arc<Self>, id: Name) -> Result<()> {
        self.change(move |_, txn| {
            let camera = txn.view().require::<Camera>(&id)?;
            txn.delete::<Camera>(id)?;
            leftovers::release_source(txn, &camera.subject_uid)
        })
        .await
    }

    /// Creates the camera `id`, or changes it.
    pub(super) fn save_camera(&self, txn: &mut Txn, id: Name, edit: CameraEdit) -> Result<Camera> {
        let old = txn.view().get::<Camera>(id.clone())?;
        let wanted_applications = edit.applications.clone();
        let now = txn.now();
        let mut camera = match old.clone() {
            Some(old) => edit.apply(old)?,
            None => {
                let subject = free_subject(txn, &id, wanted_applications.as_deref())?;
                edit.create(id, subject, now)?
            }
        };
        if old.as_ref() != Some(&camera) {
            camera.modified_at = now;
        }
        if old.is_none() {
            retired::add_camera(txn, camera.network_camera_id.clone())?;
        }
        leftovers::provide(txn, &camera.subject_uid, &camera.camera_name)?;
        use_as(txn, &camera.subject_uid, SubjectKind::Source)?;
        // Its pictures go by their subject's name once the camera has gone.
        let subject = txn.view().require::<Subject>(&camera.subject_uid)?;
        if subject.automatic
            && subject.name != camera.camera_name
            && old.as_ref().is_some_and(|old| old.camera_name == subject.name)
        {
            txn.put(Subject { name: camera.camera_name.clone(), modified_at: now, ..subject })?;
        }
        if let Some(wanted) = wanted_applications {
            self.feed_only(txn, &camera.subject_uid, &wanted)?;
        } else if let Some(old) = old {
            if old.subject_uid != camera.subject_uid {
                self.feed_as_before(txn, &camera.subject_uid, &old.subject_uid)?;
            }
        } else {
            self.feed_by_default(txn, &camera.subject_uid)?;
        }
        txn.put(camera.clone())?;
        Ok(camera)
    }

    /// A camera's applications follow it to a new subject, unless others take that already.
    fn feed_as_before(&self, txn: &mut Txn, uid: &Name, old_uid: &Name) -> Result<()> {
        let mut followers = Vec::new();
        for application in txn.view().applications()? {
            if application.input_subjects.contains(uid) {
                return Ok(());
            }
            if application.input_subjects.contains(old_uid) {
                followers.push(application.application_id);
            }
        }
        self.feed_only(txn, uid, &followers)?;
        self.feed_by_default(txn, uid)
    }

    /// A subject that no application takes goes to `objects`, if there is such an application.
    pub(super) fn feed_by_default(&self, txn: &mut Txn, uid: &Name) -> Result<()> {
        let all = txn.view().applications()?;
        let objects = Name::slug(FIRST_APPLICATION);
        let is_taken = all.iter().any(|application| application.input_subjects.contains(uid));
        let has_objects = all.iter().any(|application| application.application_id == objects);
        if has_objects && !is_taken {
            self.feed_only(txn, uid, &[objects])?;
        }
        Ok(())
    }

    /// Makes the subject an input of the `wanted` applications, and of no others.
    fn feed_only(&self, txn: &mut Txn, uid: &Name, wanted: &[Name]) -> Result<()> {
        for id in wanted {
            let known = txn.view().require::<Application>(id);
            known.map_err(|error| Error::invalid(error).within("applications"))?;
        }
        for mut application in txn.view().applications()? {
            let is_wanted = wanted.contains(&application.application_id);
            if is_wanted == application.input_subjects.contains(uid) {
                continue;
            }
            if is_wanted {
                application.input_subjects.push(uid.clone());
            } else {
                application.input_subjects.retain(|input| input != uid);
            }
            self.save_application(txn, Application { modified_at: txn.now(), ..application })?;
        }
        Ok(())
    }
}

/// A camera called `truck` must not send its frames to the subject of trucks that were found. A
/// camera called `dock` must not take the subject `dock` away from applications that are not `wanted`,
/// or share it with a camera that posts.
fn free_subject(txn: &Txn, id: &Name, wanted: Option<&[Name]>) -> Result<Name> {
    let cameras = txn.view().cameras()?;
    let mut taken: Vec<_> = cameras.into_iter().map(|camera| camera.subject_uid).collect();
    let things =
        txn.view().subjects()?.into_iter().filter(|it| it.kind == Some(SubjectKind::Thing));
    taken.extend(things.map(|thing| thing.subject_uid));
    for application in txn.view().applications()? {
        if wanted.is_some_and(|wanted| !wanted.contains(&application.application_id)) {
            taken.extend(application.input_subjects);
        }
    }
    for uid in id.variants().filter(|uid| !taken.contains(uid)) {
        let is_retired = retired::has(&txn.view(), RecordId::Subject(uid.clone()))?;
        if !is_retired && !has_posting_camera(&txn.view(), &uid)? {
            return Ok(uid);
        }
    }
    Ok(id.clone())
}

/// By a key that is bound to it, or by who sent its last picture.
fn has_posting_camera(view: &View, uid: &Name) -> Result<bool> {
    let mut keys = view.keys()?;
    keys.retain(|key| key.role == Role::Camera);
    let newest = Query { reverse: true, ..Query::first(1) };
    let newest = view.associations(std::slice::from_ref(uid), &Consensus::ANY, newest)?.items.pop();
    let media = newest.map_or(Ok(None), |it| view.get::<Media>(it.media_id))?;
    let is_posted = media.is_some_and(|media| match media.uploaded_by_user {
        Some(sender) => keys.iter().any(|key| key.name == sender),
        None => media.metadata.network_camera_id.is_none(),
    });
    Ok(is_posted || keys.iter().any(|key| key.subject_uid.as_ref() == Some(uid)))
}
