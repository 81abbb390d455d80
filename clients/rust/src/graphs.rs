//! Property graphs: Cypher, single nodes and edges, and files.

use http::Method;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::{
    Database, Download, Error, ImportOptions, Operation, Page, Pages, Request, Result, Upload,
};

impl Database {
    /// The property graph of this name. Its first write creates it.
    pub fn graph(&self, name: &str) -> Graph {
        Graph { database: self.clone(), name: name.into() }
    }
}

/// Cheap to clone.
#[derive(Clone, Debug)]
pub struct Graph {
    database: Database,
    name: String,
}

/// A statement and its parameters. Any string converts into one.
#[derive(Clone, Debug)]
#[must_use]
pub struct Cypher {
    statement: String,
    parameters: Result<Map<String, Value>>,
}

impl Cypher {
    pub fn new(statement: impl Into<String>) -> Self {
        Self { statement: statement.into(), parameters: Ok(Map::new()) }
    }

    /// The value of `$name`.
    pub fn parameter(mut self, name: &str, value: impl Serialize) -> Self {
        self.parameters = self.parameters.and_then(|mut parameters| {
            parameters.insert(name.into(), to_json(&value)?);
            Ok(parameters)
        });
        self
    }

    fn body(self) -> Result<Value> {
        Ok(json!({"statement": self.statement, "parameters": self.parameters?}))
    }
}

impl<Text: Into<String>> From<Text> for Cypher {
    fn from(statement: Text) -> Self {
        Self::new(statement)
    }
}

impl Operation {
    /// Its result reads as an [`Answer`].
    pub fn cypher(graph: &str, statement: impl Into<Cypher>) -> Self {
        let operation = Self::new(Method::POST, &["graphs", graph, "cypher"]);
        match statement.into().body() {
            Ok(body) => operation.json(&body),
            Err(error) => operation.refused(error),
        }
    }
}

/// What a statement returned and what it changed.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Answer {
    pub data: Rows,
    pub counters: Counters,
    /// For `EXPLAIN`.
    pub query_plan: Option<Value>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Rows {
    pub fields: Vec<String>,
    pub values: Vec<Vec<Value>>,
}

