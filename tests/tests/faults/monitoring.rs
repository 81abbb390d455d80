//! What logs and metrics say across nodes, and when one dies.

use plait_tests::{Cluster, Node, eventually};
use serde_json::{Value, json};

use crate::share_of_machine;

async fn logged(node: &Node, wanted: impl Fn(&Value) -> bool) -> Value {
    eventually("the line is logged", || async {
        let log = node.log();
        let whole = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole.map(|line| serde_json::from_str(line).expect(line)).find(&wanted)
    })
    .await
}

#[tokio::test]
async fn a_relayed_request_keeps_its_id_and_a_death_shows_as_lag_and_an_election() {
    let _machine = share_of_machine().await;
    let flags = ["--log-format", "json", "--slow-query-ms", "0"];
    let cluster = Cluster::builder().nodes(3).shards(1).flags(&flags);
    let cluster = cluster.admin_token("a-token-with-hunter2-in-it").start().await;
    let (coordinator, relay) = (cluster.node(0), cluster.node(1));
    let transaction = coordinator.api().begin().await;
    let find = json!({"filter": {"pass\nword": "hunter2"}});
    let reply =
        relay.api().within(transaction.transaction_id()).post("/v1/collections/c/find", find);
    let id = reply.await.ok().header("x-request-id");
    for node in [coordinator, relay] {
        let line = logged(node, |line| line["request_id"] == id).await;
        assert_eq!(line["query"], r#"{"filter":{"pass\nword":?}}"#);
        assert_eq!([&line["name"], &line["status"]], [&json!("c"), &json!(200)]);
        assert!(!node.log().contains("hunter2"));
    }
    let counted = "route=\"/v1/collections/{name}/find\"";
    assert!(relay.api().metrics().await.text.contains(counted));
    assert!(!coordinator.api().metrics().await.text.contains(counted));

    let status = cluster.settled().await;
    let (victim, term) = (status.shards[0].primary.unwrap(), status.shards[0].term as f64);
    let survivors = cluster.all_but(victim);
    let mut won_before = Vec::new();
    for node in &survivors {
        won_before.push(node.api().metrics().await.sum("plait_elections_won_total"));
    }
    cluster.node_with_id(victim).kill();
    let write = || survivors[0].api().put("/v1/collections/c/docs/a", json!({}));
    eventually("a write succeeds", || async { write().await.is_ok().then_some(()) }).await;
    let successor = eventually("the new primary reports the lag of the dead", || async {
        for (node, won_before) in survivors.iter().zip(&won_before) {
            let metrics = node.api().metrics().await;
            let value = |name: &str| metrics.series.get(name).copied().unwrap_or_default();
            if value(&format!("plait_replica_lag_entries{{shard=\"0\",replica=\"{victim}\"}}"))
                > 0.0
                && value("plait_shard_is_primary{shard=\"0\"}") == 1.0
                && value("plait_shard_term{shard=\"0\"}") > term
                && value("plait_elections_won_total") > *won_before
                && metrics.sum(&format!("plait_node_up{{node=\"{victim}\"}}")) == 0.0
            {
                return Some(node);
            }
        }
        None
    });
    let is_election = |line: &Value| {
        line["message"] == "this node is the primary of shard 0"
            && line["term"].as_f64() > Some(term)
    };
    logged(successor.await, is_election).await;
}
