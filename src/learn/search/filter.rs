//! The filter language: reading it, and testing a document against it.

use std::cmp::Ordering;

use regex::{Regex, RegexBuilder};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::document;
use crate::domain::{Error, Result, lenient};

const REGEX_BYTES: usize = 256 << 10;

pub enum Filter {
    All(Vec<Self>),
    Any(Vec<Self>),
    Not(Box<Self>),
    Is(Condition),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operator {
    Eq,
    Ne,
    Gt,
    Gte,
    Lt,
    Lte,
    In,
    Nin,
    Exists,
    IsNull,
    Contains,
    StartsWith,
    EndsWith,
    Regex,
}

pub struct Condition {
    /// As the document names it, whichever alias was written.
    pub field: String,
    pub operator: Operator,
    pub value: Value,
    pub case_sensitive: bool,
    pattern: Option<Regex>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    field: String,
    operator: Operator,
    #[serde(default)]
    value: Value,
    case_sensitive: Option<bool>,
}

pub struct Parser<'a> {
    pub inputs: &'a Map<String, Value>,
    pub case_sensitive: bool,
    pub conditions_left: usize,
}

impl Parser<'_> {
    /// An object with several of `AND`, `OR` and `NOT` needs them all to hold.
    pub fn parse(&mut self, filter: &Value) -> Result<Filter> {
        let Value::Object(entries) = filter else {
            return Err(Error::invalid("a filter is an object"));
        };
        if entries.contains_key("field") || entries.contains_key("operator") {
            return self.condition(filter).map(Filter::Is);
        }
        let mut parts = Vec::new();
        for (word, inner) in entries {
            let listed = inner
                .as_array()
                .map_or(std::slice::from_ref(inner), Vec::as_slice)
                .iter()
                .enumerate();
            let mut parse_all = || {
                listed
                    .clone()
                    .map(|(index, it)| {
                        self.parse(it).map_err(|error| error.within(format!("{word}[{index}]")))
                    })
                    .collect::<Result<_>>()
            };
            parts.push(match word.to_uppercase().as_str() {
                "AND" => Filter::All(parse_all()?),
                "OR" => Filter::Any(parse_all()?),
                "NOT" => Filter::Not(Filter::Any(parse_all()?).into()),
                _ => {
                    return Err(Error::invalid(format!(
                        "unknown word `{word}`; write AND, OR, NOT, or field, operator and value"
                    )));
                }
            });
        }
        Ok(Filter::All(parts))
    }

    fn condition(&mut self, written: &Value) -> Result<Condition> {
        self.conditions_left = self.conditions_left.checked_sub(1).ok_or_else(|| {
            Error::invalid("there are too many conditions (limits.filter_conditions)")
        })?;
        let Written { field, operator, value, case_sensitive } = lenient::parse(written.clone())?;
        let (field, case_sensitive) =
            (document::resolve(&field)?, case_sensitive.unwrap_or(self.case_sensitive));
        let value = document::in_kind_of(&field, self.filled(value)?);
        let expected = match (operator, &value) {
            (Operator::In | Operator::Nin, Value::Array(_))
            | (Operator::Exists | Operator::IsNull, Value::Null | Value::Bool(_)) => None,
            (Operator::In | Operator::Nin, _) => Some("a list"),
            (Operator::Exists | Operator::IsNull, _) => Some("true or false"),
            (Operator::Eq | Operator::Ne, _) | (_, Value::String(_) | Value::Number(_)) => None,
            _ => Some("text or a number"),
        };
        if let Some(expected) = expected {
            return Err(Error::invalid(format!("value: this operator takes {expected}")));
        }
        let build = || {
            RegexBuilder::new(&text_of(&value).unwrap_or_default())
                .case_insensitive(!case_sensitive)
                .size_limit(REGEX_BYTES)
                .build()
        };
        let pattern = (operator == Operator::Regex)
            .then(build)
            .transpose()
            .map_err(|error| Error::invalid(error).within("value"))?;
        Ok(Condition { field, operator, value, case_sensitive, pattern })
    }

    /// A value that is only `{{INPUT.name}}` takes that input's type. Inputs are never filled in again.
    fn filled(&self, value: Value) -> Result<Value> {
        let mut rest = match &value {
            Value::Array(items) => {
                return items.iter().cloned().map(|it| self.filled(it)).collect();
            }
            Value::String(text) => text.as_str(),
            _ => return Ok(value),
        };
        let mut filled = String::new();
        while let Some((before, (name, after))) = rest
            .split_once("{{INPUT.")
            .and_then(|(before, open)| Some((before, open.split_once("}}")?)))
        {
            let input = self
                .inputs
                .get(name.trim())
                .ok_or_else(|| Error::invalid(format!("inputs: `{name}` is missing")))?;
            if filled.is_empty() && before.is_empty() && after.is_empty() {
                return Ok(input.clone());
            }
            filled += &format!("{before}{}", text_of(input).unwrap_or_default());
            rest = after;
        }
        Ok((filled + rest).into())
    }
}

