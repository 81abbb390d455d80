//! No token reaches through a trigger or a view what it could not reach directly.

use plait_tests::Api;
use serde_json::json;

use super::{forbidden, holder};

on_guarded!(
    a_trigger_needs_the_rights_of_its_author_and_of_the_writer,
    a_view_needs_the_right_to_read_its_sources
);

async fn a_trigger_needs_the_rights_of_its_author_and_of_the_writer(admin: Api) {
    let [own, other] = ["own", "other"].map(|stem| admin.name(stem));
    let (trigger, documents) =
        (format!("/v1/collections/{own}/triggers/t"), format!("/v1/collections/{own}/docs"));
    let mut holders = Vec::new();
    for rest in [String::new(), format!("read:*/{other}"), format!("write:*/{other}")] {
        holders.push(holder(&admin, &format!("admin:collection/{own} {rest}")).await);
    }
    // With how many of the holders are too weak for it.
    for (action, too_weak) in [
        (json!({"lookup": {"collection": other, "filter": {}, "as": "found"}}), 1),
        (json!({"lookup": {"table": other, "key": "k", "as": "found"}}), 1),
        (json!({"insert": {"collection": other, "document": {}}}), 2),
        (json!({"increment": {"table": other, "key": "k", "family": "f", "column": "c"}}), 2),
        (json!({"cypher": {"graph": other, "statement": "CREATE ()"}}), 2),
        (json!({"sparql": {"dataset": other, "update": "INSERT DATA { <urn:s> <urn:p> 1 }"}}), 2),
    ] {
        let definition = json!({"when": "after", "event": "insert", "action": action});
        holders[too_weak].put(&trigger, &definition).await.ok();
        holders[too_weak].post(&documents, "{}").await.ok();
        for weak in &holders[..too_weak] {
            forbidden(weak.put(&trigger, &definition), &other).await;
            forbidden(weak.post(&documents, "{}"), &other).await;
        }
    }
}

async fn a_view_needs_the_right_to_read_its_sources(admin: Api) {
    let [name, source, joined] = ["view", "source", "joined"].map(|stem| admin.name(stem));
    let (view, find) = (format!("/v1/views/{name}"), format!("/v1/collections/{name}/find"));
    let refresh = format!("{view}/refresh");
    let definition =
        json!({"collection": source, "pipeline": [{"$facet": {"all": [{"$unionWith": joined}]}}]});
    let with = async |level: &str, rest: &str| {
        holder(&admin, &format!("{level}:collection/{name} read:collection/{source} {rest}")).await
    };
    let all = format!("read:collection/{joined}");
    let (author, reader, partial) =
        (with("admin", &all).await, with("read", &all).await, with("admin", "").await);

    author.put(&view, &definition).await.ok();
    author.post(&refresh, "").await.ok();
    reader.post(&find, "").await.ok();
    for call in [reader.put(&view, &definition), reader.post(&refresh, ""), reader.delete(&view)] {
        forbidden(call, &name).await;
    }
    let union = json!({"pipeline": [{"$unionWith": name}]});
    for call in [
        partial.put(&view, &definition),
        partial.get(&view),
        partial.post(&refresh, ""),
        partial.post(&find, ""),
        partial.get(&format!("/v1/collections/{name}/export")),
        partial.post(&format!("/v1/collections/{source}/aggregate"), union),
    ] {
        forbidden(call, &joined).await;
    }
    assert_eq!(partial.get("/v1/views").await.ok().json()["views"], json!([]));
    assert_eq!(reader.get("/v1/views").await.ok().json()["views"][0]["name"], name);
}
