//! Benchmarks that need a cluster of their own.

use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};
use plait_tests::Cluster;
use plait_tests::measure::{Victim, elections_under_load, failover};

/// Measures how a local cluster behaves.
#[derive(Parser)]
struct Arguments {
    #[arg(long, global = true, default_value_t = 3, value_parser = clap::value_parser!(u8).range(3..))]
    nodes: u8,
    #[arg(long, global = true, default_value_t = 8, value_parser = clap::value_parser!(u16).range(3..))]
    shards: u16,
    #[command(subcommand)]
    benchmark: Benchmark,
}

#[derive(Subcommand)]
enum Benchmark {
    /// SPARQL on one node and on the cluster, beside Oxigraph; fails if the cluster is too slow
    Rdf(plait_tests::benchmarks::rdf::Options),
    /// What triggers cost a writer, and what refreshing a materialized view costs
    Derived {
        #[arg(long, default_value_t = 1_000_000)]
        documents: u64,
    },
    /// Time and memory of imports, pipelines and an index, on one collection as it grows
    Documents {
        #[arg(long, value_delimiter = ',', default_value = "100000,1000000")]
        sizes: Vec<u64>,
    },
    /// The delay from a commit to its event, and what writes that nobody follows pay for feeds
    Feeds(plait_tests::benchmarks::feeds::Options),
    /// The time until every shard takes writes again after `kill -9` of a primary
    Failover {
        #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..))]
        kills: u16,
    },
    /// The timestamps that the oracle hands out each second
    Oracle {
        #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
        seconds: u16,
    },
    /// Time and memory of moving one shard to another node; fails if a node needs 256 MiB more
    Move {
        #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..))]
        mebibytes: u32,
    },
    /// The elections that happen under full load without any fault; fails if there is one
    Steadiness {
        #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
        minutes: u16,
    },
    /// The processor time that a cluster takes while nobody uses it
    Idle {
        #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..))]
        seconds: u16,
    },
    /// Memory and elections under many times the sustainable load; fails if there is an election
    Overload(plait_tests::benchmarks::overload::Options),
    /// Time and memory of reading a graph's node that has very many edges
    Hub {
        #[arg(long, default_value_t = 1_000_000)]
        edges: u64,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Arguments { nodes, shards, benchmark } = Arguments::parse();
    let cluster = Cluster::builder().nodes(nodes.into()).shards(shards.into());
    match benchmark {
        Benchmark::Rdf(options) => {
            match plait_tests::benchmarks::rdf::run(options, cluster).await {
                true => ExitCode::SUCCESS,
                false => ExitCode::FAILURE,
            }
        }
        Benchmark::Derived { documents } => {
            println!("{nodes} nodes, {shards} shards");
            plait_tests::benchmarks::derived::run(&cluster.start().await.api(), documents).await;
            ExitCode::SUCCESS
        }
        Benchmark::Documents { sizes } => {
            println!("{nodes} nodes, {shards} shards");
            plait_tests::benchmarks::documents::run(&cluster.start().await, &sizes).await;
            ExitCode::SUCCESS
        }
        Benchmark::Feeds(options) => {
            println!("{nodes} nodes, {shards} shards");
            plait_tests::benchmarks::feeds::run(options, cluster).await;
            ExitCode::SUCCESS
        }
        Benchmark::Hub { edges } => {
            plait_tests::benchmarks::graph::hub(edges).await;
            ExitCode::SUCCESS
        }
        Benchmark::Idle { seconds } => {
            let duration = Duration::from_secs(seconds.into());
            let cluster = cluster.start().await;
            let share = plait_tests::measure::idle_cores(&cluster, duration).await;
            println!("{nodes} nodes with {shards} shards use {:.1}% of one core", 100.0 * share);
            let waking = plait_tests::measure::slowest_waking(&cluster).await;
            println!("writes after a rest take at most {} ms", waking.as_millis());
            ExitCode::SUCCESS
        }
        Benchmark::Overload(options) => {
            println!("{nodes} nodes, {shards} shards");
            match plait_tests::benchmarks::overload::run(&cluster.start().await, options).await {
                true => ExitCode::SUCCESS,
                false => ExitCode::FAILURE,
            }
        }
        Benchmark::Failover { kills } => {
            let cluster = cluster.start().await;
            println!("{nodes} nodes, {shards} shards");
            for victim in [Victim::ShardPrimary, Victim::MetaPrimary] {
                let mut stalls_ms = Vec::new();
                for _ in 0..kills {
                    stalls_ms.push(failover(&cluster, victim).await.as_millis());
                }
                stalls_ms.sort();
                let count = stalls_ms.len();
                let median_ms = (stalls_ms[(count - 1) / 2] + stalls_ms[count / 2]) / 2;
                println!("{victim:?}: median {median_ms} ms, of {stalls_ms:?}");
            }
            ExitCode::SUCCESS
        }
        Benchmark::Oracle { seconds } => {
            println!("{nodes} nodes, {shards} shards");
            let duration = Duration::from_secs(seconds.into());
            plait_tests::benchmarks::growth::oracle(&cluster.start().await, duration);
            ExitCode::SUCCESS
        }
        Benchmark::Move { mebibytes } => {
            match plait_tests::benchmarks::growth::shard_move(u64::from(mebibytes) << 20).await {
                true => ExitCode::SUCCESS,
                false => ExitCode::FAILURE,
            }
        }
        Benchmark::Steadiness { minutes } => {
            let cluster = cluster.start().await;
            println!("{nodes} nodes, {shards} shards");
            let duration = Duration::from_secs(u64::from(minutes) * 60);
            let elections = elections_under_load(&cluster, duration).await;
            println!("{elections} elections in {minutes} min at full load");
            if elections == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
        }
    }
}
