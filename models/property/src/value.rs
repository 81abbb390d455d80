//! The types of Cypher's values.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use plait_core::{Error, Result};

use crate::{Duration, Edge, NodeId, Path, Temporal};

/// A label, the type of an edge, or the key of a property.
pub type Name = Arc<str>;
pub type Map = BTreeMap<Name, Value>;

/// Cheap to clone. `==` and `Hash` are the equivalence of `DISTINCT`, and `Ord` is the order of
/// `ORDER BY`. Cypher's operators are [`Value::equals`] and [`Value::compare`].
#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Integer(i64),
    Float(f64),
    String(Arc<str>),
    List(Arc<Vec<Value>>),
    Map(Arc<Map>),
    Node(NodeId),
    Edge(Arc<Edge>),
    Path(Arc<Path>),
    Temporal(Arc<Temporal>),
    Duration(Arc<Duration>),
}

impl Value {
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Null => "Null",
            Self::Bool(_) => "Boolean",
            Self::Integer(_) => "Integer",
            Self::Float(_) => "Float",
            Self::String(_) => "String",
            Self::List(_) => "List",
            Self::Map(_) => "Map",
            Self::Node(_) => "Node",
            Self::Edge(_) => "Relationship",
            Self::Path(_) => "Path",
            Self::Temporal(temporal) => temporal.kind().name(),
            Self::Duration(_) => "Duration",
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// Roughly the memory that it takes, were nothing in it shared.
    pub fn memory_bytes(&self) -> usize {
        const ALLOCATION_BYTES: usize = 16;
        let held_bytes = match self {
            Self::Null | Self::Bool(_) | Self::Integer(_) | Self::Float(_) | Self::Node(_) => {
                return size_of::<Self>();
            }
            Self::String(text) => text.len(),
            Self::List(items) => items.iter().map(Self::memory_bytes).sum(),
            Self::Map(map) => {
                let entry = |(key, value): (&Name, &Self)| key.len() + value.memory_bytes();
                map.len() * 2 * size_of::<Name>() + map.iter().map(entry).sum::<usize>()
            }
            Self::Edge(_) => size_of::<Edge>(),
            Self::Path(path) => size_of::<Path>() + path.edges.len() * size_of::<Edge>(),
            Self::Temporal(_) => size_of::<Temporal>(),
            Self::Duration(_) => size_of::<Duration>(),
        };
        size_of::<Self>() + ALLOCATION_BYTES + held_bytes
    }

    /// Levels of lists and maps: 0 for any other value, 1 for `[]`.
    pub fn nesting(&self) -> usize {
        match self {
            Self::List(items) => 1 + items.iter().map(Self::nesting).max().unwrap_or(0),
            Self::Map(map) => 1 + map.values().map(Self::nesting).max().unwrap_or(0),
            _ => 0,
        }
    }

    /// A property holds a boolean, a number, a string, a temporal value, or a list of those.
    pub fn check_storable(&self) -> Result<()> {
        let (items, place) = match self {
            Self::List(items) => (&items[..], "a List with a "),
            _ => (std::slice::from_ref(self), "a "),
        };
        let is_simple = |item: &&Self| {
            use Value::{Bool, Duration, Float, Integer, String, Temporal};
            matches!(item, Bool(_) | Integer(_) | Float(_) | String(_) | Temporal(_) | Duration(_))
        };
        match items.iter().find(|item| !is_simple(item)) {
            None => Ok(()),
            Some(item) => Err(Error::query_failed(format!(
                "TypeError (InvalidPropertyType): a property holds a boolean, a number, a string, \
                 a temporal value or a list of those, and not {place}{}",
                item.type_name()
            ))),
        }
    }
}

macro_rules! conversions {
    ($($source:ty => $variant:ident,)*) => {$(
        impl From<$source> for Value {
            fn from(source: $source) -> Self {
                Self::$variant(source.into())
            }
        }
    )*};
}

conversions! {
    bool => Bool,
    i64 => Integer,
    f64 => Float,
    &str => String,
    String => String,
    Vec<Value> => List,
    Map => Map,
    NodeId => Node,
    Edge => Edge,
    Path => Path,
    Temporal => Temporal,
    Duration => Duration,
}

/// The shortest text that reads back as `number`, as Neo4j writes it: `1.0`, `1.0E20`, `NaN`.
pub fn format_float(number: f64) -> String {
    if number.is_infinite() {
        return if number > 0.0 { "Infinity" } else { "-Infinity" }.into();
    }
    if number.is_nan() || number == 0.0 || (1e-3..1e7).contains(&number.abs()) {
        return format!("{number:?}");
    }
    let text = format!("{number:E}");
    if text.contains('.') { text } else { text.replace('E', ".0E") }
}

pub fn type_error(detail: impl Display) -> Error {
    Error::query_failed(format!("TypeError (InvalidArgumentType): {detail}"))
}

pub fn argument_error(detail: impl Display) -> Error {
    Error::query_failed(format!("ArgumentError (InvalidArgumentValue): {detail}"))
}
