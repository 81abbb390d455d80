//! No statement outruns its deadline, its memory or the stack.

use std::sync::Arc;
use std::time::{Duration, Instant};

use plait_core::{ErrorKind, Limits};
use plait_property::{Map, MemoryStore};

use super::{budget, lines, memory, run, run_within};
use crate::{Budget, prepare};

/// Eight nodes, each with an edge to every one: trails without end.
fn dense() -> MemoryStore {
    let mut store = MemoryStore::default();
    run(&mut store, "UNWIND range(1, 8) AS id CREATE ({id: id})");
    run(&mut store, "MATCH (a), (b) CREATE (a)-[:R]->(b)");
    store
}

#[test]
fn the_deadline_ends_every_kind_of_loop() {
    for text in [
        "UNWIND range(1, 9000000000000) AS i RETURN count(*)",
        "MATCH ()-[*]->() RETURN count(*)",
        "MATCH (a {id: 1}), (b {id: 2}), p = shortestPath((a)-[*]-(b)) WHERE size(nodes(p)) = 0 RETURN p",
        "MATCH (a), (b), (c), (d), (e), (f), (g), (h), (i), (j), (k), (l) RETURN count(*)",
        "WITH range(1, 9000) AS l RETURN all(a IN l WHERE all(b IN l WHERE all(c IN l WHERE true)))",
        "MATCH (a) WHERE (a)-[*20..]->({id: 0}) RETURN a",
    ] {
        let statement = prepare(text, &Limits::default()).unwrap();
        let (mut store, usual) = (dense(), budget(Limits::default()));
        let soon = Budget { deadline: Instant::now() + Duration::from_millis(30), ..usual.clone() };
        for budget in [soon, Budget { cancelled: Some(Arc::new(true.into())), ..usual }] {
            let error = statement.run(&mut store, &Map::new(), budget).unwrap_err();
            assert!(error.detail.contains("deadline"), "{text}: {error}");
        }
    }
}

#[test]
fn whatever_grows_meets_the_memory_limit() {
    let endless = "UNWIND range(1, 9000000000000) AS i";
    for text in [
        "RETURN range(1, 9000000000000)".to_owned(),
        format!("{endless} RETURN i"),
        format!("{endless} RETURN collect(i)"),
        format!("{endless} RETURN count(DISTINCT i)"),
        format!("{endless} WITH DISTINCT i RETURN count(*)"),
        format!("{endless} RETURN i, count(*)"),
        format!("{endless} WITH i ORDER BY i RETURN count(*)"),
        format!("{endless} CREATE ()"),
        format!("RETURN size(COLLECT {{ {endless} RETURN i }})"),
        "RETURN reduce(s = 'x', i IN range(1, 99) | s + s)".into(),
        "RETURN reduce(s = 'xx', i IN range(1, 99) | replace(s, 'x', s))".into(),
        "RETURN reduce(l = [1], i IN range(1, 99) | l + l)".into(),
        "RETURN reduce(l = [1], i IN range(1, 90) | [l, l])".into(),
        "RETURN reduce(m = {}, i IN range(1, 90) | {a: m, b: m})".into(),
        format!("RETURN {}[]{}", "range(1, 20000) = (".repeat(20), ")".repeat(20)),
        "MATCH p = ()-[*]->() RETURN p".into(),
        "CREATE (n {s: 'x'}) FOREACH (i IN range(1, 99) | SET n.s = n.s + n.s)".into(),
    ] {
        let error = run_within(&mut dense(), &text, memory(1 << 20)).unwrap_err();
        assert!(error.detail.contains("max_query_memory_bytes"), "{text}: {error}");
        assert_eq!(error.kind, ErrorKind::LimitExceeded);
    }
}

