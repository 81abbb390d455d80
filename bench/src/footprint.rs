//! What a node costs at rest, and how it bears ten times the data.

use anyhow::{Context, Result};
use plait_tests::Node;
use plait_tests::benchmarks::{Table, show_bytes, show_count, show_time, timed};
use plait_tests::eventually;

use crate::Plan;
use crate::load::{Pace, median_rate};
use crate::requests::{Contender, Work};
use crate::systems::{Plait, System, resident_bytes};

pub async fn report(plan: Plan) -> Result<()> {
    let node = Node::new([""; 0]);
    for start in ["first", "second"] {
        let (api, ()) = (node.api(), node.launch());
        let ready =
            eventually("the node is ready", || async { api.is_ready().await.then_some(()) });
        let time = show_time(timed(ready).await.1);
        tokio::time::sleep(plan.round).await;
        let memory = show_bytes(resident_bytes(node.pid()).context("the node has ended")?);
        println!("\nAt its {start} start a node is ready in {time}, and idles at {memory}.");
        node.terminate().await;
    }

    let table = Table::start(["Documents", "Point reads per second", "Share", "Peak memory"]);
    let mut first_rate = None;
    for records in [plan.records, 10 * plan.records] {
        let plait = Plait::one_node().await;
        let mut contender = Contender::load(Plan { records, ..plan }, &plait).await?;
        let mut rounds = Vec::new();
        for _ in 0..plan.rounds {
            rounds.push(contender.run(Work::Reads, Pace::Full).await?);
        }
        let rate = median_rate(&rounds);
        table.row([
            show_count(records.into()),
            show_count(rate as u64),
            format!("{:.2}", rate / *first_rate.get_or_insert(rate)),
            show_bytes(plait.memory_bytes()),
        ]);
    }
    Ok(())
}
