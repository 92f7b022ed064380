//! `camgate config check`: going through a gateway's start without touching its data.

use std::{
    fs,
    io::ErrorKind,
    net::{SocketAddr, TcpListener},
};

use anyhow::{Context, Result};
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

use super::{client::ADDRESS_FILE, parts::Parts};
use crate::{
    catalog::SettingsStanding,
    config::{Config, pem},
    host::admin_key::AdminKey,
    outputs::LocalMqtt,
    registry::Models,
    retention::Keeper,
    store::{self, Directory, Disk, Store},
    sync::Uplink,
};

pub async fn run(config: &Config) -> Result<()> {
    check_files(config)?;
    let models = block_in_place(|| Models::load(config))?;
    Directory::inspect(&config.data_dir)?;
    AdminKey::find(&config.data_dir)?;
    try_declarations(config, models).await?;
    try_ports(config)?;
    warn_if_nothing_fits(config)?;
    let source = match &config.file {
        Some(file) => format!("The settings in {}", file.path.display()),
        None => "The default settings".into(),
    };
    println!(
        "{source} are good: camgate would listen on {} with data in {}.",
        config.listen,
        config.data_dir.display()
    );
    Ok(())
}

/// What a start checks before it makes or opens the data directory.
pub fn check_files(config: &Config) -> Result<()> {
    pem::server(&config.tls)?;
    Uplink::dialer(&config.sync)?;
    LocalMqtt::dialer(config)?;
    Ok(config.declaration()?.check_alone()?)
}

/// Whether the file's applications, cameras and rules fit depends on the models and applications that are
/// stored. So the start's own code applies them, to a scratch store with a copy of those.
async fn try_declarations(config: &Config, models: Models) -> Result<()> {
    if config.applications.is_empty() && config.cameras.is_empty() && config.rules.is_empty() {
        return Ok(());
    }
    let records = block_in_place(|| store::read_catalog(&config.data_dir))?;
    let scratch = tempfile::tempdir()?;
    let store = block_in_place(|| Store::open(scratch.path()))?;
    let trying = async {
        let copying = store.write(|txn| {
            for record in records {
                txn.put(record)?;
            }
            Ok(())
        });
        copying.await?;
        let stop = CancellationToken::new();
        let parts = Parts::join(config, store.clone(), models, Keeper::Other, stop).await?;
        parts.catalog.seed().await?;
        parts.catalog.declare_configured(config, &SettingsStanding::of(config)).await?;
        for problem in parts.checkup.health().await?.problems {
            println!("Warning: {problem}.");
        }
        anyhow::Ok(())
    };
    let outcome = trying.await;
    store.close().await?;
    outcome
}

/// The daemon would start, and then refuse every upload.
fn warn_if_nothing_fits(config: &Config) -> Result<()> {
    let data_dir = std::path::absolute(&config.data_dir)?;
    let Some(nearest) = data_dir.ancestors().find(|folder| folder.exists()) else { return Ok(()) };
    let disk_bytes = Disk::holding(nearest)?.total_bytes;
    if config.retention.min_free(disk_bytes) >= disk_bytes {
        println!(
            "Warning: retention.min_free is more than the whole disk, so nothing can be stored."
        );
    }
    Ok(())
}

/// A daemon that is running on this data holds its own ports, and lets go of them at a restart.
fn try_ports(config: &Config) -> Result<()> {
    let is_running = Directory::is_in_use(&config.data_dir)?;
    let its_address = fs::read_to_string(config.data_dir.join(ADDRESS_FILE)).unwrap_or_default();
    let has_this_port = its_address.ends_with(&format!(":{}", config.listen.port()));
    try_port("listen", config.listen, is_running && has_this_port)?;
    if let Some(address) = config.ftp.listen {
        try_port("ftp.listen", address, is_running)?;
    }
    if let Some(address) = config.modbus.listen {
        try_port("modbus.listen", address, is_running)?;
        if config.modbus.allow.is_empty() {
            println!("Warning: no PLC would be served, since modbus.allow lists no address.");
        }
    }
    Ok(())
}

fn try_port(key: &str, address: SocketAddr, may_be_taken: bool) -> Result<()> {
    match TcpListener::bind(address) {
        Ok(_) => Ok(()),
        Err(error) if may_be_taken && error.kind() == ErrorKind::AddrInUse => Ok(()),
        Err(error) => Err(error).with_context(|| format!("{key}: cannot listen on {address}")),
    }
}
