//! The commands on a collection.

use anyhow::{Result, bail};
use plait_client::{Database, Method};
use serde_json::Value;
use serde_json::value::to_raw_value;

use crate::arguments::Arguments;
use crate::output::{Output, Rows};
use crate::pager::Pager;

pub const COMMANDS: [&str; 9] =
    ["find", "count", "distinct", "aggregate", "get", "insert", "put", "update", "delete"];

/// Returns the listing, if the command makes one.
pub async fn run(
    database: &Database,
    output: &Output,
    name: &str,
    command: &str,
    mut arguments: Arguments<'_>,
) -> Result<Option<Pager>> {
    let path = ["collections", name, command];
    let post = || database.request(Method::POST, &path);
    let request = match command {
        "find" | "aggregate" => {
            let query = match command {
                "find" => ("filter", arguments.optional_json("the filter")?),
                _ => ("pipeline", arguments.json("the pipeline")?),
            };
            return Pager::new(Method::POST, path, arguments.options([query])?, rows).map(Some);
        }
        "count" => {
            let filter = ("filter", arguments.optional_json("the filter")?);
            post().read_only().json(&arguments.options([filter])?)
        }
        "distinct" => {
            let field = ("field", to_raw_value(&arguments.word("the field")?)?);
            let filter = ("filter", arguments.optional_json("the filter")?);
            let request = post().read_only().json(&arguments.options([field, filter])?);
            let mut reply: Value = request.send().await?.json()?;
            let values: Vec<Value> = serde_json::from_value(reply["values"].take())?;
            let records = values.into_iter().map(|value| serde_json::json!({ "value": value }));
            return output.counted(rows(records.collect())).map(|()| None);
        }
        "get" => {
            let id = arguments.word("the id")?;
            arguments.end()?;
            database.request(Method::GET, &["collections", name, "docs", &id])
        }
        "put" => {
            let (id, document) = (arguments.word("the id")?, arguments.json("the document")?);
            arguments.end()?;
            database.request(Method::PUT, &["collections", name, "docs", &id]).json(&document)
        }
        "insert" => {
            let documents = arguments.json("the document")?;
            arguments.end()?;
            database.request(Method::POST, &["collections", name, "docs"]).json(&documents)
        }
        "update" => {
            let filter = ("filter", arguments.json("the filter")?);
            let update = ("update", arguments.json("the update")?);
            post().json(&arguments.options([filter, update])?)
        }
        "delete" => {
            let filter = ("filter", arguments.json("the filter")?);
            post().json(&arguments.options([filter])?)
        }
        _ => bail!("{command:.40} is not a command on a collection: see help"),
    };
    output.rows(rows(vec![request.send().await?.json()?])).map(|()| None)
}

fn rows(documents: Vec<Value>) -> Rows {
    let notation = |value: &Value| {
        let text = ["$oid", "$date", "$numberDecimal"].iter().find_map(|&name| value.get(name))?;
        text.as_str().map(Into::into)
    };
    Rows { notation, ..Rows::new(documents) }
}
