//! Changing nodes and edges.
//!
//! No edge dangles, at any isolation level, because each side reads what the other writes, and
//! both reads are guarded:
//!
//! ```text
//! adds an edge a → b     reads the presence of a and b     writes into the adjacency of a and b
//! deletes b              reads the adjacency of b          deletes the presence of b
//! ```
//!
//! Whichever commits second finds its read changed. Two that add edges to one node only read its
//! presence and write keys of their own, so they conflict neither with each other nor with a change
//! of the node's properties.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_cluster::Key;
use plait_core::{Error, Result};
use plait_property::{
    Direction, Edge, EdgeId, Map, Name, NewEdge, Node, NodeId, missing_node, still_connected,
    stored,
};
use tokio::task::coop::consume_budget;

use crate::Graph;
use crate::layout::edge_record;

const EDGES_PER_PAGE: usize = 4096;

/// A node's record before and after, where `None` is its absence.
pub(crate) type Transition<'a> = (NodeId, Option<&'a Node>, Option<&'a Node>);

impl Graph {
    /// Makes the graph exist. Every write that adds to it does.
    pub(crate) async fn create(&self) -> Result<()> {
        self.transaction.create(self.indexes.object()).await
    }

    pub fn create_nodes<'a>(&'a self, nodes: &'a [Node]) -> BoxFuture<'a, Result<Vec<NodeId>>> {
        Box::pin(async move {
            let ids: Vec<NodeId> = self.new_ids(nodes.len()).await?.map(NodeId).collect();
            let created = ids.iter().zip(nodes).map(|(&id, node)| (id, None, Some(node)));
            self.change_nodes(created.collect()).await?;
            Ok(ids)
        })
    }

    /// `before` is the node's whole record, as this transaction has read it.
    pub fn update_node<'a>(
        &'a self,
        id: NodeId,
        before: &'a Node,
        after: &'a Node,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.change_nodes(vec![(id, Some(before), Some(after))]))
    }

    /// Fails if one of them still has an edge. Those that do not exist are passed over.
    pub fn delete_nodes<'a>(&'a self, ids: &'a [NodeId]) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let ids = Vec::from_iter(BTreeSet::from_iter(ids.iter().copied()));
            let first_edge = self.guarded().expand(&ids, Direction::Both, &[]).next(1).await?.pop();
            if let Some((position, _)) = first_edge {
                return Err(still_connected(ids[position]));
            }
            let records = self.nodes(&ids, None).await?;
            let found = ids.iter().zip(&records).filter(|(_, record)| record.is_some());
            self.change_nodes(found.map(|(&id, record)| (id, record.as_ref(), None)).collect())
                .await
        })
    }

    /// Deletes all edges of a node.
    pub fn detach(&self, id: NodeId) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            // What is deleted lies behind the walk, loops apart, which it passes over anyway.
            let mut walk = self.expand(&[id], Direction::Both, &[]);
            loop {
                let page = walk.next(EDGES_PER_PAGE).await?;
                if page.is_empty() {
                    return Ok(());
                }
                page.iter().try_for_each(|(_, edge)| self.delete_edge(edge))?;
            }
        })
    }

    pub(crate) async fn change_nodes(&self, transitions: Vec<Transition<'_>>) -> Result<()> {
        for &(id, before, after) in &transitions {
            consume_budget().await;
            match after {
                Some(node) => {
                    self.put_record(self.layout.node(id), "the node", stored::write_node(node)?)?
                }
                None => self.transaction.delete(self.layout.node(id))?,
            }
            if before.is_some() != after.is_some() {
                self.mark(self.layout.presence(id), after.is_some())?;
            }
            let [old, new]: [BTreeSet<&Name>; 2] =
                [before, after].map(|node| node.iter().flat_map(|node| &node.labels).collect());
            for label in old.symmetric_difference(&new) {
                self.check_name("a label", label)?;
                self.mark(self.layout.label(label, id), new.contains(label))?;
            }
        }
        self.maintain_indexes(&transitions).await
    }

    /// Fails if an end does not exist.
    pub fn create_edges<'a>(&'a self, edges: &'a [NewEdge]) -> BoxFuture<'a, Result<Vec<Edge>>> {
        Box::pin(async move {
            let ends: BTreeSet<NodeId> =
                edges.iter().flat_map(|edge| [edge.start, edge.end]).collect();
            let keys: Vec<Key> = ends.iter().map(|&id| self.layout.presence(id)).collect();
            let present = self.transaction.guarded().multi_get(&keys).await?;
            if let Some((&id, _)) = ends.iter().zip(present).find(|(_, entry)| entry.is_none()) {
                return Err(missing_node(id));
            }
            let mut created = Vec::with_capacity(edges.len());
            for (id, new) in self.new_ids(edges.len()).await?.zip(edges) {
                consume_budget().await;
                self.check_name("the type of a relationship", &new.kind)?;
                let edge =
                    Edge { id: EdgeId(id), kind: new.kind.clone(), start: new.start, end: new.end };
                self.update_edge(&edge, &new.properties)?;
                self.layout.ends(&edge).into_iter().try_for_each(|key| self.mark(key, true))?;
                created.push(edge);
            }
            Ok(created)
        })
    }

    /// This transaction has seen the edge. Whoever deletes it meanwhile writes the same key.
    pub fn update_edge(&self, edge: &Edge, properties: &Map) -> Result<()> {
        self.put_record(self.layout.edge(edge), "the relationship", edge_record(edge, properties)?)
    }

    pub fn delete_edge(&self, edge: &Edge) -> Result<()> {
        let mut keys = self.layout.ends(edge).into_iter().chain([self.layout.edge(edge)]);
        keys.try_for_each(|key| self.transaction.delete(key))
    }

    async fn new_ids(&self, count: usize) -> Result<std::ops::Range<u64>> {
        if count > 0 {
            self.create().await?;
        }
        self.ids.take(count, self.transaction.deadline()).await
    }

    fn put_record(&self, key: Key, what: &str, record: Vec<u8>) -> Result<()> {
        self.transaction.limits().check_value(what, record.len())?;
        self.transaction.put(key, record.into())
    }

    fn mark(&self, key: Key, is_there: bool) -> Result<()> {
        if is_there {
            self.transaction.put(key, Bytes::new())
        } else {
            self.transaction.delete(key)
        }
    }

    pub(crate) fn check_name(&self, what: &str, name: &str) -> Result<()> {
        if name.is_empty() {
            return Err(Error::bad_request(format!("{what} is empty")));
        }
        self.transaction.limits().check_key(what, name.len())
    }
}
