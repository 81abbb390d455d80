//! Stores the records of a file, and remembers what its ids have become.
//!
//! The memory of an id outlives its node or edge, and then counts for nothing. Two imports that
//! bring the same id write the same key, so only one of them commits.

use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::collections::{BTreeMap, HashMap};
use std::mem::discriminant;

use futures::future::BoxFuture;
use plait_cluster::Key;
use plait_core::{Error, Result};
use plait_property::{Edge, EdgeId, Map, NewEdge, Node, NodeId};

use super::{FileEdge, FileId, FileNode, Item};
use crate::Graph;
use crate::layout::{id_bytes, take_id};

/// What to do where an id has been imported before with other contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnDuplicate {
    #[default]
    Refuse,
    Replace,
}

impl OnDuplicate {
    fn allow(self, noun: &str, id: &str) -> Result<()> {
        match self {
            Self::Replace => Ok(()),
            Self::Refuse => Err(Error::duplicate_key(format!(
                "a different {noun} has been imported with the id {id:.60?}: give this one another, \
                 or use the option on_duplicate=replace"
            ))),
        }
    }
}

impl Graph {
    /// Stores `items` as if one after the other. With none, it creates the graph.
    pub fn load<'a>(
        &'a self,
        items: &'a [&'a Item],
        on_duplicate: OnDuplicate,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let mut graph = self.clone();
            graph.create().await?;
            for run in items.chunk_by(|one, next| discriminant(*one) == discriminant(*next)) {
                let (mut nodes, mut edges) = (Vec::new(), Vec::new());
                for item in run {
                    match item {
                        Item::Node(node) => nodes.push(node),
                        Item::Edge(edge) => edges.push(edge),
                        Item::Index(definition) => {
                            graph.create_index(definition).await?;
                            let name = self.indexes.object().name();
                            graph = Self::open(&self.transaction, name, &self.ids).await?;
                        }
                    }
                }
                graph.load_nodes(&nodes, on_duplicate).await?;
                graph.load_edges(&edges, on_duplicate).await?;
            }
            Ok(())
        })
    }

    /// The node that a file called by this id, if it still exists.
    pub fn imported_node<'a>(&'a self, id: &'a FileId) -> BoxFuture<'a, Result<Option<NodeId>>> {
        Box::pin(
            async move { Ok(self.resolve(vec![self.file_key(id)?]).await?.into_values().next()) },
        )
    }

    fn file_key(&self, FileId { group, id }: &FileId) -> Result<Key> {
        self.transaction.limits().check_key("the id", group.len() + id.len())?;
        Ok(self.layout.imported_node(group, id))
    }

    /// The ids that are remembered under some of `keys`.
    async fn recall(&self, mut keys: Vec<Key>) -> Result<Vec<(Key, u64)>> {
        keys.sort_unstable();
        keys.dedup();
        let ids = self.get(keys.clone(), |mut value| take_id(&mut value)).await?;
        Ok(keys.into_iter().zip(ids).filter_map(|(key, id)| Some((key, id?))).collect())
    }

    /// Of those, the nodes that exist.
    async fn resolve(&self, keys: Vec<Key>) -> Result<HashMap<Key, NodeId>> {
        let known = self.recall(keys).await?;
        let marks = known.iter().map(|(_, id)| self.layout.presence(NodeId(*id))).collect();
        let present = self.get(marks, |_| Ok(())).await?;
        Ok(known
            .into_iter()
            .zip(present)
            .filter_map(|((key, id), mark)| mark.map(|()| (key, NodeId(id))))
            .collect())
    }

    async fn load_nodes(&self, nodes: &[&FileNode], on_duplicate: OnDuplicate) -> Result<()> {
        let keys =
            nodes.iter().map(|node| node.id.as_ref().map(|id| self.file_key(id)).transpose());
        let keys: Vec<Option<Key>> = keys.collect::<Result<_>>()?;
        let known = self.recall(keys.iter().flatten().cloned().collect()).await?;
        let ids: Vec<NodeId> = known.iter().map(|(_, id)| NodeId(*id)).collect();
        let stored: HashMap<Key, (NodeId, Node)> =
            (known.into_iter().zip(self.nodes(&ids, None).await?))
                .filter_map(|((key, id), node)| Some((key, (NodeId(id), node?))))
                .collect();

        let (mut fresh, mut replaced) = (Fresh::default(), BTreeMap::new());
        for (FileNode { id, node }, key) in nodes.iter().copied().zip(keys) {
            let allow = || on_duplicate.allow("node", id.as_ref().map_or("", |id| &id.id));
            match key.as_ref().and_then(|key| stored.get(key)) {
                Some((id, before)) if before != node || replaced.contains_key(id) => {
                    allow()?;
                    replaced.insert(*id, (*id, Some(before), Some(node)));
                }
                Some(_) => {}
                None => fresh.add(key, node.clone(), allow)?,
            }
        }
        self.change_nodes(replaced.into_values().collect()).await?;
        let created = self.create_nodes(&fresh.records).await?;
        self.remember(fresh.positions, |position| created[position].0)
    }

    async fn load_edges(&self, edges: &[&FileEdge], on_duplicate: OnDuplicate) -> Result<()> {
        let wanted = self.with_ends(edges).await?;
        let key = |id: &String| {
            self.transaction.limits().check_key("the id", id.len())?;
            Ok(self.layout.imported_edge(id))
        };
        let keys = edges.iter().map(|edge| edge.id.as_ref().map(key).transpose());
        let keys: Vec<Option<Key>> = keys.collect::<Result<_>>()?;
        let mut stored = self.stored_edges(&keys, &wanted).await?;

        let mut fresh = Fresh::default();
        for ((edge, key), new) in edges.iter().zip(keys).zip(wanted) {
            let allow = || on_duplicate.allow("edge", edge.id.as_deref().unwrap_or_default());
            match key.as_ref().and_then(|key| stored.remove_entry(key)) {
                Some((key, old)) if old.1 == new => drop(stored.insert(key, old)),
                Some((_, (id, old))) => {
                    allow()?;
                    self.delete_edge(&placed(id, &old))?;
                    fresh.add(key, new, allow)?;
                }
                None => fresh.add(key, new, allow)?,
            }
        }
        let created = self.create_edges(&fresh.records).await?;
        self.remember(fresh.positions, |position| created[position].id.0)
    }

    async fn with_ends(&self, edges: &[&FileEdge]) -> Result<Vec<NewEdge>> {
        let ends = edges.iter().flat_map(|edge| [&edge.start, &edge.end]);
        let nodes =
            self.resolve(ends.map(|end| self.file_key(end)).collect::<Result<_>>()?).await?;
        let node = |end: &FileId| {
            nodes.get(&self.file_key(end)?).copied().ok_or_else(|| {
                let FileId { group, id } = end;
                let group = if group.is_empty() { String::new() } else { format!(" in the group {group:?}") };
                Error::bad_request(format!(
                    "no node has been imported with the id {id:.60?}{group}: import nodes before their edges"
                ))
            })
        };
        let new = |edge: &&FileEdge| {
            let (start, end) = (node(&edge.start)?, node(&edge.end)?);
            Ok(NewEdge { kind: edge.kind.clone(), start, end, properties: edge.properties.clone() })
        };
        edges.iter().map(new).collect()
    }

    /// The edges that exist of those that `keys` remember. Each is looked for first where it is if
    /// it has not changed, which takes no search.
    async fn stored_edges(
        &self,
        keys: &[Option<Key>],
        wanted: &[NewEdge],
    ) -> Result<HashMap<Key, (EdgeId, NewEdge)>> {
        let known = self.recall(keys.iter().flatten().cloned().collect()).await?;
        let by_key: HashMap<&Key, &NewEdge> =
            keys.iter().zip(wanted).filter_map(|(key, edge)| Some((key.as_ref()?, edge))).collect();
        let mut edges: Vec<Edge> =
            known.iter().map(|(key, id)| placed(EdgeId(*id), by_key[key])).collect();
        let marks = edges.iter().map(|edge| self.layout.ends(edge)[0].clone()).collect();
        let present = self.get(marks, |_| Ok(())).await?;
        let moved: Vec<usize> =
            (0..edges.len()).filter(|&index| present[index].is_none()).collect();
        if !moved.is_empty() {
            let ids: Vec<EdgeId> = moved.iter().map(|&index| edges[index].id).collect();
            for (index, found) in moved.into_iter().zip(self.find_edges(&ids).await?) {
                found.into_iter().for_each(|found| edges[index] = found);
            }
        }
        let properties: Vec<Option<Map>> = self.edge_properties(&edges).await?;
        let found = known.into_iter().zip(edges).zip(properties).filter_map(
            |(((key, _), edge), properties)| {
                let Edge { id, kind, start, end } = edge;
                Some((key, (id, NewEdge { kind, start, end, properties: properties? })))
            },
        );
        Ok(found.collect())
    }

    fn remember(&self, positions: HashMap<Key, usize>, id_at: impl Fn(usize) -> u64) -> Result<()> {
        let mut entries = positions.into_iter();
        entries.try_for_each(|(key, position)| {
            self.transaction.put(key, id_bytes(id_at(position)).into())
        })
    }
}

fn placed(id: EdgeId, edge: &NewEdge) -> Edge {
    Edge { id, kind: edge.kind.clone(), start: edge.start, end: edge.end }
}

/// The records that a batch creates, of which those with an id are in it once.
struct Fresh<T> {
    records: Vec<T>,
    positions: HashMap<Key, usize>,
}

impl<T> Default for Fresh<T> {
    fn default() -> Self {
        Self { records: Vec::new(), positions: HashMap::new() }
    }
}

impl<T: PartialEq> Fresh<T> {
    fn add(
        &mut self,
        key: Option<Key>,
        record: T,
        allow_change: impl Fn() -> Result<()>,
    ) -> Result<()> {
        match key.map(|key| self.positions.entry(key)) {
            Some(Occupied(earlier)) if self.records[*earlier.get()] == record => {}
            Some(Occupied(earlier)) => {
                allow_change()?;
                self.records[*earlier.get()] = record;
            }
            Some(Vacant(place)) => {
                place.insert(self.records.len());
                self.records.push(record);
            }
            None => self.records.push(record),
        }
        Ok(())
    }
}
