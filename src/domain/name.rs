//! Ids that people choose: subjects, applications, models, keys, tenants and gateways.

use std::{fmt, ops::Deref, str::FromStr};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Error;

/// 1 to 64 letters, digits, `_`, `-` and `.`, so it is safe in a URL, a path and an MQTT topic.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, pattern = "^[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}$")]
pub struct Name(String);

impl Name {
    const LONGEST: usize = 64;

    /// The name that free text suggests: `Dining table` becomes `dining_table`.
    pub fn slug(text: &str) -> Self {
        let plain = deunicode::deunicode(text).to_ascii_lowercase();
        let words = plain.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
        let words = words.map(|word| word.trim_matches('-')).filter(|word| !word.is_empty());
        let mut slug = words.collect::<Vec<_>>().join("_");
        slug.truncate(Self::LONGEST);
        Self(if slug.is_empty() { "unnamed".into() } else { slug })
    }

    /// `cat`, `cat_2`, `cat_3` and so on, for finding one that is free.
    pub fn variants(&self) -> impl Iterator<Item = Self> {
        let numbered = (2..).map(|number: u32| {
            let suffix = format!("_{number}");
            let kept = self.0.len().min(Self::LONGEST - suffix.len());
            Self(format!("{}{suffix}", &self.0[..kept]))
        });
        std::iter::once(self.clone()).chain(numbered)
    }
}

impl TryFrom<String> for Name {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "_-.".contains(c);
        let fits = (1..=Self::LONGEST).contains(&text.len());
        if fits && text.chars().all(allowed) && !text.starts_with(['.', '-']) {
            Ok(Self(text))
        } else {
            Err(Error::invalid(
                "an id is 1 to 64 letters, digits, `_`, `-` and `.`, and starts with neither `-` nor `.`",
            ))
        }
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.to_owned().try_into()
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn slugs_read_like_their_text() {
        for (text, slug) in [
            ("dining table", "dining_table"),
            ("  Line 3 / Station #2 ", "line_3_station_2"),
            ("Prüfung", "prufung"),
            ("yolox-nano", "yolox-nano"),
            ("../..", "unnamed"),
        ] {
            assert_eq!(&*Name::slug(text), slug);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_slug_and_its_variants_are_valid(text in "\\PC{0,100}") {
            for name in Name::slug(&text).variants().take(3) {
                prop_assert_eq!(name.parse::<Name>().unwrap(), name);
            }
        }
    }
}
