//! Pipelines through the Rust client.

use plait_tests::{Api, on_one_and_three};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Source;

#[derive(Debug, PartialEq, Deserialize)]
struct Total {
    #[serde(rename = "_id")]
    shop: u64,
    total: u64,
}

async fn the_client_streams_explains_and_merges(api: Api) {
    let source = Source::numbered(&api, 6, |n| json!({"shop": n % 3, "price": n})).await;
    let sales = api.client().collection::<Value>(&source.name);
    let group = json!({"$group": {"_id": "$shop", "total": {"$sum": "$price"}}});

    let totals = sales.aggregate::<Total>([&group]).page_size(2);
    assert_eq!(totals.explain().await.unwrap()["rows_examined"], 6);
    assert!(totals.merge().await.is_err());
    let expected = [(0, 3), (1, 5), (2, 7)].map(|(shop, total)| Total { shop, total });
    assert_eq!(totals.stream().into_vec().await.unwrap(), expected);

    let saved = sales.aggregate::<Value>([group, json!({"$merge": api.name("totals")})]);
    let merged = saved.merge().await.unwrap();
    assert_eq!((merged.inserted, merged.modified), (3, 0));
}

on_one_and_three!(the_client_streams_explains_and_merges);
