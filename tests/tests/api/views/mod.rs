//! Materialized views.

mod definitions;
mod reads;
mod refreshes;

use futures::TryStreamExt;
use plait_client::{ChangeKind, Timestamp};
use plait_tests::{Api, Call, Cluster, Payload};
use serde_json::{Value, json};

/// A view, and a source of its own.
struct Viewed {
    api: Api,
    name: String,
    source: String,
    pipeline: Value,
}

impl Viewed {
    /// Defines nothing yet.
    fn new(api: &Api, pipeline: Value) -> Self {
        Self { api: api.clone(), name: api.name("view"), source: api.name("source"), pipeline }
    }

    async fn over(api: &Api, documents: Value, pipeline: Value) -> Self {
        let viewed = Self::new(api, pipeline);
        viewed.write("docs", documents).await.ok();
        viewed.define(Value::Null).await.ok();
        viewed
    }

    fn path(&self) -> String {
        format!("/v1/views/{}", self.name)
    }

    fn at(&self, route: &str) -> String {
        format!("/v1/collections/{}/{route}", self.name)
    }

    fn define(&self, max_staleness_ms: Value) -> Call {
        let (collection, pipeline) = (&self.source, &self.pipeline);
        let definition = json!({"collection": collection, "pipeline": pipeline, "max_staleness_ms": max_staleness_ms});
        self.api.put(&self.path(), definition)
    }

    fn write(&self, route: &str, body: impl Payload) -> Call {
        self.api.post(&format!("/v1/collections/{}/{route}", self.source), body)
    }

    fn find(&self, query: Value) -> Call {
        self.api.post(&self.at("find"), query)
    }

    fn refresh(&self) -> Call {
        self.api.post(&format!("{}/refresh", self.path()), "")
    }

    /// Refreshes it, asserts that it is then its pipeline's result, and returns how often it has
    /// been refreshed in full.
    async fn assert_fresh(&self) -> Value {
        let mut status = self.refresh().await.ok().json();
        let expected = self.write("aggregate", json!({"pipeline": self.pipeline})).await.ok();
        assert_eq!(self.find(json!({})).await.ok().text(), expected.text());
        status["full_refreshes"].take()
    }
}

async fn the_feed_of_a_view_says_when_to_copy_it_anew(api: Api) {
    let start = api.get("/v1/graphs").await.ok().timestamp();
    let viewed = Viewed::over(&api, json!([{"_id": 1}]), json!([{"$match": {}}])).await;
    let (view, start) = (api.client().collection::<Value>(&viewed.name), Timestamp(start));
    viewed.write("docs", json!({"_id": 2})).await.ok();
    viewed.assert_fresh().await;
    let now = Timestamp(viewed.find(json!({})).await.ok().timestamp());
    let changes = view.changes().after(start).through(now).open().await.unwrap();
    let changes: Vec<_> = changes.try_collect().await.unwrap();
    let (first, last) = (&changes[0], changes.last().unwrap());
    assert_eq!((first.operation, last.operation), (ChangeKind::Reload, ChangeKind::Insert));
    let copy = viewed.find(json!({})).query("as_of", first.timestamp).await.ok().json();
    assert_eq!((&copy["documents"], &last.key), (&json!([{"_id": 1}]), &json!(2)));
}

plait_tests::on_one_and_three!(the_feed_of_a_view_says_when_to_copy_it_anew);

#[tokio::test]
async fn the_example_of_the_manual_works() {
    let cluster = Cluster::one_node().await;
    let output =
        crate::readme::run_examples("docs/views.md", "\n## ", &cluster.node(0).url()).await;
    assert!(output.contains(r#"[{"_id":"Leeds","total":7,"mean":3.5}]"#), "{output}");
    assert!(output.contains("plait-view-timestamp: "), "{output}");
}
