//! When a cluster runs by itself.

use std::time::Duration;

use croner::parser::{CronParser, Seconds, Year};
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Error, Id, Name, Result, RunId, Timestamp, Webhook};

const FAILURES_ALLOWED: u32 = 5;
/// After a smaller step back of the clock, a time of day that has had its run gets no second one.
const LARGE_STEP: Duration = Duration::from_hours(3);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trigger {
    pub trigger_id: Name,
    pub settings: TriggerSettings,
    pub status: TriggerStatus,
    /// Time and detections are counted from this.
    pub since: Id,
    pub last_run_id: Option<RunId>,
    pub consecutive_failures: u32,
    pub last_error: Option<String>,
}

/// It has one of `cron`, `interval_seconds` and `after_detections`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TriggerSettings {
    pub cluster_id: Name,
    /// Minute, hour, day, month and day of the week.
    #[schema(example = "0 2 * * *")]
    pub cron: Option<String>,
    /// Such as `Europe/Berlin`. UTC unless given.
    pub timezone: Option<String>,
    pub interval_seconds: Option<u32>,
    /// How many new results the cluster's filter must match.
    pub after_detections: Option<u32>,
    /// The least time between two runs for `after_detections`. 300 unless given.
    pub cooldown_seconds: Option<u32>,
    /// Is told when one of its runs has ended.
    pub webhook_url: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum TriggerStatus {
    Active,
    Paused,
    /// Five runs in a row failed. It stays so until it is resumed.
    Failed,
}

impl TriggerSettings {
    pub fn check(&self) -> Result<()> {
        let counts = [self.interval_seconds, self.after_detections];
        if counts.iter().flatten().count() + self.cron.iter().count() != 1
            || counts.contains(&Some(0))
        {
            return Err(Error::invalid(
                "give one of cron, interval_seconds and after_detections; the last two are from 1",
            ));
        }
        self.next_after(Timestamp::FIRST_PLAUSIBLE)?;
        Webhook::check_field("webhook_url", self.webhook_url.as_deref())
    }

    fn next_after(&self, time: Timestamp) -> Result<Option<Timestamp>> {
        let Some(cron) = &self.cron else {
            return Ok(self.interval_seconds.map(|it| (f64::from(time) + f64::from(it)).into()));
        };
        let zone = self.timezone.as_deref().map_or(Ok(TimeZone::UTC), TimeZone::get);
        let zone = zone.map_err(|_| Error::invalid("timezone: write one like Europe/Berlin"))?;
        let start =
            jiff::Timestamp::from_second(f64::from(time) as i64).map_err(Error::internal)?;
        // A sixth field would shift the others, and make a nightly run an hourly one.
        let parser =
            CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed).build();
        let next = parser
            .parse(cron)
            .and_then(|it| it.find_next_occurrence(&start.to_zoned_datetime(zone), false))
            .map_err(|error| Error::invalid(error).within("cron"))?;
        Ok(Some((next.timestamp().as_second() as f64).into()))
    }
}

impl Trigger {
    pub fn new(trigger_id: Name, settings: TriggerSettings, since: Id) -> Self {
        Self {
            trigger_id,
            settings,
            status: TriggerStatus::Active,
            since,
            last_run_id: None,
            consecutive_failures: 0,
            last_error: None,
        }
    }

    /// If this has passed, it fires once, however many times it has missed.
    pub fn next_run_at(&self) -> Option<Timestamp> {
        let next = self.settings.next_after(self.since.moment().at).ok()?;
        next.filter(|_| self.status == TriggerStatus::Active)
    }

    /// Whether the clock has stepped back, so that its wait must begin anew. A time of day waits
    /// for a clock that has been set.
    pub fn is_ahead_of(&self, now: Timestamp) -> bool {
        let step = self.since.moment().at.since(now);
        match self.settings.cron {
            Some(_) => step > LARGE_STEP && now.is_plausible(),
            None => self.settings.interval_seconds.is_some() && step > Duration::from_secs(2),
        }
    }

    pub fn is_due(&self, now: Timestamp, new_detections: u64) -> bool {
        let Some(needed) = self.settings.after_detections else {
            return self.next_run_at().is_some_and(|it| it <= now)
                && (self.settings.cron.is_none() || now.is_plausible());
        };
        let cooldown = f64::from(self.settings.cooldown_seconds.unwrap_or(300));
        let is_cooling =
            |run: RunId| (f64::from(now) - f64::from(run.moment().at)).abs() < cooldown;
        self.status == TriggerStatus::Active
            && new_detections >= needed.into()
            && !self.last_run_id.is_some_and(is_cooling)
    }

    pub fn after_run(mut self, error: Option<String>) -> Self {
        self.consecutive_failures = if error.is_some() { self.consecutive_failures + 1 } else { 0 };
        if self.consecutive_failures >= FAILURES_ALLOWED {
            self.status = TriggerStatus::Failed;
        }
        Self { last_error: error, ..self }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::domain::{Moment, lenient};

    fn at(text: &str) -> Timestamp {
        (text.parse::<jiff::Timestamp>().unwrap().as_second() as f64).into()
    }

    fn armed(mut settings: Value, since: &str) -> Trigger {
        settings["cluster_id"] = json!("a");
        let since = Id::new(Moment { era: 0, at: at(since) }, 0);
        Trigger::new(Name::slug("a"), lenient::parse(settings).unwrap(), since)
    }

    #[test]
    fn a_nightly_run_happens_once_on_the_nights_that_the_clocks_change() {
        for (since, next) in [
            ("2026-01-10T12:00Z", "2026-01-11T01:30Z"),
            ("2026-07-10T12:00Z", "2026-07-11T00:30Z"),
            ("2026-03-28T12:00Z", "2026-03-29T01:00Z"),
            ("2026-10-24T12:00Z", "2026-10-25T00:30Z"),
            ("2026-10-25T00:30:01Z", "2026-10-26T01:30Z"),
        ] {
            let trigger = armed(json!({"cron": "30 2 * * *", "timezone": "Europe/Berlin"}), since);
            assert_eq!(trigger.next_run_at(), Some(at(next)), "after {since}");
        }
    }

    #[test]
    fn a_clock_that_jumps_neither_repeats_a_run_nor_stops_them() {
        let [nightly, hourly] = [json!({"cron": "0 2 * * *"}), json!({"interval_seconds": 3600})]
            .map(|settings| armed(settings, "2026-05-01T02:00:01Z"));
        for (now, due, begins_anew) in [
            ("2026-05-01T02:30Z", [false, false], [false, false]),
            ("2026-05-01T01:00Z", [false, false], [false, true]),
            ("2025-05-01T02:00Z", [false, false], [true, true]),
            ("1970-01-01T02:00Z", [false, false], [false, true]),
            ("2031-01-01T00:00Z", [true, true], [false, false]),
        ] {
            assert_eq!([&nightly, &hourly].map(|it| it.is_due(at(now), 0)), due, "{now}");
            assert_eq!([&nightly, &hourly].map(|it| it.is_ahead_of(at(now))), begins_anew, "{now}");
        }
    }
}
