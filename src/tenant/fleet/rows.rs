//! Records as rows.

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;
use serde_json::Value;

use super::{database::Transaction, sweeper};
use crate::{
    domain::{Change, Error, Gateway, Name, Need, Record, RecordId, Result, stored_json},
    tenant::merge::Known,
};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Table {
    name: &'static str,
    /// What an event calls its records.
    kind: &'static str,
    /// A gateway takes such rows over from its linked ids. The others are each gateway's own.
    passes_to_linked_ids: bool,
}

impl Table {
    /// Whether its deleted rows move to the table `deleted`.
    fn is_remembered(self) -> bool {
        [APPLICATIONS, RULES].contains(&self)
    }
}

const fn table(name: &'static str, kind: &'static str, passes_to_linked_ids: bool) -> Table {
    Table { name, kind, passes_to_linked_ids }
}

const MEDIA: Table = table("media", "media", true);
const ASSOCIATIONS: Table = table("associations", "association", true);
const DETECTIONS: Table = table("detections", "detection", true);
const FEEDBACK: Table = table("feedback", "feedback", true);
const OCCURRENCES: Table = table("occurrences", "occurrence", true);
const QUARTERS: Table = table("quarters", "quarter", true);
const TOMBSTONES: Table = table("tombstones", "tombstone", true);
const SUBJECTS: Table = table("subjects", "subject", false);
const APPLICATIONS: Table = table("applications", "application", false);
const RULES: Table = table("rules", "rule", false);
const PENDING_REQUESTS: Table = table("errands", "errand", false);

/// `None` for the kinds that only the embedded store keeps.
fn place_of(id: &RecordId) -> Option<(Table, String)> {
    let qualified = |id: &RecordId| place_of(id).map(|(table, id)| format!("{}/{id}", table.name));
    Some(match id {
        RecordId::Media(id) => (MEDIA, id.to_string()),
        RecordId::Subject(uid) => (SUBJECTS, uid.to_string()),
        RecordId::Application(id) => (APPLICATIONS, id.to_string()),
        RecordId::Rule(id) => (RULES, id.to_string()),
        RecordId::Occurrence(it) => (OCCURRENCES, it.occurrence_id.to_string()),
        RecordId::Quarter(it) => {
            (QUARTERS, quarters_from(&it.rule_id, it.start) + &hex::encode(it.run.0))
        }
        RecordId::Detection(it) => (DETECTIONS, it.detection_id.to_string()),
        RecordId::Association(it) => (
            ASSOCIATIONS,
            format!("{}/{}/{}", it.media_id, it.subject_uid, to_json(&it.focus).ok()?),
        ),
        RecordId::Feedback(it) => (
            FEEDBACK,
            format!("{}/{}/{}", it.media_id, it.application_id, to_json(&it.focus).ok()?),
        ),
        RecordId::Tombstone(of) => (TOMBSTONES, qualified(of)?),
        RecordId::PendingRequest(request) => match &request.need {
            Need::Correction(of) => (PENDING_REQUESTS, format!("correct/{}", qualified(of)?)),
            Need::Media(id) => (PENDING_REQUESTS, format!("fetch/{id}")),
        },
        _ => return None,
    })
}

/// What the ids of a rule's quarters with this start begin with. They sort by it.
pub fn quarters_from(rule_id: &Name, start: u64) -> String {
    format!("{rule_id}/{:012}/", start.min(999_999_999_999))
}

pub fn id_of(id: &RecordId) -> String {
    place_of(id).map(|(_, id)| id).unwrap_or_default()
}

/// The gateways whose rows of `table` are this gateway's to read and change.
fn owners(table: Table, gateway: &Gateway) -> Vec<&Name> {
    let linked_ids = gateway.linked_ids.iter().filter(|_| table.passes_to_linked_ids);
    linked_ids.chain([&gateway.gateway_id]).collect()
}

