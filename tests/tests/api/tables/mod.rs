//! Wide-column tables.

/// Makes four tests of each `async fn NAME(api: Api, kind: Kind)`: one for each kind of table, on
/// one node and on three.
macro_rules! on_both_kinds {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use plait_tests::{Api, on_one_and_three};

            use crate::tables::Kind;

            async fn consensus(api: Api) {
                super::$name(api, Kind::Consensus).await;
            }

            async fn leaderless(api: Api) {
                super::$name(api, Kind::Leaderless).await;
            }

            on_one_and_three!(consensus, leaderless);
        }
    )+};
}

mod client;
mod counters;
mod declarations;
mod filters;
mod mutations;
mod rows;
mod scans;
mod slices;
mod transactions;
mod values;
mod versions;

use plait_tests::{Api, Reply};
use serde_json::{Value, json};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Consensus,
    Leaderless,
}

impl Kind {
    /// The path of a new table that takes any family.
    pub async fn table(self, api: &Api) -> String {
        match self {
            Self::Consensus => new_table(api),
            Self::Leaderless => self.table_of(api, json!({})).await,
        }
    }

    pub async fn table_of(self, api: &Api, families: Value) -> String {
        let replication = if self == Self::Consensus { "consensus" } else { "leaderless" };
        let table = new_table(api);
        api.put(&table, json!({"families": families, "replication": replication})).await.ok();
        table
    }
}

/// One figure of a reply to `explain=true`.
pub fn explained(reply: &Reply, name: &str) -> u64 {
    let header = reply.header("plait-explain");
    let figure = header.split(", ").find_map(|field| field.strip_prefix(name)?.strip_prefix('='));
    figure.expect("the header has it").parse().unwrap()
}

/// The path of a table that no other test uses.
pub fn new_table(api: &Api) -> String {
    format!("/v1/tables/{}", api.name("table"))
}

pub async fn cells(api: &Api, path: &str) -> Value {
    api.get(path).await.expect(200).json()["cells"].take()
}

/// The rows of every page. `query` starts with `?`.
pub async fn all_rows(api: &Api, table: &str, query: &str) -> Vec<Value> {
    all_pages(api, &format!("{table}/rows{query}"), "rows").await
}

pub async fn all_pages(api: &Api, path: &str, field: &str) -> Vec<Value> {
    let (mut items, mut call) = (Vec::new(), api.get(path));
    loop {
        let mut page = call.await.expect(200).json();
        items.append(page[field].as_array_mut().expect("a list"));
        let Some(cursor) = page["cursor"].as_str() else { return items };
        call = api.get(path).query("cursor", cursor);
    }
}

pub async fn all_keys(api: &Api, table: &str, query: &str) -> Vec<String> {
    let key = |row: &Value| row["key"].as_str().expect("a key").to_owned();
    all_rows(api, table, query).await.iter().map(key).collect()
}
