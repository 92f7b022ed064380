//! `camgate discover`.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;

use super::table;
use crate::host::mdns;

#[derive(Args)]
pub struct Options {
    /// How long to listen for answers
    #[arg(long, default_value_t = 3)]
    seconds: u64,
}

pub async fn run(options: Options) -> Result<()> {
    let gateways = mdns::discover(Duration::from_secs(options.seconds)).await?;
    ensure!(
        !gateways.is_empty(),
        "no gateway answered; one that listens on 127.0.0.1 or is on another network cannot"
    );
    let rows = gateways.iter().map(|it| {
        let property =
            |name| it.get_property_val_str(name).unwrap_or_default().escape_debug().to_string();
        let mut addresses: Vec<_> =
            it.addresses.iter().map(|address| address.to_ip_addr().to_string()).collect();
        addresses.sort();
        let url = format!(
            "{}://{}:{}",
            property("scheme"),
            it.host.trim_end_matches('.').escape_debug(),
            it.port
        );
        [url, addresses.join(" "), property("gateway_id"), property("version")]
    });
    Ok(table::print(
        [["URL", "ADDRESSES", "GATEWAY", "VERSION"].map(String::from)].into_iter().chain(rows),
    )?)
}
