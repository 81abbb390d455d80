//! `plait dev`: a cluster on this machine, as child processes of this one.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use futures::future::{join_all, try_join_all};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, ChildStdin, Command};

use super::settings::DEFAULT_LISTEN;
use super::{ports, serve};

/// Leaves 7421 to the first node's peer listener.
const PORT_STEP: u16 = 2;

#[derive(clap::Args)]
pub struct Arguments {
    /// How many nodes to run
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: u16,
    /// Holds one data directory for each node; run again with the same one to restart
    #[arg(long, default_value = "plait-dev", value_name = "DIR")]
    data: PathBuf,
    /// The first node's address; each further node adds 2 to the port, and port 0 takes free ones
    #[arg(long, default_value = DEFAULT_LISTEN, value_name = "IP:PORT")]
    listen: SocketAddr,
    /// Shards, when creating the cluster
    #[arg(long, default_value_t = 4, value_name = "N")]
    shards: usize,
    /// Further flags for every node's `plait serve`
    #[arg(last = true, value_name = "FLAGS")]
    serve_flags: Vec<OsString>,
}

struct Member {
    number: u16,
    process: Child,
    /// The node shuts down when this closes, which it also does if `plait dev` is killed.
    lifeline: Option<ChildStdin>,
    peer_address: Option<String>,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let stop = serve::stop_requested(false)?;
    let mut members = Vec::new();
    let outcome = tokio::select! {
        outcome = supervise(&arguments, &mut members) => outcome,
        () = stop => Ok(()),
    };
    members.iter_mut().for_each(|member| member.lifeline = None);
    join_all(members.iter_mut().map(|member| member.process.wait())).await;
    outcome
}

async fn supervise(arguments: &Arguments, members: &mut Vec<Member>) -> Result<()> {
    let forgotten = arguments.directory(arguments.nodes + 1);
    ensure!(
        !forgotten.exists(),
        "this cluster has more than {} nodes, as {} shows: raise --nodes, or choose another --data",
        arguments.nodes,
        forgotten.display()
    );
    // After a restart the first node may need the others, so nothing waits for it.
    let remembered = ports::remembered(&arguments.directory(1));
    members.push(Member::start(arguments, 1, None)?);
    let seed = match remembered {
        Some(address) => address,
        None => members[0].serving().await?,
    };
    for number in 2..=arguments.nodes {
        members.push(Member::start(arguments, number, Some(&seed))?);
    }
    try_join_all(members.iter_mut().map(Member::serving)).await?;
    println!("plait: all nodes are serving; Ctrl-C stops them");

    // The others go on when one ends, so that a failover can be tried out.
    join_all(members.iter_mut().map(async |member| {
        if let Ok(status) = member.process.wait().await {
            eprintln!("plait: the node in node-{} ended ({status})", member.number);
        }
    }))
    .await;
    bail!("every node has ended")
}

impl Arguments {
    fn directory(&self, number: u16) -> PathBuf {
        self.data.join(format!("node-{number}"))
    }

    fn address(&self, number: u16) -> Result<SocketAddr> {
        let port = match self.listen.port() {
            0 => Some(0),
            first => first.checked_add((number - 1) * PORT_STEP),
        };
        Ok(SocketAddr::new(self.listen.ip(), port.context("--listen leaves too few ports")?))
    }
}

impl Member {
    fn start(arguments: &Arguments, number: u16, seed: Option<&str>) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["serve", "--stop-with-stdin", "--data"]).arg(arguments.directory(number));
        command.args(["--listen", &arguments.address(number)?.to_string()]);
        match seed {
            Some(seed) => command.args(["--join", seed]),
            None => command.args(["--shards", &arguments.shards.to_string()]),
        };
        for one_node_only in ["PLAIT_PEER_LISTEN", "PLAIT_ADVERTISE", "PLAIT_JOIN"] {
            command.env_remove(one_node_only);
        }
        command.args(&arguments.serve_flags).stdin(Stdio::piped()).stdout(Stdio::piped());
        // In a group of its own, the node hears of Ctrl-C only from this process.
        let mut process = command.process_group(0).spawn().context("cannot start a node")?;
        Ok(Self { number, lifeline: process.stdin.take(), process, peer_address: None })
    }

    /// Waits for the node's announcement, passes it on, and returns its peer address.
    async fn serving(&mut self) -> Result<String> {
        if let Some(output) = self.process.stdout.take()
            && let Some(line) = BufReader::new(output).lines().next_line().await?
        {
            println!("{line} in process {}", self.process.id().unwrap_or_default());
            let peers = line.split_once("(peers: ").and_then(|(_, rest)| rest.strip_suffix(')'));
            self.peer_address = peers.map(Into::into);
        }
        let failed = || format!("the node in node-{} did not start", self.number);
        self.peer_address.clone().with_context(failed)
    }
}
