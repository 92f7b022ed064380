//! What rules have given: occurrences, and their totals.

use std::sync::Arc;

use axum::{
    Json,
    http::Uri,
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema, openapi::path::Parameter};
use utoipa_axum::routes;

use super::{Routes, search::Filtered};
use crate::{
    api::{
        App,
        auth::Reader,
        download::{CSV, download},
        paging::{List, Paging, Window},
        request::{Fields, Origin, PathId, When},
    },
    domain::{
        DefinitionKind, Error, Name, Occurrence, RecordId, Result, Rule, Totals, text, time_zone,
    },
    learn::{
        counts::{self, CountRow, Period, Question},
        occurrences::{self, Selection},
    },
    store::{OccurrenceFilter, Records},
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(list)).routes(routes!(totals))
}

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum TableFormat {
    Json,
    Csv,
}

/// List occurrences
///
/// They are in the order in which they started. CSV has all the pages.
#[utoipa::path(
    get, path = "/1/occurrences", tag = "rules",
    params(OccurrenceFilter, Filtered, Window, ("format" = inline(Option<TableFormat>), Query)),
    responses((status = OK, description = "A page of occurrences.", content((List<Occurrence> = "application/json"), (String = "text/csv")))),
)]
async fn list(api: App, _: Reader, origin: Origin, uri: Uri, fields: Fields) -> Result<Response> {
    refuse_unknown(
        &fields,
        [
            OccurrenceFilter::into_params(|| None),
            Filtered::into_params(|| None),
            Window::into_params(|| None),
        ]
        .concat(),
    )?;
    let filter =
        Arc::new(Selection { filter: fields.parse()?, search: Filtered::if_any(&api, &fields)? });
    let query = fields.parse::<Window>()?.query(api.store.now())?;
    let wanted = filter.clone();
    let reading = api.source.read(move |records| {
        if let Some(rule_id) = &wanted.filter.rule_id {
            rule_or_its_records(records, rule_id)?;
        }
        wanted.page(records, query)
    });
    // For CSV too, since a mistake can have its status code only before the download begins.
    let page = reading.await?;
    if fields.get("format")? == Some(TableFormat::Csv) {
        return download(CSV, "occurrences.csv", move |sink| {
            api.source
                .read_blocking(|records| occurrences::write_csv(records, &filter, query, sink))
        });
    }
    let paging = Paging::after(&origin, &uri, query, page.next);
    Ok(Json(List { data: page.items, paging }).into_response())
}

/// A mistyped filter or time zone would give figures that look right.
fn refuse_unknown(fields: &Fields, parameters: Vec<Parameter>) -> Result<()> {
    // Browsers' libraries add `_` to get past caches.
    let names = parameters.iter().map(|parameter| &*parameter.name);
    let known: Vec<&str> = names.chain(["format", "key", "_"]).collect();
    let Some(unknown) = fields.values.keys().find(|name| !known.contains(&name.as_str())) else {
        return Ok(());
    };
    let hint = text::closest(unknown, known).map(|likely| format!("; did you mean `{likely}`?"));
    Err(Error::invalid(format!(
        "{unknown:.80}: there is no such field{}",
        hint.unwrap_or_default()
    )))
}

/// `None` for a rule that was deleted and has left totals. A mistyped id must not look like a quiet rule.
fn rule_or_its_records(records: &dyn Records, id: &Name) -> Result<Option<Rule>> {
    match records.require::<Rule>(id) {
        Ok(rule) => Ok(Some(rule)),
        Err(_) if records.quarters(id, 0..u64::MAX).next().is_some() => Ok(None),
        Err(error) => {
            let mut deleted = records.definitions(DefinitionKind::Rule)?.into_iter();
            deleted
                .any(|it| it.record.id() == RecordId::Rule(id.clone()))
                .then_some(None)
                .ok_or(error)
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct CountFields {
    /// `hour` unless given.
    #[param(inline)]
    by: Option<Period>,
    /// Such as `Europe/Berlin`. Unless given, that of the rule's schedule, or else the daemon's own.
    timezone: Option<String>,
    /// In Unix seconds or RFC 3339. It is rounded down to a quarter of an hour.
    #[param(value_type = Option<f64>, minimum = 0)]
    start: Option<When>,
    /// It is rounded up likewise, and not included.
    #[param(value_type = Option<f64>, minimum = 0)]
    end: Option<When>,
    /// On a tenant, all gateways are added up unless one is named.
    gateway_id: Option<Name>,
    /// On a tenant, only the gateways whose rule of this id has this input.
    input_subject: Option<Name>,
    #[param(inline)]
    format: Option<TableFormat>,
}

#[derive(Serialize, ToSchema)]
struct RuleCounts {
    rule_id: Name,
    by: Period,
    /// Null if the daemon's own has no name.
    timezone: Option<String>,
    /// Oldest first. Periods in which nothing occurred are listed too, up to 10,000 rows.
    data: Vec<CountRow>,
    /// Of all the rows.
    totals: Totals,
}

/// A rule's totals by the hour or the day
///
/// They stay when retention removes the media.
#[utoipa::path(
    get, path = "/1/rules/{rule_id}/counts", tag = "rules", params(("rule_id" = Name, Path), CountFields),
    responses((status = OK, description = "The totals.", content((RuleCounts = "application/json"), (String = "text/csv")))),
)]
async fn totals(api: App, _: Reader, PathId(id): PathId<Name>, fields: Fields) -> Result<Response> {
    refuse_unknown(&fields, CountFields::into_params(|| None))?;
    let CountFields { by, timezone, start, end, gateway_id, input_subject, format } =
        fields.parse()?;
    let (start, end) = (start.map(|when| when.0), end.map(|when| when.0));
    if end.is_some() && end < start {
        return Err(Error::invalid("end: it is before start"));
    }
    let counting = api.source.read(move |records| {
        let schedule = rule_or_its_records(records, &id)?.and_then(|rule| rule.schedule);
        let zone = time_zone(timezone.or(schedule.and_then(|it| it.timezone)).as_deref())?;
        let timezone = zone.iana_name().map(String::from);
        let by = by.unwrap_or_default();
        let data =
            Question { rule_id: id.clone(), gateway_id, input_subject, by, zone, start, end }
                .rows(records)?;
        let mut totals = Totals::default();
        for row in &data {
            totals.add(row.totals);
        }
        Ok(RuleCounts { rule_id: id, by, timezone, data, totals })
    });
    let counted = counting.await?;
    if format == Some(TableFormat::Csv) {
        let name = format!("{}.csv", counted.rule_id);
        return download(CSV, &name, move |sink| counts::write_csv(&counted.data, sink));
    }
    Ok(Json(counted).into_response())
}
