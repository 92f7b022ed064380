//! A tenant's records in PostgreSQL and its bytes in object storage, shared by several receivers.

mod address;
mod database;
mod library;
mod objects;
mod param;
mod reader;
mod rows;
mod schema;
mod select;
mod sweeper;

use std::{collections::HashSet, path::Path, sync::Arc};

use serde_json::Value;

pub use self::library::Library;
use self::{
    database::{Database, Transaction},
    objects::Objects,
    rows::to_json,
    sweeper::Sweeper,
};
use super::{
    merge::{Delivery, Known, Receipt},
    share::Share,
};
use crate::{
    config::{Config, Secret},
    domain::{
        Change, Error, Gateway, Media, MediaId, Name, PendingRequest, Record, RecordId, Result,
    },
    store::Store,
};

pub struct Fleet {
    database: Database,
    pub objects: Arc<Objects>,
    pub library: Arc<Library>,
    sweeper: Sweeper,
    receiver_id: String,
}

impl Fleet {
    pub async fn open(config: &Config, address: &Secret, store: Store) -> Result<Self> {
        let tenant_id = config.sync.tenant_id();
        let Some(location) = &config.tenant.objects else {
            return Err(Error::invalid("tenant.objects: it is needed with a database"));
        };
        let in_database = |error: Error| error.within("tenant.database");
        let database = Database::new(address, &tenant_id).map_err(in_database)?;
        schema::migrate(&database, &tenant_id).await.map_err(in_database)?;

        let in_objects = |error: Error| error.within("tenant.objects");
        require_folder(&database, location, &tenant_id).await.map_err(in_objects)?;
        let objects = Arc::new(Objects::open(location, &tenant_id).map_err(in_objects)?);
        let for_readers = Database::new(address, &tenant_id)?.impatient();
        Ok(Self {
            library: Arc::new(Library::new(for_readers, objects.clone(), store)),
            sweeper: Sweeper::start(database.clone(), objects.clone()),
            database,
            objects,
            receiver_id: format!("{:016x}", rand::random::<u64>()),
        })
    }

    pub fn problems(&self) -> Vec<String> {
        self.objects.problem().into_iter().chain(self.sweeper.problem()).collect()
    }

    pub async fn gateways(&self) -> Result<Vec<Gateway>> {
        let sql = "SELECT record FROM gateways ORDER BY gateway_id";
        self.database.query(sql, &[]).await?.iter().map(record).collect()
    }

    pub async fn gateway(&self, id: Name) -> Result<Option<Gateway>> {
        let sql = "SELECT record FROM gateways WHERE gateway_id = $1";
        first_record(&self.database.query(sql, &[&id]).await?)
    }

    pub async fn update(
        &self,
        id: Name,
        change: impl FnOnce(&mut Gateway) -> Result<()>,
    ) -> Result<Gateway> {
        let transaction = self.database.begin().await?;
        let mut gateway = lock(&transaction, id).await?;
        change(&mut gateway)?;
        commit(transaction, &gateway).await?;
        Ok(gateway)
    }

    pub async fn store(&self, delivery: Delivery) -> Result<Receipt> {
        let transaction = self.database.begin().await?;
        let gateway = lock(&transaction, delivery.gateway_id.clone()).await?;
        let known = rows::read(&transaction, &gateway, delivery.lookups(&gateway)).await?;
        let (changes, receipt) = delivery.merge(gateway, known);
        rows::write(&transaction, &receipt.gateway, changes).await?;
        commit(transaction, &receipt.gateway).await?;
        Ok(receipt)
    }

    pub async fn amend(&self, gateway: &Gateway, changes: Vec<Change>) -> Result<()> {
        let transaction = self.database.begin().await?;
        rows::write(&transaction, gateway, changes).await?;
        transaction.commit().await
    }

