//! Searching associations. Indexes only narrow what is looked at; the filter itself decides, so
//! the result is always that of a plain scan.

pub(super) mod document;
mod filter;

use std::io::Write;

use serde::Deserialize;
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use self::filter::{Condition, Filter, Operator, Parser, number_of};
use super::sheet;
use crate::{
    domain::{
        Association, Consensus, Error, MediaId, Name, Probability, Result, SearchField, Timestamp,
    },
    store::{AssociationKinds, Cursor, Query, Records},
};

const ROWS_PER_PAGE: usize = 2000;
const ROWS_AT_ONCE: usize = 100;
const CSV_COLUMNS: [&str; 17] = [
    "updated_at",
    "subject_uid",
    "probability",
    "consensus",
    "media_id",
    "media.filename",
    "media.external_media_id",
    "media.domain_unit",
    "media.meta_tags",
    "app_id",
    "model_id",
    "user_id",
    "focus",
    "app_data",
    "media.taken_at",
    "gateway_id",
    "input_subject_uid",
];

pub struct Search {
    filter: Filter,
    order: Order,
    newest_first: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    TakenAt,
    UpdatedAt,
}

impl Order {
    fn field(self) -> &'static str {
        match self {
            Self::TakenAt => "media.taken_at",
            Self::UpdatedAt => "updated_at",
        }
    }

    fn places(self) -> fn(&Association) -> Cursor {
        match self {
            Self::TakenAt => Cursor::as_taken,
            Self::UpdatedAt => Cursor::of,
        }
    }
}

pub struct SearchPage {
    /// Each with those of its documents that the filter accepted.
    pub rows: Vec<(Association, Vec<Value>)>,
    pub next: Option<Cursor>,
    pub warnings: Vec<String>,
    /// How many associations were looked at, and the place of the last one.
    pub looked_at: u64,
    pub last: Option<Cursor>,
}

/// Where matches can be.
struct Scope {
    order: Order,
    kinds: AssociationKinds,
    /// All subjects.
    uids: Vec<Name>,
    query: Query,
    media: Option<Vec<MediaId>>,
    unindexed: Vec<String>,
}

impl Search {
    /// It goes by the time taken, unless the filter asks what has changed in some time.
    pub fn new(
        filter: &Value,
        inputs: &Map<String, Value>,
        case_sensitive: bool,
        newest_first: bool,
        most_conditions: usize,
    ) -> Result<Self> {
        let filter =
            Parser { inputs, case_sensitive, conditions_left: most_conditions }.parse(filter);
        let filter = filter.map_err(|error| error.within("filter"))?;
        let bounds = |order: Order| {
            filter
                .conditions(true)
                .iter()
                .any(|(it, required)| *required && it.field == order.field())
        };
        let is_about_changes = bounds(Order::UpdatedAt) && !bounds(Order::TakenAt);
        let order = if is_about_changes { Order::UpdatedAt } else { Order::TakenAt };
        Ok(Self { filter, order, newest_first })
    }

    pub fn in_order(self, order: Option<Order>) -> Self {
        Self { order: order.unwrap_or(self.order), ..self }
    }