impl Filter {
    pub fn accepts(&self, document: &Value) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|it| it.accepts(document)),
            Self::Any(parts) => parts.iter().any(|it| it.accepts(document)),
            Self::Not(inner) => !inner.accepts(document),
            Self::Is(condition) => {
                condition.accepts(&document::values_at(document, &condition.field))
            }
        }
    }

    /// Every condition, and whether all results must meet it.
    pub fn conditions(&self, required: bool) -> Vec<(&Condition, bool)> {
        match self {
            Self::Is(condition) => vec![(condition, required)],
            Self::Not(inner) => inner.conditions(false),
            Self::All(parts) => parts.iter().flat_map(|it| it.conditions(required)).collect(),
            Self::Any(parts) => {
                parts.iter().flat_map(|it| it.conditions(required && parts.len() == 1)).collect()
            }
        }
    }
}

impl Condition {
    /// `found` is the field's values: none if it is null or absent, and several if it is a list.
    pub fn accepts(&self, found: &[&Value]) -> bool {
        let equals = |wanted: &Value| {
            if wanted.is_null() {
                found.is_empty()
            } else {
                found.iter().any(|it| self.compare(it, wanted) == Some(Ordering::Equal))
            }
        };
        let ordered = |holds: fn(Ordering) -> bool| {
            found.iter().any(|it| self.compare(it, &self.value).is_some_and(holds))
        };
        let worded = |holds: fn(&str, &str) -> bool| {
            found.iter().any(|it| {
                self.folded(it)
                    .zip(self.folded(&self.value))
                    .is_some_and(|(text, part)| holds(&text, &part))
            })
        };
        let listed = || self.value.as_array().into_iter().flatten().any(equals);
        match self.operator {
            Operator::Eq => equals(&self.value),
            Operator::Ne => !equals(&self.value),
            Operator::Gt => ordered(Ordering::is_gt),
            Operator::Gte => ordered(Ordering::is_ge),
            Operator::Lt => ordered(Ordering::is_lt),
            Operator::Lte => ordered(Ordering::is_le),
            Operator::In => listed(),
            Operator::Nin => !listed(),
            Operator::Exists => found.is_empty() == (self.value == false),
            Operator::IsNull => found.is_empty() != (self.value == false),
            Operator::Contains => worded(|text, part| text.contains(part)),
            Operator::StartsWith => worded(|text, part| text.starts_with(part)),
            Operator::EndsWith => worded(|text, part| text.ends_with(part)),
            Operator::Regex => found
                .iter()
                .filter_map(|it| text_of(it))
                .any(|text| self.pattern.as_ref().is_some_and(|it| it.is_match(&text))),
        }
    }

    /// Two texts compare as text. If either side is a number, both are read as numbers.
    fn compare(&self, found: &Value, wanted: &Value) -> Option<Ordering> {
        if found.is_number() || wanted.is_number() {
            return number_of(found)?.partial_cmp(&number_of(wanted)?);
        }
        Some(self.folded(found)?.cmp(&self.folded(wanted)?))
    }

    fn folded(&self, value: &Value) -> Option<String> {
        text_of(value).map(|text| if self.case_sensitive { text } else { text.to_lowercase() })
    }
}

pub fn number_of(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())
}

fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}
