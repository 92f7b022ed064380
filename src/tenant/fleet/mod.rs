//! A tenant's records in PostgreSQL and its bytes in object storage, shared by several receivers.

mod database;
mod objects;
mod rows;

use std::path::Path;

use deadpool_postgres::{Pool, Transaction};
use serde_json::Value;

use self::{
    objects::Objects,
    rows::{Rows, to_json},
};
use super::{backend::Share, incoming::Delivery};
use crate::{
    config::{Config, Secret},
    domain::{Error, Gateway, Media, MediaId, Name, Position, Result},
};

pub struct Fleet {
    pool: Pool,
    pub objects: Objects,
    receiver_id: String,
}

impl Fleet {
    pub async fn open(config: &Config, database: &Secret) -> Result<Self> {
        let tenant_id = config.sync.tenant_id();
        let objects = config
            .tenant
            .objects
            .as_deref()
            .ok_or_else(|| Error::invalid("tenant.objects: it is needed with a database"))?;
        Ok(Self {
            objects: Objects::open(objects, &tenant_id)
                .map_err(|error| error.within("tenant.objects"))?,
            pool: database::open(database, &tenant_id)
                .await
                .map_err(|error| error.within("tenant.database"))?,
            receiver_id: format!("{:016x}", rand::random::<u64>()),
        })
    }

    pub async fn gateways(&self) -> Result<Vec<Gateway>> {
        let rows = self
            .pool
            .get()
            .await?
            .query("SELECT record FROM gateways ORDER BY gateway_id", &[])
            .await?;
        rows.iter().map(record).collect()
    }

    pub async fn gateway(&self, id: Name) -> Result<Option<Gateway>> {
        let row = self
            .pool
            .get()
            .await?
            .query_opt("SELECT record FROM gateways WHERE gateway_id = $1", &[&&*id])
            .await?;
        row.as_ref().map(record).transpose()
    }

    pub async fn update(
        &self,
        id: Name,
        change: impl FnOnce(&mut Gateway) -> Result<()>,
    ) -> Result<Gateway> {
        let mut client = self.pool.get().await?;
        let transaction = client.transaction().await?;
        let mut gateway = lock(&transaction, id).await?;
        change(&mut gateway)?;
        commit(transaction, &gateway).await.map(|()| gateway)
    }

    pub async fn store(&self, delivery: Delivery) -> Result<Position> {
        let mut client = self.pool.get().await?;
        let transaction = client.transaction().await?;
        let mut gateway = lock(&transaction, delivery.gateway_id.clone()).await?;
        let position = gateway.positions.entry(delivery.store_id).or_default();
        if *position != delivery.after {
            return Ok(*position);
        }
        *position = delivery.through;
        // Objects go first: if the commit then fails, the deletion comes again and finds none.
        for key in Rows::of(delivery.changes)?.write(&transaction, &delivery.gateway_id).await? {
            self.objects.delete(&key).await?;
        }
        commit(transaction, &gateway).await.map(|()| delivery.through)
    }

    pub async fn awaited_media(&self, gateway: &Name, id: MediaId) -> Result<Option<Media>> {
        let client = self.pool.get().await?;
        let query = client
            .prepare_cached(
                "SELECT record FROM media WHERE gateway_id = $1 AND id = $2 AND object_key IS NULL",
            )
            .await?;
        client
            .query_opt(&query, &[&&**gateway, &id.to_string()])
            .await?
            .as_ref()
            .map(record)
            .transpose()
    }

    pub async fn keep_file(&self, media: &Media, file: &Path) -> Result<()> {
        let key = self.objects.put(media, file).await?;
        let (gateway, id) = (media.gateway_id.as_deref(), media.media_id.to_string());
        let sql = "UPDATE media SET object_key = $3 WHERE gateway_id = $1 AND id = $2";
        match self.pool.get().await?.execute(sql, &[&gateway, &id, &key]).await? {
            0 => self.objects.delete(&key).await,
            _ => Ok(()),
        }
    }

    /// A receiver that has not been seen for five seconds counts as dead.
    pub async fn share(&self) -> Result<Share> {
        let client = self.pool.get().await?;
        let ours = &self.receiver_id;
        client.execute("INSERT INTO receivers VALUES ($1, now()) ON CONFLICT (receiver_id) DO UPDATE SET seen_at = now()", &[ours]).await?;
        client
            .execute("DELETE FROM receivers WHERE seen_at < now() - interval '5 seconds'", &[])
            .await?;
        let others = client
            .query("SELECT receiver_id FROM receivers WHERE receiver_id <> $1", &[ours])
            .await?;
        let news = client
            .query(
                "SELECT gateway_id FROM gateways WHERE news_at > now() - interval '2 seconds'",
                &[],
            )
            .await?;
        Ok(Share {
            ours: ours.clone(),
            others: others.iter().map(|row| row.get(0)).collect(),
            news: news.iter().filter_map(|row| row.get::<_, &str>(0).parse().ok()).collect(),
        })
    }

    /// If this fails, the news goes down with the gateway's next status instead.
    pub async fn post_news(&self, gateway: &Name) {
        if let Ok(client) = self.pool.get().await {
            let _ = client
                .execute(
                    "UPDATE gateways SET news_at = now() WHERE gateway_id = $1",
                    &[&&**gateway],
                )
                .await;
        }
    }
}

/// The gateway's record, which no other receiver can change until the transaction ends.
async fn lock(transaction: &Transaction<'_>, id: Name) -> Result<Gateway> {
    let sql = "INSERT INTO gateways VALUES ($1, $2) ON CONFLICT (gateway_id) DO UPDATE SET gateway_id = $1 RETURNING record";
    let blank = to_json(&Gateway::new(id.clone()))?;
    record(&transaction.query_one(&transaction.prepare_cached(sql).await?, &[&&*id, &blank]).await?)
}

async fn commit(transaction: Transaction<'_>, gateway: &Gateway) -> Result<()> {
    let update =
        transaction.prepare_cached("UPDATE gateways SET record = $2 WHERE gateway_id = $1").await?;
    transaction.execute(&update, &[&&*gateway.gateway_id, &to_json(gateway)?]).await?;
    Ok(transaction.commit().await?)
}

fn record<T: serde::de::DeserializeOwned>(row: &tokio_postgres::Row) -> Result<T> {
    serde_json::from_value(row.try_get::<_, Value>(0)?).map_err(Error::internal)
}
