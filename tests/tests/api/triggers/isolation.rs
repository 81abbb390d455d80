//! No isolation level lets a write slip past a trigger.

use plait_tests::workloads::{ForeignKeys, Visitor, Workload, verdict};
use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use super::Owner;

const LEVELS: [&str; 3] = ["serializable", "snapshot", "read_committed"];

async fn an_order_and_the_deletion_of_its_customer_never_both_commit(api: Api) {
    let keys = ForeignKeys::new(&api.name("race"));
    keys.set_up(&api).await;
    for level in LEVELS {
        for order_is_first in [true, false] {
            let commits = keys.race(&Visitor::patient(&api), level, order_is_first).await.unwrap();
            assert_eq!(commits, [true, false], "{level}");
        }
    }
    verdict(&keys, &api).await.unwrap();
}

async fn a_write_from_before_a_trigger_cannot_commit_after_it(api: Api) {
    for level in LEVELS {
        let (items, table) = (Owner::collection(&api), Owner::table(&api));
        for (owner, method, route) in [(items, "PUT", "docs/1"), (table, "PATCH", "rows/1")] {
            let inside = api.begin_with(json!({"isolation": level})).await;
            inside.request(method, &owner.at(route)).body(json!({"f": {"c": 1}})).await.ok();
            owner.define("no", "before", json!("insert"), json!({"reject": "no"})).await.ok();
            inside.commit().await.problem(409, "conflict");
        }
    }
}

async fn a_rule_on_a_row_holds_against_writers_of_different_cells(api: Api) {
    let table = Owner::table(&api);
    let sum = json!({"$sum": ["$new.cells.f.a", "$new.cells.f.b"]});
    let rule = json!({"condition": {"$expr": {"$gt": [sum, 1]}}, "reject": "too many"});
    table.define("few", "before", json!(["insert", "update"]), rule).await.ok();
    for level in LEVELS {
        let mut rivals = Vec::new();
        for column in ["a", "b"] {
            let inside = api.begin_with(json!({"isolation": level})).await;
            let increment = json!({"family": "f", "column": column, "min": 0});
            inside.post(&table.at(&format!("rows/{level}/increment")), increment).await.ok();
            rivals.push(inside);
        }
        rivals[0].commit().await.ok();
        rivals[1].commit().await.problem(409, "conflict");
    }
}

on_one_and_three!(
    an_order_and_the_deletion_of_its_customer_never_both_commit,
    a_write_from_before_a_trigger_cannot_commit_after_it,
    a_rule_on_a_row_holds_against_writers_of_different_cells,
);
