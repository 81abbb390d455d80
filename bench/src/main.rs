//! Runs the same work on Plait and on a specialist, in turns, checks the answers, and prints ratios.

mod footprint;
mod load;
mod queries;
mod records;
mod requests;
mod systems;

use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use requests::Work;
use systems::{Etcd, Plait, Postgres};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Compares Plait with PostgreSQL and etcd, which it starts on loopback.
#[derive(Parser)]
struct Arguments {
    #[arg(long, value_delimiter = ',', default_value = "one-node,three-nodes,queries,footprint")]
    only: Vec<Part>,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Of one round on one system
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..))]
    seconds: u64,
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..=1000))]
    clients: u32,
    /// Of 1 KB each, for requests
    #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(1000..))]
    records: u32,
    /// For queries
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1000..))]
    sales: u32,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    OneNode,
    ThreeNodes,
    Queries,
    Footprint,
    Graph,
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub rounds: u8,
    pub round: Duration,
    pub clients: u32,
    pub records: u32,
}

// One thread leaves the load the same share of the machine, whichever system it drives.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let Arguments { only, rounds, seconds, clients, records, sales } = Arguments::parse();
    let plan = Plan { rounds, round: Duration::from_secs(seconds), clients, records };
    for part in only {
        match part {
            Part::OneNode => {
                let (plait, peer) = (Plait::one_node().await, Postgres::start(clients).await?);
                let works = [Work::Reads, Work::Writes, Work::YcsbA, Work::Transfers];
                requests::compare(plan, &plait, &peer, &works).await?;
            }
            Part::ThreeNodes => {
                let (plait, peer) = (Plait::three_nodes().await, Etcd::start().await?);
                let works = [Work::Reads, Work::Writes, Work::Transfers];
                requests::compare(plan, &plait, &peer, &works).await?;
            }
            Part::Queries => queries::compare(plan, sales).await?,
            Part::Graph => plait_tests::benchmarks::graph::run(rounds.into()).await,
            Part::Footprint => footprint::report(plan).await?,
        }
    }
    Ok(())
}
