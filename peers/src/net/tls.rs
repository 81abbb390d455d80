//! TLS for a node's two ports.
//!
//! Between nodes it is mutual: each end shows a certificate of the cluster's authority, and the
//! caller also checks that the other's names the host that it dialled. So whoever holds such a
//! certificate is a member, and the authority must sign for nothing else.

use std::fmt;
use std::io;
use std::path::Path;
use std::sync::Arc;

use plait_core::{Error, Result};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::stream::{State, Stream};

const HAS_VERSIONS: &str = "ring has TLS 1.2 and 1.3";

/// `ring` is deprecated for lacking post-quantum key exchange. The provider that has it is a large
/// C library, which a first build has no time for.
#[allow(deprecated)]
pub fn crypto() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}

/// The answering end of a port. The default is without TLS.
#[derive(Clone, Default)]
pub struct Acceptor(Option<TlsAcceptor>);

impl Acceptor {
    /// Shows this certificate, and asks for none.
    pub fn for_clients(certificate: &Path, key: &Path) -> Result<Self> {
        let config = ServerConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()
            .expect(HAS_VERSIONS)
            .with_no_client_auth()
            .with_single_cert(read_certificates(certificate)?, read_key(key)?);
        Ok(Self(Some(Arc::new(config.map_err(|error| unusable(certificate, error))?).into())))
    }

    pub fn is_tls(&self) -> bool {
        self.0.is_some()
    }

    pub fn accept(&self, socket: TcpStream) -> Stream {
        match &self.0 {
            Some(acceptor) => Stream(State::Accepting(acceptor.accept(socket).into())),
            None => socket.into(),
        }
    }
}

/// Both ends of connections between nodes. The default is without TLS.
#[derive(Clone, Default)]
pub struct PeerTls {
    pub acceptor: Acceptor,
    connector: Option<TlsConnector>,
}

impl PeerTls {
    pub fn read(authority: &Path, certificate: &Path, key: &Path) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        for root in read_certificates(authority)? {
            roots.add(root).map_err(|error| unusable(authority, error))?;
        }
        let (roots, chain, key) =
            (Arc::new(roots), read_certificates(certificate)?, read_key(key)?);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), crypto()).build();
        let verifier = verifier.map_err(|error| unusable(authority, error))?;
        let now = rustls::pki_types::UnixTime::now();
        // Otherwise only the other nodes' logs would say why this one cannot reach them.
        verifier
            .verify_client_cert(&chain[0], &chain[1..], now)
            .map_err(|error| unusable(certificate, error))?;
        let server = ServerConfig::builder_with_provider(crypto())
            .with_protocol_versions(&[&TLS13])
            .expect(HAS_VERSIONS)
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(|error| unusable(certificate, error))?;
        let client = ClientConfig::builder_with_provider(crypto())
            .with_protocol_versions(&[&TLS13])
            .expect(HAS_VERSIONS)
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)
            .map_err(|error| unusable(certificate, error))?;
        let acceptor = Acceptor(Some(Arc::new(server).into()));
        Ok(Self { acceptor, connector: Some(Arc::new(client).into()) })
    }

    pub fn is_on(&self) -> bool {
        self.connector.is_some()
    }

    pub(super) async fn connect(&self, address: &str, socket: TcpStream) -> io::Result<Stream> {
        let Some(connector) = &self.connector else { return Ok(socket.into()) };
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
        let stream = connector.connect(name.map_err(io::Error::other)?, socket).await?;
        Ok(Stream(State::Tls(Box::new(stream.into()))))
    }
}

impl fmt::Debug for PeerTls {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("PeerTls").field("is_on", &self.is_on()).finish()
    }
}

/// At least one.
fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let read =
        read.and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) });
    read.map_err(|error| unreadable(path, "certificate", error))
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path).map_err(|error| unreadable(path, "private key", error))
}

/// The parser's own messages may quote the file, which may hold a key.
fn unreadable(path: &Path, what: &str, error: pem::Error) -> Error {
    match error {
        pem::Error::Io(error) => unusable(path, error),
        _ => unusable(path, format_args!("it holds no {what} in PEM")),
    }
}

fn unusable(path: &Path, cause: impl fmt::Display) -> Error {
    Error::bad_request(format!("cannot use {} for TLS: {cause}", path.display()))
}
