//! What the Cypher language and the storage of graphs have in common: values, and the [`Store`]
//! through which the one reaches the other.
//!
//! A node or an edge inside a [`Value`] is a reference. Its labels and properties are a record of
//! their own, which a query reads only if it needs them.

mod entity;
pub mod json;
mod memory;
mod order;
mod store;
pub mod stored;
pub mod temporal;
#[cfg(test)]
mod tests;
mod value;

pub use entity::{Edge, EdgeId, Node, NodeId, Path};
pub use memory::MemoryStore;
pub use order::Comparison;
pub use store::{
    Cursor, Direction, Index, NewEdge, NodeChange, Pages, Seek, Store, listed, missing_node,
    still_connected,
};
pub use temporal::{Duration, Temporal};
pub use value::{Map, Name, Value, argument_error, format_float, type_error};