    pub async fn amend_knowing(
        &self,
        gateway: &Gateway,
        ids: HashSet<RecordId>,
        decide: impl FnOnce(&Known) -> Vec<Change>,
    ) -> Result<()> {
        let transaction = self.database.begin().await?;
        lock(&transaction, gateway.gateway_id.clone()).await?;
        let changes = decide(&rows::read(&transaction, gateway, ids).await?);
        rows::write(&transaction, gateway, changes).await?;
        transaction.commit().await
    }

    pub async fn known(&self, gateway: &Gateway, ids: HashSet<RecordId>) -> Result<Known> {
        let transaction = self.database.begin().await?;
        let known = rows::read(&transaction, gateway, ids).await?;
        transaction.commit().await.map(|()| known)
    }

    pub async fn labels(
        &self,
        gateway: &Gateway,
        media_ids: Vec<MediaId>,
    ) -> Result<Vec<RecordId>> {
        let sql = "
            SELECT jsonb_build_object('association', record) FROM associations
            WHERE gateway_id = ANY($1) AND media_id = ANY($2) AND consensus IS NOT NULL
            UNION ALL SELECT jsonb_build_object('feedback', record) FROM feedback
            WHERE gateway_id = ANY($1) AND media_id = ANY($2)";
        let owners: Vec<&Name> = gateway.linked_ids.iter().chain([&gateway.gateway_id]).collect();
        let media_ids: Vec<String> = media_ids.iter().map(MediaId::to_string).collect();
        let rows = self.database.query(sql, &[&owners, &media_ids]).await?;
        rows.iter().map(|row| record(row).map(|it: Record| it.id())).collect()
    }

    pub async fn pending_requests(
        &self,
        gateway: &Name,
        after: Option<PendingRequest>,
        limit: usize,
    ) -> Result<Vec<PendingRequest>> {
        let after = after
            .map(|request| rows::id_of(&RecordId::PendingRequest(request)))
            .unwrap_or_default();
        let sql =
            "SELECT record FROM errands WHERE gateway_id = $1 AND id > $2 ORDER BY id LIMIT $3";
        self.database
            .query(sql, &[gateway, &after, &(limit as i64)])
            .await?
            .iter()
            .map(record)
            .collect()
    }

    /// An object that is missing keeps its key, in case it is only away with its bucket or its disk.
    pub async fn audit(&self, after: Option<MediaId>, limit: usize) -> Result<Option<MediaId>> {
        const NEXT: &str = "SELECT gateway_id, id, object_key, object_lost FROM media \
                            WHERE object_key IS NOT NULL AND id > $1 ORDER BY id LIMIT $2";
        const MARK: &str = "UPDATE media SET object_lost = $4, record = jsonb_set(record, '{bytes_dropped}', 'false') \
                            WHERE gateway_id = $1 AND id = $2 AND object_key = $3";
        let after = after.map(|id| id.to_string()).unwrap_or_default();
        let mut last = None;
        for row in self.database.query(NEXT, &[&after, &(limit as i64)]).await? {
            let owner: Name = row.try_get::<_, &str>(0)?.parse()?;
            let media_id: MediaId = row.try_get::<_, &str>(1)?.parse()?;
            let (key, was_lost): (&str, bool) = (row.try_get(2)?, row.try_get(3)?);
            last = Some(media_id);
            if self.objects.exists(key).await? != was_lost {
                continue;
            }
            let transaction = self.database.begin().await?;
            lock(&transaction, owner.clone()).await?;
            transaction.execute(MARK, &[&owner, &media_id, &key, &!was_lost]).await?;
            let request = PendingRequest::for_media(owner.clone(), media_id);
            rows::write(&transaction, &Gateway::new(owner), vec![Change::Put(request.into())])
                .await?;
            transaction.commit().await?;
        }
        Ok(last)
    }

