//! Reading rules and what they remember, and counting their occurrences.

use std::ops::Range;

use super::{
    Txn, View,
    keys::{self, Table},
    view::decode_as,
};
use crate::domain::{
    Entity, MediaId, Name, Occurrence, Quarter, QuarterId, RecordId, Result, Rule, RuleMemory,
    RuleTotals, Sequence, Totals,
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
    /// Stores a new occurrence and counts it. Returns its rule's totals for all time.
    pub fn add_occurrence(&mut self, occurrence: &Occurrence) -> Result<Totals> {
        let Occurrence { rule_id, direction, verdict, .. } = occurrence;
        self.put(occurrence.clone())?;

        let (start, run) = (Quarter::start_of(occurrence.started_at), self.run());
        let id = QuarterId { rule_id: rule_id.clone(), start, run };
        let earlier = self.totals_in(id)?;
        let mut totals = earlier;
        totals.count(*direction, *verdict);
        let (rule_id, revision) = (rule_id.clone(), self.new_id());
        self.raise_quarter(
            earlier,
            Quarter { rule_id, start, run, gateway_id: None, totals, revision },
        )
    }

    /// Stores a later count of a quarter, which the tenant has kept.
    pub fn take_quarter(&mut self, later: Quarter) -> Result<()> {
        let earlier = self.totals_in(later.id())?;
        self.raise_quarter(earlier, later).map(drop)
    }

    fn totals_in(&self, id: QuarterId) -> Result<Totals> {
        Ok(self.view().get::<Quarter>(id)?.map_or(Totals::default(), |stored| stored.totals))
    }

    /// Returns its rule's totals for all time, which gain as much.
    fn raise_quarter(&mut self, earlier: Totals, later: Quarter) -> Result<Totals> {
        let rule_id = later.rule_id.clone();
        let ever = self.view().get::<RuleTotals>(rule_id.clone())?;
        let mut totals = ever.map_or(Totals::default(), |old| old.totals);
        totals.add(later.totals.beyond(earlier));
        self.put(later)?;
        self.put(RuleTotals { rule_id, totals })?;
        Ok(totals)
    }
}
