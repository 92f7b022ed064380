//! The ways to reach a broker.

use std::{fs, net::TcpListener};

use tempfile::TempDir;

use crate::support::*;

fn config(address: &str, more: &str) -> String {
    format!(
        "[sync]\nbroker = '{address}'\ntenant_id = 'acme'\ngateway_id = 'line-1'\n\
         media = 'all'\n{more}"
    )
}

/// One Mosquitto with a listener of each kind.
struct Listeners {
    broker: Broker,
    mqtts: u16,
    ws: u16,
    wss: u16,
    /// The setting that trusts its authority.
    trust: String,
    _folder: TempDir,
}

impl Listeners {
    fn start() -> Self {
        let (folder, mut broker) = (TempDir::new().unwrap(), Broker::stopped());
        let pki = Pki::new(folder.path());
        let (mqtts, ws, wss) = (free_port(), free_port(), free_port());
        let tls = pki.mosquitto_lines("server");
        let websocket = "protocol websockets\nsocket_domain ipv4\n";
        broker.configure(&format!(
            "listener {mqtts} 127.0.0.1\n{tls}listener {ws} 127.0.0.1\n{websocket}\
             listener {wss} 127.0.0.1\n{websocket}{tls}"
        ));
        broker.run();
        let trust = format!("ca_file = '{}'\n", pki.path("ca.pem"));
        Self { broker, mqtts, ws, wss, trust, _folder: folder }
    }
}

/// A picture with `padding` more bytes goes up, and a state comes down. Returns all that was said.
fn assert_sync_works(tenant_config: &str, gateway_config: &str, padding: usize) -> String {
    let tenant = Daemon::stopped("tenant", tenant_config).started();
    let gateway = Daemon::with(gateway_config);
    let large = [&PERSON[..], &vec![0; padding]].concat();
    gateway.send("/1/subjects/cat/media", &large).ok();
    tenant.post("/1/gateways/line-1/desired", json!({"subjects": [{"subject_uid": "dock"}]})).ok();
    wait_until("the state arrives", || gateway.get("/1/subjects/dock").status == 200);
    gateway.wait_synced();
    assert_same(&gateway.contents(), &tenant.contents());
    let said = all_said(&gateway) + &all_said(&tenant);
    assert!(!said.contains("WARN"), "{said}");
    said
}

fn all_said(daemon: &Daemon) -> String {
    format!("{}{}", daemon.log(), daemon.status())
}

#[test]
fn sync_works_over_websocket_with_and_without_tls() {
    let site = Listeners::start();
    let plain = config(&format!("ws://127.0.0.1:{}/mqtt", site.ws), "");
    let secure = config(&format!("wss://127.0.0.1:{}/mqtt?token=hunter2", site.wss), &site.trust);
    let direct = config(&format!("mqtt://127.0.0.1:{}", site.broker.port), "");
    assert_sync_works(&direct, &plain, 3 << 20);
    // Mosquitto 2.0.11 is very slow to send to a WebSocket, so this tenant gets less.
    let said = assert_sync_works(&secure, &secure, 130_000);
    assert_has(&said, &format!("wss://127.0.0.1:{}/mqtt", site.wss));
    assert!(!said.contains("hunter2"), "{said}");

    Daemon::with(&config(&format!("wss://127.0.0.1:{}/mqtt", site.wss), ""))
        .wait_error("certificate as sync.ca_file");
    Daemon::with(&config(&format!("ws://127.0.0.1:{}/mqtt", site.broker.port), ""))
        .wait_error("the port and path of a WebSocket");
}

