//! Transactions change a collection, a table, a dataset and a graph, while a reader follows each.
//!
//! A reader hangs up every few events, also inside a transaction, and resumes at another node. Each
//! event's `before` must be what the events so far add up to, so a gap, a repeat or a swap shows at
//! once. In the end each replay must equal its source, and have every acknowledged transaction.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use fastrand::Rng;
use futures::StreamExt;
use plait_client::{Change, ChangeKind, ErrorKind, Model, Position, Timestamp};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::visitor::member;
use super::{Visitor, Workload, insist};
use crate::Api;
use crate::history::{History, Journal, Outcome};

const MODELS: [Model; 4] = [Model::Collection, Model::Table, Model::Rdf, Model::Graph];
const KEYS: u64 = 40;
const MOST_EVENTS_AT_ONE_NODE: usize = 40;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

/// Records by key. A table's are its cells.
type Records = BTreeMap<String, Value>;

/// What the events of one feed add up to.
struct Replay {
    model: Model,
    position: Position,
    records: Records,
    /// The last event's timestamp, and whether it ended its transaction.
    previous: (Timestamp, bool),
    commits: BTreeSet<Timestamp>,
    anomaly: Option<String>,
}

fn records_in(model: Model, record: &Value) -> Vec<(String, Value)> {
    let key = match model {
        _ if record.is_null() => return Vec::new(),
        Model::Table => {
            let cells = record["cells"]["data"].as_object().into_iter().flatten();
            let cells = cells.filter(|(_, value)| !value.is_null());
            let key = &record["key"];
            return cells
                .map(|(column, value)| (format!("{key} {column}"), value.clone()))
                .collect();
        }
        Model::Collection => &record["_id"],
        Model::Graph => &record["elementId"],
        _ => record,
    };
    vec![(key.to_string(), record.clone())]
}

impl Replay {
    fn apply(&mut self, change: &Change<Value>) -> Result<(), &'static str> {
        let (timestamp, had_ended) = self.previous;
        if if had_ended { change.timestamp <= timestamp } else { change.timestamp != timestamp } {
            return Err("is out of order, or breaks into a transaction");
        }
        self.previous = (change.timestamp, change.is_last);
        self.commits.insert(change.timestamp);
        if change.operation == ChangeKind::Drop {
            self.records.clear();
        }
        let row = format!("{} ", change.key);
        let has_row = |records: &Records| records.keys().any(|key| key.starts_with(&row));
        let had_row = has_row(&self.records);
        let [before, after] = [&change.before, &change.after]
            .map(|side| records_in(self.model, side.as_ref().unwrap_or(&Value::Null)));
        if before.into_iter().any(|(key, record)| self.records.remove(&key) != Some(record)) {
            return Err("has a `before` that the earlier events do not lead to");
        }
        if after.into_iter().any(|(key, record)| self.records.insert(key, record).is_some()) {
            return Err("inserts what is there");
        }
        let sides = (change.before.is_some(), change.after.is_some());
        if self.model == Model::Table && sides != (had_row, has_row(&self.records)) {
            return Err("is wrong about whether its row exists");
        }
        Ok(())
    }
}

/// Applies up to `count` events. Returns whether the stream came to its end.
async fn follow(
    replay: &Mutex<Replay>,
    api: &Api,
    name: &str,
    count: usize,
    through: Option<Timestamp>,
) -> plait_client::Result<bool> {
    let (model, position) = {
        let replay = replay.lock().unwrap();
        (replay.model, replay.position.clone())
    };
    let feed = api.client().changes(model, name).after(position);
    let mut changes = through.into_iter().fold(feed, |feed, end| feed.through(end)).open().await?;
    for _ in 0..count {
        let Some(change) = changes.next().await.transpose()? else { return Ok(true) };
        let mut replay = replay.lock().unwrap();
        if let Err(fault) = replay.apply(&change) {
            replay.anomaly.get_or_insert(format!("an event {fault}: {change:?}"));
        }
        replay.position = changes.position().clone();
    }
    Ok(false)
}

