//! Outgoing connections that speak TLS if their URL says so.

use anyhow::{Result, ensure};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

/// Trusts the authorities in `pem`. Without it, it trusts those of the system if `will_use_tls`:
/// reading them takes a while.
pub fn connector(pem: Option<&[u8]>, will_use_tls: bool) -> Result<HttpsConnector<HttpConnector>> {
    let mut roots = RootCertStore::empty();
    if let Some(pem) = pem {
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem).flatten());
        ensure!(!roots.is_empty(), "it holds no certificate in PEM");
    } else if will_use_tls {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let mut tcp = HttpConnector::new();
    tcp.set_nodelay(true);
    tcp.enforce_http(false);
    let tls = ClientConfig::builder_with_provider(plait_cluster::crypto())
        .with_safe_default_protocol_versions()?;
    Ok((tcp, tls.with_root_certificates(roots).with_no_client_auth()).into())
}
