//! No query outlasts its deadline, outgrows its memory, or harms the process.

use plait_client::rdf::Format;
use plait_tests::{Cluster, eventually, shared};

use super::Dataset;

/// `10^factors` rows, of `?v0`, `?v1` and so on.
fn product(factors: usize) -> String {
    (0..factors).map(|n| format!("VALUES ?v{n} {{ 0 1 2 3 4 5 6 7 8 9 }} ")).collect()
}

/// Joined on nothing, but each row of the left side asks anew: endless, and small in memory.
fn endless() -> String {
    let level = |inner, n| format!("VALUES ?v{n} {{ 0 1 2 3 4 5 6 7 8 9 }} LATERAL {{ {inner} }}");
    format!("ASK {{ {} }}", (0..15).fold("FILTER(RAND() < 0)".to_owned(), level))
}

#[tokio::test]
async fn the_deadline_stops_any_query() {
    let dataset =
        Dataset::with(&shared::one_node().await, ":a :p 0, 1, 2, 3, 4, 5, 6, 7, 8, 9").await;
    let triples: String = (0..12).map(|n| format!(":a :p ?o{n} . ")).collect();
    for query in [
        endless(),
        format!("SELECT (COUNT(*) AS ?n) {{ {triples} }}"),
        format!("SELECT * {{ {} }} ORDER BY ?v3 LIMIT 1", product(12)),
        format!("ASK {{ FILTER NOT EXISTS {{ SELECT (COUNT(*) AS ?n) {{ {} }} }} }}", product(12)),
        format!("SELECT (COUNT(*) AS ?n) {{ {} }}", "{ {} UNION {} } ".repeat(50)),
        format!("SELECT (COUNT(*) AS ?n) {{ {} }}", "VALUES () { () () } ".repeat(50)),
    ] {
        let reply = dataset.query(&query).query("timeout_ms", 150).await;
        reply.problem(422, "limit_exceeded").mentions("deadline");
    }
}

#[tokio::test]
async fn the_memory_limit_stops_any_query() {
    let cluster = Cluster::builder().flags(&["--max-query-memory-bytes=2000000"]).start().await;
    let dataset = Dataset::new(&cluster.api());
    let long = format!("BIND('{}' AS ?long)", "x".repeat(20_000));
    let doubled = |n| format!("BIND(CONCAT(?c{n}, ?c{n}) AS ?c{}) ", n + 1);
    for query in [
        format!("SELECT * {{ {} }} ORDER BY ?v3", product(12)),
        format!("SELECT (COUNT(DISTINCT *) AS ?n) {{ {} }}", product(12)),
        format!("SELECT DISTINCT * {{ {} }} OFFSET 999999999", product(12)),
        format!("ASK {{ VALUES ?v0 {{ 1 }} {{ SELECT * {{ {} }} }} }}", product(12)),
        format!("SELECT (STRLEN(GROUP_CONCAT(?long)) AS ?n) {{ {long} {} }}", product(3)),
        format!(
            "SELECT (COUNT(DISTINCT CONCAT(?long, STRUUID())) AS ?n) {{ {long} {} }}",
            product(3)
        ),
        format!(
            "SELECT (MAX(LCASE(?long)) AS ?n) {{ {long} {} }} GROUP BY ?v0 ?v1 ?v2",
            product(3)
        ),
        format!("ASK {{ {long} FILTER(STRLEN(REPLACE(?long, 'x', ?long)) = 0) }}"),
        format!("ASK {{ {long} FILTER(STRLEN(CONCAT({})) = 0) }}", ["?long"; 200].join(",")),
        format!("ASK {{ BIND('x' AS ?c0) {} }}", (0..60).map(doubled).collect::<String>()),
    ] {
        dataset
            .query(&query)
            .await
            .problem(422, "limit_exceeded")
            .mentions("max_query_memory_bytes");
    }
    let flood = dataset.update(&format!("INSERT {{ [] :p ?v0 }} WHERE {{ {} }}", product(5))).await;
    flood.problem(422, "limit_exceeded").mentions("max_query_memory_bytes");

    // What has passed through is no longer counted.
    assert_eq!(dataset.count(&product(5)).await, 100_000);
    let top = format!("SELECT ?v3 {{ {} }} ORDER BY DESC(?v3) LIMIT 2", product(5));
    assert_eq!(dataset.rows(&top).await, ["9", "9"]);
    for (query, format, lines) in
        [("SELECT ?long", "csv", 301), ("CONSTRUCT { [] :p ?long }", "nt", 300)]
    {
        let query = format!("{query} {{ {long} {} }} LIMIT 300", product(3));
        let answer = dataset.query(&query).query("format", format).await.expect(200);
        assert_eq!(answer.text().lines().count(), lines);
    }
}

