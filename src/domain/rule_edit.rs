//! Making and changing rules. A mistyped rule would stay silent for ever, so nothing is guessed.

use serde::Deserialize;
use utoipa::ToSchema;

use super::{
    Anchor, Condition, Crossing, Day, Error, Inspection, Line, Name, Polygon, Requirement, Result,
    Rule, RuleType, Schedule, Timestamp, Webhook, Window, Zone,
    lenient::{nullable, unless_empty},
    rule::MOST_PATTERN_BYTES,
    time_zone,
};

const MOST_REQUIREMENTS: usize = 100;
const MOST_PICTURES_PER_PART: u32 = 32;
const LONGEST_PATTERN: usize = 1000;
const LONGEST_SECONDS: f64 = 366.0 * 24.0 * 3600.0;

/// A field that is left out keeps its value. The fields of the type are described in `Rule`.
#[derive(Clone, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RuleEdit {
    /// On creation only. Without it, one is made from the name.
    pub rule_id: Option<Name>,
    pub name: Option<String>,
    #[serde(rename = "type")]
    kind: Option<RuleType>,
    active: Option<bool>,
    #[schema(example = "camera")]
    input_subject: Option<Name>,
    #[serde(default, deserialize_with = "nullable")]
    schedule: Option<Option<ScheduleEdit>>,
    post_urls: Option<Vec<String>>,
    #[serde(default, deserialize_with = "nullable")]
    #[schema(minimum = 1, maximum = 255)]
    modbus_unit: Option<Option<u32>>,

    /// For `zone` and `line`, as is `anchor`.
    subjects: Option<Vec<Name>>,
    anchor: Option<Anchor>,
    line: Option<Line>,
    /// For `zone`, as are the counts and the seconds.
    #[serde(default, deserialize_with = "nullable")]
    polygon: Option<Option<Polygon>>,
    min_count: Option<u32>,
    #[serde(default, deserialize_with = "nullable")]
    max_count: Option<Option<u32>>,
    min_seconds: Option<f64>,
    max_gap_seconds: Option<f64>,
    /// For `inspection`, as are the two after it.
    require: Option<Vec<RequirementEdit>>,
    continuous: Option<bool>,
    #[schema(minimum = 1, maximum = 32)]
    pictures_per_part: Option<u32>,
}

#[derive(Clone, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ScheduleEdit {
    windows: Option<Vec<Window>>,
    days: Option<Vec<Day>>,
    timezone: Option<String>,
}

#[derive(Clone, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct RequirementEdit {
    subject_uid: Name,
    /// 1, unless `max_count` is 0.
    #[serde(default, deserialize_with = "unless_empty")]
    min_count: Option<u32>,
    #[serde(default, deserialize_with = "unless_empty")]
    max_count: Option<u32>,
    #[serde(default, deserialize_with = "unless_empty")]
    polygon: Option<Polygon>,
    #[serde(default, deserialize_with = "unless_empty")]
    text: Option<String>,
    #[serde(default, deserialize_with = "unless_empty")]
    min_value: Option<f64>,
    #[serde(default, deserialize_with = "unless_empty")]
    max_value: Option<f64>,
    application_id: Option<Name>,
}

impl RuleEdit {
    pub fn create(self, rule_id: Name, now: Timestamp) -> Result<Rule> {
        let kind = self.kind.ok_or_else(|| needed("type", "zone, line or inspection"))?;
        let input_subject = self.input_subject.clone();
        let rule = Rule {
            name: rule_id.to_string(),
            rule_id,
            gateway_id: None,
            active: true,
            input_subject: input_subject
                .ok_or_else(|| needed("input_subject", "the subject that the pictures go to"))?,
            condition: self.condition(kind, None)?,
            schedule: None,
            post_urls: Vec::new(),
            modbus_unit: None,
            created_at: now,
            modified_at: now,
        };
        self.apply(rule)
    }

