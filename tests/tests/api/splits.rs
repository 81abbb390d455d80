//! Splits as an operator asks for them, and as joins bring them about.

use plait_client::SplittingChange;
use plait_tests::{Api, Cluster};
use serde_json::{Value, json};

const DOCUMENTS: usize = 64;

async fn fill(api: &Api) {
    let documents: Value = (0..DOCUMENTS).map(|id| json!({"_id": id})).collect();
    api.post("/v1/collections/things/docs", documents).await.expect(201);
}

async fn spans(api: &Api) -> Vec<(u32, u32)> {
    let status = api.cluster_status().await.unwrap();
    status.shards.iter().map(|shard| (shard.id, shard.end)).collect()
}

#[tokio::test]
async fn an_operator_splits_a_shard() {
    let cluster = Cluster::one_node().await;
    let api = cluster.api();
    let split = |shard: &str, body| api.post(&format!("/v1/cluster/shards/{shard}/split"), body);
    let keyed = || api.post("/v1/collections/once/docs", json!({})).header("Idempotency-Key", "k");
    fill(&api).await;
    let first = keyed().await.expect(201).json();
    let page = api.post("/v1/collections/things/find", json!({"limit": 10})).await.ok().json();

    let said = api.cli(&["cluster", "split", "0"]).await.ok().stdout;
    assert_eq!(said, "Shard 2048 has split off from shard 0.\n");
    for _repeat in 0..2 {
        assert_eq!(api.client().split_shard(0, Some(1)).await.unwrap(), 1);
    }
    split("0", json!({})).await.problem(422, "limit_exceeded").mentions("single position");
    for at in [0, 1, 3000, 4096, 65535] {
        split("1", json!({"at": at})).await.problem(400, "bad_request").mentions("below 2048");
    }
    split("1", json!({"into": 2})).await.problem(400, "bad_request").mentions("into");
    for shard in ["7", "4096", "99999", "first"] {
        split(shard, json!({})).await.problem(404, "not_found").mentions(shard);
    }

    cluster.kill_and_restart().await;
    assert_eq!(spans(&api).await, [(0, 1), (1, 2048), (2048, 4096)]);
    assert_eq!(keyed().await.expect(201).json(), first);
    let rest = json!({"limit": 100, "cursor": page["cursor"]});
    let rest = api.post("/v1/collections/things/find", rest).await.ok().json();
    assert_eq!(rest["documents"].as_array().unwrap().len(), DOCUMENTS - 10);
}

#[tokio::test]
async fn a_database_of_one_shard_spreads_as_nodes_join_unless_told_not_to() {
    let mut cluster = Cluster::builder().splitting().start().await;
    let (api, client) = (cluster.api(), cluster.api().client());
    fill(&api).await;
    let defaults = api.get("/v1/cluster/splitting").await.ok().json();
    assert_eq!(defaults, json!({"on_join": true, "on_size": true, "max_shard_bytes": 4u64 << 30}));
    let tiny = api.patch("/v1/cluster/splitting", json!({"on_size": false, "max_shard_bytes": 1}));
    tiny.await.problem(400, "bad_request").mentions("max_shard_bytes");

    let off = client.change_splitting(SplittingChange::default().on_join(false)).await.unwrap();
    assert!(!off.on_join && off.on_size);
    cluster.add_node(&[]).await;
    assert_eq!(cluster.settled().await.shards.len(), 1);
    assert_eq!(cluster.node(1).api().client().splitting().await.unwrap(), off);

    let said = api.cli(&["cluster", "splitting", "--on-join", "true"]).await.ok().stdout;
    assert!(said.starts_with("on_join: true\non_size: true\n"), "{said}");
    cluster.add_node(&[]).await;
    assert_eq!(cluster.settled().await.shards.len(), 4);
    cluster.add_node(&[]).await;
    let status = cluster.settled().await;
    assert_eq!(status.shards.len(), 8);
    for node in cluster.nodes() {
        let held = status.shards.iter().filter(|shard| shard.replicas.contains(&node.id()));
        assert_eq!(held.count(), 6, "{status:?}");
        let count = node.api().post("/v1/collections/things/count", json!({})).await.ok().json();
        assert_eq!(count["count"], DOCUMENTS);
    }
}
