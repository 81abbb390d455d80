//! Runs the fault workloads for as long as asked.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use plait_tests::nemesis::Fault;
use plait_tests::soak::Soak;

/// Runs every workload on a cluster that keeps being broken, and checks the histories.
#[derive(Parser)]
struct Arguments {
    #[arg(long, default_value_t = 20)]
    minutes: u32,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(3..))]
    nodes: u8,
    /// By default one, which splits as nodes join
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    shards: Option<u16>,
    /// Start with all nodes, and let none join or leave
    #[arg(long)]
    fixed: bool,
    /// Random unless given
    #[arg(long, env = "PLAIT_SEED")]
    seed: Option<u64>,
    /// Where to keep the seed, histories and logs of a failure
    #[arg(long, value_name = "DIR", default_value = "target/soak")]
    evidence: PathBuf,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let soak = Soak {
        nodes: arguments.nodes.into(),
        shards: arguments.shards.map(usize::from),
        reshapes: !arguments.fixed,
        seed: arguments.seed.unwrap_or_else(|| fastrand::u32(..).into()),
        duration: Duration::from_secs(u64::from(arguments.minutes) * 60),
        least_faults: Fault::all().len(),
        evidence: arguments.evidence,
    };
    println!("{} nodes, seed {}", soak.nodes, soak.seed);
    match soak.run().await {
        Ok(summary) => {
            print!("{summary}");
            ExitCode::SUCCESS
        }
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}
