//! A short, seeded run of the soak, in which every kind of fault has one turn.

use std::time::Duration;

use plait_tests::soak::Soak;

#[tokio::test]
async fn every_workload_holds_under_every_fault() {
    let _turn = crate::whole_machine().await;
    let soak = Soak {
        nodes: 3,
        shards: Some(4),
        reshapes: false,
        seed: plait_tests::seed(),
        duration: Duration::ZERO,
        evidence: concat!(env!("CARGO_TARGET_TMPDIR"), "/soak").into(),
    };
    match soak.run().await {
        Ok(summary) => print!("{summary}"),
        Err(failure) => panic!("{failure}"),
    }
}
