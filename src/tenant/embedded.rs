//! A tenant's records in the same kind of store that a gateway has.

use std::{
    collections::HashSet,
    fs::{self, File},
    ops::Range,
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use tokio::task::spawn_blocking;

use super::{
    definitions,
    merge::{Delivery, Known, Receipt},
};
use crate::{
    domain::{
        Change, Definition, Error, Gateway, Media, MediaId, ModelFile, Name, PendingRequest,
        Record, RecordId, Result,
    },
    store::{Files, Store, Txn, View},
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
                let mut gateway = gateway_or_new(&txn.view(), id)?;
                change(&mut gateway)?;
                txn.put(gateway.clone()).map(|()| gateway)
            })
            .await
    }

    pub async fn store(&self, delivery: Delivery) -> Result<Receipt> {
        let delivery = Arc::new(delivery);
        loop {
            let (store, delivery) = (self.0.clone(), delivery.clone());
            if let Some(receipt) =
                self.0.write(move |txn| try_to_store(txn, store.files(), &delivery)).await?
            {
                return Ok(receipt);
            }
        }
    }

    pub async fn amend(&self, gateway: &Gateway, changes: Vec<Change>) -> Result<()> {
        let gateway = gateway.clone();
        self.0
            .write(move |txn| {
                changes.into_iter().try_for_each(|change| make(txn, &gateway, change))
            })
            .await
    }

    /// Whether a file is here is read from the disk, so an audit changes nothing that is known.
    pub async fn amend_knowing(
        &self,
        gateway: &Gateway,
        ids: HashSet<RecordId>,
        decide: impl FnOnce(&Known) -> Vec<Change>,
    ) -> Result<()> {
        let changes = decide(&self.known(gateway, ids).await?);
        self.amend(gateway, changes).await
    }

    /// Each record is here once, whichever gateway it came from.
    pub async fn known(&self, gateway: &Gateway, ids: HashSet<RecordId>) -> Result<Known> {
        let store = self.0.clone();
        Ok(self.0.read(move |view| known(view, store.files(), ids)).await?.met_by(gateway))
    }

    pub async fn labels(&self, _: &Gateway, media_ids: Vec<MediaId>) -> Result<Vec<RecordId>> {
        let reading = self.0.read(move |view| {
            let mut labels = Vec::new();
            for media_id in media_ids {
                labels.extend(view.labels_of(media_id)?);
            }
            Ok(labels)
        });
        reading.await
    }

    pub async fn pending_requests(
        &self,
        gateway: &Name,
        after: Option<PendingRequest>,
        limit: usize,
    ) -> Result<Vec<PendingRequest>> {
        let gateway = gateway.clone();
        self.0.read(move |view| view.pending_requests(&gateway, after, limit)).await
    }

    pub async fn audit(&self, after: Option<MediaId>, limit: usize) -> Result<Option<MediaId>> {
        let store = self.0.clone();
        let looking = self.0.read(move |view| {
            let (owed, mut requests) = (view.shipments(after, limit)?, Vec::new());
            for shipment in &owed {
                if let Some(media) = view.get::<Media>(shipment.media_id)?
                    && !has_file(store.files(), &media)
                {
                    requests.extend(
                        media
                            .gateway_id
                            .map(|owner| PendingRequest::for_media(owner, media.media_id)),
                    );
                }
            }
            Ok((requests, owed.last().map(|shipment| shipment.media_id)))
        });
        let (requests, last) = looking.await?;
        self.0.write(|txn| requests.into_iter().try_for_each(|request| txn.put(request))).await?;
        Ok(last)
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

fn gateway_or_new(view: &View, id: Name) -> Result<Gateway> {
    Ok(view.get::<Gateway>(id.clone())?.unwrap_or_else(|| Gateway::new(id)))
}

fn has_file(files: &Files, media: &Media) -> bool {
    fs::metadata(files.path(media)).is_ok_and(|it| it.len() == media.size)
}

fn known(view: &View, files: &Files, ids: HashSet<RecordId>) -> Result<Known> {
    let mut known = Known::default();
    for id in ids {
        let Some(record) = view.record(&id)? else { continue };
        if let Record::Media(media) = &record
            && has_file(files, media)
        {
            known.files.insert(media.media_id);
        }
        known.records.insert(id, record);
    }
    Ok(known)
}

/// `None` if it has only deleted part of a long clip, and must be called again.
fn try_to_store(txn: &mut Txn, files: &Files, delivery: &Delivery) -> Result<Option<Receipt>> {
    let gateway = gateway_or_new(&txn.view(), delivery.gateway_id.clone())?;
    let known = known(&txn.view(), files, delivery.lookups(&gateway))?.met_by(&gateway);
    let (changes, receipt) = delivery.merge(gateway, known);
    for change in &changes {
        if let Change::Delete(RecordId::Media(media_id)) = change
            && !txn.remove_parts(*media_id, Change::Delete)?
        {
            return Ok(None);
        }
    }
    for change in changes {
        make(txn, &receipt.gateway, change)?;
    }
    txn.put(receipt.gateway.clone())?;
    Ok(Some(receipt))
}

fn make(txn: &mut Txn, gateway: &Gateway, change: Change) -> Result<()> {
    let id = change.record_id();
    match (&change, &id) {
        (Change::Delete(_), RecordId::Media(media_id)) => {
            while !txn.remove_parts(*media_id, Change::Delete)? {}
        }
        (Change::Put(record), _) if id.is_shared() => {
            txn.put(Definition { record: record.clone(), deleted_at: None })?;
        }
        (Change::Delete(_), _) if id.is_shared() => return definitions::delete(txn, gateway, id),
        _ => {}
    }
    txn.apply(change).map(drop)
}
