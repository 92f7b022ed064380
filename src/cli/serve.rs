//! `camgate serve` and `camgate tenant`: starting each daemon's tasks.

use std::{
    io::{self, IsTerminal, Write},
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result};
use tokio::{net::TcpListener, task::block_in_place};

use super::{client::ADDRESS_FILE, parts::Parts, rehearsal::check_files};
use crate::{
    analysis::rulebook::Silence,
    api::{self, Api, Side},
    cameras::{Cameras, ftp},
    catalog::SettingsStanding,
    config::{Config, LogFormat, pem},
    domain::Seq,
    host::{
        Tasks,
        admin_key::{self, AdminKey},
        mdns, systemd,
    },
    memory,
    outputs::LocalMqtt,
    plc::{self, Units},
    registry::Models,
    retention::Keeper,
    store::{Lane, Store},
    sync::Uplink,
    tenant::Tenant,
};

pub async fn gateway(mut config: Config) -> Result<()> {
    let mut tasks = Tasks::new()?;
    check_files(&config)?;
    let models = block_in_place(|| Models::load(&config))?;
    let store = block_in_place(|| Store::open(&config.data_dir))?;
    memory::release_freed();
    let standing = SettingsStanding::of(&config);
    standing.protect(&mut config, &store);
    let keeper = match config.sync.broker {
        Some(_) => Keeper::SyncingGateway,
        None => Keeper::LoneGateway,
    };
    let stop = tasks.stop.clone();
    let parts = Parts::join(&config, store.clone(), models, keeper, stop.clone()).await?;
    let own = parts.for_gateway(&config)?;
    parts.catalog.seed().await?;
    parts.catalog.sort_old_subjects().await?;
    parts.catalog.measure_old_zones().await?;
    let unnamed = parts.catalog.declare_configured(&config, &standing).await?;
    standing.conclude(&config, &store, &unnamed)?;
    own.queue.resume().await?;
    let uplink = Uplink::new(
        &config.sync,
        store.clone(),
        parts.retention.clone(),
        parts.registry.clone(),
        parts.catalog.clone(),
        parts.checkup.clone(),
    )?;
    let admin_key = AdminKey::find_or_make(&config.data_dir)?;

    tasks.spawn("migration", store.place_old_media(stop.clone()).await);
    tasks.spawn("the picture queue", own.queue.clone().work(Lane::Pictures));
    tasks.spawn("the clip queue", own.queue.clone().work(Lane::Clips));
    tasks.spawn("webhooks", parts.webhooks.clone().run(stop.clone()));
    tasks.spawn("batches", own.batches.clone().run(stop.clone()));
    tasks.spawn("retention", parts.retention.clone().run(stop.clone()));
    tasks.spawn("cameras", own.cameras.clone().run(stop.clone()));
    tasks.spawn("silent cameras", own.cameras.clone().watch_for_silence(stop.clone()));
    tasks.spawn("learning", own.learner.clone().run(stop.clone()));
    tasks.spawn("triggers", own.learner.clone().run_triggers(stop.clone()));
    if let Some(uplink) = &uplink {
        tasks.spawn("sync", uplink.clone().run(stop.clone()));
    }
    tasks.spawn("measuring zones", parts.planner.clone().keep_zone_sizes(stop.clone()));
    start_rule_outputs(&config, &parts, &own.cameras, &mut tasks).await?;
    if let Some(address) = config.ftp.listen {
        let listener = bind(address, "ftp.listen").await?;
        tasks.spawn("FTP", ftp::serve(own.cameras.clone(), listener, config.clone(), stop.clone()));
    }
    let api = parts.into_api(config.clone(), Side::Gateway(own, uplink), admin_key.secret());
    let sample = shell_word(&std::path::absolute(config.assets.join("samples/astronaut.png"))?);
    let example = |url: &str| format!("-F file=@{sample} {url}/1/process/camera");
    let bound = open_doors(&config, &mut tasks, api, &admin_key, example).await?;
    tasks.spawn("mDNS", mdns::announce(config.clone(), bound, stop));
    Ok(tasks.run(&store).await?)
}

async fn start_rule_outputs(
    config: &Config,
    parts: &Parts,
    cameras: &Arc<Cameras>,
    tasks: &mut Tasks,
) -> Result<()> {
    let Parts { store, recorder, .. } = parts;
    let stop = tasks.stop.clone();
    tasks.spawn("closing zones", Silence::new(store.clone(), recorder.clone()).run(stop.clone()));
    tasks.spawn("ending old passes", recorder.rule_states.clone().keep_time(stop.clone()));
    if let Some(mqtt) = LocalMqtt::new(config, recorder.rule_states.clone(), store.clone())? {
        tasks.spawn("local MQTT", mqtt.run(stop.clone()));
    }
    if let Some(address) = config.modbus.listen {
        let listener = bind(address, "modbus.listen").await?;
        let settings = config.modbus.clone();
        let units = Units::new(
            store.clone(),
            recorder.rule_states.clone(),
            cameras.clone(),
            settings.timeout,
        );
        tasks.spawn("Modbus", plc::serve(units, listener, settings, store.clone(), stop));
    }
    Ok(())
}

