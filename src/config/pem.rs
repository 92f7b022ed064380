//! TLS settings, from certificate and key files.

use std::{fs, path::Path, sync::Arc};

use rustls::{
    ClientConfig, ConfigBuilder, RootCertStore, ServerConfig,
    client::WantsClientCert,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use super::Tls;
use crate::domain::{Error, Result, text};

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it cross-builds with ease"
)]
pub fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Trusts the authorities in `ca_file`, or else the system's.
pub fn client(ca_file: Option<&Path>) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        ca_file.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?,
    );
    let builder = ClientConfig::builder_with_provider(Arc::new(provider()))
        .with_safe_default_protocol_versions();
    Ok(builder.map_err(Error::internal)?.with_root_certificates(roots))
}

/// `None` if no certificate is set.
pub fn server(tls: &Tls) -> Result<Option<Arc<ServerConfig>>> {
    let Some((certificate, key)) = tls.cert_file.as_ref().zip(tls.key_file.as_ref()) else {
        return Ok(None);
    };
    let builder = ServerConfig::builder_with_provider(Arc::new(provider()))
        .with_safe_default_protocol_versions();
    let config = builder
        .map_err(Error::internal)?
        .with_no_client_auth()
        .with_single_cert(certificates(certificate)?, private_key(key)?);
    Ok(Some(Arc::new(config.map_err(|error| {
        Error::invalid(error).within("tls.key_file does not fit tls.cert_file")
    })?)))
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    read(path, "certificate", |pem| {
        CertificateDer::pem_slice_iter(pem)
            .collect::<Result<Vec<_>, _>>()
            .ok()
            .filter(|found| !found.is_empty())
    })
}

pub fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    read(path, "unencrypted private key", |pem| PrivateKeyDer::from_pem_slice(pem).ok())
}

fn read<T>(path: &Path, what: &str, parse: impl FnOnce(&[u8]) -> Option<T>) -> Result<T> {
    let bytes = fs::read(path).map_err(|error| Error::invalid(error).within(path.display()))?;
    parse(text::decode_lossy(&bytes).as_bytes())
        .ok_or_else(|| Error::invalid(format!("{} holds no {what} in PEM form", path.display())))
}
