//! Cursors.

use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::Collection;

/// Ids from 0, with a `rank` that runs the other way.
async fn numbered(api: &Api, count: u64) -> Collection {
    let documents: Value = (0..count).map(|id| json!({"_id": id, "rank": count - id})).collect();
    let things = Collection::holding(api, documents).await;
    things.index("rank", json!({"keys": {"rank": 1}})).await.ok();
    things
}

/// Each kind of plan, in pages of two, with what it gives on five documents.
fn queries() -> [(Value, Value); 5] {
    let listed = json!({"_id": {"$in": [4, 3, 9, 2, 1, 1.0, 0]}});
    [
        (json!({"limit": 2}), json!([0, 1, 2, 3, 4])),
        (json!({"limit": 2, "filter": listed}), json!([0, 1, 2, 3, 4])),
        (json!({"limit": 2, "sort": {"rank": 1}}), json!([4, 3, 2, 1, 0])),
        (json!({"limit": 2, "sort": {"rank": 1}, "hint": {"$natural": 1}}), json!([4, 3, 2, 1, 0])),
        (json!({"limit": 2, "filter": {"rank": {"$gt": 0}}}), json!([4, 3, 2, 1, 0])),
    ]
}

async fn pages_come_from_one_snapshot(api: Api) {
    for (query, expected) in queries() {
        let things = numbered(&api, 5).await;
        let (first, cursor) = things.page(&query, &Value::Null).await;
        things.delete(&first[1].to_string()).await.ok();
        things.patch(&first[0].to_string(), json!({"$set": {"rank": 99}})).await.ok();
        things.delete("2").await.ok();
        things.post("docs", json!({"_id": 9, "rank": 9})).await.ok();
        let rest = things.ids_from(&query, cursor.clone()).await;
        assert_eq!(json!([first, rest.as_array().unwrap().clone()].concat()), expected, "{query}");

        api.delete(&format!("/v1/collections/{}", things.name)).await.ok();
        assert_eq!(things.ids_from(&query, cursor).await, rest, "{query}");
    }
}

async fn a_transaction_may_delete_what_it_has_paged_past(api: Api) {
    for (query, expected) in queries() {
        let inside = numbered(&api, 5).await.begin().await;
        let (first, cursor) = inside.page(&query, &Value::Null).await;
        inside.delete(&first[1].to_string()).await.ok();
        let rest = inside.ids_from(&query, cursor).await;
        assert_eq!(rest, json!(expected.as_array().unwrap()[2..]), "{query}");
        inside.api.commit().await.ok();
    }
}

async fn every_page_size_gives_the_same_order(api: Api) {
    let document = |id: i64| json!({"_id": id, "group": id % 3, "score": [id % 5, -1]});
    let things = Collection::holding(&api, (0..40).map(document).collect::<Value>()).await;
    let mut expected: Vec<i64> = (0..40).collect();
    expected.sort_by_key(|id| (id % 3, -(id % 5), -id));
    for limit in [3, 39, 40, i64::MAX] {
        let query = json!({"sort": {"group": 1, "score": -1}, "limit": limit});
        assert_eq!(things.ids(query.clone()).await, json!(expected), "{limit}");
        assert_eq!(things.page(&query, &Value::Null).await.1.is_null(), limit >= 40);
    }
    let listed = json!({"filter": {"_id": {"$in": Vec::from_iter(-300..300)}}});
    assert_eq!(things.ids(listed).await, json!(Vec::from_iter(0..40)));
}

async fn a_cursor_stays_short_when_sort_values_are_long(api: Api) {
    let document = |id| json!({"_id": id, "text": format!("{}{}", "x".repeat(5000), 9 - id)});
    let texts = Collection::holding(&api, (0..3).map(document).collect::<Value>()).await;
    let query = json!({"sort": {"text": 1}, "limit": 1});
    let (_, cursor) = texts.page(&query, &Value::Null).await;
    assert!(cursor.as_str().unwrap().len() < 100);
    texts.delete("2").await.ok();
    assert_eq!(texts.ids_from(&query, cursor).await, json!([1, 0]));

    let inside = texts.begin().await;
    let (_, cursor) = inside.page(&query, &Value::Null).await;
    inside.delete("1").await.ok();
    let next = json!({"sort": {"text": 1}, "cursor": cursor});
    inside.post("find", next).await.problem(410, "expired").mentions("lost its place");
}

async fn a_cursor_fits_only_its_query(api: Api) {
    let (things, others) = (numbered(&api, 3).await, numbered(&api, 3).await);
    let (_, cursor) = things.page(&json!({"limit": 1}), &Value::Null).await;
    for (collection, query) in [
        (&things, json!({"cursor": cursor, "filter": {"rank": 1}})),
        (&things, json!({"cursor": cursor, "sort": {"rank": 1}})),
        (&things, json!({"cursor": "nonsense"})),
        (&others, json!({"cursor": cursor})),
    ] {
        collection.post("find", query).await.problem(400, "bad_request").mentions("cursor");
    }
    assert_eq!(things.ids_from(&json!({"limit": 5}), cursor).await, json!([1, 2]));
}

on_one_and_three!(
    pages_come_from_one_snapshot,
    a_transaction_may_delete_what_it_has_paged_past,
    every_page_size_gives_the_same_order,
    a_cursor_stays_short_when_sort_values_are_long,
    a_cursor_fits_only_its_query,
);