#[test]
fn what_can_stream_needs_little_memory() {
    let mut store = MemoryStore::default();
    run(
        &mut store,
        "CREATE (hub:Hub) WITH hub UNWIND range(1, 10000) AS i CREATE (hub)-[:R {i: i}]->({i: i})",
    );
    for (text, expected) in [
        (
            "UNWIND [1, 2] AS twice MATCH (:Hub)-[r]->(n) RETURN count(*), sum(r.i - n.i)",
            "20000 | 0",
        ),
        (
            "MATCH (hub:Hub) OPTIONAL MATCH (hub)-->(n) RETURN n.i ORDER BY n.i DESC LIMIT 1",
            "10000",
        ),
        ("MATCH (hub:Hub) RETURN COUNT { (hub)-->() }", "10000"),
        ("UNWIND range(1, 9000000000000) AS i RETURN i SKIP 5 LIMIT 1", "6"),
        (
            "WITH range(1, 500) AS l UNWIND l AS i WITH l, i ORDER BY -i RETURN sum(l[i - 1])",
            "125250",
        ),
    ] {
        let outcome = run_within(&mut store, text, memory(200_000));
        assert_eq!(lines(&outcome.unwrap_or_else(|error| panic!("{text}: {error}"))), [expected]);
    }
}

#[test]
fn one_answer_ends_a_search_among_endless_trails() {
    for (text, expected) in [
        ("MATCH (a) WHERE (a)-[*5..]->() RETURN count(*)", "8"),
        ("MATCH (a)-[*]-(b) RETURN count(DISTINCT [a, b])", "64"),
        ("MATCH p = ()-[*9..]->() RETURN length(p) LIMIT 1", "9"),
    ] {
        assert_eq!(lines(&run(&mut dense(), text)), [expected]);
    }
}

/// Runs each statement on three quarters of the server's stack, with the greatest `max_nesting`.
fn assert_results(cases: Vec<(String, &'static str)>) {
    let check = || {
        let (mut store, limits) =
            (MemoryStore::default(), Limits { max_nesting: 500, ..Limits::default() });
        for (text, expected) in cases {
            let found = run_within(&mut store, &text, limits);
            let found = found.map_or_else(|error| error.detail, |outcome| lines(&outcome).concat());
            assert_eq!(found, expected, "{text:.100}");
        }
    };
    std::thread::Builder::new().stack_size(12 << 20).spawn(check).unwrap().join().unwrap();
}

#[test]
fn long_statements_fit_the_stack() {
    assert_results(vec![
        (format!("RETURN 0{}", " + 1".repeat(50_000)), "50000"),
        (format!("RETURN size([]{})", " + [1]".repeat(10_000)), "10000"),
        (format!("WITH 0 AS i {}RETURN i", "WITH i + 1 AS i ".repeat(5_000)), "5000"),
        (format!("{}RETURN j", "UNWIND [7] AS i WITH i AS j ".repeat(5_000)), "7"),
        (format!("RETURN 1 AS i{}", " UNION RETURN 1 AS i".repeat(5_000)), "1"),
        (format!("CREATE (a:First){} RETURN 1", "-[:R]->()".repeat(1_000)), "1"),
        ("MATCH p = (:First)-[*1000]->() RETURN length(p)".into(), "1000"),
    ]);
}

#[test]
fn deep_statements_fit_the_stack() {
    let nested = |open: &str, close: &str, times| {
        format!("RETURN {}1{}", open.repeat(times), close.repeat(times))
    };
    let operators = "false OR false XOR true AND 0 < 0 + 1 * 1 ^";
    let subquery = format!("COUNT {{ OPTIONAL MATCH () WHERE {operators} ");
    assert_results(vec![
        ("CREATE () RETURN 1".into(), "1"),
        (nested(&format!("toInteger({operators} "), ")", 149), "1"),
        (nested(&subquery, " }", 149), "1"),
        (
            nested("[", "]", 151),
            "the statement is nested more than 150 deep, which no max_nesting allows in Cypher \
             (line 1, column 159)",
        ),
        (format!("{}RETURN 1 AS i{}", "CALL { ".repeat(149), " } RETURN i".repeat(149)), "1"),
        (
            "RETURN reduce(l = [], i IN range(1, 50000) | [l])".into(),
            "a value is nested too deeply: the limit max_nesting is 500",
        ),
    ]);
}
