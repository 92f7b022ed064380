//! Pages of occurrences.

use std::collections::BTreeMap;

use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    query::{Cursor, Page, Query},
    scan::List,
};
use crate::{
    domain::{Direction, MediaId, Name, Occurrence, Probability, Result, SearchField, Verdict},
    store::{
        View,
        keys::{self, Table},
    },
};

/// More pictures than this with one `external_media_id` are found by a scan instead.
const MOST_MEDIA: usize = 1000;

#[derive(Clone, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct OccurrenceFilter {
    pub rule_id: Option<Name>,
    input_subject: Option<Name>,
    verdict: Option<Verdict>,
    direction: Option<Direction>,
    media_id: Option<MediaId>,
    external_media_id: Option<String>,
    /// This and the two after it have no index, so a page may be short.
    subject_uid: Option<Name>,
    network_camera_id: Option<String>,
    gateway_id: Option<Name>,
}

impl OccurrenceFilter {
    /// Judges the fields that all occurrences of one list share.
    fn accepts_list_of(&self, occurrence: &Occurrence) -> bool {
        allows(&self.rule_id, Some(&occurrence.rule_id))
            && allows(&self.input_subject, Some(&occurrence.input_subject))
            && allows(&self.verdict, occurrence.verdict.as_ref())
            && allows(&self.direction, occurrence.direction.as_ref())
    }

    fn accepts(&self, occurrence: &Occurrence) -> bool {
        self.accepts_list_of(occurrence)
            && allows(&self.external_media_id, occurrence.external_media_id.as_ref())
            && allows(&self.subject_uid, occurrence.subject_uid.as_ref())
            && allows(&self.network_camera_id, occurrence.network_camera_id.as_ref())
            && allows(&self.gateway_id, occurrence.gateway_id.as_ref())
    }
}

fn allows<T: PartialEq>(wanted: &Option<T>, value: Option<&T>) -> bool {
    wanted.is_none() || wanted.as_ref() == value
}

impl View<'_> {
    /// In the order in which they started.
    pub fn occurrences(&self, filter: &OccurrenceFilter, query: Query) -> Result<Page<Occurrence>> {
        if let Some(media_ids) = self.few_media(filter)? {
            return self.occurrences_among(&media_ids, filter, query);
        }
        let mut page: Page<Occurrence> = self.page(self.occurrence_lists(filter)?, query)?;
        page.items.retain(|occurrence| filter.accepts(occurrence));
        Ok(page)
    }

    /// The only media that can match, if the filter names few.
    fn few_media(&self, filter: &OccurrenceFilter) -> Result<Option<Vec<MediaId>>> {
        if let Some(media_id) = filter.media_id {
            return Ok(Some(vec![media_id]));
        }
        let Some(id) = &filter.external_media_id else { return Ok(None) };
        let page = self.media_with(SearchField::ExternalMediaId, id, Query::first(MOST_MEDIA))?;
        Ok(page.next.is_none().then(|| page.items.iter().map(|media| media.media_id).collect()))
    }

    /// Found by jumping from one list to the next, so that those of deleted rules are among them.
    fn occurrence_lists(&self, filter: &OccurrenceFilter) -> Result<Vec<List>> {
        let prefix = match &filter.rule_id {
            Some(rule_id) => Table::OccurrenceByRule.key().name(rule_id),
            None => Table::OccurrenceByRule.key(),
        };
        let mut lists = Vec::new();
        let mut from = prefix.0.clone();
        while let Some(entry) = self.entries(from..prefix.end(), false).next() {
            let (key, pointer) = entry?;
            let Some(first) = self.follow::<Occurrence>(&pointer)? else {
                // It has been removed just now.
                from = [&key[..], &[0]].concat();
                continue;
            };
            let list = keys::occurrences_like(&first);
            from = list.end();
            if filter.accepts_list_of(&first) {
                lists.push(List::by_time(list));
            }
        }
        Ok(lists)
    }

    fn occurrences_among(
        &self,
        media_ids: &[MediaId],
        filter: &OccurrenceFilter,
        query: Query,
    ) -> Result<Page<Occurrence>> {
        let mut first = BTreeMap::new();
        for occurrence in media_ids.iter().flat_map(|id| self.occurrences_of(*id)) {
            let occurrence = occurrence?;
            let place = place_of(&occurrence);
            if query.accepts(place) && filter.accepts(&occurrence) {
                first.insert(query.order(place), occurrence);
            }
            // One more than a page holds shows whether another follows.
            if first.len() > query.limit + 1 {
                first.pop_last();
            }
        }
        let has_more = first.len() > query.limit;
        let items: Vec<_> = first.into_values().take(query.limit).collect();
        Ok(Page { next: items.last().map(place_of).filter(|_| has_more), items })
    }
}

fn place_of(occurrence: &Occurrence) -> Cursor {
    let rank = keys::place(*occurrence.occurrence_id, occurrence.gateway_id.as_ref()).rank();
    Cursor { probability: Probability::YES.get().to_bits(), rank }
}
