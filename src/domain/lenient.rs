//! Reads typed values from fields that may all have come as text.
//!
//! The type that is asked for decides what text means, so `"1"` is a number for `limit`, true for
//! `reverse`, and stays `"1"` for `filename`.

use std::num::NonZeroU8;

use serde::{
    Deserialize,
    de::{
        self, DeserializeOwned, Deserializer, IgnoredAny, IntoDeserializer, Visitor,
        value::{MapDeserializer, SeqDeserializer},
    },
    forward_to_deserialize_any,
};
use serde_json::Value;

use crate::domain::{self, Error, text};

type Result<T> = std::result::Result<T, serde_json::Error>;

/// How deep JSON may be nested, and how deep a value lies already.
///
/// JSON that comes as text counts as if it were written out in the text's place.
#[derive(Clone, Copy, Debug)]
pub struct Depth {
    limit: usize,
    used: usize,
}

/// Whether `json`, once parsed, would take far more memory than usual JSON of `usual_bytes` does. An
/// object of eight bytes takes most of a kilobyte.
pub fn is_too_crowded(json: &str, usual_bytes: usize) -> bool {
    let most_bytes = usual_bytes.max(1 << 20).saturating_mul(32);
    let (mut bytes, mut is_in_text, mut is_escaped) = (0, false, false);
    for byte in json.bytes() {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = true,
            b'"' => is_in_text = !is_in_text,
            _ if is_in_text => {}
            b'{' => bytes += 640,
            b'[' => bytes += 128,
            b',' => bytes += size_of::<Value>(),
            _ => {}
        }
    }
    bytes > most_bytes
}

impl Depth {
    /// Whatever the setting is. serde_json reads no deeper than 127, and the journal and sync wrap
    /// a stored value in several levels of their own.
    const HIGHEST_LIMIT: usize = 100;

    pub fn new(limit: NonZeroU8) -> Self {
        Self { limit: usize::from(limit.get()).min(Self::HIGHEST_LIMIT), used: 0 }
    }

    /// The depth of the fields or items of a value that has this depth.
    pub fn inside(self) -> Self {
        Self { used: self.used + 1, ..self }
    }

    pub fn check(self, value: &Value) -> domain::Result<()> {
        if self.used + levels_of(value) > self.limit { Err(self.exceeded()) } else { Ok(()) }
    }

    pub fn read(self, json: &str) -> domain::Result<Value> {
        if is_too_crowded(json, json.len()) {
            return Err(domain::Kind::TooLarge.because(
                "the JSON has too many small objects or lists to be held in memory (limits.json_body)",
            ));
        }
        match serde_json::from_str(json) {
            Ok(value) => {
                self.check(&value)?;
                Ok(value)
            }
            // serde_json has no other way to tell that it met its own limit.
            Err(error) if error.to_string().starts_with("recursion limit") => Err(self.exceeded()),
            Err(error) => Err(Error::invalid(format!("malformed JSON: {error}"))),
        }
    }

    fn exceeded(self) -> Error {
        Error::invalid(format!(
            "the JSON is nested more than {} deep (limits.json_depth)",
            self.limit
        ))
    }
}

impl Default for Depth {
    fn default() -> Self {
        Self::new(NonZeroU8::MAX)
    }
}

fn levels_of(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(levels_of).max().unwrap_or(0),
        Value::Object(entries) => 1 + entries.values().map(levels_of).max().unwrap_or(0),
        _ => 0,
    }
}

/// Like [`parse_at`], under the highest limit. It suits types that keep no JSON of a free shape.
pub fn parse<T: DeserializeOwned>(value: Value) -> domain::Result<T> {
    parse_at(value, Depth::default())
}

/// An error names the field.
pub fn parse_at<T: DeserializeOwned>(value: Value, depth: Depth) -> domain::Result<T> {
    serde_path_to_error::deserialize(Lenient { value, depth }).map_err(|error| {
        let cause = Error::invalid(with_likely_field(error.inner().to_string()));
        if error.path().iter().len() == 0 { cause } else { cause.within(error.path()) }
    })
}

/// Shortens serde's "unknown field `a`, expected one of `b`, `c`" to the likely one.
fn with_likely_field(message: String) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let wrong = quoted.next().filter(|_| message.starts_with("unknown field"));
    match wrong.and_then(|wrong| text::closest(wrong, quoted)) {
        Some(likely) => format!("there is no such field; did you mean `{likely}`?"),
        None => message,
    }
}

/// For the fields of an edit: tells a null, which clears, from a field that is left out.
pub fn nullable<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> domain::Result<Option<Option<T>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// For a limit, where empty text is a template that was not filled in, and must not mean "none".
pub fn unless_empty<'de, T: DeserializeOwned, D: Deserializer<'de>>(
    deserializer: D,
) -> domain::Result<Option<T>, D::Error> {
    let value = Value::deserialize(deserializer)?;
    if value == "" {
        return Err(de::Error::custom("it is empty; give a value, or leave the field out"));
    }
    parse(value).map_err(de::Error::custom)
}

