//! Wall-clock readings, and an order that holds when the wall clock does not.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Unix time in seconds.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[serde(from = "f64", into = "f64")]
#[schema(value_type = f64)]
pub struct Timestamp(u64);

impl Timestamp {
    /// The latest time that fits the 56 bits of an id: the year 4253.
    pub const MAX: Self = Self((1 << 56) - 1);

    /// 2025. A box with no battery starts in 1970 or 2000, and stays there until its clock is set.
    pub const FIRST_PLAUSIBLE: Self = Self(1_735_689_600_000_000);

    pub fn from_micros(micros: u64) -> Self {
        Self(micros.min(Self::MAX.0))
    }

    pub fn micros(self) -> u64 {
        self.0
    }

    pub fn is_plausible(self) -> bool {
        self >= Self::FIRST_PLAUSIBLE
    }

    /// A negative number of seconds gives an earlier time.
    pub fn plus(self, seconds: f64) -> Self {
        Self::from_micros(self.0.saturating_add_signed((seconds * 1e6).round() as i64))
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    pub fn abs_diff(self, other: Self) -> Duration {
        Duration::from_micros(self.0.abs_diff(other.0))
    }
}

impl From<f64> for Timestamp {
    fn from(seconds: f64) -> Self {
        Self::from_micros((seconds * 1e6).round() as u64)
    }
}

impl From<Timestamp> for f64 {
    fn from(timestamp: Timestamp) -> Self {
        timestamp.0 as f64 / 1e6
    }
}

impl From<Timestamp> for jiff::Timestamp {
    fn from(timestamp: Timestamp) -> Self {
        Self::from_microsecond(timestamp.0 as i64).unwrap_or_default()
    }
}

/// A clock reading that only ever grows: each step back of the clock begins a new era.
///
/// Within an era, order and time agree, so a range of time is a range of keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment {
    pub era: u32,
    pub at: Timestamp,
}

impl Moment {
    pub const LAST_ERA: u32 = (1 << 24) - 1;
    /// A clock that is behind by less than this is waited out instead of costing an era.
    const JITTER: Duration = Duration::from_secs(1);

    pub fn next(self, now: Timestamp) -> Self {
        if self.at.since(now) > Self::JITTER && self.era < Self::LAST_ERA {
            Self { era: self.era + 1, at: now }
        } else {
            Self { at: now.max(Timestamp::from_micros(self.at.0 + 1)), ..self }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{domain::Id, seeded};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn ids_keep_their_order_whatever_the_clock_does(
            readings in prop::collection::vec(prop_oneof![0..3_000_000u64, 0..1u64 << 52], 1..50),
            random: u64,
        ) {
            let mut last = Moment::default();
            for reading in readings {
                let next = last.next(Timestamp(reading));
                prop_assert!(Id::new(next, 0).rank() > Id::new(last, random).rank());
                prop_assert!(next.at.0.abs_diff(reading) <= 1_000_001);
                prop_assert_eq!(Id::new(next, random).moment(), next);
                last = next;
            }
        }

        #[test]
        fn microseconds_survive_json(micros in 0..4_000_000_000_000_000u64) {
            let json = serde_json::to_string(&Timestamp(micros)).unwrap();
            prop_assert_eq!(serde_json::from_str::<Timestamp>(&json).unwrap(), Timestamp(micros));
        }
    }
}
