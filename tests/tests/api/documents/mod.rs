//! Collections of JSON documents.

mod by_filter;
mod by_id;
mod client;
mod declarations;
mod indexes;
mod language;
mod limits;
mod pages;
mod plans;
mod real_data;
mod same_answers;
mod transactions;
mod transfer;

use plait_tests::{Api, Call, Payload};
use serde_json::{Value, json};

/// One collection's routes.
#[derive(Clone)]
struct Collection {
    api: Api,
    name: String,
}

impl Collection {
    fn new(api: &Api) -> Self {
        Self { api: api.clone(), name: api.name("documents") }
    }

    async fn holding(api: &Api, documents: impl Payload) -> Self {
        let collection = Self::new(api);
        collection.post("docs", documents).await.expect(201);
        collection
    }

    /// The same collection inside a new serializable transaction.
    async fn begin(&self) -> Self {
        Self { api: self.api.begin().await, name: self.name.clone() }
    }

    fn call(&self, method: &str, route: &str) -> Call {
        self.api.request(method, &format!("/v1/collections/{}/{route}", self.name))
    }

    fn post(&self, route: &str, body: impl Payload) -> Call {
        self.call("POST", route).body(body)
    }

    fn get(&self, id: &str) -> Call {
        self.call("GET", &format!("docs/{id}"))
    }

    fn put(&self, id: &str, document: impl Payload) -> Call {
        self.call("PUT", &format!("docs/{id}")).body(document)
    }

    fn patch(&self, id: &str, update: impl Payload) -> Call {
        self.call("PATCH", &format!("docs/{id}")).body(update)
    }

    fn delete(&self, id: &str) -> Call {
        self.call("DELETE", &format!("docs/{id}"))
    }

    fn declare(&self, declaration: impl Payload) -> Call {
        self.api.put(&format!("/v1/collections/{}", self.name), declaration)
    }

    fn index(&self, name: &str, declaration: impl Payload) -> Call {
        self.call("PUT", &format!("indexes/{name}")).body(declaration)
    }

    async fn explain(&self, mut query: Value) -> Value {
        query["explain"] = json!(true);
        self.post("find", query).await.expect(200).json()["explain"].take()
    }

    async fn count(&self, filter: Value) -> u64 {
        let reply = self.post("count", json!({"filter": filter})).await.expect(200);
        reply.json()["count"].as_u64().unwrap()
    }

    /// The ids in one page, and its cursor.
    async fn page(&self, query: &Value, cursor: &Value) -> (Vec<Value>, Value) {
        let mut query = query.clone();
        query["cursor"] = cursor.clone();
        let page = self.post("find", query).await.expect(200).json();
        let documents = page["documents"].as_array().unwrap();
        (documents.iter().map(|document| document["_id"].clone()).collect(), page["cursor"].clone())
    }

    /// The ids in every page from `cursor` on, as an array.
    async fn ids_from(&self, query: &Value, mut cursor: Value) -> Value {
        let mut ids = Vec::new();
        loop {
            let (page, next) = self.page(query, &cursor).await;
            ids.extend(page);
            if next.is_null() {
                return ids.into();
            }
            cursor = next;
        }
    }

    async fn ids(&self, query: Value) -> Value {
        self.ids_from(&query, Value::Null).await
    }

    async fn export(&self) -> String {
        self.call("GET", "export").await.expect(200).text()
    }
}
