//! `plait bench`: YCSB's core workloads, bank transfers and a hot key, against a running cluster.
//!
//! Each client has one connection and one operation in flight, and sends the next when the last is
//! answered. So latencies are those at full load for that number of clients. A run writes only
//! under a random name of its own, which it drops at the end.

mod connection;
mod hot_key;
mod keys;
mod report;
mod transfers;
mod ycsb;

use std::io::Write;
use std::num::{NonZeroU32, NonZeroUsize};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use futures::{StreamExt, TryStreamExt};
use plait_client::{Client, Model};
use serde::Serialize;
use tokio::task::JoinSet;

use super::remote::Trust;
use connection::{Connection, Way};
use hot_key::HotKey;
use report::{Report, Tally};
use transfers::Bank;
use ycsb::{Mix, Records, Replication, Shape};

const LOAD_BATCH_RECORDS: u64 = 200;
const LOAD_BATCHES_AT_ONCE: usize = 4;
/// Keeps a client from spinning on a node that is down.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Arguments {
    /// The nodes to spread the clients over; repeat it, or use commas
    #[arg(
        long,
        env = "PLAIT_URL",
        hide_env_values = true,
        value_delimiter = ',',
        default_value = "http://127.0.0.1:7420"
    )]
    url: Vec<String>,
    #[command(flatten)]
    trust: Trust,
    /// The workloads to run, in this order
    #[arg(
        long,
        value_delimiter = ',',
        ignore_case = true,
        default_value = "a,b,c,d,e,f,transfers"
    )]
    workload: Vec<Workload>,
    /// Operations in flight at once
    #[arg(long, default_value = "64")]
    clients: NonZeroUsize,
    /// How long each workload runs
    #[arg(long, default_value = "10")]
    seconds: NonZeroU32,
    /// Records of 1 KB to load for YCSB, and accounts for transfers
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(2..))]
    records: u32,
    /// What YCSB's records are [default: documents, or rows with --replication]
    #[arg(long)]
    model: Option<Shape>,
    /// Keep YCSB's rows in a table of each of these kinds, and run each workload on each in turn
    #[arg(long, value_delimiter = ',')]
    replication: Vec<Replication>,
    /// The consistency level of YCSB's requests
    #[arg(long, default_value = "quorum", value_parser = ["one", "quorum", "all"])]
    consistency: String,
    /// Print a line of JSON for each workload
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
enum Workload {
    /// 50% reads, 50% updates
    A,
    /// 95% reads, 5% updates
    B,
    /// Reads only
    C,
    /// 95% reads of recent records, 5% inserts
    D,
    /// 95% scans of up to 100 records, 5% inserts
    E,
    /// 50% reads, 50% read and then update
    F,
    /// Transactions of six requests that move money between a document and a row
    Transfers,
    /// Single requests that all increment one document
    Hot,
    /// Optimistic transactions that all read and write one document
    HotRetry,
    /// The same transactions, pessimistic
    HotLock,
}

enum Work {
    Ycsb(Arc<Records>, Mix),
    Transfers(Arc<Bank>),
    Hot(Arc<HotKey>),
}

pub async fn run(arguments: Arguments) -> Result<()> {
    ensure!(
        arguments.replication.is_empty() || arguments.model != Some(Shape::Documents),
        "--replication is a choice of tables: leave out --model, or give --model rows"
    );
    for url in &arguments.url {
        let node = arguments.trust.builder()?.urls([url]).retry_period(Duration::ZERO).build()?;
        node.cluster_status().await.with_context(|| format!("cannot ask {url}"))?;
    }
    let client = arguments.trust.builder()?.urls(&arguments.url).build()?;
    let stem = format!("plait_bench_{:032x}", fastrand::u128(..));
    let (records, accounts) = (record_sets(&arguments, &stem), format!("{stem}_accounts"));
    let stop = super::serve::stop_requested(false)?;
    let outcome = tokio::select! {
        outcome = run_workloads(&arguments, &client, &records, &accounts) => outcome,
        () = stop => Err(anyhow::anyhow!("interrupted")),
    };
    for name in records.iter().map(|records| &records.name).chain([&accounts]) {
        for model in [Model::Collection, Model::Table] {
            if let Err(error) = client.remove(model, name).await {
                return outcome.and(Err(error).context(format!("cannot drop {stem}_*")));
            }
        }
    }
    outcome
}

