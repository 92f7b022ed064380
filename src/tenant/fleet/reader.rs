//! The reading routes' questions, in SQL.

use std::{cell::RefCell, collections::HashMap, iter, ops::Range};

use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use super::{
    database::Database,
    rows,
    select::{Order, Select, record_in},
};
use crate::{
    domain::{
        Application, Association, Consensus, Definition, DefinitionKind, Detection, Error, Media,
        MediaId, Name, Occurrence, Quarter, Record, RecordId, Result, Rule, SearchField, Subject,
    },
    store::{
        AssociationKinds, DetectionSet, OccurrenceFilter, Owner, Page, Query, Records, Rows, Sort,
        detections_changed,
    },
};

const BY_ID: Order =
    Order { place: r#"(left(id, 14) || right(id, 12)) COLLATE "C""#, probability: "1::float8" };
const BY_REVISION: Order = Order {
    place: r#"(left(record ->> 'revision', 14) || right(record ->> 'revision', 12)) COLLATE "C""#,
    probability: "probability",
};

const AS_TAKEN: Order = Order { place: "place_taken", probability: "probability" };

pub struct Reader {
    database: Database,
    /// What the rows of the last page refer to, which is asked for next.
    prefetched: RefCell<HashMap<RecordId, Record>>,
}

impl Reader {
    pub fn new(database: Database) -> Self {
        Self { database, prefetched: RefCell::default() }
    }

    fn select(&self, table: &'static str) -> Select {
        Select::from(&self.database, table)
    }

    fn about(&self, table: &'static str, media_id: MediaId) -> Select {
        self.select(table).with("media_id = ?", media_id)
    }

    /// Each gateway has its own row for a subject, an application or a rule. The newest is shown.
    fn shared<T: DeserializeOwned>(&self, select: Select) -> Result<Vec<T>> {
        let ending = r#"ORDER BY id COLLATE "C", record -> 'modified_at' DESC"#;
        let rows = select.rows(r#"DISTINCT ON (id COLLATE "C") record::text"#, ending)?;
        rows.iter().map(record_in).collect()
    }

    fn one<T: DeserializeOwned + Into<Record>>(
        &self,
        select: Select,
        id: &RecordId,
    ) -> Result<Option<Record>> {
        let mut found: Vec<T> = self.shared(select.with("id = ?", rows::id_of(id)))?;
        Ok(found.pop().map(T::into))
    }

    fn associations_with(&self, subjects: &[Name], consensus: &[Option<Consensus>]) -> Select {
        // With `ANY`, PostgreSQL would not read one subject's index in order.
        let select = match subjects {
            [uid] => self.select("associations").with("subject_uid = ?", uid.clone()),
            _ => self.select("associations").with("subject_uid = ANY(?)", subjects.to_vec()),
        };
        let words: Vec<String> = consensus.iter().flatten().map(word).collect();
        if consensus.contains(&None) {
            select.with("consensus IS NULL OR consensus = ANY(?)", words)
        } else {
            select.with("consensus IS NOT NULL AND consensus = ANY(?)", words)
        }
    }

    fn page_of(&self, select: Select, order: Order, query: Query) -> Result<Page<Association>> {
        let page: Page<Association> = select.page(order, query)?;
        let media_ids = page.items.iter().map(|association| association.media_id).collect();
        let made_by = page.items.iter().map(|association| association.revision.to_string());
        self.prefetch(media_ids, made_by.collect())?;
        Ok(page)
    }

    /// Two queries in place of two for each row.
    fn prefetch(&self, media_ids: Vec<MediaId>, detection_ids: Vec<String>) -> Result<()> {
        let mut records: Vec<Record> = Vec::new();
        for media in self.select("media").with("id = ANY(?)", media_ids.clone()).each::<Media>() {
            records.push(media?.into());
        }
        if !detection_ids.is_empty() {
            let of_media = self.select("detections").with("media_id = ANY(?)", media_ids);
            for detection in of_media.with("id = ANY(?)", detection_ids).each::<Detection>() {
                records.push(detection?.into());
            }
        }
        self.prefetched.replace(records.into_iter().map(|record| (record.id(), record)).collect());
        Ok(())
    }
}

impl Records for Reader {
    fn record(&self, id: &RecordId) -> Result<Option<Record>> {
        if let Some(record) = self.prefetched.borrow().get(id) {
            return Ok(Some(record.clone()));
        }
        match id {
            RecordId::Media(_) => self.one::<Media>(self.select("media"), id),
            RecordId::Subject(_) => self.one::<Subject>(self.select("subjects"), id),
            RecordId::Application(_) => self.one::<Application>(self.select("applications"), id),
            RecordId::Rule(_) => self.one::<Rule>(self.select("rules"), id),
            RecordId::Association(it) => {
                self.one::<Association>(self.about("associations", it.media_id), id)
            }
            RecordId::Detection(it) => {
                self.one::<Detection>(self.about("detections", it.media_id), id)
            }
            // Captures stay on their gateway.
            RecordId::Capture(_) => Ok(None),
            _ => Err(Error::internal("this kind of record is not read from PostgreSQL")),
        }
    }

    fn subjects(&self) -> Result<Vec<Subject>> {
        self.shared(self.select("subjects"))
    }

    fn applications(&self) -> Result<Vec<Application>> {
        self.shared(self.select("applications"))
    }

    fn rules(&self) -> Result<Vec<Rule>> {
        self.shared(self.select("rules"))
    }

    fn definitions(&self, kind: DefinitionKind) -> Result<Vec<Definition>> {
        let (table, kind) = match kind {
            DefinitionKind::Subject => ("subjects", "subject"),
            DefinitionKind::Application => ("applications", "application"),
            DefinitionKind::Rule => ("rules", "rule"),
        };
        let mut rows = Vec::new();
        for (select, deleted_at) in [
            (self.select(table), "NULL"),
            (
                self.select("deleted").with("kind = ?", kind.to_owned()),
                "extract(epoch FROM deleted_at)",
            ),
        ] {
            let record = format!("jsonb_build_object('{kind}', record)");
            let column =
                format!("jsonb_build_object('record', {record}, 'deleted_at', {deleted_at})::text");
            rows.extend(select.rows(&column, r#"ORDER BY id COLLATE "C", gateway_id"#)?);
        }
        rows.iter().map(record_in).collect()
    }

    fn media(&self, query: Query) -> Result<Page<Media>> {
        self.select("media").page(BY_ID, query)
    }

    fn media_with(&self, field: SearchField, value: &str, query: Query) -> Result<Page<Media>> {
        let condition = match field {
            SearchField::Md5 => "md5(record ->> 'md5') = ?",
            SearchField::Filename => "md5(record -> 'metadata' ->> 'filename') = ?",
            SearchField::ExternalMediaId => "md5(record -> 'metadata' ->> 'external_media_id') = ?",
            SearchField::DomainUnit => "md5(record -> 'metadata' ->> 'domain_unit') = ?",
        };
        let stored = rows::without_zero(value.into());
        let mut page: Page<Media> =
            self.select("media").with(condition, hash_of(value)).page(BY_ID, query)?;
        page.items.retain(|media| media.searchable(field) == Some(&stored));
        Ok(page)
    }

    fn associations(
        &self,
        subjects: &[Name],
        consensus: &[Option<Consensus>],
        query: Query,
    ) -> Result<Page<Association>> {
        self.page_of(self.associations_with(subjects, consensus), BY_REVISION, query)
    }

    fn associations_as_taken(
        &self,
        kinds: &AssociationKinds,
        query: Query,
    ) -> Result<Page<Association>> {
        let select = self.associations_with(&kinds.subjects, &kinds.consensus);
        let select = match kinds.inputs.as_deref() {
            None => select,
            Some([uid]) => select.with("input_subject = ?", uid.clone()),
            Some(uids) => select.with("input_subject = ANY(?)", uids.to_vec()),
        };
        self.page_of(select, AS_TAKEN, query)
    }

    fn detections(&self, owner: Owner, by_model: &[bool], query: Query) -> Result<Page<Detection>> {
        let select = match owner {
            Owner::Subject(uid) => self.select("detections").with("subject_uid = ?", uid.clone()),
            Owner::Application(id) => {
                self.select("detections").with("record ->> 'app_id' = ?", id.clone())
            }
        };
        let select = select.and(match by_model {
            [] => "false",
            [true] => "record ->> 'model_id' IS NOT NULL",
            [false] => "record ->> 'model_id' IS NULL",
            _ => "true",
        });
        let order = Order { probability: "probability", ..BY_ID };
        let page: Page<Detection> = select.page(order, by_time(query)?)?;
        self.prefetch(page.items.iter().map(|detection| detection.media_id).collect(), Vec::new())?;
        Ok(page)
    }

    fn listed_occurrences(
        &self,
        filter: &OccurrenceFilter,
        query: Query,
    ) -> Result<Page<Occurrence>> {
        let mut select = self.select("occurrences");
        let serial = filter.external_media_id.as_deref();
        for (condition, value) in [
            ("gateway_id = ?", filter.gateway_id.as_ref().map(word)),
            ("rule_id = ?", filter.rule_id.as_ref().map(word)),
            ("input_subject = ?", filter.input_subject.as_ref().map(word)),
            ("verdict = ?", filter.verdict.as_ref().map(word)),
            ("direction = ?", filter.direction.as_ref().map(word)),
            ("md5(record ->> 'external_media_id') = ?", serial.map(hash_of)),
        ] {
            if let Some(value) = value {
                select = select.with(condition, value);
            }
        }
        select.page(BY_ID, by_time(query)?)
    }

    fn each_association_of(&self, media_id: MediaId) -> Rows<Association> {
        self.about("associations", media_id).each()
    }

    fn detection_set(&self, media_id: MediaId) -> Result<DetectionSet<'_>> {
        let totals = self.about("detections", media_id).rows("count(*), max(id)", "")?;
        let (count, newest): (i64, Option<String>) = match totals.first() {
            Some(row) => (row.try_get(0)?, row.try_get(1)?),
            None => (0, None),
        };
        Ok(Box::new(move || {
            let mut rows =
                self.about("detections", media_id).with("id <= ?", newest.clone()).each();
            let mut left = count;
            Box::new(iter::from_fn(move || match rows.next() {
                Some(row) => {
                    left -= 1;
                    Some(row)
                }
                None => (std::mem::take(&mut left) != 0).then(|| Err(detections_changed(media_id))),
            }))
        }))
    }

    fn occurrences_of(&self, media_id: MediaId) -> Rows<Occurrence> {
        self.about("occurrences", media_id).each()
    }

    fn quarters(&self, rule_id: &Name, starts: Range<u64>) -> Rows<Quarter> {
        let id_at = |start: u64| rows::quarters_from(rule_id, start);
        let of_rule = self.select("quarters").with("rule_id = ?", rule_id.clone());
        of_rule.with("id >= ?", id_at(starts.start)).with("id < ?", id_at(starts.end)).each()
    }
}

fn by_time(query: Query) -> Result<Query> {
    match query.sort {
        Sort::Time => Ok(query),
        Sort::Probability => Err(Error::invalid("sort: this list can only be sorted by time")),
    }
}

/// As it is written in a record.
fn word(value: &impl Serialize) -> String {
    json!(value).as_str().unwrap_or_default().into()
}

/// An index takes no long text, so it has each value's hash.
fn hash_of(text: &str) -> String {
    hex::encode(fast_md5::digest(rows::without_zero(text.into()).as_ref()))
}
