//! Rules: what turns the detections on one input into occurrences.

use std::{fmt, ops::RangeInclusive};

use regex::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Anchor, Error, Line, Name, Polygon, Result, Schedule, Timestamp, time_zone};

/// What the regular expressions of one rule may take together.
pub(super) const MOST_PATTERN_BYTES: usize = 10 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Rule {
    pub rule_id: Name,
    /// On a tenant, the gateway that last wrote it.
    pub gateway_id: Option<Name>,
    pub name: String,
    pub active: bool,
    /// The subject that the pictures are sent to.
    pub input_subject: Name,
    #[serde(flatten)]
    pub condition: Condition,
    /// With none, it always applies.
    pub schedule: Option<Schedule>,
    /// Each of its occurrences is posted to these.
    pub post_urls: Vec<String>,
    /// The unit that it is on the Modbus server.
    pub modbus_unit: Option<u8>,
    pub created_at: Timestamp,
    pub modified_at: Timestamp,
}

impl Rule {
    pub fn is_scheduled_at(&self, time: Timestamp) -> bool {
        self.schedule.as_ref().is_none_or(|schedule| {
            time_zone(schedule.timezone.as_deref()).is_ok_and(|zone| schedule.covers(time, &zone))
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum RuleType {
    Zone,
    Line,
    Inspection,
}

impl fmt::Display for RuleType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Condition {
    Zone(Zone),
    Line(Crossing),
    Inspection(Inspection),
}

/// Occurs for as long as the number of things in an area is from `min_count` to `max_count`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Zone {
    /// With none, all that is found counts.
    pub subjects: Vec<Name>,
    /// With none, the whole picture.
    pub polygon: Option<Polygon>,
    pub anchor: Anchor,
    pub min_count: u32,
    pub max_count: Option<u32>,
    /// It opens once the count has been right for this long.
    pub min_seconds: f64,
    /// It closes if no picture comes for this long.
    pub max_gap_seconds: f64,
}

/// Occurs each time that a thing crosses a line.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Crossing {
    /// With none, all that is found counts.
    pub subjects: Vec<Name>,
    pub line: Line,
    pub anchor: Anchor,
}

/// Gives a part a verdict.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Inspection {
    pub require: Vec<Requirement>,
    /// A network camera's frames are judged with no trigger, and each change of verdict occurs.
    pub continuous: bool,
    /// A part's verdict waits for this many pictures.
    #[serde(default = "one")]
    pub pictures_per_part: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Requirement {
    pub subject_uid: Name,
    pub min_count: u32,
    pub max_count: Option<u32>,
    /// Only things with their centre in here count.
    pub polygon: Option<Polygon>,
    /// Only lines of text that match this regular expression count.
    pub text: Option<String>,
    /// Each offset or count of the subject must be within these.
    #[serde(default)]
    pub min_value: Option<f64>,
    #[serde(default)]
    pub max_value: Option<f64>,
    /// Only what this application reports counts. It is needed if several measure the subject.
    #[serde(default)]
    pub application_id: Option<Name>,
}

impl Condition {
    pub const DEFAULT_MAX_GAP_SECONDS: f64 = 300.0;

    pub fn kind(&self) -> RuleType {
        match self {
            Self::Zone(_) => RuleType::Zone,
            Self::Line(_) => RuleType::Line,
            Self::Inspection(_) => RuleType::Inspection,
        }
    }

    /// The subjects that it names.
    pub fn subjects(&self) -> Vec<&Name> {
        match self {
            Self::Zone(Zone { subjects, .. }) | Self::Line(Crossing { subjects, .. }) => {
                subjects.iter().collect()
            }
            Self::Inspection(inspection) => {
                inspection.require.iter().map(|requirement| &requirement.subject_uid).collect()
            }
        }
    }

    pub fn requirements(&self) -> &[Requirement] {
        match self {
            Self::Inspection(inspection) => &inspection.require,
            _ => &[],
        }
    }

    pub fn pictures_per_part(&self) -> usize {
        match self {
            Self::Inspection(inspection) => inspection.pictures_per_part as usize,
            _ => 1,
        }
    }

    /// Pictures that are further apart have nothing to do with each other.
    pub fn max_gap_seconds(&self) -> f64 {
        match self {
            Self::Zone(zone) => zone.max_gap_seconds,
            _ => Self::DEFAULT_MAX_GAP_SECONDS,
        }
    }
}

impl Crossing {
    pub fn over(line: Line) -> Self {
        Self { subjects: Vec::new(), line, anchor: Anchor::Centre }
    }
}

impl Default for Zone {
    fn default() -> Self {
        Self {
            subjects: Vec::new(),
            polygon: None,
            anchor: Anchor::Bottom,
            min_count: 1,
            max_count: None,
            min_seconds: 0.0,
            max_gap_seconds: Condition::DEFAULT_MAX_GAP_SECONDS,
        }
    }
}

impl Default for Inspection {
    fn default() -> Self {
        Self { require: Vec::new(), continuous: false, pictures_per_part: one() }
    }
}

fn one() -> u32 {
    1
}

impl Zone {
    pub fn counts(&self) -> RangeInclusive<usize> {
        counts(self.min_count, self.max_count)
    }
}

impl Requirement {
    pub fn counts(&self) -> RangeInclusive<usize> {
        counts(self.min_count, self.max_count)
    }

    pub fn bounds_a_value(&self) -> bool {
        self.min_value.is_some() || self.max_value.is_some()
    }

    /// The one whose things it counts, unless it counts those of all.
    pub fn counted_application(&self) -> Option<&Name> {
        self.application_id.as_ref().filter(|_| !self.bounds_a_value())
    }

    pub fn values(&self) -> RangeInclusive<f64> {
        self.min_value.unwrap_or(f64::MIN)..=self.max_value.unwrap_or(f64::MAX)
    }

    pub fn pattern(&self) -> Result<Option<Regex>> {
        self.pattern_within(MOST_PATTERN_BYTES)
    }

    /// `most_bytes` bounds what it is compiled to, and so the time that that takes.
    pub fn pattern_within(&self, most_bytes: usize) -> Result<Option<Regex>> {
        let Some(text) = &self.text else { return Ok(None) };
        match RegexBuilder::new(text).size_limit(most_bytes).dfa_size_limit(most_bytes / 8).build()
        {
            Err(regex::Error::CompiledTooBig(_)) => Err(Error::invalid(
                "text: the regular expression is too large; shorten it, or write `[A-Z0-9]` for `\\w`",
            )),
            Ok(pattern) => Ok(Some(pattern)),
            Err(error) => {
                // The lines before the last only repeat the pattern.
                let message = error.to_string();
                let cause =
                    message.lines().last().unwrap_or_default().trim_start_matches("error: ");
                Err(Error::invalid(format!("text: this is no regular expression: {cause}")))
            }
        }
    }
}

fn counts(least: u32, most: Option<u32>) -> RangeInclusive<usize> {
    least as usize..=most.unwrap_or(u32::MAX) as usize
}
