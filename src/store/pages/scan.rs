//! Reading one page out of several sorted lists of the index.
//!
//! A page costs a bounded number of index entries however much is stored. If a filter rejects
//! that many in a row, the page comes back short, with a cursor to go on from.

use super::query::{Cursor, Page, Query, Sort};
use crate::{
    domain::{Entity, Error, Id, Moment, Result, Timestamp},
    store::{
        View,
        keys::{self, KeyBuf, Pointer},
    },
};

const ENTRIES_PER_LIST: usize = if cfg!(test) { 12 } else { 5000 };

/// The same rows in the two orders, where both are kept.
pub struct List {
    pub by_time: KeyBuf,
    pub by_probability: Option<KeyBuf>,
}

impl List {
    pub fn by_time(by_time: KeyBuf) -> Self {
        Self { by_time, by_probability: None }
    }
}

#[derive(PartialEq)]
struct Hit {
    place: Cursor,
    /// The key of the record itself.
    primary: Vec<u8>,
}

struct Scan {
    hits: Vec<Hit>,
    /// Set if it gave up here, and so knows nothing of later rows.
    gave_up: Option<Cursor>,
}

impl View<'_> {
    /// Finds lists by jumping from one to the next. `list_of` gives a row's, and `is_wanted` judges a
    /// list by its first row.
    pub(super) fn lists_under<T: Entity>(
        &self,
        prefix: &KeyBuf,
        list_of: fn(&T) -> KeyBuf,
        is_wanted: impl Fn(&T) -> bool,
    ) -> Result<Vec<List>> {
        let mut lists = Vec::new();
        let mut from = prefix.0.clone();
        while let Some(entry) = self.entries(from..prefix.end(), false).next() {
            let (key, pointer) = entry?;
            let Some(first) =
                self.follow::<T>(&pointer)?.filter(|it| key.starts_with(&list_of(it).0))
            else {
                // It has been removed or changed just now.
                from = [&key[..], &[0]].concat();
                continue;
            };
            let list = list_of(&first);
            from = list.end();
            if is_wanted(&first) {
                lists.push(List::by_time(list));
            }
        }
        Ok(lists)
    }

    /// Each list is scanned for a page's worth, and the best of all those make the page.
    pub(super) fn page<T: Entity>(
        &self,
        lists: impl IntoIterator<Item = List>,
        query: Query,
    ) -> Result<Page<T>> {
        let mut hits = Vec::new();
        let mut places_given_up = Vec::new();
        for list in lists {
            // Once a page is full, a later list matters only as far as it comes before that page's end.
            let last = hits.get(query.limit).map(|hit: &Hit| hit.place);
            let scan = self.scan_either_way(&list, query, last)?;
            hits.extend(scan.hits);
            hits.sort_by_key(|hit| query.order(hit.place));
            // A row that moves from one list to another between their scans is found in both.
            hits.dedup();
            places_given_up.extend(scan.gave_up);
        }
        // Beyond the first place at which a scan gave up, rows may be missing.
        let mut next = places_given_up.into_iter().min_by_key(|place| query.order(*place));
        if let Some(last_sure) = next {
            hits.retain(|hit| query.order(hit.place) <= query.order(last_sure));
        }
        if hits.len() > query.limit {
            hits.truncate(query.limit);
            next = hits.last().map(|hit| hit.place);
        }
        let mut items = Vec::new();
        for hit in hits {
            items.extend(self.record_still_at::<T>(&hit)?);
        }
        Ok(Page { items, next })
    }

    /// A row that has changed since the scan has a later place, and may be outside the filter.
    fn record_still_at<T: Entity>(&self, hit: &Hit) -> Result<Option<T>> {
        let Some((_seq, record)) = self.stored_at(&hit.primary)? else { return Ok(None) };
        let (listings, _pointer) = keys::listings(&record);
        let is_there = listings.iter().any(|key| key.0.ends_with(&hit.place.rank.to_be_bytes()));
        Ok(if is_there { T::from_record(record) } else { None })
    }

    /// A filter that rejects most rows in one order is a narrow range in the other.
    fn scan_either_way(&self, list: &List, query: Query, last: Option<Cursor>) -> Result<Scan> {
        match (query.sort, &list.by_probability) {
            (Sort::Time, None) => self.scan(&list.by_time, query, last),
            (Sort::Time, Some(by_probability)) => {
                let scan = self.scan(&list.by_time, query, last)?;
                if scan.gave_up.is_some()
                    && let Some(whole) =
                        self.scan_whole(by_probability, Sort::Probability, query)?
                {
                    return Ok(whole);
                }
                Ok(scan)
            }
            (Sort::Probability, Some(by_probability)) => {
                // A span of time is tried first, since it holds no more rows however the store grows.
                let is_span = query.start > Timestamp::default() || query.end < Timestamp::MAX;
                if is_span && let Some(whole) = self.scan_whole(&list.by_time, Sort::Time, query)? {
                    return Ok(whole);
                }
                self.scan(by_probability, query, last)
            }
            (Sort::Probability, None) => {
                Err(Error::invalid("sort: this list can only be sorted by time"))
            }
        }
    }

    /// All the remaining rows of `query`, from a list in another order. `None` if they are too many.
    fn scan_whole(&self, list: &KeyBuf, sort: Sort, query: Query) -> Result<Option<Scan>> {
        let mut scan =
            self.scan(list, Query { sort, after: None, limit: ENTRIES_PER_LIST, ..query }, None)?;
        scan.hits.retain(|hit| query.is_ahead(hit.place));
        Ok(scan.gave_up.is_none().then_some(scan))
    }

    /// Finds one row more than a page holds, which shows whether another page follows.
    fn scan(&self, list: &KeyBuf, query: Query, last: Option<Cursor>) -> Result<Scan> {
        let low = Cursor { probability: query.probability_lower.get().to_bits(), rank: 0 };
        let high = Cursor { probability: query.probability_upper.get().to_bits(), rank: u128::MAX };
        let entries_from = |from: Cursor| {
            let (low, high) = if query.reverse { (low, from) } else { (from, high) };
            let keys = key_at(list, query.sort, low).0..key_at(list, query.sort, high).end();
            self.entries(keys, query.reverse)
        };
        let first = if query.reverse { high } else { low };
        let resume = query.after.filter(|after| query.order(*after) >= query.order(first));
        let mut entries = entries_from(resume.unwrap_or(first));

        let mut hits = Vec::new();
        let mut last_seen = None;
        for _ in 0..ENTRIES_PER_LIST {
            let entry = match entries.next() {
                Some(entry) if hits.len() <= query.limit => entry?,
                _ => return Ok(Scan { hits, gave_up: None }),
            };
            let hit = read_entry(&entry.0, &entry.1)?;
            let place = hit.place;
            if last.is_some_and(|last| query.order(place) > query.order(last)) {
                return Ok(Scan { hits, gave_up: None });
            }
            last_seen = Some(place);
            let is_in_span = (query.start..=query.end).contains(&place.moment().at);
            if query.accepts(place) {
                hits.push(hit);
            } else if query.sort == Sort::Time && !is_in_span {
                let Some(rank) = skip_to_span(place, query) else {
                    return Ok(Scan { hits, gave_up: None });
                };
                entries = entries_from(Cursor { rank, ..place });
            }
        }
        Ok(Scan { hits, gave_up: last_seen })
    }
}

