//! Metrics, request ids and the slow-query log.

use std::collections::BTreeSet;
use std::process::Stdio;

use plait_client::Method;
use plait_tests::{
    Api, Cluster, Ports, eventually, on_one_and_three, plait_command, run_plait, scratch_folder,
    shared, spawn,
};
use serde_json::json;

on_one_and_three!(requests_and_conflicts_are_counted, every_reply_names_its_request);

async fn requests_and_conflicts_are_counted(api: Api) {
    let (api, name) = (api.at(0), api.name("counted"));
    let path = format!("/v1/collections/{name}/docs/a");
    let labels = r#"{method="PUT",route="/v1/collections/{name}/docs/{id}""#;
    api.put(&path, json!({})).await.ok();
    let before = api.metrics().await;

    let loser = api.begin().await;
    loser.patch(&path, json!({"$set": {"n": 1}})).await.ok();
    assert!(api.metrics().await.sum("plait_open_transactions") >= 1.0);
    api.put(&path, json!({"n": 2})).await.ok();
    loser.commit().await.problem(409, "conflict");
    api.request("INVENTED", &format!("/{name}")).await.expect(404);

    let after = api.metrics().await;
    for series in [
        &format!("plait_http_requests_total{labels},status=\"200\"}}"),
        &format!("plait_http_request_duration_seconds_count{labels}}}"),
        &format!("plait_http_request_duration_seconds_sum{labels}}}"),
        "plait_http_errors_total{code=\"conflict\"}",
        "plait_commits_total{outcome=\"committed\"}",
        "plait_conflicts_total",
        "plait_disk_sync_duration_seconds_count",
    ] {
        eventually(series, || async {
            (api.metrics().await.sum(series) > before.sum(series)).then_some(())
        })
        .await;
    }
    assert!(after.sum(r#"plait_http_requests_total{method="other",route="none""#) >= 1.0);
    assert!(!after.text.contains(&name) && !after.text.contains("INVENTED"));
    assert!(after.sum(r#"plait_limit_used{setting="max_connections"}"#) >= 1.0);
    assert!(after.sum("plait_storage_memtable_bytes") > 0.0);
}

#[tokio::test]
async fn the_manual_lists_exactly_the_metrics() {
    let api = shared::three_nodes().await;
    api.get("/health").await.ok();
    let mut texts = String::new();
    for index in 0..api.urls().len() {
        texts += &api.at(index).metrics().await.text;
    }
    let typed = texts.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let words = include_str!("../../../docs/monitoring.md").split(['`', '{', '[', '(', ')', ' ']);
    let listed = words.filter(|word| word.starts_with("plait_") || word.starts_with("process_"));
    let listed = listed.map(|word| word.trim_end_matches("_bucket"));
    assert_eq!(typed.collect::<BTreeSet<_>>(), listed.collect());
}

async fn every_reply_names_its_request(api: Api) {
    let id = async |path: &str, sent: &str| {
        api.get(path).header("x-request-id", sent).await.header("x-request-id")
    };
    assert_eq!(id("/health", "mine-1").await, "mine-1");
    assert_eq!(id("/no/route", "mine-2").await, "mine-2");
    let made = [id("/health", "two words").await, id("/health", &"x".repeat(129)).await];
    assert!(made[0] != made[1] && made.iter().all(|id| id.len() == 16), "{made:?}");

    let request = api.client().request(Method::GET, &["tables", "none", "rows", "none"]);
    let error = request.header("x-request-id", "mine-3").send().await.unwrap_err();
    assert_eq!(error.request_id(), Some("mine-3"));
}

#[tokio::test]
async fn only_slow_queries_are_logged_and_without_their_values() {
    let cluster = Cluster::builder().flags(&["--slow-query-ms", "200"]).start().await;
    let (api, node) = (cluster.api(), cluster.node(0));
    let slow = "UNWIND range(1, 99999) AS `a\nb` UNWIND range(1, 99999) AS c \
                WITH c WHERE toString(c) = 'hunter2' RETURN count(*)";
    let query = |timeout_ms: u32, id| {
        let query = api.post("/v1/graphs/g%0A/cypher", json!({ "statement": slow }));
        query.query("timeout_ms", timeout_ms).header("x-request-id", id)
    };
    let line_of = async |id: &str| {
        let find = || node.log().lines().find(|line| line.contains(id)).map(String::from);
        eventually("the query is logged", || async { find() }).await
    };
    query(250, "timed-out").await.problem(422, "limit_exceeded");
    let line = line_of("request_id=timed-out").await;
    for part in [
        " WARN plait::slow: slow query ",
        " method=POST route=/v1/graphs/{name}/cypher name=g%0A status=422 code=limit_exceeded ",
        r#" query="UNWIND range(?, ?) AS `a\nb` UNWIND range(?, ?) AS c WITH c WHERE toString(c) = ? "#,
    ] {
        assert!(line.contains(part), "{line}");
    }

    let waiting = query(30_000, "abandoned").try_send();
    let is_slow_by_now = async {
        let runs = async || api.metrics().await.sum("plait_http_requests_in_flight") >= 2.0;
        eventually("the query runs", || async { runs().await.then_some(()) }).await;
        query(250, "later").await.problem(422, "limit_exceeded");
    };
    tokio::select! {
        _ = waiting => panic!("the query has ended"),
        () = is_slow_by_now => {}
    }
    assert!(line_of("request_id=abandoned").await.contains(" status=499 "));

    let log = node.log();
    let durations = log.split(" duration_ms=").skip(1).map(|rest| rest.split(' ').next().unwrap());
    assert!(durations.map(|text| text.parse::<f64>().unwrap()).all(|ms| ms >= 200.0), "{log}");
    assert!(!log.contains("hunter2"));
    run_plait(&["serve", "--log-format", "xml"]).await.fails_with("text or json");
}

#[tokio::test]
async fn a_log_that_nobody_reads_holds_nothing_up() {
    let (folder, ports, mut command) = (scratch_folder(), Ports::reserve(), plait_command());
    command.args(["serve", "--slow-query-ms=0", "--peer-listen=127.0.0.1:0", "--listen"]);
    command.arg(ports.http.to_string()).current_dir(folder.path());
    command.stdout(Stdio::null()).stderr(Stdio::piped());
    let (mut server, api) = (spawn(command), Api::new(vec![format!("http://{}", ports.http)]));
    eventually("the node serves", || async { api.is_ready().await.then_some(()) }).await;
    eventually("lines are dropped", || async {
        for _ in 0..500 {
            api.get("/health").await.ok();
        }
        (api.metrics().await.sum("plait_log_lines_dropped_total") > 0.0).then_some(())
    })
    .await;
    api.put("/v1/collections/c/docs/a", json!({})).await.ok();
    server.kill().and_then(|()| server.wait()).unwrap();
}