impl Answer {
    /// Each row as a struct with the fields' names. A field may be a [`Node`] or an [`Edge`].
    pub fn rows<T: DeserializeOwned>(&self) -> Result<Vec<T>> {
        let row = |values: &Vec<Value>| {
            let named: Map<_, _> = self.data.fields.iter().cloned().zip(values.clone()).collect();
            crate::reply::decode(Value::Object(named).to_string().as_bytes())
        };
        self.data.values.iter().map(row).collect()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Counters {
    pub contains_updates: bool,
    pub nodes_created: u64,
    pub nodes_deleted: u64,
    pub properties_set: u64,
    pub relationships_created: u64,
    pub relationships_deleted: u64,
    pub labels_added: u64,
    pub labels_removed: u64,
    pub indexes_added: u64,
    pub indexes_removed: u64,
    pub constraints_added: u64,
    pub constraints_removed: u64,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Node {
    #[serde(rename = "elementId")]
    pub id: String,
    pub labels: Vec<String>,
    pub properties: Map<String, Value>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Edge {
    #[serde(rename = "elementId")]
    pub id: String,
    /// What Cypher calls its type.
    #[serde(rename = "type")]
    pub kind: String,
    #[serde(rename = "startNodeElementId")]
    pub start: String,
    #[serde(rename = "endNodeElementId")]
    pub end: String,
    pub properties: Map<String, Value>,
}

/// What a change of a graph is about.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(untagged)]
pub enum Element {
    Node(Node),
    Edge(Edge),
}

/// An edge of a node, and the node at its other end.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Neighbour {
    pub edge: Edge,
    pub node: Node,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Outgoing,
    Incoming,
    Both,
}

impl Graph {
    pub fn changes(&self) -> crate::Follow<Element> {
        self.database.changes(crate::Model::Graph, &self.name)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Runs any statement, all or nothing.
    pub async fn run(&self, statement: impl Into<Cypher>) -> Result<Answer> {
        let request = self.request(Method::POST, &["cypher"]);
        request.json(&statement.into().body()?).send().await?.json()
    }

    /// Like [`run`](Self::run), for a statement that writes nothing: it is repeated freely after a
    /// failure, and the options for reads apply.
    pub async fn query(&self, statement: impl Into<Cypher>) -> Result<Answer> {
        let request = self.request(Method::POST, &["cypher"]).read_only();
        request.json(&statement.into().body()?).send().await?.json()
    }

    pub async fn create_node(&self, labels: &[&str], properties: &impl Serialize) -> Result<Node> {
        let body = json!({"labels": labels, "properties": to_json(properties)?});
        self.request(Method::POST, &["nodes"]).json(&body).send().await?.json()
    }

    pub async fn node(&self, id: &str) -> Result<Option<Node>> {
        self.get(&["nodes", id]).await
    }

    /// Sets these properties, where null removes one.
    pub async fn update_node(&self, id: &str, properties: &impl Serialize) -> Result<Node> {
        self.update(&["nodes", id], to_json(properties)?).await
    }

    /// `constraint_violated` if it has edges. Returns whether it existed.
    pub async fn delete_node(&self, id: &str) -> Result<bool> {
        Ok(self.request(Method::DELETE, &["nodes", id]).send_optional().await?.is_some())
    }

    /// Deletes it with its edges. Returns whether it existed.
    pub async fn detach_delete_node(&self, id: &str) -> Result<bool> {
        let request = self.request(Method::DELETE, &["nodes", id]).query("detach", true);
        Ok(request.send_optional().await?.is_some())
    }

    pub fn nodes(&self, label: Option<&str>) -> Pages<Node> {
        let label = label.map(String::from);
        self.list(move |graph| {
            graph.request(Method::GET, &["nodes"]).optional_query("label", label.as_ref())
        })
    }

    /// With `kind`, only over edges of that type.
    pub fn neighbours(
        &self,
        id: &str,
        direction: Direction,
        kind: Option<&str>,
    ) -> Pages<Neighbour> {
        let (id, kind) = (id.to_owned(), kind.map(String::from));
        let direction = match direction {
            Direction::Outgoing => "out",
            Direction::Incoming => "in",
            Direction::Both => "both",
        };
        self.list(move |graph| {
            let request = graph.request(Method::GET, &["nodes", &id, "neighbours"]);
            request.query("direction", direction).optional_query("type", kind.as_ref())
        })
    }

    /// `not_found` if an end does not exist.
    pub async fn create_edge(
        &self,
        start: &str,
        kind: &str,
        end: &str,
        properties: &impl Serialize,
    ) -> Result<Edge> {
        let body =
            json!({"start": start, "type": kind, "end": end, "properties": to_json(properties)?});
        self.request(Method::POST, &["edges"]).json(&body).send().await?.json()
    }

    pub async fn edge(&self, id: &str) -> Result<Option<Edge>> {
        self.get(&["edges", id]).await
    }

    /// Sets these properties, where null removes one.
    pub async fn update_edge(&self, id: &str, properties: &impl Serialize) -> Result<Edge> {
        self.update(&["edges", id], to_json(properties)?).await
    }

    /// Returns whether it existed.
    pub async fn delete_edge(&self, id: &str) -> Result<bool> {
        Ok(self.request(Method::DELETE, &["edges", id]).send_optional().await?.is_some())
    }

    pub fn edges(&self, kind: Option<&str>) -> Pages<Edge> {
        let kind = kind.map(String::from);
        self.list(move |graph| {
            graph.request(Method::GET, &["edges"]).optional_query("type", kind.as_ref())
        })
    }

    /// Loads a CSV file of nodes or edges, an export, or a script. Returns how many records or
    /// statements it held.
    pub async fn import(&self, source: Upload, options: &ImportOptions) -> Result<u64> {
        options.upload(self.request(Method::POST, &["import"]), source).await
    }

    /// Streams one snapshot as JSON Lines.
    pub async fn export(&self) -> Result<Download> {
        self.request(Method::GET, &["export"]).download().await
    }

    async fn get<T: DeserializeOwned>(&self, route: &[&str]) -> Result<Option<T>> {
        self.request(Method::GET, route)
            .send_optional()
            .await?
            .map(|reply| reply.json())
            .transpose()
    }

    async fn update<T: DeserializeOwned>(&self, route: &[&str], properties: Value) -> Result<T> {
        self.request(Method::PATCH, route)
            .json(&json!({"properties": properties}))
            .send()
            .await?
            .json()
    }

    fn list<T: DeserializeOwned + Send + 'static>(
        &self,
        request: impl Fn(&Self) -> Request + Send + 'static,
    ) -> Pages<T> {
        #[derive(Deserialize)]
        struct Listing<T> {
            #[serde(alias = "nodes", alias = "edges", alias = "neighbours")]
            items: Vec<T>,
            cursor: Option<String>,
        }
        let graph = self.clone();
        Pages::new(move |cursor| {
            let request = request(&graph).optional_query("cursor", cursor);
            async {
                let Listing { items, cursor } = request.send().await?.json()?;
                Ok(Page::new(items, cursor))
            }
        })
    }

    fn request(&self, method: Method, route: &[&str]) -> Request {
        self.database.request(method, &[&["graphs", &self.name][..], route].concat())
    }
}

fn to_json(value: &impl Serialize) -> Result<Value> {
    serde_json::to_value(value)
        .map_err(|error| Error::bad_request(format!("a value cannot be written as JSON: {error}")))
}
