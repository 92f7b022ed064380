//! The way to the broker: TLS, WebSocket and a proxy, and what their failures mean.

use rumqttc::{
    ConnectReturnCode, ConnectionError, MqttOptions, ProxyAuth, ProxyType, StateError,
    TlsConfiguration, Transport,
};

use crate::{
    config::{Access, pem},
    domain::{Error, Result},
};

/// Reads the certificates, and connects to nothing yet.
pub fn options(settings: &Access, client_id: String) -> Result<MqttOptions> {
    let broker = &settings.broker;
    let websocket_url = broker.websocket_url();
    let transport = match (websocket_url.is_some(), broker.tls) {
        (false, false) => Transport::Tcp,
        (false, true) => Transport::Tls(tls(settings)?),
        (true, false) => Transport::Ws,
        (true, true) => Transport::Wss(tls(settings)?),
    };
    // For a WebSocket, rumqttc wants the whole URL in place of the host.
    let address = websocket_url.unwrap_or_else(|| broker.host.clone());
    let mut options = MqttOptions::new(client_id, address, broker.port);
    options.set_transport(transport);

    if let Some(proxy) = &settings.proxy {
        let auth = match &proxy.login {
            Some((user, password)) => {
                ProxyAuth::Basic { username: user.clone(), password: password.reveal().into() }
            }
            None => ProxyAuth::None,
        };
        options.set_proxy(rumqttc::Proxy {
            ty: ProxyType::Http,
            auth,
            addr: proxy.host.clone(),
            port: proxy.port,
        });
    }
    Ok(options)
}

fn tls(settings: &Access) -> Result<TlsConfiguration> {
    let trusting = pem::client(settings.ca_file.as_deref())?;
    let mut tls = match (&settings.cert_file, &settings.key_file) {
        (Some(certificate), Some(key)) => {
            let identity = pem::identity(certificate, key, "sync.key_file")?;
            trusting.with_client_cert_resolver(identity)
        }
        _ => trusting.with_no_client_auth(),
    };
    tls.alpn_protocols = settings.alpn.0.iter().map(|name| name.as_bytes().to_vec()).collect();
    Ok(TlsConfiguration::Rustls(tls.into()))
}

/// `section` is where the settings are.
pub fn explain(error: ConnectionError, section: &str) -> Error {
    use ConnectReturnCode::{BadClientId, BadUserNamePassword, NotAuthorized};
    Error::internal(match error {
        ConnectionError::ConnectionRefused(BadUserNamePassword | NotAuthorized) => {
            "the broker refused the user, password or certificate".into()
        }
        ConnectionError::ConnectionRefused(BadClientId) => {
            format!("the broker refused the client id; set another in {section}.client_id")
        }
        ConnectionError::MqttState(StateError::AwaitPingResp)
        | ConnectionError::NetworkTimeout
        | ConnectionError::FlushTimeout => "the broker does not answer".into(),
        ConnectionError::MqttState(StateError::ConnectionAborted) => {
            "the broker closed the connection".into()
        }
        ConnectionError::Proxy(error) => explain_proxy(&error.to_string()),
        other => {
            let text = other.to_string();
            if text.contains("NoApplicationProtocol") {
                "the broker takes none of the protocols in sync.alpn".into()
            } else if matches!(other, ConnectionError::Websocket(_))
                && !text.contains("certificate")
            {
                format!("{text}; check that {section}.broker has the port and path of a WebSocket")
            } else {
                pem::explain(text, &format!("{section}.ca_file"))
            }
        }
    })
}

/// By its text, since rumqttc does not export the error's type.
fn explain_proxy(error: &str) -> String {
    if let Some(cause) = error.strip_prefix("Socket connect: ") {
        return format!("the proxy cannot be reached: {}", cause.trim_end_matches('.'));
    }
    let Some((_, status)) = error.trim_end_matches('.').split_once("is not equal 200: ") else {
        // The rest may quote the reply, in which a proxy may repeat the login.
        return "the proxy gave no usable answer to CONNECT; check sync.proxy".into();
    };
    match status {
        "401" | "407" => format!("the proxy wants another login in sync.proxy (HTTP {status})"),
        "403" => "the proxy does not allow this host or port (HTTP 403)".into(),
        _ => format!("the proxy did not reach the broker (HTTP {status})"),
    }
}
