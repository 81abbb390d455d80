//! Named integers in any model, for tests of what all models must do alike.

use std::collections::BTreeMap;

use plait_tests::{Api, Call};
use serde_json::{Value, json};

#[derive(Clone, Copy, Debug)]
pub enum Model {
    Document,
    Table,
    Rdf,
}

impl Model {
    pub const ALL: [Self; 3] = [Self::Document, Self::Table, Self::Rdf];
}

/// A new collection, table and dataset of one name.
#[derive(Clone)]
pub struct Slots {
    pub name: String,
}

impl Slots {
    pub fn new(api: &Api) -> Self {
        Self { name: api.name("slots") }
    }

    pub fn document(&self, key: &str) -> String {
        format!("/v1/collections/{}/docs/{key}", self.name)
    }

    pub fn row(&self, key: &str) -> String {
        format!("/v1/tables/{}/rows/{key}", self.name)
    }

    pub fn sparql(&self) -> String {
        format!("/v1/rdf/{}/sparql", self.name)
    }

    pub fn put(&self, api: &Api, model: Model, key: &str, value: i64) -> Call {
        match model {
            Model::Document => api.put(&self.document(key), json!({ "value": value })),
            Model::Table => api.patch(&self.row(key), json!({ "data": { "value": value } })),
            Model::Rdf => {
                let slot = format!("<urn:slot:{key}> <urn:value>");
                let update =
                    format!("DELETE WHERE {{ {slot} ?old }}; INSERT DATA {{ {slot} {value} }}");
                api.post(&self.sparql(), update).content_type("application/sparql-update")
            }
        }
    }

    pub async fn get(&self, api: &Api, model: Model, key: &str) -> Option<i64> {
        let (path, pointer) = match model {
            Model::Document => (self.document(key), "/value"),
            Model::Table => (self.row(key), "/cells/data/value"),
            Model::Rdf => {
                let found = self.select(api, &format!("<urn:slot:{key}> <urn:value> ?value")).await;
                assert!(found.len() <= 1, "{key} has several values: {found:?}");
                return found.first().map(literal);
            }
        };
        let reply = api.get(&path).await;
        (reply.status != 404).then(|| reply.ok().json().pointer(pointer).unwrap().as_i64().unwrap())
    }

    /// The slots whose value is at least `least`, by a query over all of them.
    pub async fn scan(&self, api: &Api, model: Model, least: i64) -> BTreeMap<String, i64> {
        let text = |value: &Value| value.as_str().unwrap().replace("urn:slot:", "");
        match model {
            Model::Document => {
                let find = json!({ "filter": { "value": { "$gte": least } } });
                let page = api.post(&format!("/v1/collections/{}/find", self.name), find).await;
                let page = page.ok().json();
                let found = page["documents"].as_array().unwrap().iter();
                found.map(|found| (text(&found["_id"]), found["value"].as_i64().unwrap())).collect()
            }
            Model::Table => {
                let page = api.get(&format!("/v1/tables/{}/rows", self.name)).await.ok().json();
                let rows = page["rows"].as_array().unwrap().iter();
                rows.map(|row| (text(&row["key"]), row["cells"]["data"]["value"].as_i64().unwrap()))
                    .filter(|(_, value)| *value >= least)
                    .collect()
            }
            Model::Rdf => {
                let pattern = format!("?slot <urn:value> ?value FILTER(?value >= {least})");
                let found = self.select(api, &pattern).await;
                found.iter().map(|found| (text(&found["slot"]["value"]), literal(found))).collect()
            }
        }
    }

    async fn select(&self, api: &Api, pattern: &str) -> Vec<Value> {
        let query = api.get(&self.sparql()).query("query", format!("SELECT * {{ {pattern} }}"));
        let reply = query.header("accept", "application/sparql-results+json").await.ok();
        reply.json()["results"]["bindings"].as_array().unwrap().clone()
    }
}

fn literal(binding: &Value) -> i64 {
    binding["value"]["value"].as_str().unwrap().parse().unwrap()
}
