//! CSV that a spreadsheet opens as it was meant.

use std::io::Write;

use serde_json::Value;

use crate::domain::{Error, Result, Timestamp};

/// Writes the heading, after a byte-order mark so that the file is read as UTF-8.
pub fn begin<'a, W: Write>(
    mut sink: W,
    columns: impl IntoIterator<Item = &'a str>,
) -> Result<csv::Writer<W>> {
    sink.write_all("\u{feff}".as_bytes())?;
    let mut csv = csv::Writer::from_writer(sink);
    csv.write_record(columns).map_err(Error::internal)?;
    Ok(csv)
}

/// A spreadsheet would run text that begins like a formula, so that gets an apostrophe first.
pub fn cell(value: &Value, is_time: bool) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::Number(seconds) if is_time => {
            let at = Timestamp::from(seconds.as_f64().unwrap_or_default());
            jiff::Timestamp::from(at).to_string()
        }
        Value::Number(number) => return number.to_string(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let is_live = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        || text.starts_with(['\t', '\r', '\n']);
    if is_live { format!("'{text}") } else { text }
}
