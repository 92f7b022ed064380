//! The times of day and week at which something applies.

use jiff::{
    civil::{DateTime, Time, Weekday},
    tz::{TimeZone, TimeZoneDatabase},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Error, Result, Timestamp};

const DAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Schedule {
    /// Spans of local time. With none, the whole day.
    pub windows: Vec<Window>,
    /// The days on which a window opens. With none, every day.
    pub days: Vec<Day>,
    /// Such as `Europe/Berlin`. With none, the gateway's own.
    pub timezone: Option<String>,
}

impl Schedule {
    /// `zone` is the one that `timezone` names.
    pub fn covers(&self, at: Timestamp, zone: &TimeZone) -> bool {
        let local = zone.to_datetime(at.into());
        let is_its_day = |day: Weekday| {
            self.days.is_empty() || self.days.contains(&Day(day.to_monday_zero_offset() as usize))
        };
        if self.windows.is_empty() {
            return is_its_day(local.weekday());
        }
        self.windows.iter().filter_map(|window| window.opened_on(local)).any(is_its_day)
    }
}

/// The zone of this name, or with none the system's own.
pub fn time_zone(name: Option<&str>) -> Result<TimeZone> {
    let Some(name) = name else { return Ok(TimeZone::system()) };
    // Browsers give older names, such as Asia/Calcutta, which newer systems leave out.
    let built_in = |_| TimeZoneDatabase::bundled().get(name.trim());
    TimeZone::get(name.trim()).or_else(built_in).map_err(|_| {
        Error::invalid(format!("timezone: `{name:.64}` is not known; write one like Europe/Berlin"))
    })
}

/// A daily span of local time, such as `22:00-06:00`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, example = "22:00-06:00")]
pub struct Window([Time; 2]);

impl Window {
    /// If the window is open at `now`, the day on which it opened.
    pub fn opened_on(self, now: DateTime) -> Option<Weekday> {
        let (time, today) = (now.time(), now.weekday());
        let Self([opens, closes]) = self;
        if opens < closes {
            (opens..closes).contains(&time).then_some(today)
        } else if time >= opens {
            Some(today)
        } else {
            (time < closes).then_some(today.previous())
        }
    }
}

impl TryFrom<String> for Window {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let time = |part: &str| Time::strptime("%H:%M", part.trim().replace("24:00", "00:00")).ok();
        let window = |(opens, closes)| Some(Self([time(opens)?, time(closes)?]));
        text.split_once(['-', '–'])
            .and_then(window)
            .ok_or_else(|| format!("`{text:.64}` is not a span like \"22:00-06:00\""))
    }
}

impl From<Window> for String {
    fn from(Window([opens, closes]): Window) -> Self {
        format!("{}-{}", opens.strftime("%H:%M"), closes.strftime("%H:%M"))
    }
}

/// `mon` to `sun`, or its whole name.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, example = "mon")]
pub struct Day(usize);

impl TryFrom<String> for Day {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let given = text.trim().to_lowercase();
        match DAYS.iter().position(|day| given.len() >= 3 && day.starts_with(&given)) {
            Some(index) => Ok(Self(index)),
            None => Err(format!("`{text:.64}` is not a day; list each, like [\"mon\", \"tue\"]")),
        }
    }
}

impl From<Day> for String {
    fn from(day: Day) -> Self {
        DAYS[day.0][..3].into()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_schedule_holds_across_midnight_and_both_changes_of_the_clocks() {
        let nights = json!({"windows": ["22:00-06:00"], "days": ["Saturday"]});
        let small_hours = json!({"windows": ["02:00-03:00"], "days": []});
        let sundays = json!({"windows": [], "days": ["sun"]});
        // Berlin's clocks change on the Sundays 29 March and 25 October, at 01:00 UTC.
        for (schedule, utc, is_covered) in [
            (&nights, "2026-03-28T04:59", false),
            (&nights, "2026-03-28T20:59", false),
            (&nights, "2026-03-28T21:00", true),
            (&nights, "2026-03-28T23:00", true),
            (&nights, "2026-03-29T03:59", true),
            (&nights, "2026-03-29T04:00", false),
            (&nights, "2026-03-29T21:00", false),
            (&nights, "2026-10-24T19:59", false),
            (&nights, "2026-10-24T20:00", true),
            (&nights, "2026-10-25T04:59", true),
            (&nights, "2026-10-25T05:00", false),
            (&small_hours, "2026-03-29T00:59", false),
            (&small_hours, "2026-03-29T01:00", false),
            (&small_hours, "2026-10-25T00:30", true),
            (&small_hours, "2026-10-25T01:30", true),
            (&small_hours, "2026-10-25T02:00", false),
            (&sundays, "2026-03-28T22:59", false),
            (&sundays, "2026-03-28T23:00", true),
            (&sundays, "2026-03-29T22:00", false),
        ] {
            let parsed = Schedule::deserialize(schedule).unwrap();
            let at: jiff::Timestamp = format!("{utc}:00Z").parse().unwrap();
            let berlin = time_zone(Some("Europe/Berlin")).unwrap();
            let covers = parsed.covers((at.as_second() as f64).into(), &berlin);
            assert_eq!(covers, is_covered, "{schedule} at {utc}");
        }
    }
}