/// YCSB's records, once for each kind of replication that is asked for.
fn record_sets(arguments: &Arguments, stem: &str) -> Vec<Arc<Records>> {
    let (shape, kinds) = match &arguments.replication[..] {
        [] => (arguments.model.unwrap_or(Shape::Documents), &[Replication::Consensus][..]),
        kinds => (Shape::Rows, kinds),
    };
    let records = |(index, &kind): (usize, &Replication)| {
        let name = format!("{stem}_records_{index}");
        Arc::new(Records::new(name, shape, kind, &arguments.consistency, arguments.records.into()))
    };
    kinds.iter().enumerate().map(records).collect()
}

async fn run_workloads(
    arguments: &Arguments,
    client: &Client,
    record_sets: &[Arc<Records>],
    accounts: &str,
) -> Result<()> {
    let count = u64::from(arguments.records);
    let bank = Arc::new(Bank::new(accounts, count));
    if arguments.workload.iter().any(|&workload| Mix::of(workload).is_some()) {
        for records in record_sets {
            records.declare(client).await?;
            load(count, |numbers| records.load(client, numbers)).await?;
        }
    }
    if arguments.workload.contains(&Workload::Transfers) {
        let open = |numbers: Range<u64>| {
            let batch: Vec<_> = numbers.map(|number| bank.opening(number)).collect();
            async move { client.batch(&batch).await.map(drop) }
        };
        load(count, open).await?;
    }
    if !arguments.json {
        writeln!(std::io::stdout(), "{}", Report::heading())?;
    }
    for &workload in &arguments.workload {
        if matches!(workload, Workload::Hot | Workload::HotRetry | Workload::HotLock) {
            let key = Arc::new(HotKey::create(client, accounts, workload).await?);
            let report = measure(arguments, workload, Work::Hot(key.clone())).await?;
            print(arguments, &report)?;
            key.audit(client, &report).await?;
            continue;
        }
        let Some(mix) = Mix::of(workload) else {
            print(arguments, &measure(arguments, workload, Work::Transfers(bank.clone())).await?)?;
            bank.audit(client).await?;
            continue;
        };
        for records in record_sets {
            print(
                arguments,
                &measure(arguments, workload, Work::Ycsb(records.clone(), mix)).await?,
            )?;
        }
    }
    Ok(())
}

fn print(arguments: &Arguments, report: &Report) -> Result<()> {
    let line = if arguments.json { serde_json::to_string(report)? } else { report.row() };
    writeln!(std::io::stdout(), "{line}")?;
    if let Some(error) = &report.first_error {
        eprintln!("plait: {} operations failed, such as: {}", report.errors, error.escape_debug());
    }
    ensure!(report.operations > 0, "no operation succeeded");
    Ok(())
}

async fn load<Stored>(count: u64, store: impl Fn(Range<u64>) -> Stored) -> Result<()>
where
    Stored: Future<Output = plait_client::Result<()>>,
{
    let firsts = (0..count).step_by(LOAD_BATCH_RECORDS as usize);
    let batches = firsts.map(|first| store(first..count.min(first + LOAD_BATCH_RECORDS)));
    let loading = futures::stream::iter(batches).buffer_unordered(LOAD_BATCHES_AT_ONCE);
    loading.try_collect().await.context("cannot load the records")
}

async fn measure(arguments: &Arguments, workload: Workload, work: Work) -> Result<Report> {
    let ways = arguments.url.iter().map(|url| Way::new(url, &arguments.trust));
    let ways: Vec<_> = ways.collect::<Result<_>>()?;
    let replication = match &work {
        Work::Ycsb(records, _) => records.replication,
        Work::Transfers(_) | Work::Hot(_) => Replication::Consensus,
    };
    let (work, start) = (Arc::new(work), Instant::now());
    let end = start + Duration::from_secs(arguments.seconds.get().into());
    let mut clients = JoinSet::new();
    for way in ways.iter().cycle().take(arguments.clients.get()) {
        clients.spawn(drive(Connection::new(way.clone()), work.clone(), end));
    }
    let tallies = clients.join_all().await;
    Ok(Report::new(workload, replication, tallies, start.elapsed()))
}

/// One client's loop.
async fn drive(mut connection: Connection, work: Arc<Work>, end: Instant) -> Tally {
    let (mut tally, mut random) = (Tally::default(), fastrand::Rng::new());
    loop {
        let start = Instant::now();
        let outcome = match &*work {
            Work::Ycsb(records, mix) => records.operate(*mix, &mut connection, &mut random).await,
            Work::Hot(key) => key.increment(&mut connection, &mut tally.conflicts).await,
            Work::Transfers(bank) => {
                bank.transfer(&mut connection, &mut random, &mut tally.conflicts).await
            }
        };
        match outcome {
            Ok(()) => tally.succeed(start.elapsed()),
            Err(error) => {
                tally.fail(&error);
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
        if Instant::now() >= end {
            return tally;
        }
    }
}
