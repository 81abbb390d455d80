//! What writes that nobody follows pay for change feeds.
//!
//! The cost is smaller than the drift of a machine's speed between two runs. So one node, where no
//! replication hides it, bears a steady load while its bookkeeping is switched off and on.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::{Table, show_count, timed};
use crate::faults::{Bug, Faults};
use crate::{Node, eventually, plait_command};

const SLICE: Duration = Duration::from_millis(60);
const RECORDS_PER_IMPORT: usize = 4000;
/// Enough for `plait bench` to load its records before the slices, and to outlast them.
const SPARE_SECONDS: u32 = 2;

/// Operations and their seconds: without the bookkeeping, and with it.
type Block = [[f64; 2]; 2];

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Load {
    Documents,
    Rows,
    Transfers,
    ImportDocuments,
    ImportTriples,
}

pub async fn run(loads: &[Load], seconds: u32) {
    let table =
        Table::start(["No reader", "Without, a second", "With", "Change", "Standard error"]);
    let document = |n| format!("{{\"_id\":{n},\"name\":\"person {n}\",\"age\":{}}}\n", n % 90);
    let triple = |n| format!("<urn:person:{}> <urn:p:{}> \"value {n}\" .\n", n / 5, n % 5);
    for load in loads {
        let (title, blocks) = match load {
            Load::Documents => ("YCSB A, documents", under_bench(&["--workload=a"], seconds).await),
            Load::Rows => {
                ("YCSB A, rows", under_bench(&["--workload=a", "--model=rows"], seconds).await)
            }
            Load::Transfers => ("Transfers", under_bench(&["--workload=transfers"], seconds).await),
            Load::ImportDocuments => (
                "Importing documents",
                importing("/v1/collections/people", "application/x-ndjson", document, seconds)
                    .await,
            ),
            Load::ImportTriples => (
                "Importing triples",
                importing("/v1/rdf/people", "application/n-triples", triple, seconds).await,
            ),
        };
        table.row(summary(title, &blocks));
    }
}

async fn start() -> Node {
    let node = Node::new(["--shards=1"]);
    node.start().await;
    node
}

/// Off, on, on, off, so that a steady drift cancels out.
async fn alternate(
    node: &Node,
    seconds: u32,
    mut slice: impl AsyncFnMut() -> [f64; 2],
) -> Vec<Block> {
    let (end, mut blocks) = (Instant::now() + Duration::from_secs(seconds.into()), Vec::new());
    while Instant::now() < end {
        let mut block = Block::default();
        for side in [0, 1, 1, 0] {
            let bug = (side == 0).then_some(Bug::SkipChanges);
            node.set_faults(Faults { bug, ..Faults::default() }).await;
            let [operations, seconds] = slice().await;
            block[side] = [block[side][0] + operations, block[side][1] + seconds];
        }
        blocks.push(block);
    }
    blocks
}

async fn under_bench(arguments: &[&str], seconds: u32) -> Vec<Block> {
    const COMMITS_OF_LOADING: f64 = 500.0;
    let (node, mut command, has_ended) = (start().await, plait_command(), AtomicBool::new(false));
    command.args(["bench", "--url", &node.url()]).args(arguments);
    command.arg(format!("--seconds={}", seconds + SPARE_SECONDS));
    let load = async {
        let output = tokio::task::spawn_blocking(move || command.output()).await;
        let output = output.expect("a thread").expect("plait bench");
        assert!(output.status.success(), "the load failed: {output:?}");
        has_ended.store(true, Relaxed);
    };
    let api = node.api();
    let commits = async || api.metrics().await.sum(r#"plait_commits_total{outcome="committed""#);
    let slices = async {
        let is_running = async || (commits().await > COMMITS_OF_LOADING).then_some(());
        eventually("the load runs", is_running).await;
        let slice = async || {
            let before = commits().await;
            let (after, time) = timed(async {
                tokio::time::sleep(SLICE).await;
                commits().await
            })
            .await;
            [after - before, time.as_secs_f64()]
        };
        let blocks = alternate(&node, seconds, slice).await;
        assert!(!has_ended.load(Relaxed), "the load ended before the measurement");
        blocks
    };
    tokio::join!(load, slices).1
}

async fn importing(
    object: &str,
    media_type: &str,
    line: impl Fn(usize) -> String,
    seconds: u32,
) -> Vec<Block> {
    let (node, mut numbers) = (start().await, 0..);
    let (api, path) = (node.api(), format!("{object}/import"));
    let slice = async || {
        let file: String = numbers.by_ref().take(RECORDS_PER_IMPORT).map(&line).collect();
        let (reply, time) =
            timed(api.post(&path, file).content_type(media_type).into_future()).await;
        reply.ok();
        [RECORDS_PER_IMPORT as f64, time.as_secs_f64()]
    };
    alternate(&node, seconds, slice).await
}

fn summary(title: &str, blocks: &[Block]) -> Vec<String> {
    let total = |side: usize, figure: usize| blocks.iter().map(|it| it[side][figure]).sum::<f64>();
    let [without, with] = [0, 1].map(|side| total(side, 0) / total(side, 1));
    // Each block's share in the relative difference of the two rates.
    let share = |block: &Block, side: usize| {
        block[side][0] / total(side, 0) - block[side][1] / total(side, 1)
    };
    let variance: f64 =
        blocks.iter().map(|block| (share(block, 1) - share(block, 0)).powi(2)).sum();
    vec![
        title.to_owned(),
        show_count(without as u64),
        show_count(with as u64),
        format!("{:+.1}%", 100.0 * (with / without - 1.0)),
        format!("{:.1}%", 100.0 * variance.sqrt()),
    ]
}
