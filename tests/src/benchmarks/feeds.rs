//! The delay from a commit to its event.

use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::future::join_all;
use serde_json::{Value, json};

use super::unfollowed::{self, Load};
use super::{Table, show_count, show_time};
use crate::{Api, ClusterBuilder, PATIENCE};

const WRITERS: usize = 32;

#[derive(clap::Args)]
pub struct Options {
    /// Commits a second while the delay is measured
    #[arg(long, value_delimiter = ',', default_value = "100,1000",
        value_parser = clap::value_parser!(u32).range(1..))]
    rates: Vec<u32>,
    /// How long each rate lasts
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// The loads that run without a reader
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "documents,rows,transfers,import-documents,import-triples"
    )]
    loads: Vec<Load>,
    /// How long each of those lasts
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..))]
    load_seconds: u32,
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
    unfollowed::run(&options.loads, options.load_seconds).await;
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
