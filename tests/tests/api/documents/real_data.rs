//! Public data sets, whose counts were worked out apart from Plait: without indexes, and with
//! them after `kill -9`.

use plait_tests::{Cluster, shared_file};
use serde_json::json;

use super::Collection;

#[tokio::test]
async fn one_node() {
    counts_hold_across_a_kill(Cluster::one_node()).await;
}

#[tokio::test]
async fn three_nodes() {
    counts_hold_across_a_kill(Cluster::three_nodes()).await;
}

async fn counts_hold_across_a_kill(start: impl Future<Output = Cluster>) {
    let files = shared_file("data/restaurants.jsonl").zip(shared_file("data/grades.jsonl"));
    let Some((restaurants_file, grades_file)) = files else { return };
    let cluster = start.await;
    let [restaurants, grades] = [(); 2].map(|()| Collection::new(&cluster.api()));
    for (collection, file, count) in
        [(&restaurants, restaurants_file, 2548), (&grades, grades_file, 280)]
    {
        let imported = collection.post("import", std::fs::read(file).unwrap()).await.expect(200);
        assert_eq!(imported.json(), json!({"imported": count}));
    }
    grades.put("deleted", "{}").await.ok();
    grades.delete("deleted").await.ok();
    check_counts(&restaurants, &grades).await;
    restaurants.index("food", json!({"keys": {"type_of_food": 1, "rating": -1}})).await.ok();
    restaurants.index("rating", json!({"keys": {"rating": 1}})).await.ok();
    grades.index("scores", json!({"keys": {"scores.score": 1, "scores.type": 1}})).await.ok();
    let exported = restaurants.export().await;

    cluster.kill_and_restart().await;
    let reconnect = |collection| Collection { api: cluster.api(), ..collection };
    let (restaurants, grades) = (reconnect(restaurants), reconnect(grades));
    check_counts(&restaurants, &grades).await;
    let thai = json!({"filter": {"type_of_food": "Thai", "rating": {"$gte": 5}}});
    assert_eq!(restaurants.explain(thai).await["rows_examined"], 17);
    grades.get("deleted").await.problem(404, "not_found");
    assert!(restaurants.export().await == exported);
}

async fn check_counts(restaurants: &Collection, grades: &Collection) {
    for (collection, filter, count) in [
        (restaurants, json!({}), 2548),
        (restaurants, json!({"type_of_food": "Curry"}), 902),
        (restaurants, json!({"type_of_food": "Pizza"}), 500),
        (restaurants, json!({"type_of_food": "Chinese"}), 174),
        (restaurants, json!({"rating": {"$gte": 5.5}}), 649),
        (restaurants, json!({"rating": {"$gte": ""}}), 63),
        (restaurants, json!({"type_of_food": "Thai", "rating": {"$gte": 5}}), 17),
        (grades, json!({}), 280),
        (grades, json!({"scores": {"$elemMatch": {"type": "exam", "score": {"$gt": 90}}}}), 28),
        (grades, json!({"scores.type": "exam", "scores.score": {"$gt": 90}}), 89),
    ] {
        assert_eq!(collection.count(filter.clone()).await, count, "{filter}");
    }
    let curries =
        json!({"filter": {"type_of_food": "Curry"}, "sort": {"rating": -1}, "limit": 400});
    let ids = restaurants.ids(curries).await;
    let ids = ids.as_array().unwrap();
    assert_eq!((ids.len(), std::collections::HashSet::<_>::from_iter(ids).len()), (902, 902));
}
