//! How a query reads and writes a graph.
//!
//! Every call takes a batch and costs a few round trips at most, whatever the batch's size. Calls
//! block, so they belong on a thread that may. Reads see the writes made before them.

use std::ops::Bound;

use plait_core::{Error, Result};

use crate::{Edge, EdgeId, Map, Name, Node, NodeId, Value};

pub trait Store {
    /// With `keys`, only those properties are filled in. The labels always are.
    fn nodes(&mut self, ids: &[NodeId], keys: Option<&[Name]>) -> Result<Vec<Option<Node>>>;
    /// Cheaper than reading the records.
    fn have_label(&mut self, ids: &[NodeId], label: &str) -> Result<Vec<bool>>;
    fn edge_properties(&mut self, edges: &[Edge]) -> Result<Vec<Option<Map>>>;
    fn find_edges(&mut self, ids: &[EdgeId]) -> Result<Vec<Option<Edge>>>;

    /// In the order of their ids.
    fn scan_nodes(&mut self, label: Option<&str>) -> Result<Cursor<NodeId>>;
    fn scan_edges(&mut self, kind: Option<&str>) -> Result<Cursor<Edge>>;
    /// The edges of each node with its position in `from`, in that order. No `kinds` means any.
    /// A loop comes once, also in both directions.
    fn expand(
        &mut self,
        from: &[NodeId],
        direction: Direction,
        kinds: &[Name],
    ) -> Result<Cursor<(usize, Edge)>>;
    /// As [`Self::expand`] from the first of each pair, but only the edges to the second. With
    /// `kinds` it reads no others.
    fn edges_between(
        &mut self,
        pairs: &[(NodeId, NodeId)],
        direction: Direction,
        kinds: &[Name],
    ) -> Result<Cursor<(usize, Edge)>>;
    /// The nodes that each seek finds, with its position in `seeks`. There may be some too many,
    /// so test the predicate again.
    fn seek(&mut self, index: &Index, seeks: &[Seek]) -> Result<Cursor<(usize, NodeId)>>;

    /// Counts no further than `at_most`. No conflict comes of it, so no answer may depend on it.
    fn estimate_nodes(&mut self, label: Option<&str>, at_most: usize) -> Result<usize>;
    fn estimate_seek(&mut self, index: &Index, seek: &Seek, at_most: usize) -> Result<usize>;
    fn indexes(&self) -> Vec<Index>;
    /// Those in use, sorted. So are the next two.
    fn labels(&mut self) -> Result<Vec<Name>>;
    fn edge_kinds(&mut self) -> Result<Vec<Name>>;
    fn property_keys(&mut self) -> Result<Vec<Name>>;

    fn create_nodes(&mut self, nodes: &[Node]) -> Result<Vec<NodeId>>;
    /// Fails if an end does not exist.
    fn create_edges(&mut self, edges: &[NewEdge]) -> Result<Vec<Edge>>;
    /// Each node at most once.
    fn update_nodes(&mut self, changes: &[NodeChange<'_>]) -> Result<()>;
    /// Replaces all properties of edges that exist.
    fn update_edges(&mut self, changes: &[(&Edge, &Map)]) -> Result<()>;
    fn delete_edges(&mut self, edges: &[Edge]) -> Result<()>;
    /// Fails if one of them still has an edge.
    fn delete_nodes(&mut self, ids: &[NodeId]) -> Result<()>;

    /// While it is on, reads are validated at commit at every isolation level, as `MERGE` needs.
    fn guard(&mut self, is_guarded: bool);
}

/// A read that goes on. It must not stay open across a write.
pub trait Pages<T> {
    /// Empty only at the end.
    fn next(&mut self, at_most: usize) -> Result<Vec<T>>;
}

pub type Cursor<T> = Box<dyn Pages<T>>;

struct Listed<T>(std::vec::IntoIter<T>);

impl<T> Pages<T> for Listed<T> {
    fn next(&mut self, at_most: usize) -> Result<Vec<T>> {
        Ok(self.0.by_ref().take(at_most).collect())
    }
}

/// A cursor over what is already at hand.
pub fn listed<T: 'static>(items: impl Iterator<Item = T>) -> Result<Cursor<T>> {
    Ok(Box::new(Listed(items.collect::<Vec<T>>().into_iter())))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    Outgoing,
    Incoming,
    Both,
}

/// It holds the nodes that have the label and every one of the properties.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Index {
    pub name: String,
    pub label: Name,
    pub properties: Vec<Name>,
    /// It is a uniqueness constraint.
    pub is_unique: bool,
    /// It has been built, and may be read.
    pub is_ready: bool,
}

/// Values for an index's first properties, and bounds on the one after those.
#[derive(Clone, Debug)]
pub struct Seek {
    pub equal: Vec<Value>,
    pub lower: Bound<Value>,
    pub upper: Bound<Value>,
}

impl Seek {
    pub fn equal(equal: Vec<Value>) -> Self {
        Self { equal, lower: Bound::Unbounded, upper: Bound::Unbounded }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct NewEdge {
    pub kind: Name,
    pub start: NodeId,
    pub end: NodeId,
    pub properties: Map,
}

/// Both are whole records.
#[derive(Clone, Copy, Debug)]
pub struct NodeChange<'a> {
    pub id: NodeId,
    pub before: &'a Node,
    pub after: &'a Node,
}

impl Index {
    /// What it holds of a node, if anything.
    pub fn values_of<'a>(&self, node: &'a Node) -> Option<Vec<&'a Value>> {
        let values = self.properties.iter().map(|key| node.properties.get(key));
        node.has_label(&self.label).then(|| values.collect())?
    }
}

pub fn missing_node(id: NodeId) -> Error {
    Error::not_found(format!("EntityNotFound (DeletedEntityAccess): there is no node {id}"))
}

pub fn still_connected(id: NodeId) -> Error {
    Error::constraint_violated(format!(
        "ConstraintVerificationFailed (DeleteConnectedNode): node {id} still has relationships: \
         delete them first, or detach it"
    ))
}
