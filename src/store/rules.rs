//! Reading rules and what they remember, and counting their occurrences.

use std::ops::Range;

use super::{
    Txn, View,
    keys::{self, Table},
    view::decode_as,
};
use crate::domain::{
    CaptureRef, Entity, Id, MediaId, Name, Occurrence, PartLabel, Quarter, QuarterId, Record,
    RecordId, Result, Rule, RuleMemory, RuleTotals, Seq, Sequence, Totals,
};

impl View<'_> {
    pub fn rules(&self) -> Result<Vec<Rule>> {
        self.all(&Table::Rule.key())
    }

    pub fn rule_totals(&self) -> Result<Vec<RuleTotals>> {
        self.all(&Table::RuleTotals.key())
    }

    pub fn rule_memories(&self) -> impl Iterator<Item = Result<RuleMemory>> {
        self.stream(&Table::RuleMemory.key())
    }

    pub fn memories_of(&self, sequence: &Sequence) -> Result<Vec<RuleMemory>> {
        self.all(&keys::memories_of(sequence))
    }

    /// In the order in which they started, one at a time, since a long clip may have many.
    pub fn occurrences_of(
        &self,
        media_id: MediaId,
    ) -> impl Iterator<Item = Result<Occurrence>> + Send + use<> {
        self.stream(&Table::Occurrence.of_media(media_id))
    }

    pub fn occurrences_by(
        &self,
        capture: CaptureRef,
    ) -> impl Iterator<Item = Result<Occurrence>> + Send + use<> {
        self.occurrences_of(capture.media_id).filter(move |read| match read {
            Ok(occurrence) => occurrence.capture_id == Some(capture.capture_id),
            Err(_) => true,
        })
    }

    /// A picture of the rule's newest part with this label.
    pub fn newest_part(&self, rule_id: &Name, label: PartLabel) -> Result<Option<Occurrence>> {
        match self.entries(keys::parts_labelled(rule_id, label).range(), true).next() {
            Some(entry) => self.follow(&entry?.1),
            None => Ok(None),
        }
    }

    pub fn pictures_of_part(&self, rule_id: &Name, part_id: Id) -> Result<Vec<Occurrence>> {
        self.listed(keys::pictures_of_part(rule_id, part_id)).collect()
    }

    /// Of all rules.
    pub fn held_parts(&self) -> impl Iterator<Item = Result<RuleMemory>> {
        self.stream(&keys::memories(true))
    }

    /// In the order in which they started, each with the event that last wrote it.
    pub fn occurrences_without_media(&self) -> impl Iterator<Item = Result<(Seq, Record)>> {
        self.records_after(&Table::OccurrenceWithoutMedia.key(), None)
    }

    /// Those that start within `starts`, oldest first.
    pub fn quarters(
        &self,
        rule_id: &Name,
        starts: Range<u64>,
    ) -> impl Iterator<Item = Result<Quarter>> + use<> {
        let key_at = |start| keys::quarters_from(rule_id, start).0;
        let keys = key_at(starts.start)..key_at(starts.end.max(starts.start));
        self.values(keys).map(|bytes| decode_as(&bytes?))
    }

    /// Of all rules, deleted ones too.
    pub fn oldest_quarters(&self, limit: usize) -> Result<Vec<RecordId>> {
        let mut oldest: Vec<QuarterId> = Vec::new();
        for RuleTotals { rule_id, .. } in self.rule_totals()? {
            for quarter in self.quarters(&rule_id, 0..u64::MAX).take(limit) {
                oldest.push(quarter?.id());
            }
            oldest.sort_by_key(|id| id.start);
            oldest.truncate(limit);
        }
        Ok(oldest.into_iter().map(RecordId::Quarter).collect())
    }
}

impl Txn<'_> {
    /// Returns its rule's totals for all time.
    pub fn count_occurrence(&mut self, occurrence: &Occurrence) -> Result<Totals> {
        let (start, run) = (Quarter::start_of(occurrence.started_at), self.run());
        let rule_id = occurrence.rule_id.clone();
        let earlier = self.totals_in(QuarterId { rule_id: rule_id.clone(), start, run })?;
        let mut totals = earlier;
        totals.add(Totals::of(occurrence));
        let revision = self.new_id();
        let later = Quarter { rule_id, start, run, gateway_id: None, totals, revision };
        self.replace_quarter(earlier, later)
    }

    /// Takes back the count of a part whose verdict has changed. An earlier run may have counted it.
    pub fn uncount_occurrence(&mut self, occurrence: &Occurrence) -> Result<()> {
        let (start, counted) = (Quarter::start_of(occurrence.started_at), Totals::of(occurrence));
        let mut quarters: Vec<Quarter> =
            self.view().quarters(&occurrence.rule_id, start..start + 1).collect::<Result<_>>()?;
        quarters.retain(|quarter| quarter.totals.includes(counted));
        let Some(quarter) = quarters.into_iter().max_by_key(|it| it.revision.rank()) else {
            return Ok(());
        };
        let (totals, revision) = (quarter.totals.without(counted), self.new_id());
        self.replace_quarter(quarter.totals, Quarter { totals, revision, ..quarter }).map(drop)
    }

    /// Stores a later count of a quarter, which the tenant has kept.
    pub fn take_quarter(&mut self, later: Quarter) -> Result<()> {
        let earlier = self.totals_in(later.id())?;
        self.replace_quarter(earlier, later).map(drop)
    }

    fn totals_in(&self, id: QuarterId) -> Result<Totals> {
        Ok(self.view().get::<Quarter>(id)?.map_or(Totals::default(), |stored| stored.totals))
    }

    /// Returns its rule's totals for all time, which change by as much.
    fn replace_quarter(&mut self, earlier: Totals, later: Quarter) -> Result<Totals> {
        let rule_id = later.rule_id.clone();
        let ever = self.view().get::<RuleTotals>(rule_id.clone())?;
        let mut totals = ever.map_or(Totals::default(), |old| old.totals);
        totals.add(later.totals);
        let totals = totals.without(earlier);
        self.put(later)?;
        self.put(RuleTotals { rule_id, totals })?;
        Ok(totals)
    }
}