#[tokio::test]
async fn an_endless_answer_streams_until_its_deadline_breaks_the_connection() {
    let dataset = Dataset::new(&shared::one_node().await);
    let query = format!("SELECT * {{ BIND('{}' AS ?long) {} }}", "x".repeat(20_000), product(12));
    let client = dataset.api.client().rdf(&dataset.name);
    let graph = query.replace("SELECT *", "CONSTRUCT { [] <urn:p> ?long }");
    let download = client.construct(graph, Format::NTriples).await.unwrap();
    let mut start = vec![0; 3 << 20];
    download.write_to(&mut std::io::Cursor::new(&mut start[..])).await.unwrap_err();
    assert!(start.starts_with(b"_:") && !start.contains(&0));
    match dataset.query(&query).query("timeout_ms", 300).try_send().await {
        // On a slow machine the deadline comes before the first chunk is full.
        Ok(reply) => _ = reply.problem(422, "limit_exceeded"),
        Err(broken) => assert!(format!("{broken:#}").contains("body"), "{broken:#}"),
    }
}

#[tokio::test]
async fn a_disconnect_stops_the_query() {
    let cluster = Cluster::one_node().await;
    let is_evaluating = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", cluster.node(0).pid())).unwrap();
        let mut names =
            threads.filter_map(|task| std::fs::read(task.ok()?.path().join("comm")).ok());
        names.any(|name| name == b"sparql\n")
    };
    let call = Dataset::new(&cluster.api()).query(&endless()).query("timeout_ms", 3_600_000);
    tokio::select! {
        reply = call.into_future() => panic!("{reply:?}"),
        () = eventually("the query runs", || async { is_evaluating().then_some(()) }) => {}
    }
    eventually("the query has stopped", || async { (!is_evaluating()).then_some(()) }).await;
}

#[tokio::test]
async fn no_text_overflows_the_stack() {
    let dataset = Dataset::with(&shared::one_node().await, ":a :p :a").await;
    let chains = |length: usize| {
        [
            format!("FILTER({} > 0)", vec!["1"; length].join("+")),
            format!("FILTER({})", vec!["BOUND(?s)"; length].join("||")),
            format!("?s {} ?o", vec![":p"; length].join("/")),
            format!("?s {} ?o", vec![":p"; length].join("|")),
            vec!["{ ?s :p ?o }"; length].join("UNION"),
            "?s :p ?s . ".repeat(length),
        ]
    };
    for chain in chains(980) {
        assert!(dataset.ask(&format!("?s :p :a . {{ ?s :p :a . {chain} }}")).await);
    }
    for chain in chains(9_000).into_iter().chain(chains(50_000)) {
        let refused = dataset.query(&format!("ASK {{ {chain} }}")).await;
        refused.problem(422, "limit_exceeded").mentions("too complex");
    }

    let nested =
        |open: &str, close: &str, depth| format!("{}1{}", open.repeat(depth), close.repeat(depth));
    assert!(dataset.ask(&format!("FILTER {}", nested("ABS(", ")", 99))).await);
    for (open, close) in [("(", ")"), ("{", "}"), ("[ :p ", "]")] {
        for depth in [100, 50_000] {
            let refused = dataset.query(&format!("ASK {{ {} }}", nested(open, close, depth))).await;
            refused.problem(400, "bad_request").mentions("max_nesting");
        }
    }
    assert!(!dataset.ask(&format!("FILTER {}", nested("(", " IN (1, 2, 3))", 90))).await);
    assert!(dataset.ask(&format!("?s :p ?o {}", "OPTIONAL { ?s :p ?o }".repeat(900))).await);
    assert!(dataset.ask(&"?s :p ?s . ".repeat(4_900)).await);
}

#[tokio::test]
async fn a_literal_may_fill_the_value_limit() {
    let flags = ["--max-value-bytes=100000", "--max-transaction-bytes=400000"];
    let cluster = Cluster::builder().flags(&flags).start().await;
    let (api, text) = (cluster.api(), "x".repeat(100_000));
    let dataset = Dataset::new(&api);
    let store = |text: &str| {
        api.post(&dataset.path("import?graph=urn:g"), format!("<urn:s> <urn:p> '{text}' ."))
    };
    store(&text).await.expect(200);
    store(&format!("{text}x")).await.problem(413, "too_large").mentions("max_value_bytes");
    assert_eq!(dataset.rows("SELECT ?o { GRAPH ?g { ?s :p ?o } }").await, [format!("\"{text}\"")]);
}
