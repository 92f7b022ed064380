//! Applying a declaration, from the settings file or from the tenant.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    Catalog, SettingsStanding, applications::FIRST_APPLICATION, leftovers, rules,
    subjects::create_if_missing,
};
use crate::{
    config::Config,
    domain::{
        Application, ApplicationEdit, Camera, CameraEdit, Declaration, Entity, Kind, Name, Result,
        Rule, Subject, SubjectEdit, Topic,
    },
    store::{Txn, View},
};

/// The author of a desired state.
pub const TENANT: &str = "tenant";

/// What becomes of the applications, cameras and rules that an author created and no longer names.
#[derive(Clone, Copy)]
pub enum Unnamed<'a> {
    Delete,
    /// By keys such as `rules/door`.
    DeleteOnly(&'a [String]),
    Keep,
}

impl Catalog {
    /// What the settings file declares is set anew at each start. Returns what it no longer names, and
    /// has been kept.
    pub async fn declare_configured(
        self: &Arc<Self>,
        config: &Config,
        standing: &SettingsStanding,
    ) -> Result<Vec<String>> {
        let declaration = config.declaration()?;
        if let Some(repeat) = declaration.repeats().first() {
            self.store
                .problems()
                .raise(Topic::SettingsFile, format!("the settings file has {repeat}"));
        }
        let unnamed =
            if let SettingsStanding::Edited = standing { Unnamed::Delete } else { Unnamed::Keep };
        let declaring = self.change(move |catalog, txn| {
            txn.use_reserve();
            catalog.declare(txn, "config", declaration, unnamed, &|_, _| true)
        });
        declaring.await.map_err(|error| error.within("the settings file"))
    }

    /// Sets the fields that the declaration names, and leaves all others alone. It passes over the entries
    /// that are not news by their list and id. Returns what is unnamed and has been kept.
    pub fn declare(
        &self,
        txn: &mut Txn,
        author: &str,
        mut declaration: Declaration,
        unnamed: Unnamed,
        is_news: &dyn Fn(&str, &Name) -> bool,
    ) -> Result<Vec<String>> {
        let old_applications = txn.view().applications()?;
        let old_cameras = txn.view().cameras()?;
        let mut named_inputs = BTreeSet::new();
        for (_, edit) in &declaration.applications {
            named_inputs.extend(edit.inputs().cloned());
        }

        let kept = [
            settle_ownership::<Application, _>(txn, author, &declaration.applications, unnamed)?,
            settle_ownership::<Camera, _>(txn, author, &declaration.cameras, unnamed)?,
            settle_ownership::<Rule, _>(txn, author, &declaration.rules, unnamed)?,
        ];
        declaration.subjects.retain(|(id, _)| is_news("subjects", id));
        declaration.applications.retain(|(id, _)| is_news("applications", id));
        declaration.rules.retain(|(id, _)| is_news("rules", id));
        for (uid, edit) in declaration.subjects {
            declare_subject(txn, uid, edit)?;
        }
        for (id, edit) in declaration.applications {
            self.declare_application(txn, id.clone(), edit)
                .map_err(|error| error.within(format!("application `{id}`")))?;
        }
        for (id, edit) in declaration.cameras {
            self.declare_camera(txn, id.clone(), edit)
                .map_err(|error| error.within(format!("camera `{id}`")))?;
        }
        for (id, edit) in declaration.rules {
            rules::declare(txn, id.clone(), edit)
                .map_err(|error| error.within(format!("rule `{id}`")))?;
        }
        rules::check_units(&txn.view())?;

        // This comes last, since a new camera or application may have taken over from an old one.
        for camera in old_cameras {
            if !named_inputs.contains(&camera.subject_uid) {
                leftovers::release_source(txn, &camera.subject_uid)?;
            }
        }
        leftovers::remove_unused(txn, old_applications.iter().flat_map(Application::subjects))?;
        Ok(kept.concat())
    }

    fn declare_application(&self, txn: &mut Txn, id: Name, edit: ApplicationEdit) -> Result<()> {
        let old = txn.view().get::<Application>(id.clone())?;
        let base = match old.clone() {
            Some(old) => old,
            None => self.blank_application(txn, id, &edit)?,
        };
        let new = edit.apply(base)?;
        for uid in new.subjects() {
            create_if_missing(txn, uid, uid)?;
        }
        if old.as_ref() != Some(&new) {
            self.save_application(txn, Application { modified_at: txn.now(), ..new })?;
        }
        Ok(())
    }

