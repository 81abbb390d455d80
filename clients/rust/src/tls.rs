//! Whom a client trusts to be a node.

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::{Error, Result};

/// Trusts the authorities in `pems` or, with none, those of the system if `uses_system` says so.
/// Reading those takes milliseconds, which a client of plain HTTP is spared.
pub(crate) fn config(pems: &[Vec<u8>], uses_system: bool) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    for pem in pems {
        let read: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
        let (added, refused) = roots.add_parsable_certificates(read.unwrap_or_default());
        if added == 0 || refused > 0 {
            return Err(Error::bad_request("the authority is not a certificate in PEM"));
        }
    }
    if pems.is_empty() && uses_system {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    // By name, since the program around this library may have compiled in another provider too.
    #[allow(deprecated, reason = "ring lacks only post-quantum key exchange")]
    let builder =
        ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().expect("ring has them");
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// Whether TLS itself refused the connection, which trying again does not change.
pub(crate) fn is_refusal(mut error: &(dyn std::error::Error + 'static)) -> bool {
    loop {
        // `source` passes over what an `io::Error` wraps.
        let wrapped = error.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref);
        match wrapped.map(|inner| inner as _).or_else(|| error.source()) {
            Some(inner) => error = inner,
            None => return error.is::<rustls::Error>(),
        }
    }
}
