//! Ids that history still names, and that are therefore never given out again.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    domain::{Name, RecordId, RegisteredModel, Result, Subject},
    store::{Txn, View},
};

/// The ids of all that there have been.
const CAMERAS: &str = "camera_ids";
/// The sources that were deleted with pictures in them.
const SOURCES: &str = "source_ids";
const VERSIONS: &str = "highest_versions";

pub fn has(view: &View, id: RecordId) -> Result<bool> {
    Ok(match id {
        RecordId::Application(_) | RecordId::Rule(_) => view.record(&id.tombstone())?.is_some(),
        // Its subject stays for as long as its pictures do, also from before this list was kept.
        RecordId::Camera(id) => {
            view.setting::<BTreeSet<Name>>(CAMERAS)?.contains(&id)
                || view.get::<Subject>(id)?.is_some_and(|it| it.automatic && it.is_source())
        }
        RecordId::Subject(uid) => view.setting::<BTreeSet<Name>>(SOURCES)?.contains(&uid),
        _ => false,
    })
}

pub fn add_camera(txn: &mut Txn, id: Name) -> Result<()> {
    add(txn, CAMERAS, id)
}

pub fn add_source(txn: &mut Txn, uid: Name) -> Result<()> {
    add(txn, SOURCES, uid)
}

fn add(txn: &mut Txn, list: &str, id: Name) -> Result<()> {
    let mut ids: BTreeSet<Name> = txn.view().setting(list)?;
    ids.insert(id);
    txn.set(list, &ids)
}

/// The highest number that a version of this model has had. `model` is what is left of it.
pub fn highest_version(view: &View, name: &Name, model: Option<&RegisteredModel>) -> Result<u64> {
    let noted = view.setting::<BTreeMap<Name, u64>>(VERSIONS)?.remove(name);
    let numbers =
        model.iter().flat_map(|it| &it.versions).filter_map(|it| it.version.parse::<u32>().ok());
    Ok(numbers.map(u64::from).chain(noted).max().unwrap_or(0))
}

/// To be called before any of its versions is deleted.
pub fn note_versions(txn: &mut Txn, model: &RegisteredModel) -> Result<()> {
    let mut highest: BTreeMap<Name, u64> = txn.view().setting(VERSIONS)?;
    highest.insert(model.name.clone(), highest_version(&txn.view(), &model.name, Some(model))?);
    txn.set(VERSIONS, &highest)
}