pub struct Replays {
    name: String,
    writes_made: AtomicU64,
    replays: Mutex<Vec<Arc<Mutex<Replay>>>>,
    readers: Mutex<JoinSet<()>>,
    /// Each transaction's number, and its timestamp if it is known.
    history: History<(u64, Option<u64>)>,
}

impl Replays {
    pub fn new(suffix: &str) -> Self {
        let (writes_made, replays, readers, history) = Default::default();
        Self { name: format!("replays_{suffix}"), writes_made, replays, readers, history }
    }

    fn operations(&self, number: u64, random: &mut Rng) -> Vec<Value> {
        let (name, mut operations) = (&self.name, Vec::new());
        let mut add = |method, path: String, body| {
            operations.push(json!({"method": method, "path": format!("/v1/{path}"), "body": body}));
        };
        let [a, b, c] = [(); 3].map(|()| random.u64(..KEYS));
        // A new `home` moves the document to another shard.
        let document = json!({"home": random.u8(..4), "number": number});
        add("PUT", format!("collections/{name}/docs/k{a}"), document);
        let cypher = |statement| json!({"statement": statement, "parameters": {"a": a % 8, "b": b % 8, "n": number}});
        let (row, graph) = (format!("tables/{name}/rows/k{b}"), format!("graphs/{name}/cypher"));
        match random.u8(..100) {
            0..15 => {
                add("PATCH", row, json!({"data": {format!("c{}", c % 3): number, "c0": null}}))
            }
            15..30 => add("PATCH", row, json!({"data": {"c0": number, "c1": number}})),
            30..40 => add(
                "POST",
                format!("{row}/increment"),
                json!({"family": "data", "column": "n", "by": 1}),
            ),
            40..45 => {
                add("PATCH", row, json!({"data": {"c0": null, "c1": null, "c2": null, "n": null}}))
            }
            45..55 => add(
                "POST",
                graph,
                cypher(
                    "MERGE (a:S {k: $a}) MERGE (b:S {k: $b}) SET a.n = $n CREATE (a)-[:TO {n: $n}]->(b)",
                ),
            ),
            55..60 => add("POST", graph, cypher("MATCH (a:S {k: $a}) DETACH DELETE a")),
            60..70 => {
                let ids = [b, c].map(|key| format!("k{key}"));
                let filter = json!({"_id": {"$in": ids, "$ne": format!("k{a}")}});
                add(
                    "POST",
                    format!("collections/{name}/delete"),
                    json!({"filter": filter, "many": true}),
                );
            }
            70..85 => {
                let body = format!(
                    "DELETE WHERE {{ <urn:k{b}> ?p ?o }}; \
                     INSERT DATA {{ <urn:k{b}> <urn:n> {number} GRAPH <urn:g> {{ <urn:k{c}> <urn:n> {} }} }}",
                    a % 2
                );
                let headers = json!({"Content-Type": "application/sparql-update"});
                let path = format!("/v1/rdf/{name}/sparql");
                operations.push(
                    json!({"method": "POST", "path": path, "headers": headers, "body": body}),
                );
            }
            85 => {
                add("PATCH", row.clone(), json!({"data": {"c0": number}}));
                add("DELETE", format!("tables/{name}"), Value::Null);
                add("PATCH", row, json!({"data": {"c1": number}}));
            }
            _ => {}
        }
        operations
    }

