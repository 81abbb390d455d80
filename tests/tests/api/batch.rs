//! `/v1/batch`.

use plait_tests::{Api, Call, on_one_and_three};
use serde_json::{Value, json};

use crate::slots::{Model, Slots};

on_one_and_three!(
    a_batch_spans_the_models_and_sees_its_own_writes,
    a_failing_operation_undoes_the_batch,
    a_batch_joins_an_open_transaction,
    bodies_pass_through_unchanged,
    a_batch_of_reads_can_read_the_past,
    what_a_batch_cannot_hold_is_refused,
);

fn batch(api: &Api, operations: impl Into<Value>) -> Call {
    api.post("/v1/batch", json!({ "operations": operations.into() }))
}

/// Sets the slot `a` in every model.
fn writes(slots: &Slots) -> Vec<Value> {
    vec![
        json!({ "method": "PUT", "path": slots.document("a"), "body": { "value": 1 } }),
        json!({ "method": "PATCH", "path": slots.row("a"), "body": { "data": { "value": 1 } } }),
        json!({
            "method": "POST",
            "path": format!("/v1/rdf/{}/data?default", slots.name),
            "headers": { "Content-Type": "text/turtle" },
            "body": "<urn:slot:a> <urn:value> 1 .",
        }),
    ]
}

async fn assert_all(api: &Api, slots: &Slots, value: Option<i64>) {
    for model in Model::ALL {
        assert_eq!(slots.get(api, model, "a").await, value, "{model:?}");
    }
}

async fn a_batch_spans_the_models_and_sees_its_own_writes(api: Api) {
    let slots = Slots::new(&api);
    let mut operations = writes(&slots);
    operations.push(json!({ "method": "GET", "path": slots.document("a") }));
    operations.push(json!({
        "method": "GET",
        "path": format!("{}?query=SELECT ?v {{ ?s <urn:value> ?v }}", slots.sparql()),
        "headers": { "Accept": "text/csv" },
    }));
    let results = batch(&api, operations).await.expect(200).json()["results"].clone();

    let etag = api.get(&slots.document("a")).await.ok().header("etag");
    let document = json!({ "_id": "a", "value": 1 });
    assert_eq!(results[3], json!({ "status": 200, "headers": { "ETag": etag }, "body": document }));
    assert_eq!(results[4], json!({ "status": 200, "body": "v\r\n1\r\n" }));
    assert_all(&api, &slots, Some(1)).await;
    assert_eq!(batch(&api, json!([])).await.expect(200).json(), json!({ "results": [] }));
}

async fn a_failing_operation_undoes_the_batch(api: Api) {
    let slots = Slots::new(&api);
    let mut operations = writes(&slots);
    let headers = json!({ "If-None-Match": "*" });
    operations.push(
        json!({ "method": "PUT", "path": slots.document("a"), "headers": headers, "body": {} }),
    );
    let reply = batch(&api, operations).await.problem(412, "precondition_failed");
    assert_eq!(reply.mentions("operations[3] (PUT /v1/collections/").json()["operation"], 3);
    assert_all(&api, &slots, None).await;
}

async fn a_batch_joins_an_open_transaction(api: Api) {
    let (kept, undone, transaction) = (Slots::new(&api), Slots::new(&api), api.begin().await);
    batch(&transaction, writes(&kept)).await.ok();
    let mut failing = writes(&undone);
    failing.push(json!({ "method": "GET", "path": undone.document("absent") }));
    batch(&transaction, failing).await.problem(404, "not_found");
    assert_all(&api, &kept, None).await;
    transaction.commit().await.ok();
    assert_all(&api, &kept, Some(1)).await;
    assert_all(&api, &undone, None).await;
}

async fn bodies_pass_through_unchanged(api: Api) {
    let path = Slots::new(&api).document("ü%2F+");
    let members = r#""b":9007199254740993,"a":-9223372036854775808"#;
    let body =
        format!(r#"{{"operations":[{{"method":"put","path":"{path}","body":{{{members}}}}}]}}"#);
    let reply = api.post("/v1/batch", body).await.ok();
    assert!(reply.text().contains(&format!(r#"{{"_id":"ü/+",{members}}}"#)), "{reply:?}");
}

async fn a_batch_of_reads_can_read_the_past(api: Api) {
    let slots = Slots::new(&api);
    slots.put(&api, Model::Table, "b", 1).await.ok();
    let then = batch(&api, writes(&slots)).await.ok().timestamp();
    let rows = format!("/v1/tables/{}/rows?limit=1", slots.name);
    let cursor = api.get(&rows).query("as_of", then).await.ok().json()["cursor"].clone();
    slots.put(&api, Model::Document, "a", 2).await.ok();

    let reads = json!([
        { "method": "GET", "path": format!("{rows}&cursor={}", cursor.as_str().unwrap()) },
        { "method": "POST", "path": format!("/v1/collections/{}/find", slots.name), "body": {} },
    ]);
    let results =
        batch(&api, reads.clone()).query("as_of", then).await.ok().json()["results"].clone();
    assert_eq!(results[0]["body"]["rows"][0]["key"], "b");
    assert_eq!(results[1]["body"]["documents"][0]["value"], 1);
    batch(&api, reads).await.problem(400, "bad_request").mentions("snapshot");
    batch(&api, writes(&slots)).query("as_of", then).await.problem(400, "bad_request");
}

async fn what_a_batch_cannot_hold_is_refused(api: Api) {
    let slots = Slots::new(&api);
    let path = slots.document("a");
    for (operation, status, cause) in [
        (json!({ "method": "POST", "path": "/v1/batch" }), 400, "only data requests"),
        (json!({ "method": "POST", "path": "/v1/transactions" }), 400, "only data requests"),
        (json!({ "method": "GET", "path": "/health" }), 400, "must start with /v1/"),
        (json!({ "method": "GET", "path": "/v1/nothing" }), 404, "no route"),
        (json!({ "method": "G T", "path": path }), 400, "not an HTTP method"),
        (json!({ "method": "GET", "path": format!("{path}?as_of=1") }), 400, "whole batch"),
        (
            json!({ "method": "GET", "path": path, "headers": { "Idempotency-Key": "k" } }),
            400,
            "whole batch",
        ),
        (json!({ "method": "GET", "path": path, "headers": { "A": "b\nc" } }), 400, "malformed"),
        (json!({ "method": "GET", "path": path, "bdoy": {} }), 400, "bdoy"),
    ] {
        let operations = [writes(&slots), vec![operation]].concat();
        batch(&api, operations).await.expect(status).mentions("operations[3]").mentions(cause);
    }
    assert_all(&api, &slots, None).await;
}
