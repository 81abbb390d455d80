//! Triggers on collections and tables.

mod actions;
mod definitions;
mod isolation;
mod writes;

use plait_tests::{Api, Call, Cluster};
use serde_json::{Value, json};

/// A collection or a table.
struct Owner {
    api: Api,
    name: String,
    path: String,
}

impl Owner {
    fn new(api: &Api, model: &str) -> Self {
        let name = api.name("triggered");
        Self { api: api.clone(), path: format!("/v1/{model}/{name}"), name }
    }

    fn collection(api: &Api) -> Self {
        Self::new(api, "collections")
    }

    fn table(api: &Api) -> Self {
        Self::new(api, "tables")
    }

    fn at(&self, route: &str) -> String {
        format!("{}/{route}", self.path)
    }

    fn define(&self, name: &str, when: &str, event: Value, action: Value) -> Call {
        let definition = json!({"when": when, "event": event, "action": action});
        self.api.put(&self.at(&format!("triggers/{name}")), definition)
    }

    /// Returns the collection that gets every event from now on.
    async fn logged(&self) -> Self {
        let log = Self::collection(&self.api);
        let insert = json!({"insert": {"collection": log.name, "document": "$$ROOT"}});
        self.define("log", "after", json!(["insert", "update", "delete"]), insert).await.ok();
        log
    }

    async fn documents(&self) -> Value {
        self.api.post(&self.at("find"), "").await.ok().json()["documents"].take()
    }

    /// Empties a log, and asserts what it had as `[operation, old, new]` in the order of the keys.
    async fn assert_drained(&self, expected: Value) {
        let found = self.api.post(&self.at("find"), json!({"sort": {"key": 1}})).await.ok().json();
        let events = found["documents"].as_array().unwrap().iter();
        let events = events.map(|event| json!([event["operation"], event["old"], event["new"]]));
        assert_eq!(Value::from_iter(events), expected);
        self.api.post(&self.at("delete"), json!({"filter": {}, "many": true})).await.ok();
    }
}

#[tokio::test]
async fn the_examples_of_the_manual_work() {
    let cluster = Cluster::builder().shards(4).start().await;
    let (api, url) = (cluster.api(), cluster.node(0).url());
    let output = crate::readme::run_examples("docs/triggers.md", "\n## When", &url).await;
    assert!(output.contains(r#""values":[["Ada Lovelace"]]"#), "{output}");

    let (ada, order) = ("/v1/collections/customers/docs/ada", "/v1/collections/orders/docs/1");
    let mirrored = async || {
        let nodes = api.get("/v1/graphs/shop/nodes").await.ok().json()["nodes"].take();
        let triples = api.get("/v1/rdf/shop/data").header("accept", "application/n-triples").await;
        (nodes[0]["properties"]["name"].clone(), triples.text())
    };
    let refused = async |call: Call, cause| {
        call.await.problem(409, "constraint_violated").mentions(cause);
    };
    assert!(api.get(order).await.ok().json()["changed"]["$date"].is_string());
    refused(api.patch(order, json!({"$set": {"total": -1}})), "never negative").await;
    refused(api.patch(order, json!({"$set": {"customer": "bob"}})), "no such customer").await;
    refused(api.put(order, json!({"customer": {"$ne": null}})), "no such customer").await;
    refused(api.delete(ada), "has orders").await;

    api.put(ada, json!({"name": "A"})).await.ok();
    let triple = "<https://example.org/customers/ada> <https://schema.org/name> \"A\" .\n";
    assert_eq!(mirrored().await, (json!("A"), triple.into()));
    api.delete(order).await.ok();
    api.delete(ada).await.ok();
    assert_eq!(mirrored().await, (Value::Null, String::new()));
    let audit = api.post("/v1/collections/audit/find", "").await.ok().json();
    let operations =
        audit["documents"].as_array().unwrap().iter().map(|it| it["operation"].clone());
    assert_eq!(Value::from_iter(operations), json!(["insert", "update", "delete"]));
}
