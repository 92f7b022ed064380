//! Reading what gateways have recorded, from this store or from a fleet's database.

use std::{fmt::Display, ops::Range};

use super::{
    View,
    pages::{AssociationKinds, Cursor, OccurrenceFilter, Page, Query},
};
use crate::domain::{
    Application, ApplicationResult, Association, Consensus, Definition, DefinitionKind, Detection,
    DetectionId, DetectionRef, Entity, Kind, Media, MediaId, Name, Occurrence, Quarter, Record,
    RecordId, Result, Rule, SearchField, Subject,
};

/// Records that are read as they are needed. They borrow nothing, so a reply can keep them while its
/// client reads.
pub type Rows<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// The detections that some media had at one moment. Each call reads the same ones, oldest first. If
/// any has been deleted meanwhile, the last item is an error.
pub type DetectionSet<'a> = Box<dyn Fn() -> Rows<Detection> + 'a>;

/// Whose detections are listed.
#[derive(Clone, Copy)]
pub enum Owner<'a> {
    Subject(&'a Name),
    Application(&'a Name),
}

/// Every method may block.
pub trait Records {
    fn record(&self, id: &RecordId) -> Result<Option<Record>>;

    /// These three are in the order of their ids.
    fn subjects(&self) -> Result<Vec<Subject>>;
    fn applications(&self) -> Result<Vec<Application>>;
    fn rules(&self) -> Result<Vec<Rule>>;
    /// Every gateway's own, deleted ones too.
    fn definitions(&self, kind: DefinitionKind) -> Result<Vec<Definition>>;

    fn media(&self, query: Query) -> Result<Page<Media>>;
    fn media_with(&self, field: SearchField, value: &str, query: Query) -> Result<Page<Media>>;
    fn associations(
        &self,
        subjects: &[Name],
        consensus: &[Option<Consensus>],
        query: Query,
    ) -> Result<Page<Association>>;
    /// In the order in which their pictures were taken, which is also what `query` bounds.
    fn associations_as_taken(
        &self,
        kinds: &AssociationKinds,
        query: Query,
    ) -> Result<Page<Association>>;
    /// `by_model` says whose to take: models' (`true`), people's (`false`) or both.
    fn detections(&self, owner: Owner, by_model: &[bool], query: Query) -> Result<Page<Detection>>;
    /// By the serial of `filter`, or else by its rule, input, verdict and direction, and perhaps by no
    /// more of it.
    fn listed_occurrences(
        &self,
        filter: &OccurrenceFilter,
        query: Query,
    ) -> Result<Page<Occurrence>>;

    fn each_association_of(&self, media_id: MediaId) -> Rows<Association>;
    fn detection_set(&self, media_id: MediaId) -> Result<DetectionSet<'_>>;
    fn occurrences_of(&self, media_id: MediaId) -> Rows<Occurrence>;
    /// Those that start within `starts`, in any order.
    fn quarters(&self, rule_id: &Name, starts: Range<u64>) -> Rows<Quarter>;
}

impl dyn Records + '_ {
    pub fn get<T: Entity>(&self, id: T::Id) -> Result<Option<T>> {
        Ok(self.record(&T::record_id(id))?.and_then(T::from_record))
    }

    pub fn require<T: Entity<Id: Clone + Display>>(&self, id: &T::Id) -> Result<T> {
        let missing = || Kind::NotFound.because(format!("there is no {} `{id}`", T::NOUN));
        self.get(id.clone())?.ok_or_else(missing)
    }

    /// One gateway's own of a kind, or else what `shared` gives.
    pub fn own_or<T: Entity>(
        &self,
        kind: DefinitionKind,
        gateway_id: Option<Name>,
        shared: fn(&Self) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        let Some(id) = gateway_id else { return shared(self) };
        let is_own = |it: &Definition| {
            it.deleted_at.is_none() && it.record.gateway_id().is_none_or(|owner| *owner == id)
        };
        Ok(self
            .definitions(kind)?
            .into_iter()
            .filter(is_own)
            .filter_map(|it| T::from_record(it.record))
            .collect())
    }

    /// The results of applications that an association stands for, be that one or several.
    pub fn results_in(&self, association: Association) -> Result<Vec<ApplicationResult>> {
        if !association.application_results.is_empty() {
            return Ok(association.application_results);
        }
        let detection_id = DetectionId(association.revision);
        let made_by = DetectionRef { media_id: association.media_id, detection_id };
        let detection = self.get::<Detection>(made_by)?;
        Ok(Vec::from_iter(detection.as_ref().and_then(ApplicationResult::of)))
    }

    /// The associations of a few media, in the order of the places that `place_of` gives them.
    pub fn associations_among(
        &self,
        media: &[MediaId],
        query: Query,
        place_of: fn(&Association) -> Cursor,
    ) -> Result<Page<Association>> {
        let all = media.iter().flat_map(|id| self.each_association_of(*id));
        Page::among(all, query, |association| Some(place_of(association)))
    }

    /// In the order in which they started.
    pub fn occurrences(&self, filter: &OccurrenceFilter, query: Query) -> Result<Page<Occurrence>> {
        if let Some(media_id) = filter.media_id {
            let all = self.occurrences_of(media_id);
            return Page::among(all, query, |it| query.place_of(it).filter(|_| filter.accepts(it)));
        }
        let mut page = self.listed_occurrences(filter, query)?;
        page.items.retain(|occurrence| filter.accepts(occurrence));
        Ok(page)
    }
}

