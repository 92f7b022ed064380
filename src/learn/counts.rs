//! A rule's totals by the hour or the day.

use std::{collections::BTreeMap, io::Write};

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::sheet;
use crate::{
    domain::{DefinitionKind, Entity, Error, Name, Quarter, Result, Rule, Timestamp, Totals},
    store::Records,
};

/// Beyond this many periods, the empty ones are left out.
const MOST_FILLED: i64 = 10_000;
const HOUR: i64 = 3600;

#[derive(Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    #[default]
    Hour,
    Day,
}

pub struct Question {
    pub rule_id: Name,
    /// On a tenant, all gateways count unless one is named.
    pub gateway_id: Option<Name>,
    /// Likewise, for a rule that has other inputs on other gateways.
    pub input_subject: Option<Name>,
    pub by: Period,
    pub zone: TimeZone,
    pub start: Option<Timestamp>,
    /// It is not included.
    pub end: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
pub struct CountRow {
    start: Timestamp,
    /// The same in the time zone that was asked for, in RFC 3339.
    local_start: String,
    #[serde(flatten)]
    pub totals: Totals,
}

impl Question {
    /// Oldest first, with the periods in which nothing occurred.
    pub fn rows(&self, records: &dyn Records) -> Result<Vec<CountRow>> {
        let from = self.start.map_or(0, Quarter::start_of);
        let until = self.end.map_or(u64::MAX, |end| end.micros().div_ceil(1_000_000));
        let mut periods: BTreeMap<i64, Totals> = BTreeMap::new();
        let elsewhere = self.gateways_with_another_input(records)?;
        for quarter in records.quarters(&self.rule_id, from..until) {
            let quarter = quarter?;
            if (self.gateway_id.is_none() || self.gateway_id == quarter.gateway_id)
                && !elsewhere.contains(&quarter.gateway_id)
            {
                periods
                    .entry(self.period_of(quarter.start as i64))
                    .or_default()
                    .add(quarter.totals);
            }
        }
        let first = self.start.map(|_| from as i64).or(periods.keys().next().copied());
        let last = self.end.map(|_| until as i64 - 1).or(periods.keys().last().copied());
        if let (Some(first), Some(last)) = (first, last) {
            self.fill(&mut periods, first, last);
        }
        Ok(periods.into_iter().map(|(start, totals)| self.row(start, totals)).collect())
    }

    fn gateways_with_another_input(&self, records: &dyn Records) -> Result<Vec<Option<Name>>> {
        let Some(input) = &self.input_subject else { return Ok(Vec::new()) };
        let rules = records
            .definitions(DefinitionKind::Rule)?
            .into_iter()
            .filter_map(|it| Rule::from_record(it.record));
        let others =
            rules.filter(|rule| rule.rule_id == self.rule_id && rule.input_subject != *input);
        Ok(others.map(|rule| rule.gateway_id).collect())
    }

    fn fill(&self, periods: &mut BTreeMap<i64, Totals>, first: i64, last: i64) {
        // A step that always lands in the next period, also when a day has 23 or 25 hours.
        let (length, step) = match self.by {
            Period::Hour => (HOUR, HOUR),
            Period::Day => (24 * HOUR, 36 * HOUR),
        };
        if (last - first) / length > MOST_FILLED {
            return;
        }
        let mut start = self.period_of(first);
        while start <= last {
            periods.entry(start).or_default();
            start = self.period_of(start + step).max(start + 1);
        }
    }

    /// The start of the period that a time lies in. Both are in Unix seconds.
    fn period_of(&self, seconds: i64) -> i64 {
        let local = self.local(seconds);
        let start_of_hour = seconds - i64::from(local.minute()) * 60 - i64::from(local.second());
        match self.by {
            Period::Hour => start_of_hour,
            Period::Day => {
                local.start_of_day().map_or(start_of_hour, |day| day.timestamp().as_second())
            }
        }
    }

    fn local(&self, seconds: i64) -> jiff::ZonedDateTime {
        let moment = jiff::Timestamp::from_second(seconds).unwrap_or_default();
        moment.to_zoned_datetime(self.zone.clone())
    }

    fn row(&self, start: i64, totals: Totals) -> CountRow {
        let local_start = self.local(start).strftime("%Y-%m-%dT%H:%M:%S%:z").to_string();
        CountRow { start: (start as f64).into(), local_start, totals }
    }
}

/// `date` and `time` are there because spreadsheets do not read `start` as a time.
pub fn write_csv(rows: &[CountRow], sink: impl Write) -> Result<()> {
    let counted = Totals::default().by_name().map(|(name, _)| name);
    let mut csv = sheet::begin(sink, ["start", "date", "time"].into_iter().chain(counted))?;
    for CountRow { local_start, totals, .. } in rows {
        let (date, time) = local_start.split_once('T').unwrap_or_default();
        let times = [local_start, date, &format!("{time:.5}")].map(String::from);
        let counts = totals.by_name().map(|(_, count)| count.to_string());
        csv.write_record(times.iter().chain(&counts)).map_err(Error::internal)?;
    }
    Ok(csv.flush()?)
}
