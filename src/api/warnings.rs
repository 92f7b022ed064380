//! Telling whoever changes a setting what was accepted and will not do what they meant.

use serde::{Serialize, de::DeserializeOwned};
use serde_aux::serde_introspection::serde_introspect;
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::request::Fields;
use crate::domain::text;

const MOST_NAMED: usize = 20;

#[derive(Serialize, ToSchema)]
pub struct Warned<T> {
    #[serde(flatten)]
    pub body: T,
    /// Absent if there are none.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub warnings: Vec<String>,
}

impl<T: Serialize> Warned<T> {
    /// Warns of the fields that are not an `Edit`'s. Those of the reply pass too, since a client may
    /// send back what it has read.
    pub fn new<Edit: DeserializeOwned>(fields: &Fields, body: T) -> Self {
        Self::knowing(serde_introspect::<Edit>(), fields, body)
    }

    pub fn knowing(known: &[&str], fields: &Fields, body: T) -> Self {
        let reply = json!(body);
        let mut given = fields.values.clone();
        given.retain(|name, _| name != "warnings" && reply.get(name).is_none());
        Self { body, warnings: unknown_fields(&given, known) }
    }
}

/// A warning for each field that is not `known`, with the one that was likely meant.
pub fn unknown_fields(given: &Map<String, Value>, known: &[&str]) -> Vec<String> {
    let unknown = given.keys().filter(|name| !known.contains(&name.as_str()));
    let mut warnings = Vec::new();
    for name in unknown.take(MOST_NAMED) {
        let name = format!("{name:.64}");
        let hint = match text::closest(&name, known.iter().copied()) {
            Some(likely) => format!("; did you mean `{likely}`?"),
            None => String::new(),
        };
        warnings.push(format!("there is no field `{name}`, so it was ignored{hint}"));
    }
    warnings
}
