//! Tests of whole nodes inside one process. Those that need to kill one are in `plait-tests`.

mod format;
mod protocol;
mod transactions;

use std::net::TcpListener;
use std::time::Duration;

use tempfile::TempDir;

use crate::{Config, Node, Options, tasks};

struct Cluster {
    nodes: Vec<Node>,
    _folder: TempDir,
}

fn options() -> Options {
    Options::new(tasks::within(Duration::from_secs(60)))
}

impl Cluster {
    async fn start(count: usize, shards: usize) -> Self {
        let (folder, mut nodes) = (TempDir::new().unwrap(), Vec::<Node>::new());
        for number in 0..count {
            let join = nodes.first().map(|first| first.peer_address().to_owned());
            let config = Config {
                shards,
                join: join.into_iter().collect(),
                ..Config::new(folder.path().join(number.to_string()))
            };
            nodes.push(
                Node::start(config, TcpListener::bind("127.0.0.1:0").unwrap()).await.unwrap(),
            );
        }
        let settled = async {
            while !nodes[count - 1].status().await.settled {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        let in_time = tasks::before(options().deadline, settled).await.is_some();
        assert!(in_time, "the cluster does not settle: {:?}", nodes[count - 1].status().await);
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
