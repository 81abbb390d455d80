//! What crosses the network, as `explain` reports it.

use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::Source;

fn figure(explained: &Value, name: &str) -> u64 {
    explained[name].as_u64().unwrap_or_else(|| panic!("no {name} in {explained}"))
}

async fn groups_and_top_k_move_under_one_percent(api: Api) {
    let (count, note) = (4000, "x".repeat(2000));
    let sales =
        Source::numbered(&api, count, |n| json!({"shop": n % 100, "n": n, "note": note})).await;
    let data_bytes = count * note.len() as u64;

    let by_shop = json!([
        {"$match": {"n": {"$gte": 0}}},
        {"$group": {"_id": "$shop", "sales": {"$sum": 1}, "highest": {"$max": "$n"}}},
    ]);
    let shops = (0..100).map(|shop| json!({"_id": shop, "sales": 40, "highest": 3900 + shop}));
    let top = json!([{"$sort": {"n": -1}}, {"$limit": 2}, {"$project": {"_id": 1}}]);
    for (pipeline, expected, on_shards) in [
        (by_shop, Value::from_iter(shops), json!(["$match", "$group"])),
        (top, json!([{"_id": 3999}, {"_id": 3998}]), json!(["$sort"])),
    ] {
        assert_eq!(sales.results(&pipeline).await, expected);
        let explained = sales.explain(&pipeline).await;
        assert_eq!(explained["reads"][0]["on_shards"], on_shards);
        assert_eq!(figure(&explained, "rows_examined"), count);
        assert!(figure(&explained, "bytes_moved") < data_bytes / 100, "{explained}");
    }
}

async fn an_index_serves_a_match_a_top_k_and_a_join_and_changes_no_answer(api: Api) {
    let orders = Source::numbered(&api, 2000, |n| json!({"customer": n % 400})).await;
    let customers = Source::numbered(&api, 20, |_| json!({})).await;
    let by_fields = json!({"localField": "_id", "foreignField": "customer"});
    let by_pipeline = json!({
        "let": {"id": "$_id"},
        "pipeline": [{"$match": {"$expr": {"$eq": ["$customer", "$$id"]}}}],
    });
    let joined = |mut lookup: Value| {
        (lookup["from"], lookup["as"]) = (orders.name.as_str().into(), "orders".into());
        json!([{"$lookup": lookup}])
    };
    let matched = json!([
        {"$match": {"customer": {"$in": [7, 3]}}},
        {"$group": {"_id": null, "ids": {"$push": "$_id"}}},
    ]);
    let cases = [
        (&orders, matched, 10),
        (&orders, json!([{"$sort": {"customer": -1}}, {"$limit": 7}]), 500),
        (&customers, joined(by_fields), 120),
        (&customers, joined(by_pipeline), 120),
    ];
    let mut scanned = Vec::new();
    for (source, pipeline, _) in &cases {
        scanned.push(source.results(pipeline).await);
    }
    api.put(&orders.path("indexes/by_customer"), json!({"keys": {"customer": 1}})).await.ok();
    for ((source, pipeline, most_rows), scanned) in cases.iter().zip(scanned) {
        assert_eq!(source.results(pipeline).await, scanned, "{pipeline}");
        let explained = source.explain(pipeline).await;
        let last_read = explained["reads"].as_array().unwrap().last().unwrap();
        assert_eq!((&last_read["index"], &last_read["times"]), (&json!("by_customer"), &json!(1)));
        assert!(figure(&explained, "rows_examined") <= *most_rows, "{explained}");
    }
}

async fn a_top_k_leaves_an_index_that_mostly_ties(api: Api) {
    let source = Source::numbered(&api, 1100, |n| json!({"kind": 0, "n": n})).await;
    api.put(&source.path("indexes/by_kind"), json!({"keys": {"kind": 1}})).await.ok();
    let top = json!([{"$sort": {"kind": 1, "n": -1}}, {"$limit": 1}, {"$project": {"_id": 1}}]);
    assert_eq!(source.results(&top).await, json!([{"_id": 1099}]));
    assert_eq!(source.explain(&top).await["reads"][1]["on_shards"], json!(["$sort"]));
}

async fn a_partition_key_keeps_a_group_on_one_shard_and_a_join_in_few_calls(api: Api) {
    let (customers, orders) = (Source::numbered(&api, 50, |_| json!({})).await, Source::new(&api));
    let declaration = json!({"partition_key": "customer"});
    api.put(&format!("/v1/collections/{}", orders.name), declaration).await.ok();
    let order = |n| json!({"_id": n, "customer": n % 100});
    orders.post("docs", Value::from_iter((0..300).map(order))).await.expect(201);

    let of_one = json!([{"$match": {"customer": 7}}, {"$count": "n"}]);
    assert_eq!(orders.results(&of_one).await, json!([{"n": 3}]));
    let explained = orders.explain(&of_one).await;
    assert_eq!(figure(&explained, "shards_visited"), 1);
    assert_eq!(figure(&explained, "rows_examined"), 3);

    let of_three = json!([{"$match": {"customer": {"$in": [10, 9, 8]}}}]);
    let paged = orders.results_from(&of_three, 2, Value::Null).await;
    assert_eq!((paged.len(), Value::from(paged)), (9, orders.results(&of_three).await));

    let join =
        json!({"from": orders.name, "localField": "_id", "foreignField": "customer", "as": "o"});
    let joined = json!([{"$lookup": join}, {"$project": {"o": "$o._id"}}]);
    let expected = (0..50).map(|n| json!({"_id": n, "o": [n, n + 100, n + 200]}));
    assert_eq!(customers.results(&joined).await, Value::from_iter(expected));
    let explained = customers.explain(&joined).await;
    assert_eq!(figure(&explained, "rows_examined"), 200);
    assert!(figure(&explained, "calls") < 25, "{explained}");
}

async fn nested_joins_and_searches_read_in_batches(api: Api) {
    let tree = Source::numbered(&api, 256, |n| json!({"parent": n / 2})).await;
    let parent = |pipeline| {
        json!({"$lookup": {"from": tree.name, "localField": "parent", "foreignField": "_id",
            "pipeline": pipeline, "as": "up"}})
    };
    let ancestors = json!({"$graphLookup": {"from": tree.name, "startWith": "$parent",
        "connectFromField": "parent", "connectToField": "_id", "as": "up"}});
    let leaves = json!({"$match": {"parent": {"$gte": 64}}});
    for (join, batches) in [(parent(json!([parent(json!([]))])), 2), (ancestors, 8)] {
        let explained = tree.explain(&json!([leaves, join])).await;
        let joins = &explained["reads"].as_array().unwrap()[1..];
        assert_eq!(joins.iter().map(|read| figure(read, "times")).sum::<u64>(), batches);
    }
}

on_one_and_three!(
    groups_and_top_k_move_under_one_percent,
    an_index_serves_a_match_a_top_k_and_a_join_and_changes_no_answer,
    a_top_k_leaves_an_index_that_mostly_ties,
    a_partition_key_keeps_a_group_on_one_shard_and_a_join_in_few_calls,
    nested_joins_and_searches_read_in_batches,
);
