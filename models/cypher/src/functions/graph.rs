//! Functions on nodes, edges, paths and maps.

use plait_core::Result;
use plait_property::{Edge, Name, Path, Value};

use super::{Function, count, unary, wrong};
use crate::run::{Context, Evaluated};
use crate::types::Type;

pub(super) const ALL: &[Function] = &[
    unary("id", Type::ENTITY, Type::INTEGER, |_, it| Ok(Value::Integer(id(&it[0])? as i64))),
    unary("elementId", Type::ENTITY, Type::STRING, |_, it| Ok(id(&it[0])?.to_string().into())),
    unary("labels", Type::NODE, Type::STRING.list(), labels),
    unary("type", Type::EDGE, Type::STRING, |_, it| Ok(Value::String(edge(&it[0])?.kind.clone()))),
    unary("startNode", Type::EDGE, Type::NODE, |_, it| Ok(edge(&it[0])?.start.into())),
    unary("endNode", Type::EDGE, Type::NODE, |_, it| Ok(edge(&it[0])?.end.into())),
    unary("keys", Type::KEYED, Type::STRING.list(), |context, it| {
        Ok(names(context.records.properties(&it[0])?.keys()))
    }),
    unary("properties", Type::KEYED, Type::MAP, |context, it| {
        Ok(context.records.properties(&it[0])?.clone().into())
    }),
    unary("length", Type::PATH, Type::INTEGER, |_, it| Ok(count(path(&it[0])?.edges.len()))),
    unary("nodes", Type::PATH, Type::NODE.list(), |_, it| {
        Ok(path(&it[0])?.nodes().map(Value::Node).collect::<Vec<_>>().into())
    }),
    unary("relationships", Type::PATH, Type::EDGE.list(), |_, it| {
        Ok(path(&it[0])?.edges.iter().cloned().map(Value::from).collect::<Vec<_>>().into())
    }),
];

fn id(value: &Value) -> Result<u64> {
    match value {
        Value::Node(id) => Ok(id.0),
        Value::Edge(edge) => Ok(edge.id.0),
        _ => Err(wrong("Node or Relationship", value)),
    }
}

fn labels(context: &mut Context, arguments: &[Value]) -> Evaluated {
    let Value::Node(id) = arguments[0] else { return Err(wrong("Node", &arguments[0]).into()) };
    Ok(names(context.records.node(id, false)?.labels.iter()))
}

fn names<'n>(names: impl Iterator<Item = &'n Name>) -> Value {
    names.cloned().map(Value::String).collect::<Vec<_>>().into()
}

fn edge(value: &Value) -> Result<&Edge> {
    if let Value::Edge(edge) = value { Ok(edge) } else { Err(wrong("Relationship", value)) }
}

fn path(value: &Value) -> Result<&Path> {
    if let Value::Path(path) = value { Ok(path) } else { Err(wrong("Path", value)) }
}
