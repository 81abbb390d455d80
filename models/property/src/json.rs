//! Values as JSON, in the shapes of Neo4j's Query API.
//!
//! Plain JSON has no temporal values and only finite floats, so a result gives those as strings.
//! Where nothing may be lost they are *typed*: `{"$type": "Date", "_value": "2015-07-21"}`.

use std::io::Write;

use plait_core::{Error, Result};
use plait_value::{Value as Json, write_string};

use crate::temporal::Kind;
use crate::{Duration, Edge, EdgeId, Map, Name, Node, NodeId, Temporal, Value, format_float};

/// The records of the nodes and edges that a value refers to. One that is missing has been deleted.
pub trait Records {
    fn node(&self, id: NodeId) -> Option<&Node>;
    fn edge(&self, id: EdgeId) -> Option<&Map>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Plain,
    Typed,
}

struct NoRecords;

impl Records for NoRecords {
    fn node(&self, _: NodeId) -> Option<&Node> {
        None
    }

    fn edge(&self, _: EdgeId) -> Option<&Map> {
        None
    }
}

/// Appends a value in the plain form.
pub fn write(out: &mut Vec<u8>, value: &Value, records: &dyn Records) {
    write_within(out, value, records, usize::MAX);
}

/// Leaves out the rest once `out` is longer than `most_bytes`, which the caller then checks. A
/// small value can refer to a large record many times.
pub fn write_within(out: &mut Vec<u8>, value: &Value, records: &dyn Records, most_bytes: usize) {
    write_value(out, value, Style { records, form: Form::Plain, most_bytes });
}

#[derive(Clone, Copy)]
struct Style<'a> {
    records: &'a dyn Records,
    form: Form,
    most_bytes: usize,
}

fn write_value(out: &mut Vec<u8>, value: &Value, style: Style<'_>) {
    let Style { records, form, most_bytes } = style;
    let node = |out: &mut Vec<u8>, id| {
        write_node(out, id, records.node(id).unwrap_or(&Node::default()));
    };
    let edge = |out: &mut Vec<u8>, edge: &Edge| {
        write_edge(out, edge, records.edge(edge.id).unwrap_or(&Map::new()));
    };
    let as_text = |out: &mut Vec<u8>, text: String| match form {
        Form::Plain => write_string(&text, out),
        Form::Typed => {
            append(out, format_args!(r#"{{"$type":"{}","_value":"#, value.type_name()));
            write_string(&text, out);
            out.push(b'}');
        }
    };
    match value {
        _ if out.len() > most_bytes => {}
        Value::Null => out.extend_from_slice(b"null"),
        Value::Bool(truth) => append(out, format_args!("{truth}")),
        Value::Integer(number) => append(out, format_args!("{number}")),
        Value::Float(number) if number.is_finite() => append(out, format_args!("{number:?}")),
        Value::Float(number) => as_text(out, format_float(*number)),
        Value::String(text) => write_string(text, out),
        Value::List(items) => {
            write_list(out, items.iter(), |out, item| write_value(out, item, style));
        }
        Value::Map(map) => write_map(out, map, style),
        Value::Node(id) => node(out, *id),
        Value::Edge(reference) => edge(out, reference),
        Value::Path(path) => write_list(out, path.nodes().enumerate(), |out, (steps, id)| {
            if out.len() > most_bytes {
                return;
            }
            if steps > 0 {
                edge(out, &path.edges[steps - 1]);
                out.push(b',');
            }
            node(out, id);
        }),
        Value::Temporal(temporal) => as_text(out, temporal.to_string()),
        Value::Duration(duration) => as_text(out, duration.to_string()),
    }
}

pub fn write_node(out: &mut Vec<u8>, id: NodeId, node: &Node) {
    append(out, format_args!(r#"{{"elementId":"{id}","labels":"#));
    write_names(out, &node.labels);
    out.extend_from_slice(br#","properties":"#);
    write_properties(out, &node.properties, Form::Plain);
    out.push(b'}');
}

pub fn write_edge(out: &mut Vec<u8>, edge: &Edge, properties: &Map) {
    let Edge { id, kind, start, end } = edge;
    append(out, format_args!(r#"{{"elementId":"{id}","startNodeElementId":"{start}","#));
    append(out, format_args!(r#""endNodeElementId":"{end}","type":"#));
    write_string(kind, out);
    out.extend_from_slice(br#","properties":"#);
    write_properties(out, properties, Form::Plain);
    out.push(b'}');
}

pub fn write_properties(out: &mut Vec<u8>, properties: &Map, form: Form) {
    write_map(out, properties, Style { records: &NoRecords, form, most_bytes: usize::MAX });
}

pub fn write_names(out: &mut Vec<u8>, names: &[Name]) {
    write_list(out, names, |out, name| write_string(name, out));
}

pub fn write_list<T>(
    out: &mut Vec<u8>,
    items: impl IntoIterator<Item = T>,
    mut write_item: impl FnMut(&mut Vec<u8>, T),
) {
    out.push(b'[');
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write_item(out, item);
    }
    out.push(b']');
}

fn write_map(out: &mut Vec<u8>, map: &Map, style: Style<'_>) {
    out.push(b'{');
    for (index, (key, value)) in map.iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write_string(key, out);
        out.push(b':');
        write_value(out, value, style);
    }
    out.push(b'}');
}

fn append(out: &mut Vec<u8>, text: std::fmt::Arguments<'_>) {
    out.write_fmt(text).expect("a vector takes any write");
}

/// Reads plain JSON, in which any value may be typed.
pub fn read(json: Json) -> Result<Value> {
    Ok(match json {
        Json::Null => Value::Null,
        Json::Bool(truth) => truth.into(),
        Json::Integer(number) => number.into(),
        Json::Double(number) => number.into(),
        Json::String(text) => text.into(),
        Json::Array(items) => items.into_iter().map(read).collect::<Result<Vec<_>>>()?.into(),
        Json::Object(mut object) => match (object.get("$type").cloned(), object.len()) {
            (Some(Json::String(name)), 2) if object.get("_value").is_some() => {
                read_typed(&name, object.remove("_value").unwrap_or_default())?
            }
            _ => read_map(object)?.into(),
        },
        other => {
            return Err(Error::bad_request(format!("a graph cannot hold {}", other.type_name())));
        }
    })
}

pub fn read_map(object: plait_value::Object) -> Result<Map> {
    object.into_iter().map(|(key, value)| Ok((key.into(), read(value)?))).collect()
}

fn read_typed(name: &str, json: Json) -> Result<Value> {
    let value = match (name, read(json)?) {
        (_, value) if value.type_name() == name => Some(value),
        ("Integer", Value::String(text)) => text.parse().ok().map(Value::Integer),
        ("Float", Value::String(text)) => text.parse().ok().map(Value::Float),
        ("Duration", Value::String(text)) => Duration::parse(&text).ok().map(Value::from),
        (_, Value::String(text)) => {
            let kind = match name {
                "OffsetDateTime" | "ZonedDateTime" => Some(Kind::DateTime),
                _ => Kind::ALL.into_iter().find(|kind| kind.name() == name),
            };
            kind.and_then(|kind| Temporal::parse(kind, &text).ok()).map(Value::from)
        }
        _ => None,
    };
    value.ok_or_else(|| Error::bad_request(format!("the _value is no value of the $type {name:?}")))
}
