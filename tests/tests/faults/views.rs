//! Refreshes that take many transactions, while nodes die.

use std::sync::Arc;

use fastrand::Rng;
use plait_tests::Cluster;
use plait_tests::workloads::{Clients, Views, Workload, verdict};

#[tokio::test]
async fn views_stay_exact_when_their_refreshes_are_cut_short() {
    let _turn = crate::share_of_machine().await;
    // So a full refresh takes about eight transactions, and the claim of a dead one soon expires.
    let flags = ["--max-transaction-bytes=6000", "--write-timeout-ms=2000"];
    let cluster = Cluster::builder().nodes(3).shards(4).flags(&flags).start().await;
    let (api, views): (_, Arc<dyn Workload>) = (cluster.api(), Arc::new(Views::new("cut")));
    let mut random = Rng::with_seed(plait_tests::seed());
    let clients = Clients::start(&api, std::slice::from_ref(&views), 3, &mut random).await;
    for node in cluster.nodes() {
        clients.progress(8).await;
        node.kill();
        clients.progress(8).await;
        node.start().await;
    }
    clients.stop().await;
    cluster.settled().await;
    verdict(&*views, &api).await.unwrap();
}
