//! The one way to run SQL, which also works through PgBouncer in transaction mode.
//!
//! There each transaction may get another server connection, so nothing may outlast one. Every
//! statement therefore runs unnamed, in a transaction that sets the tenant's schema for itself.

use std::time::Duration;

use deadpool_postgres::{Manager, Object, Pool, PoolError, Runtime};
use futures_util::TryStreamExt;
use tokio_postgres::{Row, RowStream};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{address::Address, param::Param};
use crate::{
    config::{Secret, pem},
    domain::{Error, Name, Result},
};

const CONNECTIONS: usize = 8;

#[derive(Clone)]
pub struct Database {
    pool: Pool,
    /// The statements that open a transaction.
    opening: String,
}

impl Database {
    /// Connects to nothing yet.
    pub fn new(address: &Secret, tenant: &Name) -> Result<Self> {
        let mut address = Address::parse(address)?;
        let tls = MakeRustlsConnect::new(address.tls()?);
        address
            .config
            .application_name("camgate")
            .connect_timeout(Duration::from_secs(10))
            .tcp_user_timeout(Duration::from_secs(30));
        let pool = Pool::builder(Manager::new(address.config, tls))
            .max_size(CONNECTIONS)
            .runtime(Runtime::Tokio1)
            .create_timeout(Some(Duration::from_secs(30)))
            .build()
            .map_err(Error::internal)?;
        // A name holds nothing that could end the quotes. The timeout frees a gateway's row from a
        // receiver that died holding it.
        let opening = format!(
            "BEGIN; SET LOCAL search_path = \"{tenant}\"; \
             SET LOCAL idle_in_transaction_session_timeout = '60s'"
        );
        Ok(Self { pool, opening })
    }

    /// For queries that somebody waits for.
    pub fn impatient(self) -> Self {
        Self { opening: format!("{}; SET LOCAL statement_timeout = '30s'", self.opening), ..self }
    }

    pub async fn begin(&self) -> Result<Transaction> {
        let transaction = Transaction { connection: Some(self.pool.get().await?) };
        transaction.script(&self.opening).await?;
        Ok(transaction)
    }

    /// [`Transaction::query`] in a transaction of its own.
    pub async fn query(&self, sql: &str, params: &[&dyn Param]) -> Result<Vec<Row>> {
        let transaction = self.begin().await?;
        let rows = transaction.query(sql, params).await?;
        transaction.commit().await?;
        Ok(rows)
    }

    /// [`Transaction::execute`] in a transaction of its own.
    pub async fn execute(&self, sql: &str, params: &[&dyn Param]) -> Result<u64> {
        let transaction = self.begin().await?;
        let changed = transaction.execute(sql, params).await?;
        transaction.commit().await?;
        Ok(changed)
    }
}

/// It is rolled back if it is dropped before [`Self::commit`].
pub struct Transaction {
    /// `None` once it has ended.
    connection: Option<Object>,
}

impl Transaction {
    pub async fn query(&self, sql: &str, params: &[&dyn Param]) -> Result<Vec<Row>> {
        Ok(self.start(sql, params).await?.try_collect().await?)
    }

    /// For a statement that always gives a row.
    pub async fn query_one(&self, sql: &str, params: &[&dyn Param]) -> Result<Row> {
        let mut rows = self.query(sql, params).await?;
        rows.pop().ok_or_else(|| Error::internal(format!("PostgreSQL: no row from `{sql}`")))
    }

    /// Returns how many rows it changed.
    pub async fn execute(&self, sql: &str, params: &[&dyn Param]) -> Result<u64> {
        let mut rows = std::pin::pin!(self.start(sql, params).await?);
        while rows.try_next().await?.is_some() {}
        Ok(rows.rows_affected().unwrap_or(0))
    }

    /// Several statements with no parameters.
    pub async fn script(&self, sql: &str) -> Result<()> {
        Ok(self.connection()?.batch_execute(sql).await?)
    }

    pub async fn commit(mut self) -> Result<()> {
        // After a failed statement, COMMIT alone would roll back and report success.
        self.script("SELECT; COMMIT").await?;
        self.connection = None;
        Ok(())
    }

    async fn start(&self, sql: &str, params: &[&dyn Param]) -> Result<RowStream> {
        let typed: Vec<_> = params.iter().map(|param| param.typed()).collect();
        Ok(self.connection()?.query_typed_raw(sql, typed).await?)
    }

    fn connection(&self) -> Result<&Object> {
        self.connection.as_ref().ok_or_else(|| Error::internal("the transaction has ended"))
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let Some(connection) = self.connection.take() else {
            return;
        };
        // The pool gets the connection back only once it is outside any transaction.
        tokio::spawn(async move {
            if connection.batch_execute("ROLLBACK").await.is_err() {
                drop(Object::take(connection));
            }
        });
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        let cause = match std::error::Error::source(&error) {
            Some(source) => source.to_string(),
            None => error.to_string(),
        };
        Self::internal(format!("PostgreSQL: {}", pem::explain(cause, "sslrootcert")))
    }
}

impl From<PoolError> for Error {
    fn from(error: PoolError) -> Self {
        match error {
            PoolError::Backend(error) => error.into(),
            PoolError::Timeout(_) => Self::internal("PostgreSQL does not answer"),
            other => Self::internal(format!("PostgreSQL: {other}")),
        }
    }
}
