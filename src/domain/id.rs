//! Generated ids: unique across gateways, and ordered by when they were made.

use std::{fmt, ops::Deref, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::ToSchema;

use super::{Error, Moment, Timestamp};

/// 56 bits of time, 24 of era and 48 of chance, written as 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(u128);

impl Id {
    const CHANCE: u128 = (1 << 48) - 1;

    pub fn new(moment: Moment, random: u64) -> Self {
        let (time, era) = (u128::from(moment.at.micros()), u128::from(moment.era));
        Self(time << 72 | era << 48 | u128::from(random) & Self::CHANCE)
    }

    pub fn moment(self) -> Moment {
        Moment {
            era: (self.0 >> 48) as u32 & Moment::LAST_ERA,
            at: Timestamp::from_micros((self.0 >> 72) as u64),
        }
    }

    /// A number that sorts one gateway's ids in the order they were made.
    pub fn rank(self) -> u128 {
        let Moment { era, at } = self.moment();
        u128::from(era) << 104 | u128::from(at.micros()) << 48 | self.0 & Self::CHANCE
    }

    pub fn from_rank(rank: u128) -> Self {
        let at = Timestamp::from_micros((rank >> 48) as u64 & Timestamp::MAX.micros());
        Self::new(Moment { era: (rank >> 104) as u32, at }, rank as u64)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for Id {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(text, &mut bytes)
            .map_err(|_| Error::invalid("an id is 32 hexadecimal digits"))?;
        Ok(Self(u128::from_be_bytes(bytes)))
    }
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_u128(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
        } else {
            u128::deserialize(deserializer).map(Self)
        }
    }
}

macro_rules! ids {
    ($($name:ident),*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
        #[schema(value_type = String, pattern = "^[0-9a-f]{32}$")]
        pub struct $name(pub Id);

        impl Deref for $name {
            type Target = Id;

            fn deref(&self) -> &Id {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                text.parse().map(Self)
            }
        }
    )*};
}

ids!(MediaId, CaptureId, DetectionId, BatchId, RunId, OccurrenceId);
