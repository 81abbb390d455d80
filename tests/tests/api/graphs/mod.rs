//! Property graphs: their storage and their routes. The language has suites of its own.

mod client;
mod files;
mod real_data;
mod repeats;
mod rest;
mod schema;
mod statements;
mod transactions;

use plait_tests::{Api, Call};
use serde_json::{Value, json};

/// A graph that no other test has.
#[derive(Clone)]
struct Graph {
    api: Api,
    name: String,
}

impl Graph {
    fn new(api: &Api) -> Self {
        Self { api: api.clone(), name: api.name("graph") }
    }

    /// The same graph, inside a new transaction.
    async fn begin(&self, isolation: &str) -> Self {
        Self { api: self.api.begin_with(json!({"isolation": isolation})).await, ..self.clone() }
    }

    fn path(&self, route: &str) -> String {
        format!("/v1/graphs/{}/{route}", self.name)
    }

    fn call(&self, method: &str, route: &str) -> Call {
        self.api.request(method, &self.path(route))
    }

    fn cypher(&self, statement: &str) -> Call {
        self.cypher_with(statement, json!({}))
    }

    fn cypher_with(&self, statement: &str, parameters: Value) -> Call {
        self.call("POST", "cypher").body(json!({"statement": statement, "parameters": parameters}))
    }

    async fn rows(&self, statement: &str) -> Value {
        self.cypher(statement).await.expect(200).json()["data"]["values"].take()
    }

    /// The first value of the first row.
    async fn one(&self, statement: &str) -> Value {
        self.rows(statement).await[0][0].take()
    }

    fn import(&self, file: &str) -> Call {
        self.call("POST", "import").body(file)
    }

    /// Every item of a listing.
    async fn list(&self, route: &str, field: &str, limit: usize) -> Vec<Value> {
        let (mut items, mut cursor) = (Vec::new(), None::<String>);
        loop {
            let call = self.call("GET", route).query("limit", limit);
            let page =
                cursor.iter().fold(call, |call, at| call.query("cursor", at)).await.ok().json();
            items.extend(page[field].as_array().unwrap().clone());
            cursor = page["cursor"].as_str().map(Into::into);
            if cursor.is_none() {
                return items;
            }
        }
    }
}
