//! A graph in memory, for testing the language without a cluster. It scans for everything.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use plait_core::Result;

use crate::{
    Cursor, Direction, Edge, EdgeId, Index, Map, Name, NewEdge, Node, NodeChange, NodeId, Seek,
    Store, Value, listed, missing_node, still_connected,
};

#[derive(Clone, Debug, Default)]
pub struct MemoryStore {
    nodes: BTreeMap<NodeId, Node>,
    edges: BTreeMap<EdgeId, (Edge, Map)>,
    indexes: Vec<Index>,
    last_id: u64,
}

fn distinct<'a>(names: impl Iterator<Item = &'a Name>) -> Result<Vec<Name>> {
    Ok(names.collect::<BTreeSet<_>>().into_iter().cloned().collect())
}

impl MemoryStore {
    /// Uniqueness is not enforced.
    pub fn add_index(&mut self, index: Index) {
        self.indexes.push(index);
    }

    fn all_edges(&self) -> impl Iterator<Item = &Edge> {
        self.edges.values().map(|(edge, _)| edge)
    }

    fn new_id(&mut self, properties: &Map) -> Result<u64> {
        properties.values().try_for_each(Value::check_storable)?;
        self.last_id += 1;
        Ok(self.last_id)
    }
}

impl Store for MemoryStore {
    fn nodes(&mut self, ids: &[NodeId], keys: Option<&[Name]>) -> Result<Vec<Option<Node>>> {
        let project = |mut node: Node| {
            node.properties.retain(|key, _| keys.is_none_or(|keys| keys.contains(key)));
            node
        };
        Ok(ids.iter().map(|id| self.nodes.get(id).cloned().map(project)).collect())
    }

    fn have_label(&mut self, ids: &[NodeId], label: &str) -> Result<Vec<bool>> {
        let has = |id| self.nodes.get(id).is_some_and(|node| node.has_label(label));
        Ok(ids.iter().map(has).collect())
    }

    fn edge_properties(&mut self, edges: &[Edge]) -> Result<Vec<Option<Map>>> {
        Ok(edges.iter().map(|edge| Some(self.edges.get(&edge.id)?.1.clone())).collect())
    }

    fn find_edges(&mut self, ids: &[EdgeId]) -> Result<Vec<Option<Edge>>> {
        Ok(ids.iter().map(|id| Some(self.edges.get(id)?.0.clone())).collect())
    }

    fn scan_nodes(&mut self, label: Option<&str>) -> Result<Cursor<NodeId>> {
        let wanted = |(_, node): &(&NodeId, &Node)| label.is_none_or(|label| node.has_label(label));
        listed(self.nodes.iter().filter(wanted).map(|(id, _)| *id))
    }

    fn scan_edges(&mut self, kind: Option<&str>) -> Result<Cursor<Edge>> {
        listed(self.all_edges().filter(|edge| kind.is_none_or(|kind| *edge.kind == *kind)).cloned())
    }

    fn expand(
        &mut self,
        from: &[NodeId],
        direction: Direction,
        kinds: &[Name],
    ) -> Result<Cursor<(usize, Edge)>> {
        listed(from.iter().enumerate().flat_map(|(position, &node)| {
            let is_wanted = move |edge: &&Edge| {
                (kinds.is_empty() || kinds.contains(&edge.kind))
                    && (direction != Direction::Incoming && edge.start == node
                        || direction != Direction::Outgoing && edge.end == node)
            };
            self.all_edges().filter(is_wanted).map(move |edge| (position, edge.clone()))
        }))
    }

    fn edges_between(
        &mut self,
        pairs: &[(NodeId, NodeId)],
        direction: Direction,
        kinds: &[Name],
    ) -> Result<Cursor<(usize, Edge)>> {
        let from: Vec<NodeId> = pairs.iter().map(|pair| pair.0).collect();
        let all = self.expand(&from, direction, kinds)?.next(usize::MAX)?;
        listed(all.into_iter().filter(|(at, edge)| edge.other(pairs[*at].0) == pairs[*at].1))
    }

