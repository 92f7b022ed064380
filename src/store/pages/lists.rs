//! Which lists of the index each kind of page is read from.

use super::{
    query::{Page, Query},
    scan::List,
};
use crate::{
    domain::{Association, Consensus, Detection, Media, Name, Result, SearchField},
    store::{
        View,
        keys::{self, Table},
    },
};

/// `None` stands for any.
pub struct AssociationKinds {
    pub subjects: Vec<Name>,
    pub consensus: Vec<Option<Consensus>>,
    pub inputs: Option<Vec<Name>>,
}

impl View<'_> {
    pub fn associations_as_taken(
        &self,
        kinds: &AssociationKinds,
        query: Query,
    ) -> Result<Page<Association>> {
        let mut lists = Vec::new();
        for subject in &kinds.subjects {
            let prefix = Table::AssociationByTaken.key().name(subject);
            lists.extend(self.lists_under(&prefix, keys::associations_like, |first| {
                let is_from = |inputs: &Vec<Name>| {
                    inputs.iter().any(|it| Some(it) == first.input_subject.as_ref())
                };
                kinds.consensus.contains(&first.consensus)
                    && kinds.inputs.as_ref().is_none_or(is_from)
            })?);
        }
        self.page(lists, query)
    }

    pub fn associations(
        &self,
        subjects: &[Name],
        consensus: &[Option<Consensus>],
        query: Query,
    ) -> Result<Page<Association>> {
        let mut lists = Vec::new();
        for subject in subjects {
            for &word in consensus {
                let list = |table| keys::associations(table, subject, word);
                lists.push(List {
                    by_time: list(Table::AssociationByTime),
                    by_probability: Some(list(Table::AssociationByProbability)),
                });
            }
        }
        self.page(lists, query)
    }

    /// Every association of a subject with one of these consensuses, oldest first.
    pub fn each_association(
        &self,
        subject: &Name,
        consensus: &[Option<Consensus>],
    ) -> impl Iterator<Item = Result<Association>> {
        let mut next = Some(Query::first(500));
        let pages = std::iter::from_fn(move || {
            let query = next.take()?;
            Some(match self.associations(std::slice::from_ref(subject), consensus, query) {
                Ok(page) => {
                    next = page.next.map(|cursor| Query { after: Some(cursor), ..query });
                    page.items.into_iter().map(Ok).collect()
                }
                Err(error) => vec![Err(error)],
            })
        });
        pages.flatten()
    }

    /// `by_model` says whose to take: models' (`true`), people's (`false`) or both.
    pub fn subject_detections(
        &self,
        subject: &Name,
        by_model: &[bool],
        query: Query,
    ) -> Result<Page<Detection>> {
        self.detections_in_list(Table::DetectionBySubject, subject, by_model, query)
    }

    pub fn application_detections(
        &self,
        app: &Name,
        by_model: &[bool],
        query: Query,
    ) -> Result<Page<Detection>> {
        self.detections_in_list(Table::DetectionByApplication, app, by_model, query)
    }

    fn detections_in_list(
        &self,
        table: Table,
        owner: &Name,
        by_model: &[bool],
        query: Query,
    ) -> Result<Page<Detection>> {
        self.page(
            by_model.iter().map(|it| List::by_time(keys::detections(table, owner, *it))),
            query,
        )
    }

    pub fn media(&self, query: Query) -> Result<Page<Media>> {
        self.page([false, true].map(keys::media_by_time).map(List::by_time), query)
    }

    pub fn media_with_bytes(&self, query: Query) -> Result<Page<Media>> {
        self.page([List::by_time(keys::media_by_time(false))], query)
    }

    pub fn media_with(&self, field: SearchField, value: &str, query: Query) -> Result<Page<Media>> {
        let mut page: Page<Media> =
            self.page([List::by_time(keys::media_with(field, value))], query)?;
        page.items.retain(|media| media.searchable(field) == Some(value));
        Ok(page)
    }
}
