//! A few nodes that are merged, linked and deleted at once, at every isolation level.
//!
//! In every snapshot each edge has both its nodes and is known at both, and no key has two nodes.
//! There is no uniqueness constraint to help: `MERGE` has to see to that itself.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use fastrand::Rng;
use serde::Serialize;
use serde_json::{Value, json};

use super::visitor::member;
use super::{Visitor, Workload, insist};
use crate::Api;
use crate::history::{Failure, History, Journal, Outcome};

const KEYS: u64 = 5;
const ISOLATION_LEVELS: [&str; 3] = ["serializable", "snapshot", "read_committed"];

const MERGE: &str = "MERGE (:Spot {key: $a})";
const LINK: &str = "MATCH (a:Spot {key: $a}), (b:Spot {key: $b}) CREATE (a)-[:TO {op: $op}]->(b)";
const DETACH: &str = "MATCH (n:Spot {key: $a}) DETACH DELETE n";
const DELETE: &str = "MATCH (n:Spot {key: $a}) WHERE NOT EXISTS { (n)--() } DELETE n";
/// These are never deleted, and all clients race for the newest.
const FOUND: &str = "MERGE (n:Town {key: $town}) RETURN elementId(n)";

#[derive(Clone, Debug, Default, Serialize)]
struct Change {
    number: u64,
    isolation: &'static str,
    statement: &'static str,
    parameters: Value,
    /// The node that [`FOUND`] returned.
    town: Option<String>,
}

pub struct Links {
    graph: String,
    changes_made: AtomicU64,
    contested_town: AtomicU64,
    history: History<Change>,
}

impl Links {
    pub fn new(suffix: &str) -> Self {
        let (changes_made, contested_town, history) = Default::default();
        Self { graph: format!("/v1/graphs/links_{suffix}"), changes_made, contested_town, history }
    }

    /// Lets a new edge and the deletion of its node both run before either commits.
    pub async fn race_deletion(&self, visitor: &Visitor) -> Outcome {
        self.race(visitor, [LINK, DETACH]).await
    }

    pub async fn race_merges(&self, visitor: &Visitor) -> Outcome {
        self.race(visitor, [FOUND, FOUND]).await
    }

    /// The first commits, and the second tries to.
    async fn race(&self, visitor: &Visitor, statements: [&str; 2]) -> Outcome {
        let parameters = json!({"a": 0, "b": 0, "op": 0, "town": 0});
        self.run(visitor, MERGE, &parameters).await?;
        let mut rivals = Vec::new();
        for statement in statements {
            let inside = visitor.begin(json!({"isolation": "snapshot"})).await?;
            self.run(&inside, statement, &parameters).await?;
            rivals.push(inside);
        }
        rivals[0].conclude(Ok(())).await?;
        _ = rivals[1].conclude(Ok(())).await;
        Ok(())
    }

    async fn run(
        &self,
        visitor: &Visitor,
        statement: &str,
        parameters: &Value,
    ) -> Outcome<Vec<Vec<Value>>> {
        let body = json!({"statement": statement, "parameters": parameters});
        let call = visitor.home.post(&format!("{}/cypher", self.graph), body);
        member(&visitor.demand(call).await?, "/data/values")
    }

    async fn list(&self, visitor: &Visitor, route: &str, field: &str) -> Outcome<Vec<Value>> {
        let call = visitor.home.get(&format!("{}/{route}", self.graph)).query("limit", 100_000);
        member(&visitor.demand(call).await?, field)
    }

