//! Subjects, applications and cameras that are stated as a whole, by a tenant or by the config file.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{ApplicationEdit, CameraEdit, Error, Name, Result, SubjectEdit, lenient};

pub struct Declaration {
    pub subjects: Vec<(Name, SubjectEdit)>,
    pub applications: Vec<(Name, ApplicationEdit)>,
    pub cameras: Vec<(Name, CameraEdit)>,
}

impl Declaration {
    pub fn parse(
        subjects: &[Map<String, Value>],
        applications: &[Map<String, Value>],
        cameras: &[Map<String, Value>],
    ) -> Result<Self> {
        Ok(Self {
            subjects: entries(subjects, "subjects", "subject_uid")?,
            applications: entries(applications, "applications", "application_id")?,
            cameras: entries(cameras, "cameras", "network_camera_id")?,
        })
    }
}

fn entries<T: DeserializeOwned>(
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
