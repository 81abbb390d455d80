//! `plait status`: the nodes and shards of a cluster, as one node sees them.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use plait_client::{ClusterStatus, MoveState, NodeId};

use super::Remote;

/// Enough to try each of several addresses, and short enough for someone who is waiting.
const RETRY_PERIOD: Duration = Duration::from_secs(2);

pub async fn run(remote: Remote) -> Result<()> {
    let (client, url) = (remote.builder()?.retry_period(RETRY_PERIOD).build()?, &remote.url);
    let cluster = client.cluster_status().await.with_context(|| format!("cannot ask {url}"))?;
    // The reader may be `head`.
    _ = std::io::stdout().write_all(describe(&cluster).as_bytes());
    Ok(())
}

fn describe(cluster: &ClusterStatus) -> String {
    let primary = |id: Option<NodeId>| id.map_or("none".into(), |id| id.to_string());
    let nodes = cluster.nodes.iter().map(|node| {
        let led = cluster.shards.iter().filter(|shard| shard.primary == Some(node.id)).count();
        [
            node.id.to_string(),
            format!("{:?}", node.state).to_lowercase(),
            node.url.clone(),
            node.peer_address.clone(),
            node.zone.clone().unwrap_or("-".into()),
            led.to_string(),
        ]
    });
    let shards = cluster.shards.iter().map(|shard| {
        let replicas: Vec<_> = shard.replicas.iter().map(NodeId::to_string).collect();
        [shard.id.to_string(), primary(shard.primary), shard.term.to_string(), replicas.join(",")]
    });
    format!(
        "Seen from node {}: {}; meta primary {} in term {}; replication factor {}\n\n{}\n{}{}",
        cluster.node,
        if cluster.settled { "settled" } else { "not settled" },
        primary(cluster.meta_primary),
        cluster.meta_term,
        cluster.replicas,
        columns(["NODE", "STATE", "URL", "PEERS", "ZONE", "PRIMARIES"], nodes),
        columns(["SHARD", "PRIMARY", "TERM", "REPLICAS"], shards),
        describe_moves(cluster),
    )
}

fn describe_moves(cluster: &ClusterStatus) -> String {
    if cluster.moves.is_empty() {
        return String::new();
    }
    let list = |nodes: &[NodeId]| match nodes {
        [] => "-".into(),
        _ => nodes.iter().map(NodeId::to_string).collect::<Vec<_>>().join(","),
    };
    let moves = cluster.moves.iter().map(|moving| {
        let sent_mib = moving.sent_bytes as f64 / f64::from(1 << 20);
        let progress = match moving.state {
            MoveState::Waiting => "waiting".into(),
            MoveState::Copying => format!("copying, {sent_mib:.1} MiB sent"),
            MoveState::Switching => "switching".into(),
            MoveState::HandingOver => "handing over leaderless tables".into(),
            _ => "moving".into(),
        };
        let shard = moving.shard.map_or("meta".into(), |shard| shard.to_string());
        [shard, list(&moving.from), list(&moving.to), progress]
    });
    format!("\n{}", columns(["MOVING", "FROM", "TO", "PROGRESS"], moves))
}

pub fn columns<const N: usize>(
    titles: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    // A zone's name must not reach the terminal as control characters.
    let rows = rows.map(|row| row.map(|cell| cell.escape_debug().to_string()));
    let rows: Vec<_> = std::iter::once(titles.map(String::from)).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}