    /// With another `type`, the fields of that type begin at their defaults.
    pub fn apply(self, old: Rule) -> Result<Rule> {
        let kind = self.kind.unwrap_or(old.condition.kind());
        let condition = self.condition(kind, Some(old.condition))?;
        for url in self.post_urls.iter().flatten() {
            Webhook::check_url(url).map_err(|error| error.within("post_urls"))?;
        }
        Ok(Rule {
            name: self.name.unwrap_or(old.name),
            active: self.active.unwrap_or(old.active),
            input_subject: self.input_subject.unwrap_or(old.input_subject),
            condition,
            schedule: match self.schedule {
                Some(Some(edit)) => Some(edit.check().map_err(|error| error.within("schedule"))?),
                Some(None) => None,
                None => old.schedule,
            },
            post_urls: self.post_urls.unwrap_or(old.post_urls),
            modbus_unit: match self.modbus_unit {
                Some(Some(unit @ 1..=255)) => Some(unit as u8),
                Some(Some(_)) => return Err(Error::invalid("modbus_unit: it is from 1 to 255")),
                Some(None) => None,
                None => old.modbus_unit,
            },
            ..old
        })
    }

    fn condition(&self, kind: RuleType, old: Option<Condition>) -> Result<Condition> {
        self.refuse_fields_of_other_types(kind)?;
        Ok(match (kind, old) {
            (RuleType::Zone, Some(Condition::Zone(old))) => Condition::Zone(self.zone(old)?),
            (RuleType::Zone, _) => Condition::Zone(self.zone(Zone::default())?),
            (RuleType::Line, Some(Condition::Line(old))) => Condition::Line(self.crossing(old)),
            (RuleType::Line, _) => {
                let line = self.line.ok_or_else(|| needed("line", "like [[0.5, 0], [0.5, 1]]"))?;
                Condition::Line(self.crossing(Crossing::over(line)))
            }
            (RuleType::Inspection, Some(Condition::Inspection(old))) => {
                Condition::Inspection(self.inspection(old)?)
            }
            (RuleType::Inspection, _) => {
                Condition::Inspection(self.inspection(Inspection::default())?)
            }
        })
    }

    fn refuse_fields_of_other_types(&self, kind: RuleType) -> Result<()> {
        use RuleType::{Inspection, Line, Zone};
        let fields: [(&str, bool, &[RuleType]); 11] = [
            ("subjects", self.subjects.is_some(), &[Zone, Line]),
            ("anchor", self.anchor.is_some(), &[Zone, Line]),
            ("line", self.line.is_some(), &[Line]),
            ("polygon", self.polygon.as_ref().is_some_and(Option::is_some), &[Zone]),
            ("min_count", self.min_count.is_some(), &[Zone]),
            ("max_count", self.max_count.flatten().is_some(), &[Zone]),
            ("min_seconds", self.min_seconds.is_some(), &[Zone]),
            ("max_gap_seconds", self.max_gap_seconds.is_some(), &[Zone]),
            ("require", self.require.is_some(), &[Inspection]),
            ("continuous", self.continuous.is_some(), &[Inspection]),
            ("pictures_per_part", self.pictures_per_part.is_some(), &[Inspection]),
        ];
        for (field, is_given, types) in fields {
            if is_given && !types.contains(&kind) {
                let hint =
                    if kind == Inspection { "; what it checks goes in `require`" } else { "" };
                return Err(Error::invalid(format!(
                    "{field}: a rule of the type `{kind}` has no such field{hint}"
                )));
            }
        }
        Ok(())
    }

    fn zone(&self, old: Zone) -> Result<Zone> {
        let max_count = self.max_count.unwrap_or(old.max_count);
        let zone = Zone {
            subjects: self.subjects.clone().unwrap_or(old.subjects),
            polygon: self.polygon.clone().unwrap_or(old.polygon),
            anchor: self.anchor.unwrap_or(old.anchor),
            min_count: checked_min_count(self.min_count, old.min_count, max_count)?,
            max_count,
            min_seconds: self.min_seconds.unwrap_or(old.min_seconds),
            max_gap_seconds: self.max_gap_seconds.unwrap_or(old.max_gap_seconds),
        };
        if !(0.0..=LONGEST_SECONDS).contains(&zone.min_seconds) {
            return Err(Error::invalid("min_seconds: it is from 0 to a year"));
        }
        if !(2.0..=LONGEST_SECONDS).contains(&zone.max_gap_seconds) {
            return Err(Error::invalid("max_gap_seconds: it is from 2 to a year"));
        }
        Ok(zone)
    }

    fn crossing(&self, old: Crossing) -> Crossing {
        Crossing {
            subjects: self.subjects.clone().unwrap_or(old.subjects),
            line: self.line.unwrap_or(old.line),
            anchor: self.anchor.unwrap_or(old.anchor),
        }
    }

