//! Shards that nobody writes to, whose Raft groups hear nothing but the nodes' shared heartbeats.

use plait_tests::faults::Faults;
use plait_tests::{Cluster, eventually};

use crate::spread;

#[tokio::test]
async fn a_follower_that_alone_has_lost_a_resting_primary_does_not_unseat_it() {
    let _turn = crate::whole_machine().await;
    let cluster = Cluster::builder().nodes(3).shards(1).start().await;
    spread::write(&cluster.api(), 1).query("consistency", "all").await.ok();
    let before = cluster.settled().await.shards.remove(0);
    let primary = cluster.node_with_id(before.primary.unwrap());
    let follower = cluster.all_but(primary.id())[0];
    primary.set_faults(Faults { cut: vec![follower.id()], ..Faults::default() }).await;
    follower.set_faults(Faults { cut: vec![primary.id()], ..Faults::default() }).await;

    // Had it won an election, it would never grow this stale.
    eventually("the follower has gone without a primary for several timeouts", || async {
        let read = spread::read(&follower.api()).query("consistency", "one");
        let reply = read.query("max_staleness_ms", 3000).query("timeout_ms", 200).await;
        (reply.status == 503).then_some(())
    })
    .await;
    let after = cluster.heal().await.shards.remove(0);
    assert_eq!((after.primary, after.term), (before.primary, before.term));
    spread::write(&follower.api(), 2).await.ok();
}
