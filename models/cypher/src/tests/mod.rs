//! The language on a store in memory. The scripts in `scripts/` show statements with their results;
//! `UPDATE_GOLDENFILES=1` rewrites those.

mod agreement;
mod limits;
mod reads;

use std::error::Error;
use std::time::{Duration, Instant};

use goldenscript::{Command, Context};
use plait_core::{Limits, Result};
use plait_property::json::Records;
use plait_property::{Edge, Index, Map, MemoryStore, NodeId, Store, Value};

use crate::{Budget, Counters, Outcome, SchemaCommand, Target, prepare};

fn budget(limits: Limits) -> Budget {
    Budget { limits, deadline: Instant::now() + Duration::from_secs(120), cancelled: None }
}

fn memory(max_query_memory_bytes: usize) -> Limits {
    Limits { max_query_memory_bytes, ..Limits::default() }
}

fn run_within(store: &mut dyn Store, text: &str, limits: Limits) -> Result<Outcome> {
    prepare(text, &limits)?.run(store, &Map::new(), budget(limits))
}

#[track_caller]
fn run(store: &mut dyn Store, text: &str) -> Outcome {
    run_within(store, text, Limits::default())
        .unwrap_or_else(|error| panic!("{text:.300}: {error}"))
}

fn index(label: &str, properties: &[&str], is_unique: bool) -> Index {
    let name = format!("{label}_{}", properties.join("_"));
    let properties = properties.iter().map(|&key| key.into()).collect();
    Index { name, label: label.into(), properties, is_unique, is_ready: true }
}

/// One line for each row.
fn lines(outcome: &Outcome) -> Vec<String> {
    let line =
        |row: &Vec<Value>| row.iter().map(|it| show(it, outcome)).collect::<Vec<_>>().join(" | ");
    outcome.rows.iter().map(line).collect()
}

fn show(value: &Value, outcome: &Outcome) -> String {
    let map = |map: &Map| {
        let entries = map.iter().map(|(key, value)| format!("{key}: {}", show(value, outcome)));
        format!("{{{}}}", entries.collect::<Vec<_>>().join(", "))
    };
    let properties = |it: Option<&Map>| it.filter(|it| !it.is_empty()).map(map).unwrap_or_default();
    let node = |id: NodeId| {
        let node = outcome.node(id).cloned().unwrap_or_default();
        let labels: String = node.labels.iter().map(|label| format!(":{label}")).collect();
        format!("({labels}{})", properties(Some(&node.properties)))
    };
    let edge = |edge: &Edge| format!("[:{}{}]", edge.kind, properties(outcome.edge(edge.id)));
    match value {
        Value::Null => "null".into(),
        Value::List(items) => {
            format!("[{}]", items.iter().map(|it| show(it, outcome)).collect::<Vec<_>>().join(", "))
        }
        Value::Map(entries) => map(entries),
        Value::Node(id) => node(*id),
        Value::Edge(one) => edge(one),
        Value::Path(path) => (path.edges.iter().zip(path.nodes().skip(1))).fold(
            node(path.start),
            |text, (by, to)| {
                let (tail, head) = if by.end == to { ("", ">") } else { ("<", "") };
                format!("{text}{tail}-{}-{head}{}", edge(by), node(to))
            },
        ),
        Value::String(text) => format!("'{text}'"),
        _ => show(&crate::functions::to_string(value).unwrap(), outcome).trim_matches('\'').into(),
    }
}

/// The operators in the order in which they run, with those of a subquery set in.
fn show_plan(operator: &serde_json::Value, indent: usize, text: &mut String) {
    for (index, child) in operator["children"].as_array().unwrap().iter().enumerate() {
        show_plan(child, indent + 2 * usize::from(index > 0), text);
    }
    let [name, details] = [&operator["operatorType"], &operator["arguments"]["Details"]]
        .map(|it| it.as_str().unwrap());
    *text += format!("{:indent$}{name} {details}", "").trim_end();
    text.push('\n');
}

struct Script(MemoryStore);

impl Script {
    fn play(&mut self, text: &str) -> Result<String> {
        match prepare(text, &Limits::default())?.schema_command() {
            Some(
                command @ (SchemaCommand::CreateIndex {
                    target: Target::Nodes(label),
                    properties,
                    ..
                }
                | SchemaCommand::CreateConstraint {
                    target: Target::Nodes(label),
                    properties,
                    ..
                }),
            ) => {
                let keys: Vec<&str> = properties.iter().map(String::as_str).collect();
                self.0.add_index(index(
                    label,
                    &keys,
                    matches!(command, SchemaCommand::CreateConstraint { .. }),
                ));
                return Ok(String::new());
            }
            Some(command) => panic!("a script cannot {command:?}"),
            None => {}
        }
        let mut copy = self.0.clone();
        let outcome = run_within(&mut copy, text, Limits::default())?;
        self.0 = copy;
        let mut text: String = lines(&outcome).iter().map(|line| format!("{line}\n")).collect();
        if let Some(plan) = &outcome.plan {
            show_plan(plan, 0, &mut text);
        }
        if outcome.counters != Counters::default() {
            let counters =
                format!("{:?}", outcome.counters).replace("Counters { ", "").replace(" }", "");
            text += &counters
                .split(", ")
                .filter(|it| !it.ends_with(" 0"))
                .collect::<Vec<_>>()
                .join(", ");
        }
        Ok(if text.is_empty() { "no rows".into() } else { text })
    }
}

impl goldenscript::Runner for Script {
    type Command = Command;

    fn run(&mut self, command: &Command, _: &Context) -> Result<String, Box<dyn Error>> {
        Ok(self
            .play(&command.name)
            .unwrap_or_else(|error| format!("{}: {error}", error.kind.code())))
    }
}

#[test]
fn scripts() {
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts")).unwrap() {
        goldenscript::run(&mut Script(MemoryStore::default()), entry.unwrap().path()).unwrap();
    }
}