#[test]
fn sync_works_through_a_proxy_whose_login_never_shows() {
    let site = Listeners::start();
    let proxy = Tinyproxy::allowing(&[site.mqtts, site.wss]);
    let through = |address: &str, login: &str, port: u16| {
        config(address, &format!("{}proxy = 'http://{login}127.0.0.1:{port}'", site.trust))
    };
    let mqtts = format!("mqtts://127.0.0.1:{}", site.mqtts);
    let wss = format!("wss://127.0.0.1:{}/mqtt", site.wss);
    let mut said = assert_sync_works(
        &through(&mqtts, "site:hunter%32@", proxy.port),
        &through(&wss, "site:hunter2@", proxy.port),
        3 << 20,
    );
    assert!(proxy.was_asked_for(site.mqtts) && proxy.was_asked_for(site.wss));

    let forbidden = format!("mqtts://127.0.0.1:{}", site.ws);
    for (address, login, port, expected) in [
        (&wss, "", proxy.port, "the proxy wants another login in sync.proxy"),
        (&wss, "site:hunter3@", proxy.port, "the proxy wants another login in sync.proxy"),
        (&forbidden, "site:hunter2@", proxy.port, "the proxy does not allow this host or port"),
        (&wss, "site:hunter2@", free_port(), "the proxy cannot be reached"),
        (&wss, "site:hunter2@", site.broker.port, "the proxy gave no usable answer"),
    ] {
        let gateway = Daemon::with(&through(address, login, port));
        gateway.wait_error(&format!("through http://127.0.0.1:{port}: {expected}"));
        said += &all_said(&gateway);
    }
    assert!(!said.contains("hunter") && !said.contains("site:"), "{said}");
}

#[test]
fn proxy_variables_are_ignored() {
    let site = Listeners::start();
    let proxy = Tinyproxy::allowing(&[site.wss]);
    let address = format!("wss://127.0.0.1:{}/mqtt", site.wss);
    let mut gateway = Daemon::stopped("serve", &config(&address, &site.trust));
    for name in ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "http_proxy", "https_proxy"] {
        gateway.variables.push((name, format!("http://site:hunter2@127.0.0.1:{}", proxy.port)));
    }
    gateway.variables.extend([("NO_PROXY", String::new()), ("no_proxy", String::new())]);
    gateway.run();
    wait_until("it connects", || gateway.sync()["connected"] == true);
    assert!(!proxy.was_asked_for(site.wss));
}

#[test]
fn alpn_is_offered_in_the_handshake() {
    for (scheme, setting, variable, expected) in [
        ("mqtts", "alpn = 'x-amzn-mqtt-ca'", "", "x-amzn-mqtt-ca"),
        ("wss", "alpn = ['http/1.1', 'mqtt']", "", "http/1.1 mqtt"),
        ("mqtts", "", "a,b", "a b"),
        ("mqtts", "", "", ""),
    ] {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        server.set_nonblocking(true).unwrap();
        let address = format!("{scheme}://{}", server.local_addr().unwrap());
        let mut gateway = Daemon::stopped("serve", &config(&address, setting));
        gateway.variables.push(("CAMGATE_SYNC_ALPN", variable.into()));
        gateway.run();

        let (mut stream, _) = eventually("it connects", || server.accept().ok());
        let mut acceptor = rustls::server::Acceptor::default();
        let accepted = eventually("its hello is whole", || {
            acceptor.read_tls(&mut stream).unwrap();
            acceptor.accept().ok().flatten()
        });
        let hello = accepted.client_hello();
        let offered: Vec<_> =
            hello.alpn().into_iter().flatten().map(String::from_utf8_lossy).collect();
        assert_eq!(offered.join(" "), expected);
    }
}

#[test]
fn the_broker_is_told_the_chosen_client_id_and_a_keep_alive_that_aws_and_azure_take() {
    let mut broker = Broker::stopped();
    broker.configure("log_dest file log\nmax_keepalive 1160");
    broker.run();
    let hourly = |more: &str| sync_config(broker.port, "line-1", more).replace("'3s'", "'1h'");
    let _daemons = [
        Daemon::with(&hourly("")),
        Daemon::with(&hourly("client_id = 'thing:7'")),
        tenant(broker.port, "client_id = 'cloud'"),
    ];
    for client in
        ["camgate-acme-line-1 (p2, c1, k1160)", "thing:7 (p2, c1, k1160)", "cloud (p2, c1, k3)"]
    {
        wait_until(client, || broker.log().contains(&format!(" as {client}")));
    }
}

