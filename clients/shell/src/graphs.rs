//! Cypher.

use anyhow::Result;
use plait_client::{Database, Method};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::output::{Output, Record, Rows};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Answer {
    data: Data,
    #[serde(default)]
    counters: Record,
    query_plan: Option<Value>,
}

#[derive(Deserialize)]
struct Data {
    fields: Vec<String>,
    values: Vec<Vec<Value>>,
}

pub async fn run(database: &Database, output: &Output, name: &str, text: &str) -> Result<()> {
    let request = database.request(Method::POST, &["graphs", name, "cypher"]);
    let answer: Answer = request.json(&json!({ "statement": text })).send().await?.json()?;
    if let Some(plan) = answer.query_plan {
        return output.text(&if output.json { plan.to_string() } else { format!("{plan:#}") });
    }
    let Data { fields: columns, values } = answer.data;
    let counts =
        answer.counters.iter().filter(|(_, count)| count.as_u64().is_some_and(|it| it > 0));
    let counts: Vec<_> = counts.map(|(name, count)| format!("{}: {count}", words(name))).collect();
    if !columns.is_empty() {
        let records = values.into_iter().map(|row| columns.iter().cloned().zip(row).collect());
        output.counted(Rows { records: records.collect(), columns, notation })?;
    } else if counts.is_empty() {
        output.note("nothing changed")?;
    }
    output.note(&counts.join(", "))
}

fn words(camel_case: &str) -> String {
    let space_before = |letter: char| letter.is_ascii_uppercase().then_some(' ');
    let letters =
        camel_case.chars().flat_map(|it| [space_before(it), Some(it.to_ascii_lowercase())]);
    letters.flatten().collect()
}

/// Nodes, edges and paths, much as a pattern writes them.
fn notation(value: &Value) -> Option<String> {
    if let Some(parts) = value.as_array().filter(|parts| !parts.is_empty()) {
        let parts: Option<Vec<_>> = parts.iter().map(notation).collect();
        return Some(format!("[{}]", parts?.join(", ")));
    }
    value.get("elementId")?;
    let properties = match value["properties"].as_object()?.is_empty() {
        true => String::new(),
        false => format!(" {}", value["properties"]),
    };
    if let Some(kind) = value["type"].as_str() {
        return Some(format!("[:{kind}{properties}]"));
    }
    let labels = value["labels"].as_array()?.iter().filter_map(Value::as_str);
    let inside: String = labels.flat_map(|label| [":", label]).chain([&*properties]).collect();
    Some(format!("({})", inside.trim_start()))
}
