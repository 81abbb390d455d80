use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use super::{all_keys, cells, new_table};

async fn writers_of_different_cells_never_conflict(api: Api) {
    let (implicit, versioned) = (new_table(&api), new_table(&api));
    api.put(&versioned, json!({"families": {"f": {"max_versions": 2}}})).await.ok();
    for table in [implicit, versioned] {
        let row = format!("{table}/rows/r");
        let writers = [("a", api.begin().await), ("b", api.begin().await)];
        for (column, writer) in &writers {
            writer.get(&format!("{row}?family=f&columns={column}")).await.expect(404);
            writer.patch(&row, json!({"f": {*column: 1}})).await.ok();
            let increment = json!({"family": "f", "column": column});
            writer.post(&format!("{row}/increment"), increment).await.ok();
        }
        for (_, writer) in &writers {
            writer.commit().await.ok();
        }
        assert_eq!(cells(&api, &row).await, json!({"f": {"a": 2, "b": 2}}));
    }
}

async fn a_read_of_a_row_conflicts_with_a_new_cell_in_it(api: Api) {
    let table = new_table(&api);
    let row = format!("{table}/rows/r");
    api.patch(&row, json!({"f": {"a": 1}})).await.ok();
    let deleter = api.begin().await;
    deleter.delete(&row).await.ok();
    assert!(all_keys(&deleter, &table, "").await.is_empty());
    api.patch(&row, json!({"f": {"b": 1}})).await.ok();
    deleter.commit().await.problem(409, "conflict");
    assert_eq!(cells(&api, &row).await, json!({"f": {"a": 1, "b": 1}}));
}

async fn a_writer_cannot_slip_past_a_declaration(api: Api) {
    let table = new_table(&api);
    let writer = api.begin().await;
    writer.patch(&format!("{table}/rows/r"), json!({"stray": {"a": 1}})).await.ok();
    api.put(&table, json!({"families": {"f": {}}})).await.ok();
    writer.commit().await.problem(409, "conflict");
}

on_one_and_three!(
    writers_of_different_cells_never_conflict,
    a_read_of_a_row_conflicts_with_a_new_cell_in_it,
    a_writer_cannot_slip_past_a_declaration,
);
