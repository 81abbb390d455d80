//! Partition keys and schemas.

use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::Collection;

async fn the_layout_is_fixed_once_a_collection_exists(api: Api) {
    let (orders, written) = (Collection::new(&api), Collection::holding(&api, "{}").await);
    let describe =
        |collection: &Collection| api.get(&format!("/v1/collections/{}", collection.name));
    describe(&orders).await.problem(404, "not_found");
    let declared = json!({"partitions": 4, "partition_key": "customer", "schema": null});
    for declaration in [&declared, &declared, &json!({})] {
        assert_eq!(orders.declare(declaration).await.expect(200).json(), declared);
    }
    assert_eq!(describe(&orders).await.json(), declared);
    assert_eq!(
        describe(&written).await.json(),
        json!({"partitions": 16, "partition_key": "_id", "schema": null})
    );
    for change in [json!({"partitions": 8}), json!({"partition_key": "shop"})] {
        for collection in [&orders, &written] {
            collection.declare(&change).await.problem(422, "unsupported").mentions("cannot change");
        }
    }
    for bad in
        [json!({"partitions": 3}), json!({"partitions": 65536}), json!({"partition_key": ""})]
    {
        Collection::new(&api).declare(bad).await.problem(400, "bad_request");
    }
}

async fn a_filter_on_the_partition_key_visits_one_shard(api: Api) {
    let orders = Collection::new(&api);
    orders.declare(json!({"partition_key": "customer"})).await.ok();
    let order = |id| json!({"_id": id, "customer": id % 8});
    orders.post("docs", (100..180).map(order).collect::<Value>()).await.ok();
    let explained = orders.explain(json!({"filter": {"customer": 3}, "sort": {"_id": -1}})).await;
    let fields = ["plan", "shards_visited", "rows_examined", "sort"].map(|name| &explained[name]);
    assert_eq!(json!(fields), json!(["partition_scan", 1, 10, "index"]));
}

async fn an_id_is_unique_and_reachable_under_a_partition_key(api: Api) {
    let orders = Collection::new(&api);
    orders.declare(json!({"partition_key": "customer.id"})).await.ok();
    let order = |id: Value, customer: Value| json!({"_id": id, "customer": {"id": customer}});
    orders.post("docs", json!([order(json!(1), json!("ada")), {"_id": 2}])).await.ok();
    for id in [json!(1), json!("1")] {
        orders.post("docs", order(id, json!("bob"))).await.problem(409, "duplicate_key");
    }
    orders.post("docs", order(json!(3), json!([1]))).await.problem(409, "constraint_violated");

    orders.patch("1", json!({"$set": {"customer.id": "bob"}})).await.ok();
    assert_eq!(orders.get("1").await.json(), order(json!(1), json!("bob")));
    for (customer, ids) in
        [(json!("ada"), json!([])), (json!("bob"), json!([1])), (json!(null), json!([2]))]
    {
        assert_eq!(orders.ids(json!({"filter": {"customer.id": customer}})).await, ids);
    }
    let twin = order(json!("1"), json!("eve"));
    orders.post("import", &twin).query("on_duplicate", "replace").await.ok();
    assert_eq!(orders.get("1").await.json(), twin);
    orders.delete("1").await.ok();
    orders.get("1").await.problem(404, "not_found");
    assert_eq!(orders.export().await, "{\"_id\":2}\n");
}

async fn a_schema_binds_every_later_write(api: Api) {
    let people = Collection::holding(&api, json!({"_id": "old"})).await;
    let schema =
        json!({"required": ["age"], "properties": {"age": {"type": "integer", "minimum": 0}}});
    assert_eq!(people.declare(json!({"schema": schema})).await.json()["schema"], schema);
    people.put("ada", json!({"age": 36})).await.ok();
    let younger = json!({"$inc": {"age": -99}});
    for write in [
        people.put("bob", json!({"age": "old"})),
        people.post("docs", json!([{"age": 1}, {"age": -1}])),
        people.patch("ada", &younger),
        people.post("update", json!({"filter": {"age": 36}, "update": younger})),
        people.post("update", json!({"filter": {"age": 0}, "update": younger, "upsert": true})),
        people.post("import", "name,age\nEve,5\n"),
    ] {
        write.await.problem(409, "constraint_violated").mentions("at /age");
    }
    assert_eq!(people.ids(json!({})).await, json!(["ada", "old"]));

    people.declare(json!({"schema": {"type": 5}})).await.problem(400, "bad_request");
    let remote = json!({"schema": {"$ref": format!("{}/openapi.json", api.url())}});
    people.declare(remote).await.problem(422, "unsupported").mentions("$ref");
    people.declare(json!({"schema": null})).await.ok();
    people.put("bob", "{}").await.ok();
}

on_one_and_three!(
    the_layout_is_fixed_once_a_collection_exists,
    a_filter_on_the_partition_key_visits_one_shard,
    an_id_is_unique_and_reachable_under_a_partition_key,
    a_schema_binds_every_later_write,
);
