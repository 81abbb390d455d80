//! The delay from a commit to its event, and what writes that nobody follows pay.

use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::future::join_all;
use serde_json::{Value, json};

use super::{Table, show_count, show_time, timed};
use crate::faults::{Bug, Faults};
use crate::{Api, ClusterBuilder, Node, PATIENCE, plait_command};

const WRITERS: usize = 32;
const IMPORTED_RECORDS: usize = 200_000;
/// In which Linux counts a process's time.
const CLOCK_TICK: Duration = Duration::from_millis(10);

#[derive(clap::Args)]
pub struct Options {
    /// Commits a second while the delay is measured
    #[arg(long, value_delimiter = ',', default_value = "100,1000",
        value_parser = clap::value_parser!(u32).range(1..))]
    rates: Vec<u32>,
    /// How long each rate and each load lasts
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// How often each load runs with and without; the medians count
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
}

pub async fn run(options: Options, cluster: ClusterBuilder) {
    let cluster = cluster.start().await;
    let table = Table::start([
        "Commits a second",
        "Events",
        "Request to reply, p50",
        "p99",
        "Request to event, p50",
        "p99",
        "Reply to event, p50",
        "p99",
    ]);
    for &rate in &options.rates {
        table.row(delays(&cluster.api(), rate, options.seconds).await);
    }
    drop(cluster);
    compare(&options).await;
}

/// With a reader at every node. A commit lies between its request and its reply, so its delay lies
/// between the two that are measured.
async fn delays(api: &Api, rate: u32, seconds: u32) -> Vec<String> {
    let (name, count) = (api.name("followed"), (rate * seconds) as usize);
    let mut readers = Vec::new();
    for node in 0..api.urls().len() {
        let feed = api.at(node).client().collection::<Value>(&name).changes().open().await;
        let arrivals = feed.expect("a feed").take(count).map(|change| {
            let number = change.expect("an event").after.and_then(|after| after["n"].as_u64());
            (number.expect("a number") as usize, Instant::now())
        });
        readers.push(tokio::spawn(arrivals.collect::<Vec<_>>()));
    }
    let (start, name) = (Instant::now(), &name);
    let write = |number: usize| async move {
        tokio::time::sleep_until((start + Duration::from_secs(1) * number as u32 / rate).into())
            .await;
        let (path, sent) =
            (format!("/v1/collections/{name}/docs/k{}", number % 10_000), Instant::now());
        api.put(&path, json!({"n": number, "text": "x".repeat(200)})).await.ok();
        (sent, Instant::now())
    };
    let writes: Vec<_> =
        futures::stream::iter(0..count).map(write).buffered(WRITERS).collect().await;
    let reached = (count as f64 / start.elapsed().as_secs_f64()).round() as u64;
    let arrivals =
        tokio::time::timeout(PATIENCE, join_all(readers)).await.expect("every event comes");
    let arrivals: Vec<_> =
        arrivals.into_iter().flat_map(|reader| reader.expect("a reader")).collect();
    let to_event = |from: fn(&(Instant, Instant)) -> Instant| {
        quantiles(arrivals.iter().map(|&(number, arrived)| arrived - from(&writes[number])))
    };
    let to_reply = quantiles(writes.iter().map(|&(sent, answered)| answered - sent));
    let counts = [reached, arrivals.len() as u64].map(show_count);
    [counts, to_reply, to_event(|write| write.0), to_event(|write| write.1)].concat()
}

fn quantiles(times: impl Iterator<Item = Duration>) -> [String; 2] {
    let mut times = Vec::from_iter(times);
    times.sort_unstable();
    [50, 99].map(|percent| show_time(times[(times.len() * percent).div_ceil(100) - 1]))
}

#[derive(Clone, Copy)]
enum Load {
    /// The arguments of `plait bench`.
    Bench(&'static [&'static str]),
    Documents,
    Triples,
}

