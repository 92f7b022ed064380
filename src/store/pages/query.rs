//! What a page is asked for with, and what it gives.

use std::{collections::BTreeMap, fmt, str::FromStr};

use serde::Deserialize;
use utoipa::ToSchema;

use crate::{
    domain::{Association, Error, Id, Moment, Probability, Result, Timestamp},
    store::keys,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Sort {
    #[default]
    Time,
    Probability,
}

/// All bounds are inclusive.
#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub start: Timestamp,
    pub end: Timestamp,
    pub probability_lower: Probability,
    pub probability_upper: Probability,
    pub sort: Sort,
    pub reverse: bool,
    pub limit: usize,
    pub after: Option<Cursor>,
}

impl Query {
    /// The oldest `limit` of everything.
    pub fn first(limit: usize) -> Self {
        Self {
            start: Timestamp::default(),
            end: Timestamp::MAX,
            probability_lower: Probability::NO,
            probability_upper: Probability::YES,
            sort: Sort::Time,
            reverse: false,
            limit,
            after: None,
        }
    }

    pub(super) fn accepts(&self, place: Cursor) -> bool {
        let probabilities = self.probability_lower.get()..=self.probability_upper.get();
        (self.start..=self.end).contains(&place.moment().at)
            && probabilities.contains(&f64::from_bits(place.probability))
            && self.is_ahead(place)
    }

    /// Whether no earlier page has come as far as `place`.
    pub(super) fn is_ahead(&self, place: Cursor) -> bool {
        self.after.is_none_or(|after| self.order(place) > self.order(after))
    }

    /// Sorts as the page does.
    pub(super) fn order(&self, place: Cursor) -> (u64, u128) {
        let probability = if self.sort == Sort::Probability { place.probability } else { 0 };
        if self.reverse { (!probability, !place.rank) } else { (probability, place.rank) }
    }
}

/// A row's place in every order. Paging from a place, not a count, neither skips nor repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Cursor {
    /// Its bits, which sort as the number does.
    pub(super) probability: u64,
    pub(super) rank: u128,
}

impl Cursor {
    pub fn new(probability: f64, rank: u128) -> Self {
        Self { probability: probability.to_bits(), rank }
    }

    /// The place of `id` in order of time.
    pub fn at(id: Id) -> Self {
        Self { probability: 0, rank: id.rank() }
    }

    pub fn of(association: &Association) -> Self {
        let rank = keys::place(association.revision, association.gateway_id.as_ref()).rank();
        Self::new(association.probability.get(), rank)
    }

    pub fn as_taken(association: &Association) -> Self {
        Self::new(association.probability.get(), association.place_taken().rank())
    }

    #[cfg(feature = "fleet")]
    pub fn probability(self) -> f64 {
        f64::from_bits(self.probability)
    }

    pub fn rank(self) -> u128 {
        self.rank
    }

    pub(super) fn moment(self) -> Moment {
        Id::from_rank(self.rank).moment()
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:016x}{:032x}", self.probability, self.rank)
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = |(probability, rank): (&str, &str)| {
            let probability = u64::from_str_radix(probability, 16).ok()?;
            Some(Self { probability, rank: u128::from_str_radix(rank, 16).ok()? })
        };
        let parts = text.split_at_checked(16).filter(|_| text.len() == 48);
        parts
            .and_then(parse)
            .ok_or_else(|| Error::invalid("this is not a cursor from an earlier page"))
    }
}

impl TryFrom<String> for Cursor {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

#[derive(Debug)]
pub struct Page<T> {
    pub items: Vec<T>,
    pub next: Option<Cursor>,
}

impl<T> Page<T> {
    /// The next page of a few `items` that come in any order. Those with no place are left out.
    pub(in crate::store) fn among(
        items: impl Iterator<Item = Result<T>>,
        query: Query,
        place_of: impl Fn(&T) -> Option<Cursor>,
    ) -> Result<Self> {
        let mut first = BTreeMap::new();
        for item in items {
            let item = item?;
            if let Some(place) = place_of(&item).filter(|place| query.is_ahead(*place)) {
                first.insert(query.order(place), item);
            }
            // One more than a page holds shows whether another follows.
            if first.len() > query.limit + 1 {
                first.pop_last();
            }
        }
        let has_more = first.len() > query.limit;
        let items: Vec<T> = first.into_values().take(query.limit).collect();
        Ok(Self { next: items.last().and_then(place_of).filter(|_| has_more), items })
    }
}
