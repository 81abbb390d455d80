//! Wide-column tables.

mod client;
mod declarations;
mod rows;
mod scans;
mod transactions;

use plait_tests::Api;
use serde_json::Value;

/// The path of a table that no other test uses.
pub fn new_table(api: &Api) -> String {
    format!("/v1/tables/{}", api.name("table"))
}

pub async fn cells(api: &Api, path: &str) -> Value {
    api.get(path).await.expect(200).json()["cells"].take()
}

/// The rows of every page. `query` starts with `?`.
pub async fn all_rows(api: &Api, table: &str, query: &str) -> Vec<Value> {
    let path = format!("{table}/rows{query}");
    let (mut rows, mut call) = (Vec::new(), api.get(&path));
    loop {
        let mut page = call.await.expect(200).json();
        rows.append(page["rows"].as_array_mut().expect("rows"));
        let Some(cursor) = page["cursor"].as_str() else { return rows };
        call = api.get(&path).query("cursor", cursor);
    }
}

pub async fn all_keys(api: &Api, table: &str, query: &str) -> Vec<String> {
    let key = |row: &Value| row["key"].as_str().expect("a key").to_owned();
    all_rows(api, table, query).await.iter().map(key).collect()
}
