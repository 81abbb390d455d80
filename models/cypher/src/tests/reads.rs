//! What a statement asks of the store: few calls, and nothing that it does not need.

use plait_core::Result;
use plait_property::{
    Cursor, Direction, Edge, EdgeId, Index, Map, MemoryStore, Name, NewEdge, Node, NodeChange,
    NodeId, Seek, Store, Value,
};

use super::{index, run};

/// Notes the name of each call.
struct Spy {
    store: MemoryStore,
    calls: Vec<&'static str>,
}

macro_rules! spy_on {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $name(&mut self, $($argument: $type),*) -> $result {
            self.calls.push(stringify!($name));
            self.store.$name($($argument),*)
        }
    )*};
}

impl Store for Spy {
    spy_on! {
        nodes(ids: &[NodeId], keys: Option<&[Name]>) -> Result<Vec<Option<Node>>>;
        have_label(ids: &[NodeId], label: &str) -> Result<Vec<bool>>;
        edge_properties(edges: &[Edge]) -> Result<Vec<Option<Map>>>;
        find_edges(ids: &[EdgeId]) -> Result<Vec<Option<Edge>>>;
        scan_nodes(label: Option<&str>) -> Result<Cursor<NodeId>>;
        scan_edges(kind: Option<&str>) -> Result<Cursor<Edge>>;
        expand(from: &[NodeId], way: Direction, kinds: &[Name]) -> Result<Cursor<(usize, Edge)>>;
        edges_between(pairs: &[(NodeId, NodeId)], way: Direction, kinds: &[Name])
            -> Result<Cursor<(usize, Edge)>>;
        seek(index: &Index, seeks: &[Seek]) -> Result<Cursor<(usize, NodeId)>>;
        estimate_nodes(label: Option<&str>, at_most: usize) -> Result<usize>;
        estimate_seek(index: &Index, seek: &Seek, at_most: usize) -> Result<usize>;
        labels() -> Result<Vec<Name>>;
        edge_kinds() -> Result<Vec<Name>>;
        property_keys() -> Result<Vec<Name>>;
        create_nodes(nodes: &[Node]) -> Result<Vec<NodeId>>;
        create_edges(edges: &[NewEdge]) -> Result<Vec<Edge>>;
        update_nodes(changes: &[NodeChange<'_>]) -> Result<()>;
        update_edges(changes: &[(&Edge, &Map)]) -> Result<()>;
        delete_edges(edges: &[Edge]) -> Result<()>;
        delete_nodes(ids: &[NodeId]) -> Result<()>;
        guard(is_guarded: bool) -> ();
    }

    fn indexes(&self) -> Vec<Index> {
        self.store.indexes()
    }
}

/// A tree in which node `i` has the children `4i + 1` to `4i + 4`.
fn tree() -> MemoryStore {
    let mut store = MemoryStore::default();
    store.add_index(index("N", &["id"], true));
    run(&mut store, "UNWIND range(0, 84) AS id CREATE (:N {id: id})");
    run(
        &mut store,
        "MATCH (b:N) WHERE b.id > 0 MATCH (a:N {id: (b.id - 1) / 4}) CREATE (a)-[:R {w: 1}]->(b)",
    );
    store
}

#[test]
fn calls_follow_the_steps_and_not_the_rows() {
    let store = tree();
    for (text, calls) in [
        ("MATCH (n:N) RETURN count(*)", "scan_nodes"),
        (
            "MATCH (:N {id: 0})-->()-->()-->(c) RETURN count(DISTINCT c)",
            "seek nodes expand expand expand",
        ),
        ("MATCH (:N {id: 0})-->()-->(c:N) RETURN count(c)", "seek nodes expand expand have_label"),
        (
            "MATCH (:N {id: 0})-->()-[r]->(c:N) RETURN c.id, r.w",
            "seek nodes expand expand nodes edge_properties",
        ),
        (
            "MATCH p = (:N {id: 0})-[*..3]->() RETURN [n IN nodes(p) | n.id]",
            "seek nodes expand expand expand nodes",
        ),
        (
            "MATCH p = shortestPath((:N {id: 21})-[*]-(:N {id: 26})) RETURN length(p)",
            "seek nodes seek nodes expand expand expand expand",
        ),
        ("MATCH (n:N) WHERE NOT (n)-->() RETURN count(*)", "scan_nodes expand"),
        ("MATCH (n:N) OPTIONAL MATCH (n)-->(m) RETURN m", "scan_nodes expand nodes"),
        ("MATCH (n:N) SET n.id = n.id + 100", "scan_nodes nodes update_nodes"),
        ("MATCH (n:N) CREATE (n)-[:S]->(), (n)-[:S]->()", "scan_nodes create_nodes create_edges"),
        ("UNWIND range(1, 200) AS i MERGE (:N {id: i})", "guard seek nodes guard create_nodes"),
        ("UNWIND range(1, 200) AS i MERGE (:M {id: i % 9})", "guard scan_nodes guard create_nodes"),
        (
            "UNWIND [{id: -1}, {id: -2}] AS row MERGE (n:N {id: row.id}) ON CREATE SET n = row",
            "guard seek guard create_nodes nodes update_nodes",
        ),
        ("MATCH (a:N)-->(b) MERGE (b)-[:R]->(a)", "* guard edges_between guard create_edges"),
        ("MATCH (n:N) DETACH DELETE n", "scan_nodes guard expand guard delete_edges delete_nodes"),
    ] {
        let mut spy = Spy { store: store.clone(), calls: Vec::new() };
        run(&mut spy, text);
        assert_eq!(
            spy.calls.join(" "),
            calls.replace('*', "estimate_nodes scan_nodes expand"),
            "{text}"
        );
    }
}

#[test]
fn waiting_for_a_record_does_not_bend_chance() {
    let text = "MATCH (n:N) UNWIND range(1, 40) AS i 
                WITH CASE WHEN rand() < 0.5 THEN sign(n.id + 1) ELSE 0 END AS hit RETURN avg(hit)";
    let Value::Float(share) = run(&mut tree(), text).rows[0][0] else { panic!("no average") };
    // Ten standard deviations wide, and far from the 0.25 that a second draw would give.
    assert!((0.41..0.59).contains(&share), "{share}");
}
