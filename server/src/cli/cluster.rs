//! `plait cluster`: removes a node, splits shards, changes the replication factor, or recovers from a loss.

use std::collections::BTreeSet;
use std::io::Write;
use std::time::Duration;

use anyhow::{Result, ensure};
use plait_client::{Client, ClusterStatus, ErrorKind, NodeId, NodeState, Recovery};

use super::status::columns;
use super::{Remote, splits};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Outlasts an election, and is short enough for someone who is waiting.
const RETRY_PERIOD: Duration = Duration::from_secs(5);

#[derive(clap::Subcommand)]
pub enum Arguments {
    /// Drain nodes and remove them, be they up or down
    Remove {
        /// Their ids, as `plait status` shows them
        #[arg(required = true, value_name = "ID")]
        nodes: Vec<u64>,
        #[command(flatten)]
        change: Change,
    },
    /// Change how many copies of each shard are kept
    Replicas {
        count: u32,
        #[command(flatten)]
        change: Change,
    },
    /// Split a shard in two
    Split(splits::Split),
    /// Show or change when shards split by themselves
    Splitting(splits::Policy),
    /// Go on after the permanent loss of a majority; this can lose acknowledged writes
    Recover {
        /// The nodes that are gone for good; all others must be up
        #[arg(long, required = true, value_name = "ID,...", value_delimiter = ',')]
        lost: Vec<u64>,
        /// Do it; without this, only say what would be lost
        #[arg(long)]
        confirm: bool,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(clap::Args)]
pub struct Change {
    /// Return once the change has begun; it goes on either way
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let message = match arguments {
        Arguments::Remove { nodes, change } => {
            remove(nodes.into_iter().map(NodeId).collect(), change).await?
        }
        Arguments::Replicas { count, change } => set_replicas(count, change).await?,
        Arguments::Split(order) => splits::split(order).await?,
        Arguments::Splitting(policy) => splits::splitting(policy).await?,
        Arguments::Recover { lost, confirm, remote } => {
            let (client, lost) = (connect(&remote)?, Vec::from_iter(lost.into_iter().map(NodeId)));
            describe(&match confirm {
                true => client.recover(&lost).await?,
                false => client.plan_recovery(&lost).await?,
            })
        }
    };
    _ = writeln!(std::io::stdout(), "{message}");
    Ok(())
}

fn connect(remote: &Remote) -> Result<Client> {
    Ok(remote.builder()?.retry_period(RETRY_PERIOD).build()?)
}

async fn remove(nodes: BTreeSet<NodeId>, Change { no_wait, mut remote }: Change) -> Result<String> {
    let before = connect(&remote)?.cluster_status().await?;
    // The node that is asked may be one that leaves.
    if nodes.contains(&before.node) {
        let others = before.nodes.iter().filter(|other| !nodes.contains(&other.id));
        others.for_each(|other| remote.url += &format!(",{}", other.url));
    }
    let client = connect(&remote)?;
    for &node in &nodes {
        client.remove_node(node).await?;
        _ = writeln!(std::io::stderr(), "node {node} is leaving");
    }
    if no_wait {
        return Ok("The removal is under way.".into());
    }
    let are_gone =
        |status: &ClusterStatus| status.nodes.iter().all(|node| !nodes.contains(&node.id));
    Ok(format!("The removal is complete.{}", shortfall(&follow(&client, are_gone).await?)))
}

async fn set_replicas(count: u32, Change { no_wait, remote }: Change) -> Result<String> {
    let client = connect(&remote)?;
    client.set_replicas(count).await?;
    if no_wait {
        return Ok(format!("The replication factor is changing to {count}."));
    }
    let after = follow(&client, |status| status.settled).await?;
    ensure!(after.replicas == count, "someone else has set it to {}", after.replicas);
    Ok(format!("The replication factor is {count}.{}", shortfall(&after)))
}

/// Reports how many moves are left, until the change `is_done`.
async fn follow(
    client: &Client,
    is_done: impl Fn(&ClusterStatus) -> bool,
) -> Result<ClusterStatus> {
    let mut shown = String::new();
    loop {
        let status = client.cluster_status().await.map_err(|error| match error.kind() {
            ErrorKind::Unavailable => anyhow::anyhow!("the change goes on, out of sight: {error}"),
            _ => error.into(),
        })?;
        if is_done(&status) {
            return Ok(status);
        }
        let progress = progress(&status);
        if progress != shown {
            _ = write!(std::io::stderr(), "{progress}");
            shown = progress;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn progress(status: &ClusterStatus) -> String {
    let is_awaited = |id| status.moves.iter().any(|moving| moving.to.contains(&id));
    let down =
        status.nodes.iter().filter(|node| node.state == NodeState::Down && is_awaited(node.id));
    let obstacles: String =
        down.map(|node| format!("; node {} is down: start or remove it", node.id)).collect();
    match status.moves.len() {
        0 => String::new(),
        count => format!("moves left: {count}{obstacles}\n"),
    }
}

fn shortfall(status: &ClusterStatus) -> String {
    match status.nodes.len() {
        nodes if nodes < status.replicas as usize => format!(
            " Each shard has only {nodes} of its {} copies until more nodes join.",
            status.replicas
        ),
        _ => String::new(),
    }
}

fn describe(recovery: &Recovery) -> String {
    let groups = recovery.groups.iter().map(|group| {
        [
            group.shard.map_or("meta".into(), |shard| shard.to_string()),
            group.source.map_or("nothing".into(), |node| format!("node {node}")),
            group.complete_through.map_or("unknown".into(), |through| through.to_string()),
        ]
    });
    let table = match recovery.groups.is_empty() {
        true => "No shard has lost its majority.\n".into(),
        false => columns(["SHARD", "GOES ON FROM", "COMPLETE THROUGH"], groups),
    };
    let warnings: String = recovery.warnings.iter().map(|line| format!("- {line}\n")).collect();
    let verdict = match recovery.recovered {
        true => "Recovered. Keep this report, and erase the lost nodes' disks if they turn up.",
        false => "Nothing has been changed. To accept these losses, run this again with --confirm.",
    };
    format!("{table}\n{warnings}\n{verdict}")
}