    fn inspection(&self, old: Inspection) -> Result<Inspection> {
        let mut require = old.require;
        if let Some(edits) = self.require.clone() {
            require.clear();
            for (index, edit) in edits.into_iter().take(MOST_REQUIREMENTS + 1).enumerate() {
                require
                    .push(edit.check().map_err(|error| error.within(format!("require[{index}]")))?);
            }
        }
        if !(1..=MOST_REQUIREMENTS).contains(&require.len()) {
            return Err(Error::invalid(format!(
                "require: list 1 to {MOST_REQUIREMENTS} requirements, like [{{\"subject_uid\": \"cap\"}}]"
            )));
        }
        let continuous = self.continuous.unwrap_or(old.continuous);
        let pictures_per_part = self.pictures_per_part.unwrap_or(old.pictures_per_part);
        if !(1..=MOST_PICTURES_PER_PART).contains(&pictures_per_part) {
            return Err(Error::invalid(format!(
                "pictures_per_part: it is from 1 to {MOST_PICTURES_PER_PART}"
            )));
        }
        if continuous && pictures_per_part > 1 {
            return Err(Error::invalid(
                "pictures_per_part: a continuous inspection judges each frame by itself",
            ));
        }
        check_patterns(&require)?;
        Ok(Inspection { require, continuous, pictures_per_part })
    }
}

impl ScheduleEdit {
    fn check(self) -> Result<Schedule> {
        time_zone(self.timezone.as_deref())?;
        Ok(Schedule {
            windows: self.windows.unwrap_or_default(),
            days: self.days.unwrap_or_default(),
            timezone: self.timezone,
        })
    }
}

impl RequirementEdit {
    fn check(self) -> Result<Requirement> {
        if self.text.as_ref().is_some_and(|pattern| pattern.len() > LONGEST_PATTERN) {
            return Err(Error::invalid(format!("text: it has at most {LONGEST_PATTERN} bytes")));
        }
        let is_bounded = self.min_value.is_some() || self.max_value.is_some();
        let min_count = match self.min_count {
            // The part may be absent, and must be within its bounds if it is there.
            Some(0) if is_bounded => 0,
            given => checked_min_count(given, 1, self.max_count)?,
        };
        let requirement = Requirement {
            subject_uid: self.subject_uid,
            min_count,
            max_count: self.max_count,
            polygon: self.polygon,
            text: self.text,
            min_value: self.min_value,
            max_value: self.max_value,
            application_id: self.application_id,
        };
        check_values(&requirement)?;
        Ok(requirement)
    }
}

/// They share one allowance, in equal parts.
fn check_patterns(requirements: &[Requirement]) -> Result<()> {
    let patterns = requirements.iter().filter(|it| it.text.is_some()).count();
    for (index, requirement) in requirements.iter().enumerate() {
        let compiled = requirement.pattern_within(MOST_PATTERN_BYTES / patterns.max(1));
        compiled.map_err(|error| error.within(format!("require[{index}]")))?;
    }
    Ok(())
}

fn check_values(requirement: &Requirement) -> Result<()> {
    let is_bounded = requirement.bounds_a_value();
    let cause = if requirement.values().is_empty() {
        "min_value: it is more than max_value"
    } else if is_bounded && requirement.max_count == Some(0) {
        "max_count: with 0, nothing is left for min_value or max_value to bound"
    } else if is_bounded && requirement.text.is_some() {
        "text: it cannot be combined with min_value or max_value"
    } else if is_bounded && requirement.polygon.is_some() {
        "polygon: it cannot be combined with min_value or max_value; give the application zones"
    } else {
        return Ok(());
    };
    Err(Error::invalid(cause))
}

/// The least count: the `given` one, or else the `usual` one unless nothing may be there.
fn checked_min_count(given: Option<u32>, usual: u32, max_count: Option<u32>) -> Result<u32> {
    match (given.unwrap_or(if max_count == Some(0) { 0 } else { usual }), max_count) {
        (0, None) => {
            Err(Error::invalid("min_count: with 0 and no max_count, every count would be right"))
        }
        (least, Some(most)) if least > most => Err(Error::invalid(format!(
            "min_count: {least} is more than max_count, which is {most}"
        ))),
        (least, _) => Ok(least),
    }
}

fn needed(field: &str, example: &str) -> Error {
    Error::invalid(format!("{field}: it is needed: {example}"))
}
