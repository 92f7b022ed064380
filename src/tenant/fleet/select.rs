//! Putting a query together, and running it from a thread that may block.

use std::collections::VecDeque;

use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tokio_postgres::Row;

use super::{database::Database, param::Param};
use crate::{
    domain::{Error, Id, Moment, Result, stored_json},
    store::{Cursor, Page, Query, Rows, Sort},
};

const ROWS_AT_ONCE: usize = 1000;

/// The rows of one table that meet some conditions.
pub struct Select {
    database: Database,
    table: &'static str,
    conditions: Vec<String>,
    params: Vec<Box<dyn Param + Send>>,
}

/// How a table's rows are ordered. Each is the expression of an index in the migrations.
#[derive(Clone, Copy)]
pub struct Order {
    /// An id without its era, since the eras of different gateways cannot be compared.
    pub place: &'static str,
    pub probability: &'static str,
}

impl Select {
    pub fn from(database: &Database, table: &'static str) -> Self {
        let conditions = vec!["true".into()];
        Self { database: database.clone(), table, conditions, params: Vec::new() }
    }

    /// `condition` is a constant, in which `?` stands for `value`.
    pub fn with(mut self, condition: &str, value: impl Param + Send + 'static) -> Self {
        let name = self.add_param(value);
        self.and(&condition.replace('?', &name))
    }

    pub fn and(mut self, condition: &str) -> Self {
        self.conditions.push(format!("({condition})"));
        self
    }

    fn add_param(&mut self, value: impl Param + Send + 'static) -> String {
        self.params.push(Box::new(value));
        format!("${}", self.params.len())
    }

    /// `ending` orders and limits.
    pub fn rows(&self, columns: &str, ending: &str) -> Result<Vec<Row>> {
        let conditions = self.conditions.join(" AND ");
        let sql = format!("SELECT {columns} FROM {} WHERE {conditions} {ending}", self.table);
        let params: Vec<&dyn Param> =
            self.params.iter().map(|param| &**param as &dyn Param).collect();
        Handle::current().block_on(self.database.query(&sql, &params))
    }

    pub fn page<T: DeserializeOwned>(mut self, order: Order, query: Query) -> Result<Page<T>> {
        let Order { place, probability } = order;
        let place_at = |at, chance| place_text(Id::new(Moment { era: 0, at }, chance).rank());
        self = self
            .with(&format!("{place} >= ?"), place_at(query.start, 0))
            .with(&format!("{place} <= ?"), place_at(query.end, u64::MAX))
            .with(&format!("{probability} >= ?"), query.probability_lower.get())
            .with(&format!("{probability} <= ?"), query.probability_upper.get());

        let keys = match query.sort {
            Sort::Time => vec![place],
            Sort::Probability => vec![probability, place],
        };
        let (beyond, direction) = if query.reverse { ("<", " DESC") } else { (">", "") };
        if let Some(after) = query.after {
            let mut values = Vec::new();
            if query.sort == Sort::Probability {
                values.push(self.add_param(after.probability()));
            }
            values.push(self.add_param(place_text(after.rank())));
            self = self.and(&format!("({}) {beyond} ({})", keys.join(", "), values.join(", ")));
        }
        let sorted: Vec<_> = keys.iter().map(|key| format!("{key}{direction}")).collect();
        // One more than a page holds shows whether another follows.
        let ending = format!("ORDER BY {} LIMIT {}", sorted.join(", "), query.limit + 1);
        let rows = self.rows(&format!("record::text, {place}, {probability}"), &ending)?;

        let mut page = Page { items: Vec::new(), next: None };
        for row in rows.iter().take(query.limit) {
            page.items.push(record_in(row)?);
            if rows.len() > query.limit {
                let rank = u128::from_str_radix(row.try_get(1)?, 16).map_err(Error::internal)?;
                page.next = Some(Cursor::new(row.try_get(2)?, rank));
            }
        }
        Ok(page)
    }

    /// All the records in the order of their ids, fetched a thousand at a time.
    pub fn each<T: DeserializeOwned + Send + 'static>(self) -> Rows<T> {
        let mut select = self.with("id > ?", String::new());
        let mut fetched: VecDeque<Row> = VecDeque::new();
        let mut has_more = true;
        let mut next = move || -> Result<Option<T>> {
            if fetched.is_empty() && std::mem::take(&mut has_more) {
                let ending = format!("ORDER BY id LIMIT {ROWS_AT_ONCE}");
                fetched = select.rows("record::text, id", &ending)?.into();
                if let Some(last) = fetched.get(ROWS_AT_ONCE - 1) {
                    select.params.pop();
                    select.add_param(last.try_get::<_, String>(1)?);
                    has_more = true;
                }
            }
            fetched.pop_front().as_ref().map(record_in).transpose()
        };
        Box::new(std::iter::from_fn(move || next().transpose()))
    }
}

/// The record in a row's first column.
pub fn record_in<T: DeserializeOwned>(row: &Row) -> Result<T> {
    stored_json::read(row.try_get::<_, &str>(0)?.as_bytes())
}

/// As [`Order::place`] has it: 14 digits of time, and 12 of chance.
fn place_text(rank: u128) -> String {
    format!("{:026x}", rank.min((1 << 104) - 1))
}
