//! A tenant's records in the same kind of store that a gateway has.

use std::{fs::File, ops::Range, os::unix::fs::FileExt, path::Path};

use tokio::task::spawn_blocking;

use super::incoming::Delivery;
use crate::{
    domain::{
        Change, Consensus, Error, Gateway, Media, MediaId, ModelFile, Name, Position, Record,
        RecordId, Result,
    },
    store::{Store, View},
};

pub struct Embedded(pub Store);

impl Embedded {
    pub async fn gateways(&self) -> Result<Vec<Gateway>> {
        self.0.read(|view| view.gateways()).await
    }

    pub async fn gateway(&self, id: Name) -> Result<Option<Gateway>> {
        self.0.read(|view| view.get::<Gateway>(id)).await
    }

    pub async fn update(
        &self,
        id: Name,
        change: impl FnOnce(&mut Gateway) -> Result<()> + Send + 'static,
    ) -> Result<Gateway> {
        self.0
            .write(move |txn| {
                let mut gateway =
                    txn.view().get::<Gateway>(id.clone())?.unwrap_or_else(|| Gateway::new(id));
                change(&mut gateway)?;
                txn.put(gateway.clone()).map(|()| gateway)
            })
            .await
    }

    pub async fn store(&self, delivery: Delivery) -> Result<Position> {
        let Delivery { gateway_id, store_id, after, through, changes } = delivery;
        let store = self.0.clone();
        self.0
            .write(move |txn| {
                let known = txn.view().get::<Gateway>(gateway_id.clone())?;
                let mut gateway = known.unwrap_or_else(|| Gateway::new(gateway_id.clone()));
                let position = gateway.positions.entry(store_id).or_default();
                if *position != after {
                    return Ok(*position);
                }
                *position = through;
                for mut change in changes {
                    // That the gateway has dropped its file says nothing of ours.
                    if let Change::Put(Record::Media(media)) = &mut change {
                        media.bytes_dropped =
                            media.bytes_dropped && !store.files().path(media).exists();
                    }
                    if may_make(&txn.view(), &gateway_id, &change)? {
                        txn.apply(change)?;
                    }
                }
                txn.put(gateway).map(|()| through)
            })
            .await
    }

    pub async fn awaited_media(&self, gateway: &Name, id: MediaId) -> Result<Option<Media>> {
        let (store, gateway) = (self.0.clone(), gateway.clone());
        let is_awaited =
            move |it: &Media| it.gateway_id == Some(gateway) && !store.files().path(it).exists();
        self.0.read(move |view| Ok(view.get::<Media>(id)?.filter(is_awaited))).await
    }

    pub async fn model_bytes(&self, model: &ModelFile, span: Range<u64>) -> Result<Vec<u8>> {
        let (path, mut bytes) =
            (self.0.directory().model(model), vec![0; (span.end - span.start) as usize]);
        let reading = spawn_blocking(move || {
            File::open(path)?.read_exact_at(&mut bytes, span.start).map(|()| bytes)
        });
        reading
            .await?
            .map_err(|error| Error::from(error).within("cannot read a model that it is to get"))
    }

    pub async fn keep_file(&self, media: &Media, file: &Path) -> Result<()> {
        let (store, media, file) = (self.0.clone(), media.clone(), file.to_owned());
        spawn_blocking(move || store.files().adopt(&file, &media)).await?
    }
}

/// Subjects and applications are shared by name, and the last gateway to write one has its way.
/// Everything else is its gateway's alone.
fn may_make(view: &View, gateway: &Name, change: &Change) -> Result<bool> {
    if matches!(change, Change::Put(Record::Subject(_) | Record::Application(_))) {
        return Ok(true);
    }
    if let Change::Delete(RecordId::Subject(uid)) = change {
        for association in view.each_association(uid, &Consensus::ANY) {
            if association?.gateway_id.as_ref() != Some(gateway) {
                return Ok(false);
            }
        }
    }
    Ok(view.record(&change.record_id())?.is_none_or(|old| old.gateway_id() == Some(gateway)))
}
