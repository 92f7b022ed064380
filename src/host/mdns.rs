//! Being found by name on the LAN, and finding others.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr, UdpSocket},
    time::Duration,
};

use mdns_sd::{
    DaemonEvent, HostnameResolutionEvent, IfKind, IfPredicate, ResolvedService, ScopedIp,
    ServiceDaemon, ServiceEvent, ServiceInfo,
};
use tokio::time;
use tokio_util::sync::CancellationToken;

use crate::{
    config::Config,
    domain::{Error, Result},
};

const SERVICE: &str = "_camgate._tcp.local.";
/// No camera can reach the addresses of container bridges and tunnels.
const VIRTUAL: [&str; 11] =
    ["docker", "br-", "veth", "virbr", "lxc", "lxd", "cni", "podman", "tun", "wg", "tailscale"];
const RESOLVE_MILLISECONDS: u64 = 1500;
const RETRY_EVERY: Duration = Duration::from_secs(30);

/// Runs until the daemon stops. No failure here ends it.
pub async fn announce(
    config: Config,
    listening: SocketAddr,
    stop: CancellationToken,
) -> Result<()> {
    let mut holder = Holder::Unknown;
    while config.mdns.enabled
        && !listening.ip().to_canonical().is_loopback()
        && !stop.is_cancelled()
    {
        if let Err(error) = answer_until(&stop, &config, listening, &mut holder).await {
            tracing::warn!("cannot be found by name, and will try again: {error}");
            stop.run_until_cancelled(time::sleep(RETRY_EVERY)).await;
        }
    }
    stop.cancelled().await;
    Ok(())
}

/// Who else answers for the name.
#[derive(PartialEq, Eq)]
enum Holder {
    Unknown,
    /// Such as Avahi, on a host of that name.
    ThisHost,
}

/// It also ends on learning who holds the name.
async fn answer_until(
    stop: &CancellationToken,
    config: &Config,
    listening: SocketAddr,
    holder: &mut Holder,
) -> Result<()> {
    let responder = Responder::on(&config.mdns.interfaces, listening.ip())?;
    let events = responder.0.monitor()?;
    let (name, gateway_id) = (&config.mdns.hostname, config.sync.gateway_id());
    let scheme = if config.tls.cert_file.is_some() { "https" } else { "http" };
    let properties = [
        ("version", env!("CARGO_PKG_VERSION")),
        ("gateway_id", &gateway_id),
        ("scheme", scheme),
        ("path", "/"),
    ];
    let mut registered = Vec::new();
    for service in [SERVICE, &format!("_{scheme}._tcp.local.")] {
        let mut info = ServiceInfo::new(
            service,
            name,
            &format!("{name}.local."),
            (),
            listening.port(),
            &properties[..],
        )?;
        info.set_requires_probe(*holder == Holder::Unknown);
        registered.push(info.get_fullname().to_owned());
        responder.0.register(info.enable_addr_auto())?;
    }
    tracing::info!("answering for {name}.local");
    while let Some(event) = stop.run_until_cancelled(events.recv_async()).await {
        if let DaemonEvent::NameChange(change) = event.map_err(Error::internal)?
            && !change.new_name.contains("._tcp.")
        {
            if responder.leads_here(&change.original).await? {
                *holder = Holder::ThisHost;
                break;
            }
            tracing::warn!(
                "another device is {}, so this one is {}; set mdns.hostname",
                change.original,
                change.new_name
            );
        }
    }
    for service in registered {
        let _ =
            time::timeout(Duration::from_secs(1), responder.0.unregister(&service)?.recv_async())
                .await;
    }
    Ok(())
}

/// The gateways that answer within `wait`.
pub async fn discover(wait: Duration) -> Result<Vec<ResolvedService>> {
    let responder = Responder(ServiceDaemon::new()?);
    let (events, mut found) = (responder.0.browse(SERVICE)?, BTreeMap::new());
    let listening = async {
        while let Ok(event) = events.recv_async().await {
            if let ServiceEvent::ServiceResolved(service) = event {
                found.insert(service.fullname.clone(), *service);
            }
        }
    };
    let _ = time::timeout(wait, listening).await;
    Ok(found.into_values().collect())
}

/// Its thread ends when this is dropped.
struct Responder(ServiceDaemon);

impl Responder {
    /// Uses the interfaces on which `listening` can be reached, including those that come later.
    fn on(named: &[String], listening: IpAddr) -> Result<Self> {
        let (responder, named) = (Self(ServiceDaemon::new()?), named.to_vec());
        responder.0.set_ip_check_interval(2)?;
        responder.0.disable_interface(IfKind::All)?;
        responder.0.enable_interface(IfKind::Predicate(IfPredicate::new(move |interface| {
            let is_lan = !interface.is_loopback()
                && !VIRTUAL.iter().any(|it| interface.name.starts_with(it));
            let is_wanted = if named.is_empty() { is_lan } else { named.contains(&interface.name) };
            match listening.is_unspecified() {
                true => is_wanted && (interface.ip().is_ipv4() || listening.is_ipv6()),
                false => interface.ip() == listening,
            }
        })))?;
        Ok(responder)
    }

    /// Whether the addresses that others give for `name` are this host's own.
    async fn leads_here(&self, name: &str) -> Result<bool> {
        let answers = self.0.resolve_hostname(name, Some(RESOLVE_MILLISECONDS))?;
        let mut addresses = Vec::new();
        while let Ok(answer) = answers.recv_async().await {
            match answer {
                HostnameResolutionEvent::AddressesFound(_, found) => {
                    addresses.extend(found.iter().map(ScopedIp::to_ip_addr).filter(IpAddr::is_ipv4))
                }
                HostnameResolutionEvent::SearchStarted(_)
                | HostnameResolutionEvent::AddressesRemoved(..) => {}
                _ => break,
            }
        }
        Ok(!addresses.is_empty() && addresses.iter().all(|ip| UdpSocket::bind((*ip, 0)).is_ok()))
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        let _ = self.0.shutdown();
    }
}

impl From<mdns_sd::Error> for Error {
    fn from(error: mdns_sd::Error) -> Self {
        Self::internal(format!("mDNS: {error}"))
    }
}
