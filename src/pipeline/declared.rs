//! Subjects and applications that are stated as a whole, by a tenant or by the config file.

use std::collections::BTreeSet;

use serde_json::{Map, Value};

use super::Pipeline;
use crate::{
    domain::{
        Application, ApplicationEdit, ApplicationType, Error, Name, Result, Subject, SubjectEdit,
        lenient,
    },
    store::Txn,
};

pub struct Declaration {
    subjects: Vec<(Name, SubjectEdit)>,
    applications: Vec<(Name, ApplicationEdit)>,
}

impl Declaration {
    pub fn parse(
        subjects: &[Map<String, Value>],
        applications: &[Map<String, Value>],
    ) -> Result<Self> {
        Ok(Self {
            subjects: entries(subjects, "subjects", "subject_uid")?,
            applications: entries(applications, "applications", "application_id")?,
        })
    }
}

fn entries<T: serde::de::DeserializeOwned>(
    list: &[Map<String, Value>],
    what: &str,
    id_field: &str,
) -> Result<Vec<(Name, T)>> {
    let parse = |fields: &Map<String, Value>| {
        let id = fields
            .get(id_field)
            .ok_or_else(|| Error::invalid("it is needed"))
            .and_then(|id| lenient::parse(id.clone()));
        Ok((id.map_err(|error| error.within(id_field))?, lenient::parse(fields.clone().into())?))
    };
    let located = |(index, fields)| {
        parse(fields).map_err(|error: Error| error.within(format!("{what}[{index}]")))
    };
    list.iter().enumerate().map(located).collect()
}

impl Pipeline {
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
            let blank = self.blank_application(
                id.clone(),
                edit.kind.unwrap_or(ApplicationType::BoxDetection),
                now,
            );
            let saved = edit.apply(old.clone().unwrap_or(blank)).and_then(|new| {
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
        txn.set(&ledger, &created)
    }
}