    fn seek(&mut self, index: &Index, seeks: &[Seek]) -> Result<Cursor<(usize, NodeId)>> {
        listed(seeks.iter().enumerate().flat_map(|(position, seek)| {
            self.nodes.iter().filter_map(move |(id, node)| {
                let values = index.values_of(node)?;
                let bounds = (seek.lower.as_ref(), seek.upper.as_ref());
                let is_found = seek.equal.iter().zip(&values).all(|(wanted, own)| wanted == *own)
                    && values.get(seek.equal.len()).is_none_or(|&next| bounds.contains(next));
                is_found.then_some((position, *id))
            })
        }))
    }

    fn estimate_nodes(&mut self, label: Option<&str>, at_most: usize) -> Result<usize> {
        Ok(self.scan_nodes(label)?.next(at_most)?.len())
    }

    fn estimate_seek(&mut self, index: &Index, seek: &Seek, at_most: usize) -> Result<usize> {
        Ok(self.seek(index, std::slice::from_ref(seek))?.next(at_most)?.len())
    }

    fn indexes(&self) -> Vec<Index> {
        self.indexes.clone()
    }

    fn labels(&mut self) -> Result<Vec<Name>> {
        distinct(self.nodes.values().flat_map(|node| &node.labels))
    }

    fn edge_kinds(&mut self) -> Result<Vec<Name>> {
        distinct(self.all_edges().map(|edge| &edge.kind))
    }

    fn property_keys(&mut self) -> Result<Vec<Name>> {
        let of_nodes = self.nodes.values().map(|node| &node.properties);
        let of_edges = self.edges.values().map(|(_, properties)| properties);
        distinct(of_nodes.chain(of_edges).flat_map(Map::keys))
    }

    fn create_nodes(&mut self, nodes: &[Node]) -> Result<Vec<NodeId>> {
        let create = |node: &Node| {
            let id = NodeId(self.new_id(&node.properties)?);
            self.nodes.insert(id, node.clone());
            Ok(id)
        };
        nodes.iter().map(create).collect()
    }

    fn create_edges(&mut self, edges: &[NewEdge]) -> Result<Vec<Edge>> {
        let create = |NewEdge { kind, start, end, properties }: &NewEdge| {
            if let Some(id) = [start, end].into_iter().find(|id| !self.nodes.contains_key(id)) {
                return Err(missing_node(*id));
            }
            let id = EdgeId(self.new_id(properties)?);
            let edge = Edge { id, kind: kind.clone(), start: *start, end: *end };
            self.edges.insert(id, (edge.clone(), properties.clone()));
            Ok(edge)
        };
        edges.iter().map(create).collect()
    }

    fn update_nodes(&mut self, changes: &[NodeChange<'_>]) -> Result<()> {
        for change in changes {
            change.after.properties.values().try_for_each(Value::check_storable)?;
            self.nodes.insert(change.id, change.after.clone());
        }
        Ok(())
    }

    fn update_edges(&mut self, changes: &[(&Edge, &Map)]) -> Result<()> {
        for &(edge, properties) in changes {
            properties.values().try_for_each(Value::check_storable)?;
            self.edges.insert(edge.id, (edge.clone(), properties.clone()));
        }
        Ok(())
    }

    fn delete_edges(&mut self, edges: &[Edge]) -> Result<()> {
        for edge in edges {
            self.edges.remove(&edge.id);
        }
        Ok(())
    }

    fn delete_nodes(&mut self, ids: &[NodeId]) -> Result<()> {
        if let Some(&(position, _)) = self.expand(ids, Direction::Both, &[])?.next(1)?.first() {
            return Err(still_connected(ids[position]));
        }
        for id in ids {
            self.nodes.remove(id);
        }
        Ok(())
    }

    fn guard(&mut self, _: bool) {}
}
