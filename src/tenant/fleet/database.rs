//! Connecting to PostgreSQL, and creating the tenant's schema.

use std::time::Duration;

use deadpool_postgres::{Manager, Pool, PoolError};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::{
    config::{Secret, pem},
    domain::{Error, Name, Result},
};

const FORMAT: i32 = 1;
const CONNECTIONS: usize = 8;

pub async fn open(url: &Secret, tenant: &Name) -> Result<Pool> {
    let how = |_| Error::invalid("write it like \"postgres://user:password@host/database\"");
    let mut config: tokio_postgres::Config = url.reveal().parse().map_err(how)?;
    // A name holds nothing that could end the quotes. The timeout frees a gateway's row from a
    // receiver that died holding it.
    config
        .options(format!("-c search_path=\"{tenant}\" -c idle_in_transaction_session_timeout=60s"));
    config
        .application_name("camgate")
        .connect_timeout(Duration::from_secs(10))
        .tcp_user_timeout(Duration::from_secs(30));
    // Certificates are always checked, so "prefer" would fail on Debian's self-signed default.
    if config.get_ssl_mode() == SslMode::Prefer {
        config.ssl_mode(SslMode::Disable);
    }
    let tls = MakeRustlsConnect::new(pem::client(None)?.with_no_client_auth());
    let pool = Pool::builder(Manager::new(config, tls))
        .max_size(CONNECTIONS)
        .build()
        .map_err(Error::internal)?;

    let mut client = pool.get().await?;
    let transaction = client.transaction().await?;
    // Receivers that start together take turns here.
    transaction.execute("SELECT pg_advisory_xact_lock(hashtext('camgate'))", &[]).await?;
    if transaction.query_one("SELECT to_regclass('format') IS NULL", &[]).await?.get(0) {
        transaction
            .batch_execute(&format!(
                "CREATE SCHEMA IF NOT EXISTS \"{tenant}\"; {}",
                include_str!("schema.sql")
            ))
            .await?;
    }
    let format: i32 = transaction.query_one("SELECT version FROM format", &[]).await?.try_get(0)?;
    if format > FORMAT {
        return Err(Error::invalid(format!(
            "its tables are in format {format}, and this camgate reads up to format {FORMAT}"
        )));
    }
    transaction.commit().await?;
    Ok(pool)
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        let cause = std::error::Error::source(&error)
            .map_or_else(|| error.to_string(), ToString::to_string);
        Self::internal(format!("PostgreSQL: {cause}"))
    }
}

impl From<PoolError> for Error {
    fn from(error: PoolError) -> Self {
        match error {
            PoolError::Backend(error) => error.into(),
            other => Self::internal(format!("PostgreSQL: {other}")),
        }
    }
}
