//! Nodes, edges and indexes as JSON objects. The first two have the shape of APOC's export.
//!
//! ```text
//! {"type":"index","name":"names","label":"Person","properties":["name"],"unique":false}
//! {"type":"node","id":"1","labels":["Person"],"properties":{"name":"Ada"}}
//! {"type":"relationship","id":"7","label":"KNOWS","start":{"id":"1"},"end":{"id":"2"},"properties":{}}
//! ```

use std::collections::HashSet;

use plait_core::{Error, Result};
use plait_property::{Map, Name, json};
use plait_value::{Object, Value as Json};

use super::{Defaults, FileEdge, FileId, Item};
use crate::Definition;

pub(super) fn item(mut record: Object, defaults: &Defaults) -> Result<Item> {
    let mut field = |name: &str| record.remove(name).unwrap_or_default();
    let without_nulls = |json| {
        properties(json).map(|all| all.into_iter().filter(|(_, value)| !value.is_null()).collect())
    };
    let item = match field("type").as_str() {
        Some("node") => {
            let id = id(field("id"))?.map(ungrouped);
            defaults.node(id, labels(field("labels"))?, without_nulls(field("properties"))?)
        }
        Some("relationship" | "edge") => Item::Edge(FileEdge {
            id: id(field("id"))?,
            kind: defaults.kind(text("label", field("label"))?.map(Name::from))?,
            start: end("start", field("start"))?,
            end: end("end", field("end"))?,
            properties: without_nulls(field("properties"))?,
        }),
        Some("index") => Item::Index(Definition {
            name: text("name", field("name"))?,
            label: text("label", field("label"))?.unwrap_or_default().into(),
            properties: names("properties", field("properties"))?,
            is_unique: match field("unique") {
                Json::Null => false,
                Json::Bool(is_unique) => is_unique,
                other => return Err(expected("unique", "true or false", &other)),
            },
            if_not_exists: true,
        }),
        _ => {
            let detail =
                "a record of a graph needs a \"type\": \"node\", \"relationship\" or \"index\"";
            return Err(Error::bad_request(detail));
        }
    };
    match record.names().next() {
        Some(name) => Err(Error::bad_request(format!("the field {name:.60?} is unknown"))),
        None => Ok(item),
    }
}

/// A list of labels, or null for none.
pub fn labels(json: Json) -> Result<Vec<Name>> {
    names("labels", json).map(|labels| distinct(labels.into_iter()))
}

/// An object of values that properties can have, or of nulls; or null for none.
pub fn properties(json: Json) -> Result<Map> {
    let properties = match json {
        Json::Null => Map::new(),
        Json::Object(object) => json::read_map(object)?,
        other => return Err(expected("properties", "an object", &other)),
    };
    for (key, value) in properties.iter().filter(|(_, value)| !value.is_null()) {
        let misfit = |error: Error| Error::bad_request(format!("the property {key:.60?}: {error}"));
        value.check_storable().map_err(misfit)?;
    }
    Ok(properties)
}

pub(super) fn distinct(names: impl Iterator<Item = Name>) -> Vec<Name> {
    let mut seen = HashSet::new();
    names.filter(|name| seen.insert(name.clone())).collect()
}

fn names(field: &str, json: Json) -> Result<Vec<Name>> {
    let name =
        |item: &Json| item.as_str().map(Name::from).ok_or_else(|| expected(field, "strings", item));
    match json {
        Json::Null => Ok(Vec::new()),
        Json::Array(items) => items.iter().map(name).collect(),
        other => Err(expected(field, "an array of strings", &other)),
    }
}

fn text(field: &str, json: Json) -> Result<Option<String>> {
    match json {
        Json::Null => Ok(None),
        Json::String(text) => Ok(Some(text)),
        other => Err(expected(field, "a string", &other)),
    }
}

fn id(json: Json) -> Result<Option<String>> {
    match json {
        Json::Integer(number) => Ok(Some(number.to_string())),
        other => text("id", other),
    }
}

/// An id, or an object with one. APOC repeats the node's labels and properties there.
fn end(field: &str, json: Json) -> Result<FileId> {
    let id = match json {
        Json::Object(mut node) => id(node.remove("id").unwrap_or_default())?,
        other => id(other)?,
    };
    id.map(ungrouped).ok_or_else(|| Error::bad_request(format!("{field:?} needs the id of a node")))
}

fn ungrouped(id: String) -> FileId {
    FileId { group: "".into(), id }
}

fn expected(field: &str, what: &str, found: &Json) -> Error {
    Error::bad_request(format!("{field:?} must be {what}, not {}", found.type_name()))
}