struct Lenient {
    value: Value,
    depth: Depth,
}

impl Lenient {
    fn wrong(&self, expected: &str) -> serde_json::Error {
        de::Error::custom(match &self.value {
            Value::Array(_) => format!("expected {expected}, not a list"),
            Value::Object(_) => format!("expected {expected}, not an object"),
            other => format!("expected {expected}, not {:.60}", other.to_string()),
        })
    }

    fn text(&self) -> Option<String> {
        match &self.value {
            Value::String(text) => Some(text.clone()),
            Value::Number(_) | Value::Bool(_) => Some(self.value.to_string()),
            _ => None,
        }
    }

    fn number(&self) -> Option<f64> {
        self.text()?.trim().parse().ok().filter(|number: &f64| number.is_finite())
    }

    /// The value's text, if that begins like a list, an object or a null.
    fn json_text(&self) -> Option<&str> {
        let text = self.value.as_str()?.trim();
        (text.starts_with(['[', '{']) || text == "null").then_some(text)
    }

    /// Unwraps JSON that came as text.
    fn structured(self) -> Result<Self> {
        let Some(json) = self.json_text() else { return Ok(self) };
        let value = self.depth.read(json).map_err(de::Error::custom)?;
        Ok(Self { value, ..self })
    }
}

impl IntoDeserializer<'_, serde_json::Error> for Lenient {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! whole_numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            let number = self.number().filter(|it| it.fract() == 0.0 && *it >= 0.0);
            visitor.visit_u64(number.ok_or_else(|| self.wrong("a whole number, 0 or more"))? as u64)
        }
    )*};
}

impl<'de> Deserializer<'de> for Lenient {
    type Error = serde_json::Error;

    whole_numbers!(deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);
    forward_to_deserialize_any!(i8 i16 i32 i64 char bytes byte_buf unit unit_struct tuple_struct identifier ignored_any);

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.value.deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.value.is_null() || self.value == "" {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.text().unwrap_or_default().trim().to_lowercase().as_str() {
            "true" | "1" | "yes" | "on" => visitor.visit_bool(true),
            "false" | "0" | "no" | "off" => visitor.visit_bool(false),
            _ => Err(self.wrong("true or false")),
        }
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_f64(visitor)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_f64(self.number().ok_or_else(|| self.wrong("a number"))?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_string(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_string(self.text().ok_or_else(|| self.wrong("text"))?)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        // Text such as `[draft]` is a tag, not broken JSON.
        let is_json =
            self.json_text().is_some_and(|text| serde_json::from_str::<IgnoredAny>(text).is_ok());
        let list = if is_json { self.structured()? } else { self };
        let depth = list.depth.inside();
        let items = match list.value {
            Value::Array(items) => items,
            Value::Null => Vec::new(),
            Value::String(text) => text
                .split(',')
                .map(str::trim)
                .filter(|it| !it.is_empty())
                .map(Value::from)
                .collect(),
            single => vec![single],
        };
        let items = items.into_iter().map(|value| Self { value, depth });
        SeqDeserializer::new(items).deserialize_any(visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let object = self.structured()?;
        let depth = object.depth.inside();
        let entries = match object.value {
            Value::Object(entries) => entries,
            Value::Null => serde_json::Map::new(),
            _ => return Err(object.wrong("an object")),
        };
        let entries = entries.into_iter().map(|(key, value)| (key, Self { value, depth }));
        MapDeserializer::new(entries).deserialize_any(visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_map(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &[&str],
        visitor: V,
    ) -> Result<V::Value> {
        let text = self.text().unwrap_or_default();
        let variant = variants.iter().find(|variant| variant.eq_ignore_ascii_case(text.trim()));
        let variant =
            variant.ok_or_else(|| self.wrong(&format!("one of {}", variants.join(", "))))?;
        visitor.visit_enum(variant.to_string().into_deserializer())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde::Serialize;

    use super::*;
    use crate::domain::Rect;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Sample {
        text: String,
        count: u32,
        share: f64,
        flag: bool,
        tags: Vec<String>,
        rect: Rect,
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_form_reads_the_same_as_json(text: String, count: u32, share in -1e9..1e9f64, flag: bool, tags: Vec<String>) {
            let sample = Sample { text, count, share, flag, tags, rect: Rect { x0: 0, y0: 1, x1: count, y1: 2 } };
            let json = serde_json::to_value(&sample).unwrap();
            let as_text = |(name, value): (&String, &Value)| (name.clone(), value.as_str().map_or(value.to_string(), String::from));
            let form: Value = json.as_object().unwrap().iter().map(as_text).collect();
            prop_assert_eq!(&parse::<Sample>(json).unwrap(), &sample);
            prop_assert_eq!(&parse::<Sample>(form).unwrap(), &sample);
        }
    }
}
