//! What a node proves itself with, and asks of others.

use std::env::VarError;

use anyhow::{Context, Result, bail, ensure};
use plait_cluster::{Acceptor, Config, Digest, PeerTls};

use super::certificates::{AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE};
use super::settings::Settings;

const ADMIN_TOKEN: &str = "PLAIT_ADMIN_TOKEN";
/// Shorter ones can be guessed from their digest, which every backup holds.
const ADVISED_TOKEN_BYTES: usize = 20;

/// Puts the admin token and the peers' TLS into `config`, and returns the clients' TLS.
pub async fn load(settings: &Settings, config: &mut Config) -> Result<Acceptor> {
    config.admin_token = admin_token(settings)?;
    let own = |file| settings.tls.as_ref().map(|folder| folder.join(file));
    if let [Some(authority), Some(certificate), Some(key)] =
        [AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE].map(own)
    {
        config.peer_tls = PeerTls::read(&authority, &certificate, &key)?;
    }
    let shown = match (settings.tls_cert.clone(), settings.tls_key.clone()) {
        (None, None) => own(CERTIFICATE_FILE).zip(own(KEY_FILE)),
        (Some(certificate), Some(key)) => Some((certificate, key)),
        _ => bail!("--tls-cert and --tls-key go together"),
    };
    let clients = shown.map(|(certificate, key)| Acceptor::for_clients(&certificate, &key));
    let clients = clients.transpose()?.unwrap_or_default();
    if settings.insecure != Some(true) {
        refuse_exposure(settings, config, &clients).await?;
    }
    Ok(clients)
}

/// The default addresses, and those that a node chooses for itself, are on loopback.
async fn refuse_exposure(settings: &Settings, config: &Config, clients: &Acceptor) -> Result<()> {
    if let Some(address) = beyond_loopback(&settings.listen).await {
        ensure!(
            config.admin_token.is_some(),
            "--listen {address} would let anyone on the network read and change all data: set \
             {ADMIN_TOKEN}, or give --insecure"
        );
        if !clients.is_tls() {
            tracing::warn!("tokens and data reach {address} unencrypted: see --tls");
        }
    }
    if let Some(address) = beyond_loopback(&settings.peer_listen).await {
        ensure!(
            config.peer_tls.is_on(),
            "--peer-listen {address} would let anyone on the network join the cluster: give --tls \
             (see `plait certificates`), or --insecure"
        );
    }
    Ok(())
}

/// An address that does not resolve is left to the listener, which fails on it.
async fn beyond_loopback(address: &Option<String>) -> Option<&str> {
    let address = address.as_deref()?;
    let mut resolved = tokio::net::lookup_host(address).await.ok()?;
    resolved.any(|it| !it.ip().to_canonical().is_loopback()).then_some(address)
}

/// The secret is no flag and no setting, so that it shows in no process list and no message.
fn admin_token(settings: &Settings) -> Result<Option<Digest>> {
    let secret = match (std::env::var(ADMIN_TOKEN), &settings.admin_token_file) {
        (Err(VarError::NotPresent), None) => return Ok(None),
        (Err(VarError::NotPresent), Some(path)) => std::fs::read_to_string(path)
            .context("cannot read the file that admin_token_file names")?,
        (_, Some(_)) => bail!("give either {ADMIN_TOKEN} or admin_token_file, not both"),
        (Ok(secret), None) => secret,
        (Err(VarError::NotUnicode(_)), None) => bail!("{ADMIN_TOKEN} is not text"),
    };
    let secret = secret.trim();
    ensure!(!secret.is_empty(), "the admin token is empty: set {ADMIN_TOKEN}, or unset it");
    ensure!(
        secret.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()),
        "the admin token must be printable ASCII, to fit in an HTTP header"
    );
    if secret.len() < ADVISED_TOKEN_BYTES {
        tracing::warn!("the admin token is short: `openssl rand -hex 32` makes a good one");
    }
    Ok(Some(Digest::of(secret.as_bytes())))
}
