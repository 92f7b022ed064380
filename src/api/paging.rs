//! Lists and the links between their pages.

use axum::http::Uri;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::request::{Origin, When};
use crate::{
    domain::{Error, Probability, Result, Timestamp},
    store::{Cursor, Query, Sort},
};

const USUAL_LIMIT: usize = 25;
pub const MOST_LIMIT: usize = 100;

#[derive(Serialize, ToSchema)]
pub struct List<T> {
    pub data: Vec<T>,
    pub paging: Paging,
}

#[derive(Default, Serialize, ToSchema)]
pub struct Paging {
    /// The address of the next page. A page may be short, or empty, and still have one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

impl<T> List<T> {
    pub fn whole(data: Vec<T>) -> Self {
        Self { data, paging: Paging::default() }
    }
}

impl Paging {
    /// The same request, with `changes` made to its query.
    pub fn to(origin: &Origin, uri: &Uri, changes: &[(&str, String)]) -> Self {
        let kept = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).filter(
            |(name, _)| name != "key" && changes.iter().all(|(changed, _)| changed != name),
        );
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(kept)
            .extend_pairs(changes)
            .finish();
        Self { next: Some(format!("{}{}?{query}", origin.0, uri.path())) }
    }

    /// Fixes `start`, or a `duration` would slide forward from page to page.
    pub fn after(origin: &Origin, uri: &Uri, query: Query, next: Option<Cursor>) -> Self {
        let changes = |cursor: Cursor| {
            [("start", f64::from(query.start).to_string()), ("cursor", cursor.to_string())]
        };
        next.map_or_else(Self::default, |cursor| Self::to(origin, uri, &changes(cursor)))
    }
}

pub fn page_size(limit: Option<usize>) -> Result<usize> {
    match limit {
        Some(0) => Err(Error::invalid("limit: it must be 1 or more")),
        limit => Ok(limit.unwrap_or(USUAL_LIMIT).min(MOST_LIMIT)),
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Window {
    /// Rows in a page: 25 unless given, and at most 100.
    #[param(minimum = 1)]
    limit: Option<usize>,
    /// Newest or most probable first.
    reverse: Option<bool>,
    /// The earliest time, in Unix seconds or RFC 3339.
    #[param(value_type = Option<f64>, minimum = 0)]
    start: Option<When>,
    /// The latest time.
    #[param(value_type = Option<f64>, minimum = 0)]
    end: Option<When>,
    /// Seconds back from now. Ignored if `start` or `end` is given.
    #[param(minimum = 0)]
    duration: Option<f64>,
    #[param(value_type = Option<f64>, minimum = 0, maximum = 1)]
    probability_lower: Option<Probability>,
    #[param(value_type = Option<f64>, minimum = 0, maximum = 1)]
    probability_upper: Option<Probability>,
    #[param(inline)]
    sort: Option<Sort>,
    /// From the `next` address of the page before.
    #[param(value_type = Option<String>, pattern = "^[0-9a-f]{48}$")]
    cursor: Option<Cursor>,
    /// Give only `media_id` of each media object.
    pub abridged_media: Option<bool>,
}

impl Window {
    pub fn query(&self, now: Timestamp) -> Result<Query> {
        if self.duration.is_some_and(|seconds| seconds < 0.0) {
            return Err(Error::invalid("duration: it cannot be negative"));
        }
        let recent = self
            .duration
            .filter(|_| self.end.is_none())
            .map(|seconds| (f64::from(now) - seconds).into());
        Ok(Query {
            start: self.start.map(|it| it.0).or(recent).unwrap_or_default(),
            // Not "now": rows from before a clock stepped back lie in its future.
            end: self.end.map_or(Timestamp::MAX, |it| it.0),
            probability_lower: self.probability_lower.unwrap_or(Probability::NO),
            probability_upper: self.probability_upper.unwrap_or(Probability::YES),
            sort: self.sort.unwrap_or_default(),
            reverse: self.reverse.unwrap_or(false),
            limit: page_size(self.limit)?,
            after: self.cursor,
        })
    }
}
