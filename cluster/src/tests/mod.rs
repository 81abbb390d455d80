//! Tests of whole nodes inside one process. Those that need to kill one are in `plait-tests`.

mod format;
mod fragments;
mod hasty;
mod placement;
mod protocol;
mod splits;
mod transactions;

use std::net::TcpListener;
use std::time::Duration;

use futures::future::try_join_all;
use tempfile::TempDir;

use crate::{Config, Entry, Node, Options, Range, Transaction, tasks};

struct Cluster {
    nodes: Vec<Node>,
    _folder: TempDir,
}

fn options() -> Options {
    Options::new(tasks::within(Duration::from_secs(60)))
}

async fn eventually(what: &str, holds: impl AsyncFn() -> bool) {
    let deadline = options().deadline;
    while !holds().await {
        assert!(std::time::Instant::now() < deadline, "not in time: {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

async fn read_whole(transaction: &Transaction, ranges: &[Range]) -> Vec<Vec<Entry>> {
    let mut found = vec![Vec::new(); ranges.len()];
    for (entries, mut scan) in
        found.iter_mut().zip(transaction.scan_many(ranges, 64).await.unwrap())
    {
        while let Some(entry) = scan.next().await.unwrap() {
            entries.push(entry);
        }
    }
    found
}

impl Cluster {
    async fn start(count: usize, shards: usize) -> Self {
        let folder = TempDir::new().unwrap();
        let start = |number: usize, join| {
            let fragments = fragments::ALL.into();
            let config = Config {
                shards: Some(shards),
                join,
                fragments,
                ..Config::new(folder.path().join(number.to_string()))
            };
            Node::start(config, TcpListener::bind("127.0.0.1:0").unwrap())
        };
        let mut nodes = vec![start(0, Vec::new()).await.unwrap()];
        // All at once, as a script would start them.
        let joining = (1..count).map(|number| start(number, vec![nodes[0].peer_address().into()]));
        nodes.extend(try_join_all(joining).await.unwrap());
        eventually("the cluster has settled", async || nodes[count - 1].status().await.settled)
            .await;
        Self { nodes, _folder: folder }
    }

    fn node(&self, turn: usize) -> &Node {
        &self.nodes[turn % self.nodes.len()]
    }

    async fn stop(self) {
        for node in &self.nodes {
            node.shutdown().await.unwrap();
        }
    }
}