    fn declare_camera(&self, txn: &mut Txn, id: Name, edit: CameraEdit) -> Result<()> {
        let names_applications = edit.applications.is_some();
        let camera = self.save_camera(txn, id, edit)?;
        if !names_applications {
            // Again at each start, since a declared application has just had its inputs set anew.
            self.feed_by_default(txn, &camera.subject_uid)?;
        }
        Ok(())
    }
}

fn declare_subject(txn: &mut Txn, uid: Name, edit: SubjectEdit) -> Result<()> {
    let now = txn.now();
    let old = txn.view().get::<Subject>(uid.clone())?;
    let base = old.clone().unwrap_or_else(|| Subject::new(uid.clone(), uid.to_string(), now));
    let new = edit.apply(base);
    if old.as_ref() != Some(&new) {
        txn.put(Subject { modified_at: now, ..new })?;
    }
    Ok(())
}

/// The setting that lists what `author` has created.
fn ledger<T: Entity>(author: &str) -> String {
    format!("{author}_{}s", T::NOUN)
}

/// Fails if a rule that `is_blind`, or such an application with a model, has the id of one that was
/// made here. The tenant cannot have known of that.
pub fn refuse_to_replace_own(
    view: &View,
    declaration: &Declaration,
    is_blind: impl Fn(&str, &Name) -> bool,
) -> Result<()> {
    fn refuse<T: Entity<Id = Name>>(view: &View, id: &Name) -> Result<()> {
        let is_sent = view.setting::<BTreeSet<Name>>(&ledger::<T>(TENANT))?.contains(id);
        if is_sent || view.get::<T>(id.clone())?.is_none() {
            return Ok(());
        }
        Err(Kind::Conflict.because(format!(
            "the gateway has its own {} `{id}`; send this under another name, or send it again to replace that",
            T::NOUN
        )))
    }
    for (id, _) in declaration.rules.iter().filter(|(id, _)| is_blind("rules", id)) {
        refuse::<Rule>(view, id)?;
    }
    for (id, edit) in &declaration.applications {
        if edit.model_id.is_some() && **id != *FIRST_APPLICATION && is_blind("applications", id) {
            refuse::<Application>(view, id)?;
        }
    }
    Ok(())
}

/// A rule is stated whole, so one that replaces the gateway's own is the tenant's from then on.
pub fn hand_to_tenant(txn: &mut Txn, rule_id: Name) -> Result<()> {
    let mut sent: BTreeSet<Name> = txn.view().setting(&ledger::<Rule>(TENANT))?;
    sent.insert(rule_id);
    txn.set(&ledger::<Rule>(TENANT), &sent)
}

/// Deals with what `author` no longer names, and notes what it is about to create.
fn settle_ownership<T: Entity<Id = Name>, Edit>(
    txn: &mut Txn,
    author: &str,
    named: &[(Name, Edit)],
    unnamed: Unnamed,
) -> Result<Vec<String>> {
    let ledger = ledger::<T>(author);
    let owned_before: BTreeSet<Name> = txn.view().setting(&ledger)?;
    let mut owned = BTreeSet::new();
    for (id, _) in named {
        if owned_before.contains(id) || txn.view().get::<T>(id.clone())?.is_none() {
            owned.insert(id.clone());
        }
    }
    let mut kept = Vec::new();
    for id in &owned_before - &owned {
        let stays = match unnamed {
            Unnamed::Delete => false,
            Unnamed::DeleteOnly(keys) => !keys.contains(&format!("{}s/{id}", T::NOUN)),
            Unnamed::Keep => true,
        };
        if stays {
            if txn.view().get::<T>(id.clone())?.is_some() {
                kept.push(format!("the {} `{id}`", T::NOUN));
                owned.insert(id);
            }
            continue;
        }
        txn.delete::<T>(id.clone())?;
        let text = format!("deleted the {} `{id}`, which the {author} no longer names", T::NOUN);
        txn.on_commit(move || tracing::info!("{text}"));
    }
    if owned != owned_before {
        txn.set(&ledger, &owned)?;
    }
    Ok(kept)
}
