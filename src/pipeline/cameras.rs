//! Changing cameras, and tying each to a subject and to applications.

use super::Pipeline;
use crate::{
    domain::{Application, Camera, CameraEdit, Error, Name, Result, Subject},
    store::Txn,
};

impl Pipeline {
    /// Creates the camera `id`, or changes it.
    pub fn save_camera(&self, txn: &mut Txn, id: Name, edit: CameraEdit) -> Result<Camera> {
        let (old, wanted, now) =
            (txn.view().get::<Camera>(id.clone())?, edit.applications.clone(), txn.now());
        let mut camera = match old.clone() {
            Some(old) => edit.apply(old)?,
            None => edit.create(id.clone(), free_subject(txn, &id, wanted.as_deref())?, now)?,
        };
        if old.as_ref() != Some(&camera) {
            camera.modified_at = now;
        }
        if txn.view().get::<Subject>(camera.subject_uid.clone())?.is_none() {
            txn.put(Subject::new(camera.subject_uid.clone(), camera.camera_name.clone(), now))?;
        }
        match wanted {
            Some(wanted) => self.feed_only(txn, &camera.subject_uid, &wanted)?,
            None if old.is_none_or(|it| it.subject_uid != camera.subject_uid) => {
                self.feed_by_default(txn, &camera.subject_uid)?
            }
            None => {}
        }
        txn.put(camera.clone()).map(|()| camera)
    }

    pub(super) fn feed_by_default(&self, txn: &mut Txn, uid: &Name) -> Result<()> {
        let (all, objects) = (txn.view().applications()?, Name::slug("objects"));
        let is_taken = all.iter().any(|it| it.input_subjects.contains(uid));
        if is_taken || all.iter().all(|it| it.application_id != objects) {
            return Ok(());
        }
        self.feed_only(txn, uid, &[objects])
    }

    fn feed_only(&self, txn: &mut Txn, uid: &Name, wanted: &[Name]) -> Result<()> {
        for id in wanted {
            let known = txn.view().require::<Application>(id);
            known.map_err(|error| Error::invalid(error).within("applications"))?;
        }
        for mut application in txn.view().applications()? {
            let is_wanted = wanted.contains(&application.application_id);
            if is_wanted != application.input_subjects.contains(uid) {
                application.input_subjects.retain(|it| it != uid);
                application.input_subjects.extend(is_wanted.then(|| uid.clone()));
                self.save_application(txn, Application { modified_at: txn.now(), ..application })?;
            }
        }
        Ok(())
    }
}

/// A camera called `truck` must not send its frames to the subject of trucks that were found, and
/// one called `dock` must not take the subject `dock` away from applications that are not `wanted`.
fn free_subject(txn: &Txn, id: &Name, wanted: Option<&[Name]>) -> Result<Name> {
    let mut taken: Vec<_> = txn.view().cameras()?.into_iter().map(|it| it.subject_uid).collect();
    for application in txn.view().applications()? {
        taken.extend(application.output_subjects);
        if wanted.is_some_and(|it| !it.contains(&application.application_id)) {
            taken.extend(application.input_subjects);
        }
    }
    Ok(id.variants().find(|uid| !taken.contains(uid)).unwrap_or_else(|| id.clone()))
}
