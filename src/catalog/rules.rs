//! Creating, checking, changing and deleting rules.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    Catalog, free_id, leftovers,
    subjects::{create_if_missing, use_as},
};
use crate::{
    domain::{Error, Kind, Name, Result, Rule, RuleEdit, Subject, SubjectKind, text},
    store::{Txn, View},
};

impl Catalog {
    pub async fn create_rule(self: &Arc<Self>, edit: RuleEdit) -> Result<Rule> {
        let name = edit.name.clone().or(edit.rule_id.as_ref().map(Name::to_string));
        let name = name.ok_or_else(|| Error::invalid("name: it is needed, or else a rule_id"))?;
        self.change(move |catalog, txn| {
            let id = free_id::<Rule>(txn, edit.rule_id.clone(), &name)?;
            let rule = edit.create(id, txn.now())?;
            catalog.refuse_if_it_never_matches(&rule)?;
            save(txn, rule)
        })
        .await
    }

    pub async fn update_rule(self: &Arc<Self>, id: Name, edit: RuleEdit) -> Result<Rule> {
        if edit.rule_id.as_ref().is_some_and(|given| *given != id) {
            return Err(Error::invalid("rule_id: it cannot be changed"));
        }
        self.change(move |catalog, txn| {
            let old = txn.view().require::<Rule>(&id)?;
            let rule = Rule { modified_at: txn.now(), ..edit.apply(old.clone())? };
            // One that has become so can still be paused or renamed.
            if (&rule.condition, &rule.input_subject) != (&old.condition, &old.input_subject) {
                catalog.refuse_if_it_never_matches(&rule)?;
            }
            save(txn, rule)
        })
        .await
    }

    fn refuse_if_it_never_matches(&self, rule: &Rule) -> Result<()> {
        match self.planner.plan().rulebook.on_trial(rule.clone())?.why_it_never_matches() {
            Some(cause) => Err(Error::invalid(format!("this rule can never match: {cause}"))),
            None => Ok(()),
        }
    }

    pub async fn delete_rule(self: &Arc<Self>, id: Name) -> Result<()> {
        self.change(move |_, txn| {
            let rule = txn.view().require::<Rule>(&id)?;
            txn.delete::<Rule>(id)?;
            leftovers::remove_unused(txn, [&rule.input_subject])
        })
        .await
    }
}

fn save(txn: &mut Txn, rule: Rule) -> Result<Rule> {
    require_input(&txn.view(), &rule.input_subject)?;
    use_as(txn, &rule.input_subject, SubjectKind::Source)?;
    txn.put(rule.clone())?;
    check_units(&txn.view())?;
    Ok(rule)
}

/// A declared rule is stated whole, so a field that is taken out goes back to its default.
pub(super) fn declare(txn: &mut Txn, id: Name, edit: RuleEdit) -> Result<()> {
    let old = txn.view().get::<Rule>(id.clone())?;
    let mut rule = edit.create(id, txn.now())?;
    create_if_missing(txn, &rule.input_subject, &rule.input_subject)?;
    use_as(txn, &rule.input_subject, SubjectKind::Source)?;
    if let Some(old) = old {
        rule.created_at = old.created_at;
        if (Rule { modified_at: old.modified_at, ..rule.clone() }) == old {
            return Ok(());
        }
    }
    txn.put(rule)
}

fn require_input(view: &View, uid: &Name) -> Result<()> {
    if view.get::<Subject>(uid.clone())?.is_some() {
        return Ok(());
    }
    let subjects = view.subjects()?;
    let hint = match text::closest(uid, subjects.iter().map(|subject| &*subject.subject_uid)) {
        Some(likely) => format!("did you mean `{likely}`?"),
        None => "create it first".into(),
    };
    Err(Error::invalid(format!("input_subject: there is no subject `{uid}`; {hint}")))
}

pub(super) fn check_units(view: &View) -> Result<()> {
    let mut owners = BTreeMap::new();
    for Rule { rule_id, modbus_unit, .. } in view.rules()? {
        if let Some(unit) = modbus_unit
            && let Some(other) = owners.insert(unit, rule_id.clone())
        {
            return Err(Kind::Conflict.because(format!(
                "modbus_unit: the rules `{other}` and `{rule_id}` cannot both be unit {unit}"
            )));
        }
    }
    Ok(())
}
