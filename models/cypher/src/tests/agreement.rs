//! On random graphs, each shortcut of the planner and the executor gives what the plain way gives.

use plait_core::Limits;
use plait_property::MemoryStore;

use super::{index, lines, memory, run, run_within};

const GRAPHS: u64 = 12;
const ARROWS: [(&str, &str); 3] = [("-", "->"), ("<-", "-"), ("-", "-")];

/// Seven nodes and nine edges, with loops, parallel edges and values of mixed types.
fn graph(seed: u64) -> MemoryStore {
    let mut random = fastrand::Rng::with_seed(seed);
    let values = ["0", "1", "1.0", "2", "2.5", "'a'", "'ab'", "'b'", "true", "[1]", "null"];
    let mut parts = Vec::new();
    for id in 0..7 {
        let label = random.choice([":A", ":A", ":A:B", ":B", ""]).unwrap();
        let [x, y] = [(); 2].map(|()| random.choice(values).unwrap());
        parts.push(format!("(n{id}{label} {{id: {id}, x: {x}, y: {y}}})"));
    }
    for id in 0..9 {
        let (start, end, kind) =
            (random.u8(..7), random.u8(..7), random.choice(["R", "R", "S"]).unwrap());
        parts.push(format!("(n{start})-[:{kind} {{id: {id}, w: {}}}]->(n{end})", random.u8(..3)));
    }
    let mut store = MemoryStore::default();
    run(&mut store, &format!("CREATE {}", parts.join(", ")));
    store
}

fn sorted(store: &MemoryStore, text: &str, limits: Limits) -> Vec<String> {
    let outcome = run_within(&mut store.clone(), text, limits);
    let mut lines = lines(&outcome.unwrap_or_else(|error| panic!("{text}: {error}")));
    lines.sort();
    lines
}

/// The first statement also runs with so little memory that batches and caches are tiny.
fn agree(pairs: &[(String, String)], prepare: fn(&mut MemoryStore)) {
    let mut rows = vec![0; pairs.len()];
    for seed in 0..GRAPHS {
        let (plain_store, mut store) = (graph(seed), graph(seed));
        prepare(&mut store);
        for ((clever, plain), rows) in pairs.iter().zip(&mut rows) {
            let expected = sorted(&plain_store, plain, Limits::default());
            let limits = if seed % 2 == 0 { Limits::default() } else { memory(200_000) };
            assert_eq!(sorted(&store, clever, limits), expected, "seed {seed}: {clever}");
            *rows += expected.len();
        }
    }
    pairs.iter().zip(rows).for_each(|((clever, _), rows)| assert!(rows > 0, "no rows: {clever}"));
}

fn with_arrows(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    let draw = |text: &str, (tail, head)| {
        text.replace("~[", &format!("{tail}[")).replace("]~", &format!("]{head}"))
    };
    let drawn =
        |&(clever, plain): &(&str, &str)| ARROWS.map(|it| (draw(clever, it), draw(plain, it)));
    pairs.iter().flat_map(drawn).collect()
}

#[test]
fn reaching_finds_the_ends_of_all_trails() {
    let pairs = ["*", "*0..1", "*..1", "*..2", ":R*..3", "*..4 {w: 1}"].map(|length| {
        let pattern = format!("MATCH (a)~[{length}]~(b)");
        let plain =
            format!("{pattern} WITH a, b, count(*) AS paths WHERE paths > 0 RETURN a.id, b.id");
        (format!("{pattern} RETURN DISTINCT a.id, b.id"), plain)
    });
    agree(&with_arrows(&pairs.each_ref().map(|(a, b)| (&**a, &**b))), |_| {});
}

#[test]
fn shortest_paths_are_the_shortest_trails() {
    let conditions = [
        "true",
        "all(r IN relationships(p) WHERE r.w > 0)",
        "none(n IN nodes(p) WHERE n:B)",
        "length(p) > 1 AND length(p) < 4",
        "any(r IN rs WHERE r.w = a.id % 3)",
    ];
    let mut pairs = Vec::new();
    for condition in conditions {
        let ends = "MATCH (a), (b) WHERE a <> b MATCH p =";
        let trails = format!(
            "{ends} (a)~[rs*..4]~(b) WITH a, b, p, ({condition}) AS passes WHERE passes
             WITH a, b, collect(p) AS paths, min(length(p)) AS least"
        );
        pairs.push((
            format!("{ends} shortestPath((a)~[rs*..4]~(b)) WHERE {condition} RETURN a.id, b.id, length(p)"),
            format!("{trails} RETURN a.id, b.id, least"),
        ));
        pairs.push((
            format!("{ends} allShortestPaths((a)~[rs*..4]~(b)) WHERE {condition} RETURN a.id, [r IN rs | r.id]"),
            format!("{trails} UNWIND [p IN paths WHERE length(p) = least] AS p RETURN a.id, [r IN relationships(p) | r.id]"),
        ));
    }
    let pairs: Vec<_> = pairs.iter().map(|(a, b)| (&**a, &**b)).collect();
    agree(&with_arrows(&pairs), |_| {});
}

