//! Reading how a gateway is set up without opening its store, which a daemon or another user may own.

use std::{collections::HashMap, path::Path};

use super::{Directory, journal};
use crate::domain::{Change, Event, EventLine, Record, Result};

const KINDS: [&str; 7] =
    ["subject", "application", "camera", "rule", "registered_model", "key", "setting"];

/// The present subjects, applications, cameras, rules, models, keys and settings. It goes through the whole
/// journal, and writes nothing.
pub fn read_catalog(root: &Path) -> Result<Vec<Record>> {
    if !Directory::holds_store(root) {
        return Ok(Vec::new());
    }
    // A compaction may take a segment away meanwhile.
    replay(root).or_else(|_| replay(root))
}

fn replay(root: &Path) -> Result<Vec<Record>> {
    let mut records = HashMap::new();
    journal::peek(&root.join("journal"), |frame| {
        for line in frame.lines() {
            if !EventLine::read(line).is_some_and(|event| KINDS.contains(&event.kind)) {
                continue;
            }
            match frame.read_line::<Event>(line)?.change {
                Change::Put(record) => records.insert(record.id(), record),
                Change::Delete(id) | Change::Expire(id) => records.remove(&id),
            };
        }
        Ok(())
    })?;
    Ok(records.into_values().collect())
}