async fn bind(address: SocketAddr, setting: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.with_context(|| format!("cannot listen on {address}; choose another {setting}"))
}

pub async fn tenant(config: Config) -> Result<()> {
    let mut tasks = Tasks::new()?;
    let store = block_in_place(|| Store::open(&config.data_dir))?;
    SettingsStanding::of(&config).conclude(&config, &store, &[])?;
    // Nothing reads a tenant's journal but its own recovery.
    store.release(Seq::MAX, Seq::MAX);
    let tenant = Tenant::open(&config, store.clone()).await?;
    tasks.spawn("migration", store.place_old_media(tasks.stop.clone()).await);
    let stop = tasks.stop.clone();
    let models = Models::new(&config)?;
    let parts = Parts::join(&config, store.clone(), models, Keeper::Other, stop.clone()).await?;
    tasks.spawn("retention", parts.retention.clone().run(stop.clone()));
    tasks.spawn("sync", tenant.clone().run(stop));
    let admin_key = AdminKey::find_or_make(&config.data_dir)?;
    let api = parts.into_api(config.clone(), Side::Tenant(tenant), admin_key.secret());
    open_doors(&config, &mut tasks, api, &admin_key, |url| format!("{url}/1/gateways")).await?;
    Ok(tasks.run(&store).await?)
}

/// Starts serving, and tells systemd, the other subcommands and the user so.
async fn open_doors(
    config: &Config,
    tasks: &mut Tasks,
    api: Arc<Api>,
    admin_key: &AdminKey,
    example: impl Fn(&str) -> String,
) -> Result<SocketAddr> {
    let tls = pem::server(&config.tls)?;
    let listener = TcpListener::bind(config.listen).await;
    let listener = listener.with_context(|| {
        format!("cannot listen on {}; choose another address with --listen", config.listen)
    })?;
    let bound = listener.local_addr()?;
    let near = if bound.ip().is_unspecified() {
        SocketAddr::from((Ipv4Addr::LOCALHOST, bound.port()))
    } else {
        bound
    };
    let url = format!("{}://{near}", if tls.is_some() { "https" } else { "http" });
    if let Err(error) = std::fs::write(api.store.path(ADDRESS_FILE), &url) {
        tracing::warn!("other commands will need --url to find this daemon: {error}");
    }
    tasks.spawn("the pulse", api.pulse.clone().run(tasks.stop.clone()));
    if let Some(extra) = bind_extra_port(config, bound).await {
        let serving = api::serve(api.clone(), extra, tls.clone(), tasks.stop.clone());
        tasks.spawn("HTTP on the extra port", serving);
    }
    tasks.spawn("HTTP", api::serve(api.clone(), listener, tls, tasks.stop.clone()));
    tasks.spawn("systemd", systemd::keep_informed(api.pulse.clone(), tasks.stop.clone()));
    tracing::info!("listening on {bound}, with data in {}", config.data_dir.display());
    if config.log_format == LogFormat::Text {
        // Nobody may be reading, and that is no reason to stop.
        let _ = greet(config, &url, admin_key, &example(&url));
    }
    Ok(bound)
}

/// Another program may have the port, and that is no reason not to start.
async fn bind_extra_port(config: &Config, bound: SocketAddr) -> Option<TcpListener> {
    let address = SocketAddr::new(bound.ip(), config.extra_port?.get());
    if address == bound {
        return None;
    }
    // Its clients would send their keys in the clear, to a port that could not answer them.
    if address.port() == 80 && config.tls.cert_file.is_some() {
        tracing::info!("port 80 stays closed, since camgate speaks only HTTPS (extra_port)");
        return None;
    }
    match TcpListener::bind(address).await {
        Ok(listener) => {
            tracing::info!("also answering on {address}");
            Some(listener)
        }
        Err(error) => {
            tracing::warn!(
                "cannot also answer on {address} (extra_port), so clients must name port {}: {error}",
                bound.port()
            );
            None
        }
    }
}

/// The key itself is shown only on a terminal, so that it never lands in a log.
fn greet(config: &Config, url: &str, admin_key: &AdminKey, example: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    let file = shell_word(&std::path::absolute(config.data_dir.join(admin_key::FILE))?);
    writeln!(out, "\ncamgate is ready. Its console is at {url}")?;
    if let (AdminKey::New(secret), true) = (admin_key, out.is_terminal()) {
        writeln!(out, "Your admin key is {secret} (kept in {file}).")?;
    }
    let key = match admin_key {
        AdminKey::FromVariable(_) => format!("${}", admin_key::VARIABLE),
        AdminKey::FromFile(_) | AdminKey::New(_) => format!("$(cat {file})"),
    };
    writeln!(
        out,
        "Try it from another terminal:\n\n  curl -H \"Authorization: Bearer {key}\" {example}\n"
    )
}

fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