    async fn source(&self, visitor: &Visitor, model: Model, as_of: u64) -> Outcome<Records> {
        let name = &self.name;
        let listings = match model {
            Model::Collection => vec![("POST", format!("collections/{name}/find"), "/documents")],
            Model::Table => vec![("GET", format!("tables/{name}/rows"), "/rows")],
            Model::Rdf => vec![("GET", format!("rdf/{name}/triples"), "/triples")],
            _ => vec![
                ("GET", format!("graphs/{name}/nodes"), "/nodes"),
                ("GET", format!("graphs/{name}/edges"), "/edges"),
            ],
        };
        let mut records = Records::new();
        for (method, path, pointer) in listings {
            let call = visitor.home.request(method, &format!("/v1/{path}")).query("as_of", as_of);
            let call = if method == "GET" { call.query("limit", 100_000) } else { call };
            let listed: Vec<Value> = member(&visitor.demand(call).await?, pointer)?;
            records.extend(listed.iter().flat_map(|record| records_in(model, record)));
        }
        Ok(records)
    }
}

#[async_trait]
impl Workload for Replays {
    fn name(&self) -> &'static str {
        "feed-replays"
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn set_up(&self, api: &Api) {
        let (visitor, path) = (Visitor::patient(api), format!("/v1/collections/{}", self.name));
        let declare = || visitor.demand(api.put(&path, json!({"partition_key": "home"})));
        let start = Timestamp(insist(declare).await.expect("a collection").timestamp());
        for (model, seed) in MODELS.into_iter().zip(0..) {
            let (records, commits, anomaly) = Default::default();
            let (position, previous) = (start.into(), (start, true));
            let replay = Replay { model, position, records, previous, commits, anomaly };
            let (replay, api, name) =
                (Arc::new(Mutex::new(replay)), api.clone(), self.name.clone());
            self.replays.lock().unwrap().push(replay.clone());
            self.readers.lock().unwrap().spawn(async move {
                let (mut random, mut urls) = (Rng::with_seed(seed), api.urls().to_vec());
                loop {
                    urls.rotate_left(1);
                    let count = random.usize(1..MOST_EVENTS_AT_ONE_NODE);
                    let outcome =
                        follow(&replay, &api.with_urls(urls.clone()), &name, count, None).await;
                    let Err(error) = outcome else { continue };
                    // A node whose clock is an hour off may take a position for old. Another will not.
                    if ![ErrorKind::Unavailable, ErrorKind::Expired].contains(&error.kind()) {
                        replay.lock().unwrap().anomaly.get_or_insert(format!("it failed: {error}"));
                    }
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                }
            });
        }
    }

    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let (start, number) = (self.history.start(), self.writes_made.fetch_add(1, Relaxed));
        let batch = json!({"operations": self.operations(number, random)});
        let reply = visitor.demand(visitor.home.post("/v1/batch", batch)).await;
        let committed = reply.as_ref().ok().map(|reply| reply.timestamp());
        self.history.record_write(start, (number, committed), &reply);
        reply.map(drop)
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let mut readers = std::mem::take(&mut *self.readers.lock().unwrap());
        readers.shutdown().await;
        let visitor = Visitor::patient(api);
        let end = insist(|| visitor.demand(api.get("/v1/collections"))).await?.timestamp();
        let replays = self.replays.lock().unwrap().clone();
        for (model, replay) in MODELS.into_iter().zip(replays) {
            let rest = follow(&replay, api, &self.name, usize::MAX, Some(Timestamp(end))).await;
            rest.map_err(|error| format!("the feed of the {model:?} cannot be read: {error}"))?;
            let source = insist(|| self.source(&visitor, model, end)).await?;
            let Replay { records, previous, commits, anomaly, .. } = &*replay.lock().unwrap();
            if let Some(anomaly) = anomaly {
                return Err(format!("in the feed of the {model:?}, {anomaly}"));
            }
            if *records != source || !previous.1 {
                return Err(format!(
                    "the {model:?} is {source:?} at {end}, and its replay {records:?}"
                ));
            }
            let mut done =
                self.history.records().into_iter().filter_map(|record| record.operation.1);
            let missing = done.find(|&committed| !commits.contains(&Timestamp(committed)));
            if let (Model::Collection, Some(committed)) = (model, missing) {
                return Err(format!("the commit at {committed} is not in the collection's feed"));
            }
        }
        Ok(())
    }
}
