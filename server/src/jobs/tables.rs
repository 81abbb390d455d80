//! Frees the cells of tables that no read shows any more.

use std::time::Duration;

use futures::future::BoxFuture;
use plait_cluster::Node;
use plait_table::Sweeper;

use super::{next_turn, report, write_options};

const TABLES_AT_ONCE: usize = 256;

pub fn sweep(node: Node) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        // Snapshots keep what is removed for a whole history anyway.
        let period = (node.limits().history / 4).max(Duration::from_secs(1));
        let mut sweeper = Sweeper::default();
        loop {
            next_turn(&node, period).await;
            report("the search for tables to sweep", sweep_all(&node, &mut sweeper).await);
        }
    })
}

async fn sweep_all(node: &Node, sweeper: &mut Sweeper) -> plait_core::Result<()> {
    let (mut all, mut after) = (Vec::new(), None::<String>);
    loop {
        let transaction = node.begin(write_options(node)).await?;
        let names = transaction.list(plait_table::KIND, after.as_deref(), TABLES_AT_ONCE).await?;
        let Some(last) = names.last() else { break };
        after = Some(last.clone());
        all.extend(names);
    }
    sweeper.keep_only(&all);
    for name in &all {
        let outcome = sweeper.sweep(node, name).await;
        report(format_args!("the sweep of the table {name:?}"), outcome);
    }
    Ok(())
}
