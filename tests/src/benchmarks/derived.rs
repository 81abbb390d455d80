//! What triggers cost a writer, and what refreshing a view costs.

use serde_json::{Value, json};

use super::{Table, median_of, show_count, show_time, timed};
use crate::Api;

const WRITES: usize = 1000;
const CHANGES: u64 = 1000;

pub async fn run(api: &Api, documents: u64) {
    triggers(api).await;
    views(api, documents.max(CHANGES)).await;
}

async fn triggers(api: &Api) {
    let table = Table::start(["Trigger", "One insert, median"]);
    api.put("/v1/collections/customers/docs/ada", "{}").await.ok();
    let lookup = json!({"lookup": {"collection": "customers", "filter": {"_id": "$new.customer"}, "as": "found"}});
    for (label, action) in [
        ("none", Value::Null),
        ("sets a field", json!({"set": {"at": "$$NOW"}})),
        ("foreign key", json!([lookup, {"condition": {"found": null}, "reject": "no"}])),
        ("audit log", json!({"insert": {"collection": "audit", "document": "$$ROOT"}})),
        (
            "Cypher",
            json!({"cypher": {"graph": "mirror", "statement": "CREATE ({id: $id})", "parameters": {"id": "$key"}}}),
        ),
    ] {
        let orders = format!("/v1/collections/{}", api.name("orders"));
        if !action.is_null() {
            let definition = json!({"when": "before", "event": "insert", "action": action});
            api.put(&format!("{orders}/triggers/t"), definition).await.ok();
        }
        let documents = format!("{orders}/docs");
        let insert =
            async || _ = api.post(&documents, json!({"customer": "ada"})).await.expect(201);
        table.row([label.to_owned(), show_time(median_of(WRITES, insert).await)]);
    }
}

async fn views(api: &Api, documents: u64) {
    let source = "/v1/collections/sales";
    let line = |id| format!("{}\n", json!({"_id": id, "shop": id % 100, "price": 0.1}));
    for start in (0..documents).step_by(50_000) {
        let lines: String = (start..documents.min(start + 50_000)).map(line).collect();
        api.post(&format!("{source}/import"), lines).await.ok();
    }
    let [over, after] = [
        format!("View over {} documents", show_count(documents)),
        format!("Refresh after {} changes", show_count(CHANGES)),
    ];
    let table = Table::start([over, "First fill".into(), after]);
    let group =
        |accumulator: &str| json!({"$group": {"_id": "$shop", "price": {accumulator: "$price"}}});
    for (label, stage) in [
        ("`$match` of one in a hundred", json!({"$match": {"shop": 7}})),
        ("`$group` with `$sum`", group("$sum")),
        ("`$group` with `$max`, in full", group("$max")),
    ] {
        let name = api.name("view");
        let (view, definition) =
            (format!("/v1/views/{name}"), json!({"collection": "sales", "pipeline": [stage]}));
        let (_, filled) = timed(async { api.put(&view, &definition).await.ok() }).await;
        let change = json!({"filter": {"_id": {"$lt": CHANGES}}, "update": {"$inc": {"price": 0.3}}, "many": true});
        api.post(&format!("{source}/update"), change).await.ok();
        let (_, refreshed) =
            timed(async { api.post(&format!("{view}/refresh"), "").await.ok() }).await;

        let expected =
            api.post(&format!("{source}/aggregate"), json!({"pipeline": [stage]})).await.ok();
        let found = api.post(&format!("/v1/collections/{name}/find"), "").await.ok();
        assert_eq!(found.json()["documents"], expected.json()["documents"]);
        table.row([label.to_owned(), show_time(filled), show_time(refreshed)]);
    }
}