    /// Whether any association of this media is among its results.
    pub fn finds(&self, records: &dyn Records, media_id: MediaId) -> Result<bool> {
        for association in records.each_association_of(media_id) {
            if document::all_of(records, &association?)?.iter().any(|it| self.filter.accepts(it)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn page(
        &self,
        records: &dyn Records,
        limit: usize,
        after: Option<Cursor>,
    ) -> Result<SearchPage> {
        let scope = self.scope(records)?;
        let warning = |field| {
            format!(
                "`{field}` has no index here, so a page looks at up to {ROWS_PER_PAGE} rows and may be short"
            )
        };
        let warnings = scope.unindexed.iter().map(warning).collect();
        let mut found =
            SearchPage { rows: Vec::new(), next: after, warnings, looked_at: 0, last: None };
        for _ in 0..ROWS_PER_PAGE / ROWS_AT_ONCE {
            let (candidates, next) = scope.candidates(records, found.next)?;
            for association in candidates {
                let place = self.order.places()(&association);
                let mut documents = document::all_of(records, &association)?;
                documents.retain(|document| self.filter.accepts(document));
                if !documents.is_empty() {
                    if found.rows.len() == limit {
                        return Ok(SearchPage { next: found.last, ..found });
                    }
                    found.rows.push((association, documents));
                }
                (found.looked_at, found.last) = (found.looked_at + 1, Some(place));
            }
            found.next = next;
            if next.is_none() {
                break;
            }
        }
        Ok(found)
    }

    /// Every page.
    pub fn write_csv(&self, records: &dyn Records, sink: impl Write) -> Result<()> {
        let mut csv = sheet::begin(sink, CSV_COLUMNS)?;
        let mut after = None;
        loop {
            let found = self.page(records, ROWS_PER_PAGE, after)?;
            for document in found.rows.iter().flat_map(|(_, documents)| documents) {
                csv.write_record(CSV_COLUMNS.map(|column| cell(document, column)))
                    .map_err(Error::internal)?;
            }
            csv.flush()?;
            after = found.next;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    fn scope(&self, records: &dyn Records) -> Result<Scope> {
        let uids = Vec::from_iter(records.subjects()?.into_iter().map(|it| it.subject_uid));
        let mut scope = Scope {
            order: self.order,
            kinds: AssociationKinds {
                subjects: uids.clone(),
                consensus: Consensus::ANY.into(),
                inputs: None,
            },
            uids,
            query: Query { reverse: self.newest_first, ..Query::first(ROWS_AT_ONCE) },
            media: None,
            unindexed: Vec::new(),
        };
        for (condition, required) in self.filter.conditions(true) {
            let is_indexed = required && scope.narrow(records, condition)?;
            if !is_indexed && !scope.unindexed.contains(&condition.field) {
                scope.unindexed.push(condition.field.clone());
            }
        }
        Ok(scope)
    }
}

impl Scope {
    /// Returns whether an index could take the condition.
    fn narrow(&mut self, records: &dyn Records, condition: &Condition) -> Result<bool> {
        let allows = |value: Value| {
            condition.accepts(&Vec::from_iter(Some(&value).filter(|it| !it.is_null())))
        };
        let bounds = number_of(&condition.value).filter(|it| it.is_finite()).and_then(|number| {
            match condition.operator {
                Operator::Eq => Some((number, number)),
                Operator::Gt | Operator::Gte => Some((number, f64::MAX)),
                Operator::Lt | Operator::Lte => Some((f64::MIN, number)),
                _ => None,
            }
        });
        let (query, exact) = (
            &mut self.query,
            condition.value.as_str().filter(|_| condition.operator == Operator::Eq),
        );
        match (condition.field.as_str(), bounds, exact) {
            ("subject_uid", ..) => self.kinds.subjects.retain(|uid| allows(json!(uid))),
            ("consensus", ..) => self.kinds.consensus.retain(|it| allows(json!(it))),
            ("input_subject_uid", ..) if self.order == Order::TakenAt && !allows(Value::Null) => {
                self.kinds.inputs.get_or_insert(self.uids.clone()).retain(|uid| allows(json!(uid)));
            }
            // A microsecond wider, since a bound may lie between two.
            (field, Some((low, high)), _) if field == self.order.field() => {
                (query.start, query.end) = (
                    query.start.max(Timestamp::from(low - 2e-6)),
                    query.end.min(Timestamp::from(high + 2e-6)),
                );
            }
            ("probability", Some((low, high)), _) => {
                query.probability_lower =
                    query.probability_lower.max(Probability::try_from(low.clamp(0.0, 1.0))?);
                query.probability_upper =
                    query.probability_upper.min(Probability::try_from(high.clamp(0.0, 1.0))?);
            }
            ("media_id", _, Some(id)) => self.media = Some(Vec::from_iter(id.parse().ok())),
            (field, _, Some(text))
                if let Some((field, text)) =
                    indexed_media_field(field, text, condition.case_sensitive) =>
            {
                let page = records.media_with(field, &text, Query::first(ROWS_AT_ONCE))?;
                if page.next.is_some() {
                    return Ok(false);
                }
                self.media = Some(page.items.iter().map(|it| it.media_id).collect());
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn candidates(
        &self,
        records: &dyn Records,
        after: Option<Cursor>,
    ) -> Result<(Vec<Association>, Option<Cursor>)> {
        let query = Query { after, ..self.query };
        let AssociationKinds { subjects, consensus, .. } = &self.kinds;
        let page = match (&self.media, self.order) {
            (Some(media), order) => records.associations_among(media, query, order.places())?,
            (None, Order::TakenAt) => records.associations_as_taken(&self.kinds, query)?,
            (None, Order::UpdatedAt) => records.associations(subjects, consensus, query)?,
        };
        Ok((page.items, page.next))
    }
}

/// The index is exact, so it serves only where letter case cannot matter.
fn indexed_media_field(
    field: &str,
    text: &str,
    case_sensitive: bool,
) -> Option<(SearchField, String)> {
    let field = match field {
        "media.md5" => return Some((SearchField::Md5, text.to_lowercase())),
        "media.filename" => SearchField::Filename,
        "media.external_media_id" => SearchField::ExternalMediaId,
        "media.domain_unit" => SearchField::DomainUnit,
        _ => return None,
    };
    (case_sensitive || !text.chars().any(char::is_alphabetic)).then(|| (field, text.into()))
}

fn cell(document: &Value, column: &str) -> String {
    sheet::cell(document::shown(document, column), document::TIMES.contains(&column))
}