    pub async fn keep_file(&self, media: &Media, file: &Path) -> Result<()> {
        let mut key = self.objects.media_key(media, "");
        // Media can come back before its old object is deleted, which must not take the new one.
        if sweeper::is_discarded(&self.database, &key).await? {
            key = self.objects.media_key(media, &format!("-{:08x}", rand::random::<u32>()));
        }
        self.objects.put(&key, file).await?;

        let transaction = self.database.begin().await?;
        let sql = "UPDATE media SET object_key = $3, object_lost = false \
                   WHERE gateway_id = $1 AND id = $2 AND (object_lost OR coalesce(object_key, $3) = $3)";
        if transaction.execute(sql, &[&media.gateway_id, &media.media_id, &key]).await? == 0 {
            // Meanwhile the media was deleted, or another receiver stored it under another key.
            sweeper::discard(&transaction, vec![key]).await?;
        }
        transaction.commit().await
    }

    /// A receiver that has not been seen for five seconds counts as dead.
    pub async fn share(&self) -> Result<Share> {
        const SHOW_LIFE: &str = "INSERT INTO receivers VALUES ($1, now()) \
                                 ON CONFLICT (receiver_id) DO UPDATE SET seen_at = now()";
        // Two late receivers that waited for each other's rows would deadlock.
        const FORGET_DEAD: &str = "
            DELETE FROM receivers WHERE receiver_id IN (
                SELECT receiver_id FROM receivers WHERE seen_at < now() - interval '5 seconds'
                FOR UPDATE SKIP LOCKED)";
        const OTHERS: &str = "SELECT receiver_id FROM receivers WHERE receiver_id <> $1";
        const NEWS: &str =
            "SELECT gateway_id FROM gateways WHERE news_at > now() - interval '2 seconds'";

        let ours = &self.receiver_id;
        let transaction = self.database.begin().await?;
        transaction.execute(SHOW_LIFE, &[ours]).await?;
        transaction.execute(FORGET_DEAD, &[]).await?;
        let others = transaction.query(OTHERS, &[ours]).await?;
        let news = transaction.query(NEWS, &[]).await?;
        transaction.commit().await?;
        Ok(Share {
            ours: ours.clone(),
            others: others.iter().map(|row| row.get(0)).collect(),
            news: news.iter().filter_map(|row| row.get::<_, &str>(0).parse().ok()).collect(),
        })
    }

    /// If this fails, the news goes down with the gateway's next status instead.
    pub async fn post_news(&self, gateway: &Name) {
        let sql = "UPDATE gateways SET news_at = now() WHERE gateway_id = $1";
        let _ = self.database.execute(sql, &[gateway]).await;
    }
}

/// Files stored under a mount point while its disk is away would be hidden when it returns.
async fn require_folder(database: &Database, location: &str, tenant: &Name) -> Result<()> {
    let folder = Path::new(location).join(&**tenant);
    let any_object = "SELECT FROM media WHERE object_key IS NOT NULL LIMIT 1";
    if location.contains("://")
        || folder.exists()
        || database.query(any_object, &[]).await?.is_empty()
    {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{} has held files, and is not there. Mount its disk. If that is lost for good, create the \
         folder, and the gateways send what they still have",
        folder.display()
    )))
}

/// The gateway's record, which no other receiver can change until the transaction ends.
async fn lock(transaction: &Transaction, id: Name) -> Result<Gateway> {
    let sql = "INSERT INTO gateways VALUES ($1, $2) \
               ON CONFLICT (gateway_id) DO UPDATE SET gateway_id = $1 RETURNING record";
    let blank = to_json(&Gateway::new(id.clone()))?;
    record(&transaction.query_one(sql, &[&id, &blank]).await?)
}

async fn commit(transaction: Transaction, gateway: &Gateway) -> Result<()> {
    let sql = "UPDATE gateways SET record = $2 WHERE gateway_id = $1";
    transaction.execute(sql, &[&gateway.gateway_id, &to_json(gateway)?]).await?;
    transaction.commit().await
}

fn first_record<T: serde::de::DeserializeOwned>(rows: &[tokio_postgres::Row]) -> Result<Option<T>> {
    match rows.first() {
        Some(row) => Ok(Some(record(row)?)),
        None => Ok(None),
    }
}

fn record<T: serde::de::DeserializeOwned>(row: &tokio_postgres::Row) -> Result<T> {
    serde_json::from_value(row.try_get::<_, Value>(0)?).map_err(Error::internal)
}