/// One node, where no replication hides a cost, with and without its bookkeeping for feeds. The two
/// take turns, so that a change in the machine's speed meets both.
async fn compare(options: &Options) {
    let table = Table::start([
        "One node, no reader",
        "Without, a second",
        "With",
        "Change",
        "Without, server CPU for 1,000",
        "With",
        "Change",
    ]);
    for (title, load) in [
        ("YCSB A, documents", Load::Bench(&["--workload=a"])),
        ("YCSB A, rows", Load::Bench(&["--workload=a", "--model=rows"])),
        ("Transfers", Load::Bench(&["--workload=transfers"])),
        ("Importing documents", Load::Documents),
        ("Importing triples", Load::Triples),
    ] {
        let (bugs, mut runs) = ([Some(Bug::SkipChanges), None], [Vec::new(), Vec::new()]);
        for run in 0..options.runs as usize {
            for side in [run % 2, 1 - run % 2] {
                runs[side].push(run_load(bugs[side], load, options.seconds).await);
            }
        }
        let [rates, costs] = [0, 1].map(|figure| {
            runs.each_ref().map(|runs| {
                let mut figures: Vec<f64> = runs.iter().map(|run| run[figure]).collect();
                figures.sort_by(f64::total_cmp);
                (figures[(figures.len() - 1) / 2] + figures[figures.len() / 2]) / 2.0
            })
        });
        let change = |[old, new]: [f64; 2]| vec![format!("{:+.1}%", (new / old - 1.0) * 100.0)];
        let cells = [
            vec![title.to_owned()],
            rates.map(|rate| show_count(rate as u64)).into(),
            change(rates),
            costs.map(|cost| show_time(Duration::from_secs_f64(cost * 1000.0))).into(),
            change(costs),
        ];
        table.row(cells.concat());
    }
}

/// Operations a second, and the server's CPU seconds for each.
async fn run_load(bug: Option<Bug>, load: Load, seconds: u32) -> [f64; 2] {
    let node = Node::new(["--shards=1"]);
    node.start().await;
    node.set_faults(Faults { bug, ..Faults::default() }).await;
    let import = async |path, media_type, line: fn(usize) -> String| {
        let file: String = (0..IMPORTED_RECORDS).map(line).collect();
        let (reply, time) =
            timed(node.api().post(path, file).content_type(media_type).into_future()).await;
        reply.ok();
        (IMPORTED_RECORDS as f64, time.as_secs_f64())
    };
    let (operations, seconds) = match load {
        Load::Documents => {
            let line = |n| format!("{{\"_id\":{n},\"name\":\"person {n}\",\"age\":{}}}\n", n % 90);
            import("/v1/collections/people/import", "application/x-ndjson", line).await
        }
        Load::Triples => {
            let line = |n| format!("<urn:person:{}> <urn:p:{}> \"value {n}\" .\n", n / 5, n % 5);
            import("/v1/rdf/people/data", "application/n-triples", line).await
        }
        Load::Bench(arguments) => {
            let mut command = plait_command();
            command.args(["bench", "--json", "--url", &node.url()]).args(arguments);
            command.arg(format!("--seconds={seconds}"));
            let output = tokio::task::spawn_blocking(move || command.output()).await;
            let output = output.expect("a thread").expect("plait bench");
            assert!(output.status.success(), "the load failed: {output:?}");
            let report: Value = serde_json::from_slice(&output.stdout).expect("a report");
            let figure = |name: &str| report[name].as_f64().expect("a figure");
            (figure("operations"), figure("seconds"))
        }
    };
    [operations / seconds, cpu_time(node.pid()).unwrap_or_default().as_secs_f64() / operations]
}

/// Only Linux tells.
pub(crate) fn cpu_time(pid: u32) -> Option<Duration> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let user_and_system = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
    Some(CLOCK_TICK * user_and_system.map(|ticks| ticks.parse::<u32>().ok()).sum::<Option<u32>>()?)
}
