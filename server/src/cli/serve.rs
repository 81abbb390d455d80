//! `plait serve`: one node, from start to shutdown.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;

use anyhow::{Result, bail};
use plait_cluster::Node;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::settings::Settings;
use super::{credentials, ports};
use crate::api::{self, Server};
use crate::{jobs, routes};

#[derive(clap::Args)]
pub struct Arguments {
    /// A TOML file of settings, named as the flags with _ for -; flags and variables override it
    #[arg(long, env = "PLAIT_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    /// Start from a copied data directory without waiting for every member to find it current
    #[arg(long)]
    trust_copy: bool,
    /// Shut down when standard input closes, so as not to outlive `plait dev`
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let settings = match &arguments.config {
        Some(path) => arguments.settings.or(Settings::read(path)?),
        None => arguments.settings,
    };
    let mut config = settings.to_config()?;
    config.trusts_copy = arguments.trust_copy;
    plait_telemetry::start(settings.telemetry())?;
    raise_open_files_limit();
    let tls = credentials::load(&settings, &mut config).await?;
    let scheme = if tls.is_tls() { "https" } else { "http" };
    let fetch_hosts = settings.fetch_hosts.clone().unwrap_or_default();
    let fetcher = crate::fetch::Fetcher::new(fetch_hosts, settings.fetch_ca.as_deref())?;
    let mut stop = pin!(stop_requested(arguments.stop_with_stdin)?);

    let data = config.data.clone();
    let listeners = ports::bind(&settings, &data).await?;
    let address = listeners.clients.local_addr()?;
    config.url = public_url(scheme, address, config.advertise.as_deref());
    let node = tokio::select! {
        node = Node::start(config, listeners.peers) => node?,
        () = &mut stop => return Ok(()),
    };
    plait_leaderless::start(&node, settings.leaderless()).await?;
    if let Some(chosen) = listeners.chosen {
        ports::remember(&data, chosen);
    }

    let server = Server::new(node.clone(), fetcher, settings.origins(tls.is_tls()));
    let feeds = server.feeds.clone();
    let router = routes::router(server);
    let (id, peers) = (node.id().0, node.peer_address());
    // A closed standard output is no reason to stop serving.
    _ = writeln!(
        std::io::stdout(),
        "plait: node {id} serving {scheme}://{address} (peers: {peers})"
    );
    let jobs = jobs::start(&node);
    let drain = async {
        tokio::select! {
            () = stop => {}
            () = node.drained() => {
                tracing::info!("node {id} is drained, and is being removed from its cluster");
            }
        }
        drop(jobs);
        feeds.close();
        tracing::info!("shutting down");
    };
    tokio::select! {
        () = api::listen(listeners.clients, tls, &node, router, drain) => Ok(node.shutdown().await?),
        cause = node.failed() => bail!("node {id} cannot go on: {cause}"),
    }
}

/// Resolves at SIGTERM or SIGINT, which are caught from the moment of this call.
pub fn stop_requested(with_stdin: bool) -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let stdin_closed = async {
        _ = tokio::task::spawn_blocking(|| std::io::stdin().read_to_end(&mut Vec::new())).await;
    };
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = stdin_closed, if with_stdin => {}
        }
    })
}

/// `0.0.0.0` is no address to hand to clients, so the advertised host stands in for it.
fn public_url(scheme: &str, listening: SocketAddr, advertise: Option<&str>) -> String {
    match advertise.and_then(|address| address.rsplit_once(':')) {
        Some((host, _)) if listening.ip().is_unspecified() => {
            format!("{scheme}://{host}:{}", listening.port())
        }
        _ => format!("{scheme}://{listening}"),
    }
}

/// Every connection and every table file takes a descriptor, and the usual soft limit is 1,024.
fn raise_open_files_limit() {
    // Some systems report no hard limit, yet refuse an unlimited soft one.
    const WITHOUT_HARD_LIMIT: u64 = 10_240;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(WITHOUT_HARD_LIMIT);
    if current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
