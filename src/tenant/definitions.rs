//! Each gateway's own subjects, applications and rules in the embedded store. Beside them, one record
//! of each id shows the version that was written last.

use crate::{
    domain::{
        Change, Consensus, Definition, DefinitionId, Entity, Gateway, Holders, Name, Record,
        RecordId, Result,
    },
    store::{Query, Txn, View},
};

pub fn delete(txn: &mut Txn, gateway: &Gateway, id: RecordId) -> Result<()> {
    let own = DefinitionId { of: id.clone().into(), gateway_id: Some(gateway.gateway_id.clone()) };
    match txn.view().get::<Definition>(own.clone())? {
        Some(_) if matches!(id, RecordId::Subject(_)) => drop(txn.delete::<Definition>(own)?),
        Some(it) => txn.put(Definition { deleted_at: it.deleted_at.or(Some(txn.now())), ..it })?,
        None => {}
    }
    let mut left = Vec::new();
    for Definition { record, deleted_at } in txn.view().definitions_of(&id)? {
        if deleted_at.is_none() && still_counts(&txn.view(), &record, gateway)? {
            left.push(Change::Put(record));
        }
    }
    txn.apply(left.into_iter().max_by_key(Change::time).unwrap_or(Change::Delete(id))).map(drop)
}

/// The former id of a renamed gateway will never delete its own, which counts only while records need it.
fn still_counts(view: &View, record: &Record, leaving: &Gateway) -> Result<bool> {
    let Some(owner) = record.gateway_id().filter(|it| leaving.renamed_from.contains(it)) else {
        return Ok(true);
    };
    let first = Query::first(1);
    Ok(view.get::<Gateway>(owner.clone())?.is_some_and(|gateway| gateway.online)
        || match record.id() {
            RecordId::Subject(uid) => {
                !view.associations(&[uid], &Consensus::ANY, first)?.items.is_empty()
            }
            RecordId::Application(id) => {
                !view.application_detections(&id, &[false, true], first)?.items.is_empty()
            }
            _ => false,
        })
}

/// Formats up to 5 kept one version for all, which each gateway has until it sends its own again.
pub fn migrate(txn: &mut Txn) -> Result<()> {
    txn.use_reserve();
    let view = txn.view();
    let everyone = Vec::from_iter(view.gateways()?.into_iter().map(|it| it.gateway_id));
    let shown = (view.subjects()?.into_iter().map(Record::from))
        .chain(view.applications()?.into_iter().map(Record::from))
        .chain(view.rules()?.into_iter().map(Record::from));
    for mut record in shown {
        if !txn.view().definitions_of(&record.id())?.is_empty() {
            continue;
        }
        // Format 1 did not say who has it, so any gateway may.
        let holders = txn.view().get::<Holders>(record.id().into())?;
        let owners: Vec<Name> =
            holders.clone().map_or(everyone.clone(), |it| Vec::from_iter(it.gateways));
        holders.into_iter().try_for_each(|it| txn.delete::<Holders>(it.id()).map(drop))?;
        for id in owners {
            record.owner_mut().into_iter().for_each(|owner| *owner = Some(id.clone()));
            txn.put(Definition { record: record.clone(), deleted_at: None })?;
        }
    }
    Ok(())
}
