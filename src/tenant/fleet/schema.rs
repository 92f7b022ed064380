//! Creating the tenant's tables, and bringing those of an earlier release up to date.

use super::database::Database;
use crate::domain::{Error, Name, Result};

/// Each script leads from the format before it to its own. A released script never changes.
const FORMATS: [(i32, &str); 5] = [
    (1, include_str!("schema.sql")),
    (2, include_str!("migration_2.sql")),
    (3, include_str!("migration_3.sql")),
    (4, include_str!("migration_4.sql")),
    (5, include_str!("migration_5.sql")),
];
const NEWEST: i32 = FORMATS[FORMATS.len() - 1].0;

pub async fn migrate(database: &Database, tenant: &Name) -> Result<()> {
    let transaction = database.begin().await?;
    // Receivers that start together take turns here.
    transaction.script("SELECT pg_advisory_xact_lock(hashtext('camgate'))").await?;
    // Not `to_regclass`, whose cache may date from before the wait for the lock.
    let sql = "SELECT FROM pg_tables WHERE schemaname = $1::name AND tablename = 'format'";
    let found: i32 = if transaction.query(sql, &[tenant]).await?.is_empty() {
        transaction.script(&format!("CREATE SCHEMA IF NOT EXISTS \"{tenant}\"")).await?;
        0
    } else {
        transaction.query_one("SELECT version FROM format", &[]).await?.try_get(0)?
    };
    if found > NEWEST {
        return Err(Error::invalid(format!(
            "its tables are in format {found}, and this camgate reads up to format {NEWEST}"
        )));
    }
    for (format, script) in FORMATS {
        if format > found {
            transaction.script(script).await?;
            transaction.execute("UPDATE format SET version = $1", &[&format]).await?;
        }
    }
    transaction.commit().await
}
