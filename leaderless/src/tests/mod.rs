//! Whole nodes inside one process, with calls that a test can hold back and deliver by hand.
//! Tests that need kills and partitions are in `plait-tests`.

mod cells;
mod format;
mod repair;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use plait_cluster::host::Lane;
use plait_cluster::{
    Config, Consistency, Direction, Key, Kind, Node, Object, Options, Range, ShardId,
};
use plait_core::ordered;
use plait_peers::tasks;
use tempfile::TempDir;

use crate::member::Member;
use crate::message::{Address, Ask, Change, Found, Outcome};
use crate::record::Records;
use crate::{Cell, Leaderless, Settings, ShardStatus, Write, status};

const KIND: Kind = Kind(b't');
/// The first shard, and in most tests the only one.
const SHARD: ShardId = ShardId(0);
const NEVER: Duration = Duration::from_secs(3600);

struct Cluster {
    nodes: Vec<Node>,
    settings: Settings,
    table: Object,
    folder: TempDir,
}

fn options(consistency: Consistency) -> Options {
    Options { consistency, ..Options::new(tasks::within(Duration::from_secs(90))) }
}

async fn eventually(what: &str, holds: impl AsyncFn() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    let deadline = options(Consistency::One).deadline;
    assert!(tasks::before(deadline, wait).await.is_some(), "waited in vain until {what}");
}

async fn start_node(config: Config, settings: Settings) -> Node {
    let node = Node::start(config, TcpListener::bind("127.0.0.1:0").unwrap()).await.unwrap();
    crate::start(&node, settings).await.unwrap();
    node
}

impl Cluster {
    /// The table is made on the first node, before the others join.
    async fn start(nodes: usize, shards: usize, anti_entropy_interval: Duration) -> Self {
        let folder = TempDir::new().unwrap();
        let settings = Settings { anti_entropy_interval, ..Settings::default() };
        let first = start_node(
            Config { shards: Some(shards), ..Config::new(folder.path().join("0")) },
            settings,
        )
        .await;
        let declare = |transaction: plait_cluster::Transaction| async move {
            let object = transaction.object(KIND, "table").await?;
            transaction.define_leaderless(&object, None, Bytes::new()).await
        };
        let (table, _) = first.run(options(Consistency::Quorum), declare).await.unwrap();
        let mut cluster = Self { nodes: vec![first], settings, table, folder };
        cluster.grow_to(nodes).await;
        cluster
    }

    async fn grow_to(&mut self, nodes: usize) {
        for number in self.nodes.len()..nodes {
            let (join, data) = (
                vec![self.nodes[0].peer_address().into()],
                self.folder.path().join(number.to_string()),
            );
            self.nodes.push(start_node(Config { join, ..Config::new(data) }, self.settings).await);
        }
        for node in &self.nodes {
            eventually("the cluster has settled", async || {
                let (status, known) =
                    (node.status().await, node.detach(KIND, "table", &options(Consistency::One)));
                status.settled && status.nodes.len() == nodes && known.is_some()
            })
            .await;
        }
    }

    fn at(&self, node: usize, consistency: Consistency) -> Leaderless {
        let transaction = self.nodes[node].detach(KIND, "table", &options(consistency)).unwrap();
        Leaderless::open(&transaction, &self.table).unwrap()
    }

    fn member(&self, node: usize) -> Arc<Member> {
        Member::of(&self.nodes[node].host()).unwrap()
    }

    fn address(&self) -> Address {
        Address::of(&self.member(0).placement(SHARD).unwrap())
    }

    /// As if only this replica had got a write.
    async fn deliver(&self, node: usize, era: u64, records: Records) -> Outcome<Found> {
        let call = self.address().call(&Ask::Change(Change::Merge { era, records }));
        self.member(node).call(self.nodes[node].id(), Lane::Data, call).await
    }

    async fn copies(&self) -> Vec<Vec<ShardStatus>> {
        let all = futures::future::try_join_all(self.nodes.iter().map(status)).await.unwrap();
        all.into_iter().map(|status| status.shards).collect()
    }

    async fn is_level(&self) -> bool {
        self.copies().await.windows(2).all(|pair| pair[0] == pair[1])
    }

    fn key(&self, row: &str, column: &str) -> Key {
        self.table.space(0).key(row.as_bytes(), &suffix(row, column))
    }

    fn row(&self, row: &str) -> Range {
        self.table.space(0).partition(row.as_bytes()).prefix(&suffix(row, ""))
    }

    fn put(&self, row: &str, column: &str, value: &str) -> Write {
        let (key, value) = (self.key(row, column), value.to_owned().into());
        Write::Put { key, value, keep: 1, timestamp: None, expires: None }
    }

    async fn stop(self) {
        for node in &self.nodes {
            node.shutdown().await.unwrap();
        }
    }
}

fn suffix(row: &str, column: &str) -> Vec<u8> {
    let mut suffix = Vec::new();
    ordered::push(&mut suffix, row.as_bytes());
    [&suffix, column.as_bytes()].concat()
}

fn values(cell: &Cell) -> Vec<String> {
    cell.versions.iter().map(|version| String::from_utf8_lossy(&version.value).into()).collect()
}

/// The versions of one cell.
async fn read(store: &Leaderless, key: &Key) -> Vec<String> {
    let cells = store.get(std::slice::from_ref(key)).await.unwrap();
    cells[0].as_ref().map(values).unwrap_or_default()
}

async fn scan(
    store: &Leaderless,
    range: Range,
    direction: Direction,
    first_page: usize,
) -> Vec<Cell> {
    let (mut scan, mut cells) = (store.scan(range, direction).expecting(first_page), Vec::new());
    while let Some(cell) = scan.next().await.unwrap() {
        cells.push(cell);
    }
    cells
}