#[test]
fn a_broker_that_hangs_up_is_called_at_most_once_a_second() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let _gateway = gateway(listener.local_addr().unwrap().port(), "");
    let calls = listener.incoming().take(3).map(|call| (std::time::Instant::now(), call).0);
    // Each call is noted before it is hung up on, so a busy machine only makes the gaps longer.
    for pair in Vec::from_iter(calls).windows(2) {
        assert!((pair[1] - pair[0]).as_secs() >= 1);
    }
}

#[test]
fn a_version_1_certificate_works_for_a_client_and_is_named_with_its_fix_for_a_server() {
    let (folder, mut broker) = (TempDir::new().unwrap(), Broker::stopped());
    let pki = Pki::new(folder.path());
    pki.add_version_1("old");
    broker.configure(&format!("{}require_certificate true", pki.mosquitto_lines("old")));
    broker.run();
    let [ca, certificate, key] = ["ca.pem", "old.pem", "old.key"].map(|name| pki.path(name));
    let files = format!("cert_file = '{certificate}'\nkey_file = '{key}'\n");
    let settings = config(
        &format!("mqtts://127.0.0.1:{}", broker.port),
        &format!("ca_file = '{ca}'\n{files}"),
    );
    let gateway = Daemon::with(&settings);
    gateway.wait_error("the server's certificate is X.509 version 1");
    gateway.wait_error("add `-extfile <file>` to `openssl x509 -req`");

    let refusal = |config: &str| Daemon::stopped("serve", config).cli(&["serve"]).fails();
    assert_has(
        &refusal(&format!("[tls]\n{files}")),
        "cert_file: the certificate is X.509 version 1",
    );
    assert_has(
        &refusal(&settings.replace("old.key", "client.key")),
        "sync.key_file: it is not the key of the certificate",
    );

    // The fix, as the error gives it. The gateway goes on showing its version 1 certificate.
    fs::write(pki.path("names"), "subjectAltName=IP:127.0.0.1").unwrap();
    pki.openssl("x509 -req -in old.csr -CA ca.pem -CAkey ca.key -out old.pem -extfile names");
    broker.kill();
    broker.run();
    wait_until("it connects", || gateway.sync()["connected"] == true);
}

#[test]
fn a_mistyped_way_to_connect_is_named_with_its_fix() {
    const TLS: &str = "mqtts://127.0.0.1:1";
    for (address, more, expected) in [
        ("websocket://127.0.0.1:1", "", "sync.broker: write it like"),
        ("mqtts://127.0.0.1:1/mqtt", "", "\"wss://host/mqtt\""),
        ("ws://127.0.0.1:1", "ca_file = 'ca.pem'", "or a wss:// one"),
        ("mqtt://127.0.0.1:1", "alpn = 'mqtt'", "sync.alpn: it is part of TLS"),
        (TLS, "alpn = true", "sync.alpn: write a protocol's name like"),
        (TLS, "alpn = ['']", "sync.alpn: write a protocol's name like"),
        (TLS, "alpn = 'mqtt, h2'", "or a list of names"),
        (TLS, "alnp = 'mqtt'", "did you mean `alpn`?"),
        (TLS, "client_id = ''", "sync.client_id: write 1 to 256"),
        (TLS, "client_id = 7", "in quotes"),
        (TLS, "proxy = 3128", "sync.proxy: write it like \"http://host:3128\""),
        (TLS, "proxy = 'site:hunter2@127.0.0.1:1'", "sync.proxy: write it like"),
        (TLS, "proxy = 'socks5://site:hunter2@127.0.0.1:1'", "sync.proxy: write it like"),
        (TLS, "proxy = 'http://site:hunter2#@127.0.0.1:1'", "percent-encoded"),
    ] {
        let message = Daemon::stopped("serve", &config(address, more)).cli(&["serve"]).fails();
        assert_has(&message, expected);
        assert!(!message.contains("hunter2"), "{message}");
    }
}
