//! Applying a declaration.

use std::{collections::BTreeSet, sync::Arc};

use super::Pipeline;
use crate::{
    config::Config,
    domain::{Application, Declaration, Name, Result, Subject},
    store::Txn,
};

impl Pipeline {
    /// What the config file declares is set anew at each start.
    pub async fn declare_configured(self: &Arc<Self>, config: &Config) -> Result<()> {
        let declaration = Declaration::parse(&config.subjects, &config.applications)?;
        self.change_catalog(|pipeline, txn| pipeline.declare(txn, "config", declaration))
            .await
            .map_err(|error| error.within("the settings file"))
    }

    /// Sets the fields that the declaration names and leaves all else alone, except that
    /// applications which `author` created and no longer names are deleted.
    pub fn declare(&self, txn: &mut Txn, author: &str, declaration: Declaration) -> Result<()> {
        let (ledger, now) = (format!("{author}_applications"), txn.now());
        let mut created: BTreeSet<Name> = txn.view().setting(&ledger)?;
        let is_named = |id: &Name| declaration.applications.iter().any(|(named, _)| named == id);
        for id in created.extract_if(.., |id| !is_named(id)) {
            txn.delete::<Application>(id)?;
        }
        for (uid, edit) in declaration.subjects {
            let old = txn.view().get::<Subject>(uid.clone())?;
            let new = edit.apply(
                old.clone().unwrap_or_else(|| Subject::new(uid.clone(), uid.to_string(), now)),
            );
            if old.as_ref() != Some(&new) {
                txn.put(Subject { modified_at: now, ..new })?;
            }
        }
        for (id, edit) in declaration.applications {
            let old = txn.view().get::<Application>(id.clone())?;
            let base =
                old.clone().map_or_else(|| self.blank_application(txn, id.clone(), &edit), Ok);
            let saved = base.and_then(|base| edit.apply(base)).and_then(|new| {
                for uid in new.subjects() {
                    if txn.view().get::<Subject>(uid.clone())?.is_none() {
                        txn.put(Subject::new(uid.clone(), uid.to_string(), now))?;
                    }
                }
                if old.as_ref() == Some(&new) {
                    Ok(new)
                } else {
                    self.save_application(txn, Application { modified_at: now, ..new })
                }
            });
            saved.map_err(|error| error.within(format!("application `{id}`")))?;
            created.extend(old.is_none().then_some(id));
        }
        if created == txn.view().setting(&ledger)? { Ok(()) } else { txn.set(&ledger, &created) }
    }
}
