//! Reads typed values from fields that may all have come as text.
//!
//! The type that is asked for decides what text means, so `"1"` is a number for `limit`, true for
//! `reverse`, and stays `"1"` for `filename`.

use serde::{
    Deserialize,
    de::{
        self, DeserializeOwned, Deserializer, IntoDeserializer, Visitor,
        value::{MapDeserializer, SeqDeserializer},
    },
    forward_to_deserialize_any,
};
use serde_json::Value;

use crate::domain::{self, Error};

type Result<T> = std::result::Result<T, serde_json::Error>;

/// An error names the field.
pub fn parse<T: DeserializeOwned>(value: Value) -> domain::Result<T> {
    serde_path_to_error::deserialize(Lenient(value)).map_err(|error| {
        let cause = Error::invalid(error.inner());
        if error.path().iter().len() == 0 { cause } else { cause.within(error.path()) }
    })
}

/// For the fields of an edit: tells a null, which clears, from a field that is left out.
pub fn nullable<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> domain::Result<Option<Option<T>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

struct Lenient(Value);

impl Lenient {
    fn wrong(&self, expected: &str) -> serde_json::Error {
        de::Error::custom(match &self.0 {
            Value::Array(_) => format!("expected {expected}, not a list"),
            Value::Object(_) => format!("expected {expected}, not an object"),
            other => format!("expected {expected}, not {:.60}", other.to_string()),
        })
    }

    fn text(&self) -> Option<String> {
        match &self.0 {
            Value::String(text) => Some(text.clone()),
            Value::Number(_) | Value::Bool(_) => Some(self.0.to_string()),
            _ => None,
        }
    }

    fn number(&self) -> Option<f64> {
        self.text()?.trim().parse().ok().filter(|number: &f64| number.is_finite())
    }

    /// Unwraps JSON that came as text.
    fn structured(self) -> Result<Self> {
        match self
            .0
            .as_str()
            .map(str::trim)
            .filter(|text| text.starts_with(['[', '{']) || *text == "null")
        {
            Some(json) => serde_json::from_str(json)
                .map(Self)
                .map_err(|error| de::Error::custom(format!("malformed JSON: {error}"))),
            None => Ok(self),
        }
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
        self.0.deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.0.is_null() || self.0 == "" {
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
        let items = match Self(self.0.clone()).structured().map_or(self.0, |it| it.0) {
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
        SeqDeserializer::new(items.into_iter().map(Self)).deserialize_any(visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let entries = match self.structured()? {
            Self(Value::Object(entries)) => entries,
            Self(Value::Null) => serde_json::Map::new(),
            other => return Err(other.wrong("an object")),
        };
        MapDeserializer::new(entries.into_iter().map(|(key, value)| (key, Self(value))))
            .deserialize_any(visitor)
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
