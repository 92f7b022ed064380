//! Subjects, applications, cameras and rules that are stated as a whole, by a tenant or by the config file.

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{
    ApplicationEdit, CameraEdit, Error, Name, Result, RuleEdit, SubjectEdit, Timestamp,
    lenient::{self, Depth},
};

pub struct Declaration {
    pub subjects: Vec<(Name, SubjectEdit)>,
    pub applications: Vec<(Name, ApplicationEdit)>,
    pub cameras: Vec<(Name, CameraEdit)>,
    pub rules: Vec<(Name, RuleEdit)>,
}

impl Declaration {
    /// `depth` is that of the document which holds the lists.
    pub fn parse(
        subjects: &[Map<String, Value>],
        applications: &[Map<String, Value>],
        cameras: &[Map<String, Value>],
        rules: &[Map<String, Value>],
        depth: Depth,
    ) -> Result<Self> {
        let depth = depth.inside();
        Ok(Self {
            subjects: entries(subjects, "subjects", "subject_uid", depth)?,
            applications: entries(applications, "applications", "application_id", depth)?,
            cameras: entries(cameras, "cameras", "network_camera_id", depth)?,
            rules: entries(rules, "rules", "rule_id", depth)?,
        })
    }

    /// Finds the mistakes that show without the records that are stored.
    pub fn check_alone(self) -> Result<()> {
        for (id, edit) in self.cameras {
            let camera = edit.create(id.clone(), id.clone(), Timestamp::default());
            camera.map_err(|error| error.within(format!("camera `{id}`")))?;
        }
        for (id, edit) in self.rules {
            let rule = edit.create(id.clone(), Timestamp::default());
            rule.map_err(|error| error.within(format!("rule `{id}`")))?;
        }
        Ok(())
    }

    /// Names each id that is stated twice, as when a block is copied. The later one's fields count.
    pub fn repeats(&self) -> Vec<String> {
        [
            repeats(&self.subjects, "subject"),
            repeats(&self.applications, "application"),
            repeats(&self.cameras, "camera"),
            repeats(&self.rules, "rule"),
        ]
        .concat()
    }
}

fn repeats<T>(entries: &[(Name, T)], noun: &str) -> Vec<String> {
    let mut seen = BTreeSet::new();
    let mut warnings = Vec::new();
    for (id, _) in entries {
        if !seen.insert(id) {
            warnings.push(format!("the {noun} `{id}` twice, and the second overrides the first"));
        }
    }
    warnings
}

fn entries<T: DeserializeOwned>(
    list: &[Map<String, Value>],
    what: &str,
    id_field: &str,
    depth: Depth,
) -> Result<Vec<(Name, T)>> {
    let mut entries = Vec::new();
    for (index, fields) in list.iter().enumerate() {
        let parsed = entry(fields, id_field, depth.inside());
        entries.push(parsed.map_err(|error| error.within(format!("{what}[{index}]")))?);
    }
    Ok(entries)
}

fn entry<T: DeserializeOwned>(
    fields: &Map<String, Value>,
    id_field: &str,
    depth: Depth,
) -> Result<(Name, T)> {
    let Some(id) = fields.get(id_field) else {
        return Err(Error::invalid("it is needed").within(id_field));
    };
    let id = lenient::parse(id.clone()).map_err(|error| error.within(id_field))?;
    // Unlike a request's body, a file or a message has not been measured yet.
    for (name, value) in fields {
        depth.inside().check(value).map_err(|error| error.within(name))?;
    }
    Ok((id, lenient::parse_at(fields.clone().into(), depth)?))
}
