//! What a tenant wants a gateway to have.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::{
    Declaration, Manifest, ModelFile, ModelVersion, Name, Result, Timestamp, lenient::Depth,
};

const WITHDRAWALS_KEPT: usize = 200;

/// Entries hold the fields of the HTTP API.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct DesiredState {
    /// Set by the tenant, and greater each time.
    pub revision: u64,
    #[schema(value_type = Vec<Object>)]
    pub subjects: Vec<Map<String, Value>>,
    #[schema(value_type = Vec<Object>)]
    pub applications: Vec<Map<String, Value>>,
    /// Versions from the tenant's own registry, to be made live.
    pub models: Vec<DesiredModel>,
    #[schema(value_type = Vec<Object>)]
    pub rules: Vec<Map<String, Value>>,
    /// Set by the tenant: the revision that last changed each entry, by keys such as `rules/door`.
    pub changed_in: BTreeMap<String, u64>,
    /// Set by the tenant: the entries that are known to take the place of the gateway's own.
    pub replaces: Option<BTreeSet<String>>,
    /// Set by the tenant: the latest entries that were left out. A gateway deletes only these, since a
    /// restored tenant, or one that knew it under another id, leaves out more than it means to.
    pub withdrawn: Option<Vec<String>>,
}

impl DesiredState {
    /// Each entry by its key. A model's is its version.
    pub fn entries(&self) -> BTreeMap<String, Value> {
        let mut entries = BTreeMap::new();
        for (list, id_field, items) in [
            ("subjects", "subject_uid", &self.subjects),
            ("applications", "application_id", &self.applications),
            ("rules", "rule_id", &self.rules),
        ] {
            for fields in items {
                let id = match fields.get(id_field) {
                    Some(Value::String(text)) => text.trim().into(),
                    other => json!(other).to_string(),
                };
                entries.insert(format!("{list}/{id}"), fields.clone().into());
            }
        }
        entries.extend(
            self.models.iter().map(|it| (format!("models/{}", it.name), json!(it.version))),
        );
        entries
    }

    /// Makes it the revision after `last`. An entry counts as changed if it differs or is in `resend`.
    /// Sending the very same state once more restates it all.
    pub fn follow(&mut self, last: &Self, revision: u64, resend: &[String]) {
        let (before, now) = (last.entries(), self.entries());
        let restates_all = before == now && resend.is_empty();
        let mut withdrawn = last.withdrawn.clone().unwrap_or_default();
        withdrawn.extend(before.keys().cloned());
        withdrawn.retain(|key| !now.contains_key(key));
        self.withdrawn =
            Some(withdrawn.split_off(withdrawn.len().saturating_sub(WITHDRAWALS_KEPT)));
        let stamp = |(key, entry): (String, Value)| {
            let is_same =
                !restates_all && before.get(&key) == Some(&entry) && !resend.contains(&key);
            let earlier = last.changed_in.get(&key).copied().unwrap_or(last.revision);
            (key, if is_same { earlier } else { revision })
        };
        self.changed_in = now.into_iter().map(stamp).collect();
        self.revision = revision;
    }

    /// Whether a gateway that has applied `revision` has yet to apply this entry.
    pub fn is_news(&self, list: &str, id: &Name, revision: u64) -> bool {
        self.changed_in.get(&format!("{list}/{id}")).is_none_or(|changed_in| *changed_in > revision)
    }

    pub fn declaration(&self, depth: Depth) -> Result<Declaration> {
        Declaration::parse(&self.subjects, &self.applications, &[], &self.rules, depth)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct DesiredModel {
    pub name: Name,
    pub version: Name,
    /// The tenant fills in these two.
    pub manifest: Option<Manifest>,
    pub file: Option<ModelFile>,
}

impl DesiredModel {
    pub fn resolved(&self) -> Option<ModelVersion> {
        let (version, manifest) = (self.version.clone(), self.manifest.clone()?);
        Some(ModelVersion {
            version,
            manifest,
            file: self.file.clone(),
            created_at: Timestamp::default(),
        })
    }
}
