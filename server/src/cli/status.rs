//! `plait status`: the nodes and shards of a cluster, as one node sees them.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use plait_client::{ClusterStatus, NodeId};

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
        "Seen from node {}: {}; meta primary {} in term {}\n\n{}\n{}",
        cluster.node,
        if cluster.settled { "settled" } else { "not settled" },
        primary(cluster.meta_primary),
        cluster.meta_term,
        columns(["NODE", "STATE", "URL", "PEERS", "ZONE", "PRIMARIES"], nodes),
        columns(["SHARD", "PRIMARY", "TERM", "REPLICAS"], shards),
    )
}

fn columns<const N: usize>(titles: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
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
