//! `plait certificates`: a cluster's own authority, and a certificate of it for each node.

use std::fs::{self, File};
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls::pki_types::DnsName;

pub const AUTHORITY_FILE: &str = "ca.pem";
pub const CERTIFICATE_FILE: &str = "cert.pem";
pub const KEY_FILE: &str = "key.pem";
const AUTHORITY_KEY_FILE: &str = "ca-key.pem";
/// A later run signs under this name without reading the authority's certificate, so it is fixed.
const AUTHORITY_NAME: &str = "Plait cluster authority";
const AUTHORITY_DAYS: u32 = 30 * 365;
const DAY: Duration = Duration::from_secs(24 * 3600);
const LOOPBACK_NAMES: [&str; 3] = ["localhost", "127.0.0.1", "::1"];
const PUBLIC: u32 = 0o644;
const PRIVATE: u32 = 0o600;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the authority is kept; the first run creates it
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// One for each node: the names and addresses at which it is reached
    #[arg(required = true, value_name = "HOST[,HOST...]")]
    nodes: Vec<String>,
    /// How long the nodes' certificates last
    #[arg(long, default_value_t = 3650, value_parser = clap::value_parser!(u32).range(1..=3650))]
    days: u32,
}

pub fn run(Arguments { directory, nodes, days }: Arguments) -> Result<()> {
    let nodes: Vec<_> = nodes.iter().map(|node| hosts(node)).collect::<Result<_>>()?;
    for (index, hosts) in nodes.iter().enumerate() {
        let folder = directory.join(hosts[0]);
        ensure!(!folder.exists(), "{} exists: move it away to renew it", folder.display());
        let is_repeated = nodes[..index].iter().any(|other| other[0] == hosts[0]);
        ensure!(!is_repeated, "{} is given twice", hosts[0]);
    }
    let (authority, issuer) = authority(&directory)?;
    for hosts in nodes {
        let names = hosts.iter().chain(LOOPBACK_NAMES.iter().filter(|name| !hosts.contains(name)));
        let mut node = parameters("Plait node", names.map(|&name| name.into()).collect(), days)?;
        node.is_ca = IsCa::ExplicitNoCa;
        node.use_authority_key_identifier_extension = true;
        node.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        node.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let (folder, key) = (directory.join(hosts[0]), KeyPair::generate()?);
        create(&folder, KEY_FILE, &key.serialize_pem(), PRIVATE)?;
        create(&folder, CERTIFICATE_FILE, &node.signed_by(&key, &issuer)?.pem(), PUBLIC)?;
        create(&folder, AUTHORITY_FILE, &authority, PUBLIC)?;
        _ = writeln!(std::io::stdout(), "{}: plait serve --tls {}", hosts[0], folder.display());
    }
    let authority = directory.join(AUTHORITY_FILE);
    _ = writeln!(std::io::stdout(), "clients: --ca {}", authority.display());
    Ok(())
}

fn hosts(list: &str) -> Result<Vec<&str>> {
    let hosts: Vec<_> = list.split(',').map(|host| host.trim().trim_matches(['[', ']'])).collect();
    for &host in &hosts {
        ensure!(
            host.parse::<IpAddr>().is_ok() || DnsName::try_from(host).is_ok(),
            "{host:?} is not a host name or an address; give it without a port"
        );
    }
    Ok(hosts)
}

/// Its certificate, and the means to sign.
fn authority(directory: &Path) -> Result<(String, Issuer<'static, KeyPair>)> {
    let mut authority = parameters(AUTHORITY_NAME, Vec::new(), AUTHORITY_DAYS)?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let files = [AUTHORITY_FILE, AUTHORITY_KEY_FILE].map(|name| directory.join(name));
    if !files.iter().any(|file| file.exists()) {
        let key = KeyPair::generate()?;
        create(directory, AUTHORITY_KEY_FILE, &key.serialize_pem(), PRIVATE)?;
        create(directory, AUTHORITY_FILE, &authority.self_signed(&key)?.pem(), PUBLIC)?;
    }
    let [certificate, key] = files.map(|file| {
        fs::read_to_string(&file).with_context(|| format!("cannot read {}", file.display()))
    });
    let key = KeyPair::from_pem(&key?).ok();
    let key = key.with_context(|| format!("{AUTHORITY_KEY_FILE} holds no private key in PEM"))?;
    Ok((certificate?, Issuer::new(authority, key)))
}

fn parameters(name: &str, hosts: Vec<String>, days: u32) -> Result<CertificateParams> {
    let now = rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed()?;
    let mut parameters = CertificateParams::new(hosts)?;
    parameters.distinguished_name.push(DnType::CommonName, name);
    // Another machine's clock may be behind.
    (parameters.not_before, parameters.not_after) = (now - DAY, now + DAY * days);
    Ok(parameters)
}

fn create(folder: &Path, name: &str, text: &str, mode: u32) -> Result<()> {
    let path = folder.join(name);
    let write = || {
        fs::create_dir_all(folder)?;
        let mut file = File::options().write(true).create_new(true).mode(mode).open(&path)?;
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