fn key_at(list: &KeyBuf, sort: Sort, place: Cursor) -> KeyBuf {
    let list = match sort {
        Sort::Time => list.clone(),
        Sort::Probability => list.clone().bytes(&place.probability.to_be_bytes()),
    };
    list.bytes(&place.rank.to_be_bytes())
}

fn read_entry(key: &[u8], value: &[u8]) -> Result<Hit> {
    let (Some(rank), Some(pointer)) = (key.last_chunk(), Pointer::read(value)) else {
        return Err(Error::internal("index: a list entry is cut short"));
    };
    let place =
        Cursor { probability: pointer.probability.to_bits(), rank: u128::from_be_bytes(*rank) };
    Ok(Hit { place, primary: pointer.primary.to_vec() })
}

/// From a row outside the span of time, the next rank that could be inside it. Each era of the clock
/// may cover the span anew, so that is in this era if the span lies ahead, and else in the next.
fn skip_to_span(outside: Cursor, query: Query) -> Option<u128> {
    let Moment { era, at } = outside.moment();
    let id = if query.reverse {
        let era = if at > query.end { era } else { era.checked_sub(1)? };
        Id::new(Moment { era, at: query.end }, u64::MAX)
    } else {
        let era = if at < query.start { era } else { era + 1 };
        if era > Moment::LAST_ERA {
            return None;
        }
        Id::new(Moment { era, at: query.start }, 0)
    };
    Some(id.rank())
}
