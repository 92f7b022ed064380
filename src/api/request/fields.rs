//! A request's fields, from its query, its form or its JSON alike.

use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Map, Value, map::Entry};
use utoipa::ToSchema;

use super::{Expect, Submission};
use crate::{
    api::Api,
    config::Limits,
    domain::{
        Error, Kind, Metadata, Result, Timestamp,
        lenient::{self, Depth},
    },
};

#[derive(Clone, Debug, Default)]
pub struct Fields {
    pub values: Map<String, Value>,
    /// Where in the request the object of these fields lies.
    depth: Depth,
}

impl Fields {
    pub fn from_form(encoded: &str, limits: &Limits) -> Self {
        let mut fields = Self { values: Map::new(), depth: Depth::new(limits.json_depth) };
        for (name, value) in form_urlencoded::parse(encoded.as_bytes()) {
            fields.add(&name, value.into());
        }
        fields
    }

    pub fn of_query(api: &Api, request: &Request) -> Self {
        let mut fields =
            Self::from_form(request.uri().query().unwrap_or_default(), &api.config.limits);
        fields.values.remove("key");
        fields
    }

    pub fn from_json(text: &str, limits: &Limits) -> Result<Self> {
        let depth = Depth::new(limits.json_depth);
        match depth.read(text)? {
            Value::Object(values) => Ok(Self { values, depth }),
            _ => Err(Error::invalid("the JSON must be an object, like {\"name\": \"value\"}")),
        }
    }

    pub fn too_large(limits: &Limits) -> Error {
        Kind::TooLarge.because(format!(
            "the request's text is over the limit of {} (limits.json_body)",
            limits.json_body
        ))
    }

    /// A repeated field becomes a list.
    pub fn add(&mut self, name: &str, value: String) {
        match self.values.entry(name.trim_end_matches("[]")) {
            Entry::Vacant(entry) => drop(entry.insert(value.into())),
            Entry::Occupied(mut entry) => match entry.get_mut() {
                Value::Array(values) => values.push(value.into()),
                first => *first = Value::Array(vec![first.take(), value.into()]),
            },
        }
    }

    /// Whether the field came at all. In an update, a null clears and an absence keeps.
    pub fn has(&self, name: &str) -> bool {
        self.values.contains_key(name)
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        lenient::parse_at(self.values.clone().into(), self.depth)
    }

    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let value = self.values.get(name).cloned().unwrap_or_default();
        lenient::parse_at(value, self.depth.inside()).map_err(|error| error.within(name))
    }

    /// The fields of each object in the list `name`.
    pub fn list(&self, name: &str) -> Result<Option<Vec<Self>>> {
        let Some(objects) = self.get::<Vec<Map<String, Value>>>(name)? else { return Ok(None) };
        let depth = self.depth.inside().inside();
        Ok(Some(objects.into_iter().map(|values| Self { values, depth }).collect()))
    }

    pub fn depth(&self) -> Depth {
        self.depth
    }

    /// These fields laid over those of `current`.
    pub fn over(&self, current: &impl Serialize) -> Result<Self> {
        let values = serde_json::to_value(current)
            .and_then(serde_json::from_value)
            .map_err(Error::internal)?;
        let mut merged = Self { values, depth: self.depth };
        merged.values.extend(self.values.clone());
        Ok(merged)
    }

    pub fn metadata(&self, current: &Metadata) -> Result<Metadata> {
        let mut merged = self.over(current)?;
        if let Some(set) = self.values.get("set_assignment").filter(|_| !self.has("force_set")) {
            merged.values.insert("force_set".into(), set.clone());
        }
        if let Some(When(taken)) = self.get("media_timestamp")? {
            // As seconds this is the year 5138; as milliseconds, 1973.
            if self.get::<f64>("media_timestamp").is_ok_and(|seconds| seconds >= Some(1e11)) {
                return Err(Error::invalid(
                    "media_timestamp: this looks like milliseconds; send Unix seconds or RFC 3339",
                ));
            }
            merged.values.insert("media_timestamp".into(), f64::from(taken).into());
        }
        merged.parse()
    }
}

impl FromRequest<Arc<Api>> for Fields {
    type Rejection = Error;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self> {
        Ok(Submission::read(api, request, Expect::Fields).await?.fields)
    }
}

/// Unix seconds or RFC 3339.
#[derive(Clone, Copy, Debug, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = f64)]
pub struct When(pub Timestamp);

impl TryFrom<String> for When {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        // In a query, the plus of `+01:00` arrives as a space.
        let spellings = [
            text.trim().to_owned(),
            text.trim().rsplit_once(' ').map(|(a, b)| format!("{a}+{b}")).unwrap_or_default(),
        ];
        let dated = || {
            spellings
                .iter()
                .find_map(|it| it.parse::<jiff::Timestamp>().ok())
                .map(|it| it.as_microsecond() as f64 / 1e6)
        };
        let seconds = text
            .trim()
            .parse::<f64>()
            .ok()
            .or_else(dated)
            .filter(|it| it.is_finite() && *it >= 0.0);
        seconds
            .map(|it| Self(it.into()))
            .ok_or("expected Unix seconds or a time like 2026-01-31T08:00:00Z, from 1970 on")
    }
}
