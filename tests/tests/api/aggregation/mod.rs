//! Aggregation pipelines.

mod client;
mod costs;
mod limits;
mod pages;
mod real_data;
mod scripts;
mod transactions;

use plait_tests::{Api, Call, Payload};
use serde_json::{Value, json};

/// One collection, as pipelines see it.
#[derive(Clone)]
struct Source {
    api: Api,
    name: String,
}

impl Source {
    fn new(api: &Api) -> Self {
        Self { api: api.clone(), name: api.name("aggregated") }
    }

    /// Holds `document(n)` for each `n` below `count`, with `n` as its `_id`.
    async fn numbered(api: &Api, count: u64, document: impl Fn(u64) -> Value) -> Self {
        let documents = (0..count).map(|n| {
            let mut document = document(n);
            document["_id"] = n.into();
            document
        });
        let source = Self::new(api);
        source.post("docs", Value::from_iter(documents)).await.expect(201);
        source
    }

    fn through(&self, api: &Api) -> Self {
        Self { api: api.clone(), name: self.name.clone() }
    }

    fn path(&self, route: &str) -> String {
        format!("/v1/collections/{}/{route}", self.name)
    }

    fn post(&self, route: &str, body: impl Payload) -> Call {
        self.api.post(&self.path(route), body)
    }

    fn aggregate(&self, pipeline: &Value) -> Call {
        self.post("aggregate", json!({"pipeline": pipeline}))
    }

    fn page(&self, pipeline: &Value, limit: usize, cursor: &Value) -> Call {
        self.post("aggregate", json!({"pipeline": pipeline, "limit": limit, "cursor": cursor}))
    }

    /// The documents of every page from `cursor` on.
    async fn results_from(&self, pipeline: &Value, limit: usize, mut cursor: Value) -> Vec<Value> {
        let mut results = Vec::new();
        loop {
            let mut page = self.page(pipeline, limit, &cursor).await.expect(200).json();
            results.append(page["documents"].as_array_mut().unwrap());
            cursor = page["cursor"].take();
            if cursor.is_null() {
                return results;
            }
        }
    }

    async fn results(&self, pipeline: &Value) -> Value {
        self.results_from(pipeline, 100_000, Value::Null).await.into()
    }

    async fn explain(&self, pipeline: &Value) -> Value {
        let body = json!({"pipeline": pipeline, "explain": true, "limit": 1});
        self.post("aggregate", body).await.expect(200).json()["explain"].take()
    }
}
