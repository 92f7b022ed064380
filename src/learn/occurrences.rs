//! Choosing occurrences, and writing them as a table.

use std::io::Write;

use serde_json::json;

use super::{search::Search, sheet};
use crate::{
    domain::{Error, Occurrence, Result},
    store::{OccurrenceFilter, Page, Query, Records},
};

const ROWS_AT_ONCE: usize = 1000;
const COLUMNS: [&str; 20] = [
    "started_at",
    "ended_at",
    "rule_id",
    "type",
    "verdict",
    "reasons",
    "direction",
    "subject_uid",
    "external_media_id",
    "network_camera_id",
    "input_subject",
    "track_id",
    "box",
    "media_id",
    "frame",
    "capture_id",
    "gateway_id",
    "occurrence_id",
    "part_id",
    "picture_verdict",
];

pub struct Selection {
    pub filter: OccurrenceFilter,
    /// Leaves only those whose pictures it finds.
    pub search: Option<Search>,
}

impl Selection {
    pub fn page(&self, records: &dyn Records, query: Query) -> Result<Page<Occurrence>> {
        let mut page = records.occurrences(&self.filter, query)?;
        let Some(search) = &self.search else { return Ok(page) };
        for occurrence in std::mem::take(&mut page.items) {
            if occurrence.media_id.map_or(Ok(false), |id| search.finds(records, id))? {
                page.items.push(occurrence);
            }
        }
        Ok(page)
    }
}

/// Every page of `query`.
pub fn write_csv(
    records: &dyn Records,
    selection: &Selection,
    query: Query,
    sink: impl Write,
) -> Result<()> {
    let mut csv = sheet::begin(sink, COLUMNS)?;
    let mut query = Query { limit: ROWS_AT_ONCE, ..query };
    loop {
        let page = selection.page(records, query)?;
        for occurrence in page.items {
            let mut fields = json!(occurrence);
            fields["reasons"] = occurrence.reasons.join("; ").into();
            let row = COLUMNS.map(|column| sheet::cell(&fields[column], column.ends_with("_at")));
            csv.write_record(row).map_err(Error::internal)?;
        }
        csv.flush()?;
        query.after = page.next;
        if query.after.is_none() {
            return Ok(());
        }
    }
}
