//! Two seeded rounds of the soak. `make soak` gives every kind of fault its turn.

use std::time::Duration;

use plait_tests::soak::Soak;

#[tokio::test]
async fn every_workload_holds_under_faults() {
    let _turn = crate::whole_machine().await;
    let soak = Soak {
        nodes: 3,
        shards: Some(4),
        reshapes: false,
        seed: plait_tests::seed(),
        duration: Duration::ZERO,
        least_faults: 14,
        evidence: concat!(env!("CARGO_TARGET_TMPDIR"), "/soak").into(),
    };
    match soak.run().await {
        Ok(summary) => print!("{summary}"),
        Err(failure) => panic!("{failure}"),
    }
}
