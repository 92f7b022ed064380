//! Giving the subjects of formats up to 5 their kinds.

use std::sync::Arc;

use super::{Catalog, applications::note_kinds, subjects::use_as};
use crate::{
    domain::{Consensus, Result, SubjectKind},
    store::{Query, Txn},
};

impl Catalog {
    pub async fn sort_old_subjects(self: &Arc<Self>) -> Result<()> {
        self.change(|_, txn| {
            txn.use_reserve();
            sort_by_use(txn)
        })
        .await
    }
}

/// Whatever was found in pictures is a thing, even if it is now only some application's input.
fn sort_by_use(txn: &mut Txn) -> Result<()> {
    let mut unsorted = txn.view().subjects()?;
    unsorted.retain(|subject| subject.kind.is_none());
    for subject in &unsorted {
        let uid = &subject.subject_uid;
        let newest = Query { reverse: true, ..Query::first(1) };
        let newest = txn.view().associations(std::slice::from_ref(uid), &Consensus::ANY, newest)?;
        let Some(newest) = newest.items.into_iter().next() else { continue };
        let is_found = newest.consensus.is_some()
            || newest.app_data.is_some()
            || !txn.view().subject_detections(uid, &[true], Query::first(1))?.items.is_empty();
        use_as(txn, uid, if is_found { SubjectKind::Thing } else { SubjectKind::Source })?;
    }
    let view = txn.view();
    let (applications, cameras, keys, rules) =
        (view.applications()?, view.cameras()?, view.keys()?, view.rules()?);
    for mut application in applications {
        application.output_subjects.retain(|uid| unsorted.iter().any(|it| it.subject_uid == *uid));
        note_kinds(txn, &application)?;
    }
    let sources = (cameras.into_iter().map(|camera| camera.subject_uid))
        .chain(keys.into_iter().filter_map(|key| key.subject_uid))
        .chain(rules.into_iter().map(|rule| rule.input_subject));
    sources.into_iter().try_for_each(|uid| use_as(txn, &uid, SubjectKind::Source))
}
