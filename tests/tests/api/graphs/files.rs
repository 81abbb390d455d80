//! Imports and exports.

use std::fs;

use plait_tests::{Api, on_one_and_three, scratch_folder, shared};
use serde_json::json;

use super::Graph;

const PEOPLE: &str =
    "name:ID(Person),:LABEL,born:date\nAda,Person;Author,1815-12-10\nCharles,Person,\n";
const KNOWS: &str = ":START_ID(Person),:END_ID(Person),:TYPE,since:int\nAda,Charles,KNOWS,1833\n";

on_one_and_three!(
    an_import_stops_at_a_bad_line_and_can_be_repeated,
    an_export_is_read_back_with_its_types_and_its_schema,
    a_script_runs_statement_by_statement,
);

async fn an_import_stops_at_a_bad_line_and_can_be_repeated(api: Api) {
    let graph = Graph::new(&api);
    let (nodes, edges) =
        ("~id,~label,k:int\na,N,1\nb,N,2\n", "~id,~from,~to,~label\ne,a,b,R\nf,b,c,R\n");
    graph
        .import(edges)
        .await
        .problem(400, "bad_request")
        .mentions("import nodes before their edges");
    assert_eq!(graph.import(nodes).await.ok().json(), json!({"imported": 2}));
    let stopped = graph.import(edges).await.problem(400, "bad_request").mentions("\"c\"").json();
    assert_eq!([&stopped["line"], &stopped["imported"]], [3, 1]);
    graph.import(&format!("{nodes}c,N,3\n")).await.ok();
    graph.import(edges).await.ok();
    let all = "MATCH (a)-[r]->(b) RETURN a.k, type(r), b.k ORDER BY a.k";
    assert_eq!(graph.rows(all).await, json!([[1, "R", 2], [2, "R", 3]]));

    for changed in
        ["~id,~label,k:int\na,N,0\n", "~id,~from,~to,~label\nf,c,a,S\n", "~id,k\nz,1\nz,2\n"]
    {
        graph.import(changed).await.problem(409, "duplicate_key").mentions("on_duplicate");
        graph.import(changed).query("on_duplicate", "replace").await.ok();
    }
    assert_eq!(graph.rows(all).await, json!([[0, "R", 2], [3, "S", 0]]));
    assert_eq!(
        graph.list("nodes?import_id=z", "nodes", 9).await[0]["properties"],
        json!({"k": "2"})
    );

    graph.rows("MATCH (n {k: 2}) DETACH DELETE n").await;
    graph.import("~id,~from,~to,~label\ne,a,b,R\n").await.mentions("no node has been imported");
    graph.import("~id,k:int\nb,7\n").await.ok();
    graph.import("~id,~from,~to,~label\ne,a,b,R\n").await.ok();
    assert_eq!(graph.rows(all).await, json!([[0, "R", 7], [3, "S", 0]]));
}

async fn an_export_is_read_back_with_its_types_and_its_schema(api: Api) {
    let (graph, copy) = (Graph::new(&api), Graph::new(&api));
    let properties = "{i: 9007199254740993, f: [1.0, 1.0 / 0], s: '2020-01-01\\n\"', d: date('2020-01-01'), \
                      z: datetime('2020-01-01T10:00[Asia/Tokyo]'), p: duration('P1M-1D'), e: []}";
    graph.rows("CREATE CONSTRAINT one_i FOR (n:`A b`) REQUIRE n.i IS UNIQUE").await;
    graph
        .rows(&format!("CREATE (a:`A b`:C {properties})-[:R {properties}]->(), (a)-[:R]->(a)"))
        .await;
    let file = graph.call("GET", "export").await.ok().text();
    assert_eq!(copy.import(&file).await.ok().json(), json!({"imported": 5}));
    let same = format!(
        "MATCH (a:C)-[r]->(b) RETURN properties(a) = {properties}, properties(r) = {properties}, a = b ORDER BY a = b"
    );
    assert_eq!(copy.rows(&same).await, json!([[true, true, false], [true, false, true]]));
    copy.cypher("CREATE (:`A b` {i: 9007199254740993})").await.mentions("one_i");
}

async fn a_script_runs_statement_by_statement(api: Api) {
    let graph = Graph::new(&api);
    let script = "// People; and more\n:begin\nCREATE CONSTRAINT FOR (p:P) REQUIRE p.name IS UNIQUE;\n:commit\n\
                  CREATE (:P {name: 'a;b'}),\n (:P {name: 'é'});\nCREATE (:P {name: 'é'});\nCREATE (:P)";
    let inside = graph.begin("serializable").await;
    assert_eq!(inside.import(script).await.expect(409).json()["imported"], 0);
    assert_eq!(inside.one("MATCH (n) RETURN count(n)").await, 0);
    inside.api.rollback().await.ok();
    let stopped = graph.import(script).await.problem(409, "constraint_violated").json();
    assert_eq!([&stopped["line"], &stopped["imported"]], [7, 2]);
    assert_eq!(
        graph.rows("MATCH (p) RETURN p.name ORDER BY p.name").await,
        json!([["a;b"], ["é"]])
    );
    let malformed =
        graph.import("MATCH (n) DELETE n;\nCRATE (n)").await.problem(400, "bad_request").json();
    assert_eq!([&malformed["line"], &malformed["imported"]], [2, 1]);
}

#[tokio::test]
async fn the_command_takes_files_in_any_order_and_reads_its_export() {
    let (api, folder) = (shared::one_node().await, scratch_folder());
    let (graph, copy) = (Graph::new(&api), Graph::new(&api));
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let [knows, people, script, export] =
        ["knows.csv", "people.csv", "more.cypher", "all.jsonl.gz"].map(path);
    for (file, text) in
        [(&knows, KNOWS), (&people, PEOPLE), (&script, "MATCH ()-[r]->() SET r.seen = true")]
    {
        fs::write(file, text).unwrap();
    }
    api.cli(&["import", "graph", &graph.name, &knows, &people, &script, "--label", "X"])
        .await
        .fails_with("script");
    api.delete(&format!("/v1/graphs/{}", graph.name)).await.ok();
    let imported = api.cli(&["import", "graph", &graph.name, &knows, &people, &script]).await.ok();
    assert!(imported.stdout.starts_with("Imported 2 records from"), "{imported:?}");
    api.cli(&["export", "graph", &graph.name, "--output", &export]).await.ok();
    api.cli(&["import", "graph", &copy.name, &export]).await.ok();
    let query = "MATCH (a:Author)-[r:KNOWS]->(b) RETURN a.born.year, properties(r), properties(b)";
    assert_eq!(
        copy.rows(query).await,
        json!([[1815, {"seen": true, "since": 1833}, {"name": "Charles"}]])
    );
}
