//! Pages of occurrences.

use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    query::{Cursor, Page, Query},
    scan::List,
};
use crate::{
    domain::{Direction, MediaId, Name, Occurrence, Probability, Result, Verdict},
    store::{
        View,
        keys::{self, Table},
    },
};

#[derive(Clone, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct OccurrenceFilter {
    pub rule_id: Option<Name>,
    pub input_subject: Option<Name>,
    pub verdict: Option<Verdict>,
    pub direction: Option<Direction>,
    pub(in crate::store) media_id: Option<MediaId>,
    pub external_media_id: Option<String>,
    /// This and the two after it have no index, so a page may be short.
    subject_uid: Option<Name>,
    network_camera_id: Option<String>,
    pub gateway_id: Option<Name>,
}

impl OccurrenceFilter {
    /// Judges the fields that all occurrences of one list share.
    fn accepts_list_of(&self, occurrence: &Occurrence) -> bool {
        allows(&self.rule_id, Some(&occurrence.rule_id))
            && allows(&self.input_subject, Some(&occurrence.input_subject))
            && allows(&self.verdict, occurrence.verdict.as_ref())
            && allows(&self.direction, occurrence.direction.as_ref())
    }

    pub(in crate::store) fn accepts(&self, occurrence: &Occurrence) -> bool {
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
    pub(in crate::store) fn listed_occurrences(
        &self,
        filter: &OccurrenceFilter,
        query: Query,
    ) -> Result<Page<Occurrence>> {
        match &filter.external_media_id {
            Some(serial) => {
                self.page([List::by_time(keys::occurrences_with_serial(serial))], query)
            }
            None => self.page(self.occurrence_lists(filter)?, query),
        }
    }

    /// Those of deleted rules are among them.
    fn occurrence_lists(&self, filter: &OccurrenceFilter) -> Result<Vec<List>> {
        let prefix = match &filter.rule_id {
            Some(rule_id) => Table::OccurrenceByRule.key().name(rule_id),
            None => Table::OccurrenceByRule.key(),
        };
        self.lists_under(&prefix, keys::occurrences_like, |first| filter.accepts_list_of(first))
    }
}

impl Query {
    /// `None` if it started outside the query's times.
    pub(in crate::store) fn place_of(&self, occurrence: &Occurrence) -> Option<Cursor> {
        let rank = keys::place(*occurrence.occurrence_id, occurrence.gateway_id.as_ref()).rank();
        Some(Cursor::new(Probability::YES.get(), rank)).filter(|place| self.accepts(*place))
    }
}