pub async fn read(
    transaction: &Transaction,
    gateway: &Gateway,
    ids: HashSet<RecordId>,
) -> Result<Known> {
    let mut by_table: BTreeMap<Table, Vec<String>> = BTreeMap::new();
    for (table, id) in ids.iter().filter_map(place_of) {
        by_table.entry(table).or_default().push(id);
    }
    let mut known = Known::default();
    for (table, ids) in by_table {
        let has_file =
            if table == MEDIA { "object_key IS NOT NULL AND NOT object_lost" } else { "false" };
        // If linked ids have the same row, the gateway's own comes last and counts.
        let sql = format!(
            "SELECT record::text, {has_file} FROM {} WHERE gateway_id = ANY($1) AND id = ANY($2) ORDER BY gateway_id = $3",
            table.name
        );
        for row in
            transaction.query(&sql, &[&owners(table, gateway), &ids, &gateway.gateway_id]).await?
        {
            let json = format!(r#"{{"{}":{}}}"#, table.kind, row.try_get::<_, &str>(0)?);
            let record: Record = stored_json::read(json.as_bytes())?;
            if row.try_get(1)? {
                known.files.extend(record.id().media_id());
            }
            known.records.insert(record.id(), record);
        }
    }
    Ok(known.met_by(gateway))
}

#[derive(Default)]
struct Edits {
    /// By id. Each row has only its last change.
    puts: BTreeMap<String, Value>,
    deletions: HashSet<String>,
}

pub async fn write(
    transaction: &Transaction,
    gateway: &Gateway,
    changes: Vec<Change>,
) -> Result<()> {
    let mut by_table: BTreeMap<Table, Edits> = BTreeMap::new();
    for change in changes {
        let Some((table, id)) = place_of(&change.record_id()) else { continue };
        let edits = by_table.entry(table).or_default();
        if let Change::Put(record) = change {
            edits.deletions.remove(&id);
            edits.puts.insert(id, to_json(&record)?[table.kind].take());
        } else {
            if !table.is_remembered() {
                edits.puts.remove(&id);
            }
            edits.deletions.insert(id);
        }
    }
    for (&table, edits) in &by_table {
        put(transaction, gateway, table, &edits.puts).await?;
    }
    for (table, edits) in by_table {
        delete(transaction, gateway, table, Vec::from_iter(edits.deletions)).await?;
    }
    Ok(())
}

async fn put(
    transaction: &Transaction,
    gateway: &Gateway,
    table: Table,
    rows: &BTreeMap<String, Value>,
) -> Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    let (name, own_id) = (table.name, &gateway.gateway_id);
    let (ids, records): (Vec<_>, Vec<_>) = rows.iter().unzip();
    let sql = format!(
        "INSERT INTO {name} (gateway_id, id, record) SELECT $1, * FROM unnest($2, $3) \
         ON CONFLICT (gateway_id, id) DO UPDATE SET record = excluded.record"
    );
    transaction.execute(&sql, &[own_id, &ids, &records]).await?;
    if table.is_remembered() {
        let sql = "DELETE FROM deleted WHERE kind = $1 AND gateway_id = $2 AND id = ANY($3)";
        transaction.execute(sql, &[&table.kind.to_owned(), own_id, &ids]).await?;
    }
    if gateway.linked_ids.is_empty() || !table.passes_to_linked_ids {
        return Ok(());
    }

    let linked_ids = Vec::from_iter(&gateway.linked_ids);
    if table == MEDIA {
        const TAKE_OBJECTS: &str = "
            UPDATE media new SET object_key = old.object_key, object_lost = old.object_lost FROM media old
            WHERE new.gateway_id = $1 AND new.object_key IS NULL
                AND old.gateway_id = ANY($2) AND old.id = ANY($3) AND old.id = new.id";
        const SPARE_OBJECTS: &str = "
            SELECT old.object_key FROM media old JOIN media new USING (id)
            WHERE new.gateway_id = $1 AND old.gateway_id = ANY($2) AND id = ANY($3)
                AND old.object_key <> new.object_key";
        transaction.execute(TAKE_OBJECTS, &[own_id, &linked_ids, &ids]).await?;
        let spare = transaction.query(SPARE_OBJECTS, &[own_id, &linked_ids, &ids]).await?;
        sweeper::discard(transaction, spare.iter().map(|row| row.get(0)).collect()).await?;
    }
    let sql = format!("DELETE FROM {name} WHERE gateway_id = ANY($1) AND id = ANY($2)");
    transaction.execute(&sql, &[&linked_ids, &ids]).await.map(drop)
}

/// Media takes all the rows about it along, and its object.
async fn delete(
    transaction: &Transaction,
    gateway: &Gateway,
    table: Table,
    ids: Vec<String>,
) -> Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    let owners = owners(table, gateway);
    if table.is_remembered() {
        let Table { name, kind, .. } = table;
        let sql = format!(
            "INSERT INTO deleted SELECT '{kind}', gateway_id, id, record FROM {name} \
             WHERE gateway_id = ANY($1) AND id = ANY($2) ON CONFLICT DO NOTHING"
        );
        transaction.execute(&sql, &[&owners, &ids]).await?;
    }
    let key = if table == MEDIA { "object_key" } else { "NULL::text" };
    let sql = format!(
        "DELETE FROM {} WHERE gateway_id = ANY($1) AND id = ANY($2) RETURNING {key}",
        table.name
    );
    let gone = transaction.query(&sql, &[&owners, &ids]).await?;
    if table == MEDIA {
        for part in [ASSOCIATIONS, DETECTIONS, FEEDBACK, OCCURRENCES] {
            let sql = format!(
                "DELETE FROM {} WHERE gateway_id = ANY($1) AND media_id = ANY($2)",
                part.name
            );
            transaction.execute(&sql, &[&owners, &ids]).await?;
        }
        sweeper::discard(transaction, gone.iter().filter_map(|row| row.get(0)).collect()).await?;
    }
    Ok(())
}

/// PostgreSQL cannot hold a zero character, and one file name with it must not stop a gateway.
pub fn to_json(record: &impl Serialize) -> Result<Value> {
    serde_json::to_value(record).map(without_zeros).map_err(Error::internal)
}

pub fn without_zero(text: String) -> String {
    if text.contains('\0') { text.replace('\0', "\u{fffd}") } else { text }
}

fn without_zeros(value: Value) -> Value {
    match value {
        Value::String(text) => without_zero(text).into(),
        Value::Array(items) => items.into_iter().map(without_zeros).collect(),
        Value::Object(entries) => entries
            .into_iter()
            .map(|(key, value)| (without_zero(key), without_zeros(value)))
            .collect(),
        other => other,
    }
}