impl Records for View<'_> {
    fn record(&self, id: &RecordId) -> Result<Option<Record>> {
        View::record(self, id)
    }

    fn subjects(&self) -> Result<Vec<Subject>> {
        View::subjects(self)
    }

    fn applications(&self) -> Result<Vec<Application>> {
        View::applications(self)
    }

    fn rules(&self) -> Result<Vec<Rule>> {
        View::rules(self)
    }

    fn definitions(&self, kind: DefinitionKind) -> Result<Vec<Definition>> {
        View::definitions(self, kind)
    }

    fn associations_as_taken(
        &self,
        kinds: &AssociationKinds,
        query: Query,
    ) -> Result<Page<Association>> {
        View::associations_as_taken(self, kinds, query)
    }

    fn media(&self, query: Query) -> Result<Page<Media>> {
        View::media(self, query)
    }

    fn media_with(&self, field: SearchField, value: &str, query: Query) -> Result<Page<Media>> {
        View::media_with(self, field, value, query)
    }

    fn associations(
        &self,
        subjects: &[Name],
        consensus: &[Option<Consensus>],
        query: Query,
    ) -> Result<Page<Association>> {
        View::associations(self, subjects, consensus, query)
    }

    fn detections(&self, owner: Owner, by_model: &[bool], query: Query) -> Result<Page<Detection>> {
        match owner {
            Owner::Subject(uid) => self.subject_detections(uid, by_model, query),
            Owner::Application(id) => self.application_detections(id, by_model, query),
        }
    }

    fn listed_occurrences(
        &self,
        filter: &OccurrenceFilter,
        query: Query,
    ) -> Result<Page<Occurrence>> {
        View::listed_occurrences(self, filter, query)
    }

    fn each_association_of(&self, media_id: MediaId) -> Rows<Association> {
        Box::new(View::each_association_of(self, media_id))
    }

    fn detection_set(&self, media_id: MediaId) -> Result<DetectionSet<'_>> {
        let span = self.detection_span(media_id)?;
        Ok(Box::new(move || Box::new(self.detections_in(&span))))
    }

    fn occurrences_of(&self, media_id: MediaId) -> Rows<Occurrence> {
        Box::new(View::occurrences_of(self, media_id))
    }

    fn quarters(&self, rule_id: &Name, starts: Range<u64>) -> Rows<Quarter> {
        Box::new(View::quarters(self, rule_id, starts))
    }
}