    /// Checks one snapshot, and returns its edges.
    async fn audit(&self, visitor: &Visitor) -> Outcome<Vec<Value>> {
        let inside = visitor.begin(json!({"read_only": true})).await?;
        let work = async {
            let nodes = self.list(&inside, "nodes?label=Spot", "/nodes").await?;
            let edges = self.list(&inside, "edges", "/edges").await?;
            let mut seen = BTreeSet::new();
            for node in &nodes {
                let id = text(&node["elementId"]);
                let route = format!("nodes/{id}/neighbours");
                let neighbours = self.list(&inside, &route, "/neighbours").await?;
                seen.extend(
                    neighbours.iter().map(|one| (id.clone(), text(&one["edge"]["elementId"]))),
                );
            }
            let ends = |edge: &Value| {
                let ends = ["startNodeElementId", "endNodeElementId"];
                ends.map(|end| (text(&edge[end]), text(&edge["elementId"])))
            };
            let expected: BTreeSet<_> = edges.iter().flat_map(ends).collect();
            if let Some((node, edge)) = expected.symmetric_difference(&seen).next() {
                return Err(Failure::Wrong(format!("edge {edge} dangles at node {node}")));
            }
            let keys: BTreeSet<_> =
                nodes.iter().map(|node| node["properties"]["key"].as_u64()).collect();
            if keys.len() < nodes.len() {
                return Err(Failure::Wrong(format!("a key was merged twice: {nodes:?}")));
            }
            Ok(edges)
        };
        inside.conclude(work.await).await
    }
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

#[async_trait]
impl Workload for Links {
    fn name(&self) -> &'static str {
        "graph-links"
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn set_up(&self, api: &Api) {
        // So one kind of MERGE goes through an index, and the other through a label.
        let statement = "CREATE INDEX IF NOT EXISTS FOR (n:Town) ON (n.key)";
        let visitor = Visitor::patient(api);
        insist(|| self.run(&visitor, statement, &Value::Null)).await.expect("an index");
    }

    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let (start, number) = (self.history.start(), self.changes_made.fetch_add(1, Relaxed));
        let statements = [MERGE, MERGE, LINK, LINK, LINK, DETACH, DELETE, FOUND, FOUND];
        let Some(&statement) = statements.get(random.usize(..=statements.len())) else {
            let outcome = self.audit(visitor).await.map(drop);
            self.history.record_read(start, Change { number, ..Change::default() }, &outcome);
            return outcome;
        };
        let (a, b, town) =
            (random.u64(..KEYS), random.u64(..KEYS), self.contested_town.load(Relaxed));
        let parameters = json!({"a": a, "b": b, "op": number, "town": town});
        let isolation = ISOLATION_LEVELS[random.usize(..ISOLATION_LEVELS.len())];
        let rows = async {
            let inside = visitor.begin(json!({"isolation": isolation})).await?;
            inside.conclude(self.run(&inside, statement, &parameters).await).await
        };
        let rows = rows.await;
        let found = rows.as_ref().ok().and_then(|rows| Some(text(rows.first()?.first()?)));
        if found.is_some() {
            self.contested_town.fetch_max(town + 1, Relaxed);
        }
        let change = Change { number, isolation, statement, parameters, town: found };
        self.history.record_write(start, change, &rows);
        rows.map(drop)
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let visitor = Visitor::patient(api);
        let edges = insist(|| self.audit(&visitor)).await?;
        let linked: BTreeSet<_> =
            edges.iter().map(|edge| edge["properties"]["op"].as_u64()).collect();
        let mut towns = BTreeMap::new();
        let all_towns = "MATCH (n:Town) RETURN n.key, elementId(n)";
        for row in insist(|| self.run(&visitor, all_towns, &Value::Null)).await? {
            if towns.insert(row[0].as_u64(), text(&row[1])).is_some() {
                return Err(format!("concurrent MERGEs made town {} twice", row[0]));
            }
        }
        for record in self.history.records() {
            let Change { number, parameters, town, .. } = &record.operation;
            if record.is_refused() && linked.contains(&Some(*number)) {
                return Err(format!("a refused edge exists: {record:?}"));
            }
            if town.is_some() && town.as_ref() != towns.get(&parameters["town"].as_u64()) {
                return Err(format!("a MERGE returned a node that is not the town's: {record:?}"));
            }
        }
        Ok(())
    }
}