#[test]
fn a_pattern_means_the_same_however_it_is_walked() {
    let pairs = [
        (
            "MATCH (a)~[r]~(b)~[s]~(c:B) RETURN a.id, r.id, s.id, c.id",
            "MATCH (a) MATCH (a)~[r]~(b) MATCH (b)~[s]~(c) WHERE r <> s AND 'B' IN labels(c) RETURN a.id, r.id, s.id, c.id",
        ),
        (
            "MATCH (a), (b) MATCH (a)~[r:R]~(b) RETURN a.id, r.id",
            "MATCH (a)~[r]~() WHERE type(r) = 'R' RETURN a.id, r.id",
        ),
        (
            "MATCH (b:B) MATCH p = (a)~[*2]~(b) RETURN [n IN nodes(p) | n.id]",
            "MATCH (a)~[]~(m)~[]~(b:B) RETURN [a.id, m.id, b.id]",
        ),
        (
            "MATCH (a) WHERE (a)~[:R]~(:B) RETURN a.id, COUNT { (a)~[]~() }",
            "MATCH (a)~[:R]~(:B) WITH DISTINCT a MATCH (a)~[]~() RETURN a.id, count(*)",
        ),
        (
            "MATCH (a), (c) OPTIONAL MATCH (a)~[r:S]~(:A) RETURN a.id, c.id, r.id",
            "MATCH (a), (c) CALL (a) { MATCH (a)~[r:S]~(:A) RETURN collect(r.id) AS ids }
             UNWIND CASE ids WHEN [] THEN [null] ELSE ids END AS id RETURN a.id, c.id, id",
        ),
    ];
    agree(&with_arrows(&pairs), |_| {});
}

#[test]
fn indexes_and_tables_find_what_a_scan_finds() {
    let conditions = [
        "n.x = v",
        "n.x IN [v, 1, 1.0]",
        "n.x >= v",
        "1 < n.x <= 2.5",
        "n.x STARTS WITH v",
        "n.y = v AND n.x < 3",
        "n.y IN [v, 2] AND n.x IS NOT NULL",
        "n.y = v",
        "n.id = v",
        "n.x = 'a' AND (m)--(n)",
        "EXISTS { (n)-[*..2]-(o:A) WHERE o.x = 2 }",
        "id(n) IN [id(m), 3, v]",
    ];
    let pairs = conditions.map(|condition| {
        let rows = "MATCH (m) WITH m, m.y AS v MATCH (n:A) WHERE";
        (
            format!("{rows} {condition} RETURN m.id, n.id"),
            format!("{rows} NOT NOT ({condition}) RETURN m.id, n.id"),
        )
    });
    agree(&pairs, |_| {});
    agree(&pairs, |store| {
        [index("A", &["x"], false), index("A", &["y", "x"], false), index("A", &["id"], true)]
            .into_iter()
            .for_each(|index| store.add_index(index));
    });
}

#[test]
fn merging_a_batch_is_merging_each_row() {
    let merges = [
        "MERGE (n:A {id: (a.id + b.id) % 9}) ON CREATE SET n.w = a.id ON MATCH SET n.w = coalesce(n.w, 0) + 1",
        "MERGE (a)-[n:R {w: b.id % 2}]->(b) ON MATCH SET n.id = -1",
        "MERGE (a)-[:S]-(b)",
        "MERGE (a)-[:T]->(n:C {id: b.id % 2})",
        "MERGE (n:C {id: b.id}) ON CREATE SET n.id = n.id + 1",
        "WITH *, {id: b.id % 3, w: a.id} AS row MERGE (n:C {id: row.id}) ON CREATE SET n = row",
        "WITH *, {id: a.id} AS row MERGE (n:C {id: b.id}) ON CREATE SET n += row",
        "WITH *, {w: a.id} AS row MERGE (n:C {id: b.id, x: 1}) ON MATCH SET n = row",
    ];
    let rest = "WITH count(*) AS rows MATCH (x) OPTIONAL MATCH (x)-[r]->(y) RETURN rows, x, r, y";
    let pairs = merges.map(|merge| {
        let rows = "MATCH (a), (b) WITH a, b ORDER BY a.id, b.id";
        (
            format!("{rows} {merge} {rest}"),
            format!("{rows} CALL (a, b) {{ {merge} RETURN 1 AS one }} {rest}"),
        )
    });
    agree(&pairs, |_| {});
}

#[test]
fn the_first_rows_of_a_sort_are_those_of_the_whole_sort() {
    let rows = "MATCH (a), (b), (c:B) WITH [a.id, b.id, c.id] AS row ORDER BY a.x DESC, b.y";
    let pairs = [(
        format!("{rows} SKIP 3 LIMIT 9 RETURN collect(row)"),
        format!("{rows} RETURN collect(row)[3..12]"),
    )];
    agree(&pairs, |_| {});
}
