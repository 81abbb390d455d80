//! `plait bench`.

use plait_client::Model;
use plait_tests::{Cluster, Ports, run_plait};
use serde_json::{Value, json};

#[tokio::test]
async fn every_workload_runs_and_leaves_the_data_as_it_was() {
    let cluster = Cluster::one_node().await;
    let (api, client) = (cluster.api(), cluster.api().client());
    api.put("/v1/collections/plait_bench/docs/mine", json!({})).await.ok();
    for (model, workloads) in
        [("documents", "a,d,e,transfers,hot,hot-retry,hot-lock"), ("rows", "b,c,d,e,f")]
    {
        let small = ["bench", "--json", "--clients=2", "--seconds=1", "--records=50"];
        let arguments = [&small[..], &["--model", model, "--workload", workloads]].concat();
        let output = api.cli(&arguments).await.ok();
        assert_eq!(output.stdout.lines().count(), workloads.split(',').count(), "{output:?}");
        for (line, workload) in output.stdout.lines().zip(workloads.split(',')) {
            let report: Value = serde_json::from_str(line).unwrap();
            assert_eq!(
                (&report["workload"], &report["errors"]),
                (&json!(workload), &json!(0)),
                "{output:?}"
            );
            let [p50_ms, p99_ms] = ["p50_ms", "p99_ms"].map(|name| report[name].as_f64().unwrap());
            assert!(0.0 < p50_ms && p50_ms <= p99_ms, "{report}");
        }
    }
    assert_eq!(client.list(Model::Collection).into_vec().await.unwrap(), ["plait_bench"]);
    assert!(client.list(Model::Table).into_vec().await.unwrap().is_empty());
}

#[tokio::test]
async fn the_two_kinds_of_replication_are_compared() {
    let api = plait_tests::shared::three_nodes().await;
    let small = ["bench", "--json", "--clients=2", "--seconds=1", "--records=50", "--workload=a"];
    let compared = [&small[..], &["--replication=consensus,leaderless"]].concat();
    let output = api.cli(&compared).await.ok();
    let summary = |line| {
        let report: Value = serde_json::from_str(line).unwrap();
        json!([report["workload"], report["replication"], report["errors"]])
    };
    let summaries: Value = output.stdout.lines().map(summary).collect();
    assert_eq!(summaries, json!([["a", "consensus", 0], ["a", "leaderless", 0]]), "{output:?}");
    api.cli(&[&compared[..], &["--model=documents"]].concat()).await.fails_with("--replication");
}

#[tokio::test]
async fn a_node_that_is_down_is_named() {
    let closed = Ports::reserve();
    let address = closed.http.to_string();
    run_plait(&["bench", "--url", &address]).await.fails_with(&address);
}
