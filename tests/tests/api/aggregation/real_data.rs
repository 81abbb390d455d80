//! Public data sets, whose answers were worked out apart from Plait.

use plait_tests::{Api, on_one_and_three, shared_file};
use serde_json::json;

use super::Source;

async fn imported(api: &Api, file: &str) -> Option<Source> {
    let (source, lines) = (Source::new(api), std::fs::read(shared_file(file)?).unwrap());
    source.post("import", lines).await.expect(200);
    Some(source)
}

async fn restaurants(api: Api) {
    let Some(restaurants) = imported(&api, "data/restaurants.jsonl").await else { return };
    let counted = |filter| json!([{"$match": filter}, {"$count": "n"}]);
    let facets = json!([{"$facet": {
        "all": counted(json!({})),
        "foods": [{"$sortByCount": "$type_of_food"}, {"$limit": 3}],
        "good": counted(json!({"rating": {"$gte": 5.5}})),
        "unrated": counted(json!({"rating": {"$type": "string"}})),
        "thai": counted(json!({"type_of_food": "Thai", "rating": {"$gte": 5}})),
    }}]);
    let expected = json!([{
        "all": [{"n": 2548}],
        "foods": [
            {"_id": "Curry", "count": 902},
            {"_id": "Pizza", "count": 500},
            {"_id": "Chinese", "count": 174},
        ],
        "good": [{"n": 649}],
        "unrated": [{"n": 63}],
        "thai": [{"n": 17}],
    }]);
    assert_eq!(restaurants.results(&facets).await, expected);
}

async fn grades(api: Api) {
    let Some(grades) = imported(&api, "data/grades.jsonl").await else { return };
    let dotted = json!({"$match": {"scores.type": "exam", "scores.score": {"$gt": 90}}});
    let one_item =
        json!({"$match": {"scores": {"$elemMatch": {"type": "exam", "score": {"$gt": 90}}}}});
    let count = json!({"$count": "n"});
    for (pipeline, expected) in [
        (json!([count]), 280),
        (json!([dotted, count]), 89),
        (json!([one_item, count]), 28),
        (json!([{"$unwind": "$scores"}, dotted, {"$group": {"_id": "$_id"}}, count]), 28),
    ] {
        assert_eq!(grades.results(&pipeline).await, json!([{"n": expected}]), "{pipeline}");
    }
}

on_one_and_three!(restaurants, grades);
