//! The labels and properties that a statement has read or changed.
//!
//! An expression never waits for the store. If a record is not here, asking for it notes it and
//! stops with [`Stop::Missing`]. Once every row of a batch has had its try, [`Records::fetch`] reads
//! all that was noted in one go, and the stopped rows try again. So only what a statement really
//! looks at is read, in as many round trips as one row has records to look at in turn.
//!
//! Changes are made here, and reach the store when their clause ends or memory runs short.

use std::collections::BTreeMap;
use std::mem::take;
use std::rc::Rc;
use std::sync::Arc;

use plait_core::{Error, Result};
use plait_cypher_syntax::{Class, Reason};
use plait_property::{Direction, Edge, EdgeId, Map, Name, Node, NodeChange, NodeId, Store, Value};

use super::{Lease, Meter, Stop};
use crate::query::Checked;
use crate::{HashMap, HashSet};

/// An entry of a hash table, beside what it points to.
const ENTRY_BYTES: usize = 96;

pub(crate) struct Records<'r> {
    pub(super) store: &'r mut dyn Store,
    checked: &'r Checked,
    meter: Rc<Meter>,
    lease: Lease,
    /// With whether it has all its properties, or only the statement's keys.
    nodes: HashMap<NodeId, (Node, bool)>,
    edges: HashMap<EdgeId, Map>,
    /// For nodes of which nothing else is asked. Only a statement that does not write has these.
    labels: BTreeMap<String, HashMap<NodeId, bool>>,
    missing: Missing,
    /// Each as it is in the store.
    changed_nodes: BTreeMap<NodeId, Node>,
    changed_edges: BTreeMap<EdgeId, Arc<Edge>>,
    deleted_nodes: HashSet<NodeId>,
    deleted_edges: HashSet<EdgeId>,
    /// Deleted by the present clause, and still in the store.
    doomed: Vec<NodeId>,
    /// Deleted, but left in the store to the end of the statement, since they still had edges.
    connected: Vec<NodeId>,
}

#[derive(Default)]
struct Missing {
    nodes: Vec<NodeId>,
    whole_nodes: Vec<NodeId>,
    edges: Vec<Arc<Edge>>,
}

impl<'r> Records<'r> {
    pub(super) fn new(store: &'r mut dyn Store, checked: &'r Checked, meter: &Rc<Meter>) -> Self {
        Self {
            store,
            checked,
            meter: meter.clone(),
            lease: meter.lease(),
            nodes: HashMap::default(),
            edges: HashMap::default(),
            labels: BTreeMap::new(),
            missing: Missing::default(),
            changed_nodes: BTreeMap::new(),
            changed_edges: BTreeMap::new(),
            deleted_nodes: HashSet::default(),
            deleted_edges: HashSet::default(),
            doomed: Vec::new(),
            connected: Vec::new(),
        }
    }

    /// Unless it is `whole`, it may have only the properties that the statement names.
    pub fn node(&mut self, id: NodeId, whole: bool) -> Result<&Node, Stop> {
        if self.is_deleted(id) {
            return Err(deleted("node", id).into());
        }
        match self.nodes.get(&id) {
            Some((node, is_whole)) if *is_whole || !whole => return Ok(node),
            _ if whole || self.checked.writes => self.missing.whole_nodes.push(id),
            _ => self.missing.nodes.push(id),
        }
        Err(Stop::Missing)
    }

    pub(super) fn edge(&mut self, edge: &Arc<Edge>) -> Result<&Map, Stop> {
        if self.deleted_edges.contains(&edge.id) {
            return Err(deleted("relationship", edge.id).into());
        }
        self.edges.get(&edge.id).ok_or_else(|| {
            self.missing.edges.push(edge.clone());
            Stop::Missing
        })
    }

    /// All that a node, an edge or a map holds.
    pub fn properties<'a>(&'a mut self, value: &'a Value) -> Result<&'a Map, Stop> {
        match value {
            Value::Map(map) => Ok(map),
            Value::Node(id) => Ok(&self.node(*id, true)?.properties),
            Value::Edge(edge) => self.edge(edge),
            _ => {
                let found = value.type_name();
                let message = format!("expected Map, Node or Relationship, but found {found}");
                Err(Class::TypeError.failure(Reason::InvalidArgumentType, message).into())
            }
        }
    }

    /// The rows whose node has the label, found without reading the nodes. `None` if the column
    /// holds anything else, or if the statement writes and so may have changed a label here.
    pub(super) fn with_label(
        &mut self,
        column: &[Value],
        label: &str,
        may_trim: bool,
    ) -> Result<Option<Vec<usize>>> {
        if self.checked.writes {
            return Ok(None);
        }
        if may_trim {
            self.trim();
        }
        let known = self.labels.entry(label.to_owned()).or_default();
        let (mut rows, mut unknown) = (Vec::with_capacity(column.len()), Vec::new());
        for (row, value) in column.iter().enumerate() {
            let Value::Node(id) = value else { return Ok(None) };
            match known.get(id) {
                Some(true) => rows.push(row),
                Some(false) => {}
                None => unknown.push(*id),
            }
        }
        if unknown.is_empty() {
            return Ok(Some(rows));
        }
        let unknown = distinct(unknown);
        self.lease.add(2 * unknown.len() * size_of::<(NodeId, bool)>())?;
        known.extend(unknown.iter().copied().zip(self.store.have_label(&unknown, label)?));
        self.with_label(column, label, false)
    }

    /// Reads all that has been missed. What the store lacks counts as empty from here on.
    pub(super) fn fetch(&mut self) -> Result<()> {
        let Missing { nodes, whole_nodes, edges } = take(&mut self.missing);
        self.fetch_nodes(nodes, Some(&self.checked.keys))?;
        self.fetch_nodes(whole_nodes, None)?;
        for chunk in distinct(edges).chunks(self.meter.batch_rows()) {
            self.meter.check_clock()?;
            let chunk: Vec<Edge> = chunk.iter().map(|edge| Edge::clone(edge)).collect();
            for (edge, properties) in chunk.iter().zip(self.store.edge_properties(&chunk)?) {
                let properties = properties.unwrap_or_default();
                self.lease.hold_map(&properties)?;
                self.edges.insert(edge.id, properties);
            }
        }
        Ok(())
    }

    fn fetch_nodes(&mut self, ids: Vec<NodeId>, keys: Option<&[Name]>) -> Result<()> {
        for chunk in distinct(ids).chunks(self.meter.batch_rows()) {
            self.meter.check_clock()?;
            for (&id, node) in chunk.iter().zip(self.store.nodes(chunk, keys)?) {
                let node = node.unwrap_or_default();
                self.lease.add(ENTRY_BYTES + size_of_val(&node.labels[..]))?;
                self.lease.hold_map(&node.properties)?;
                self.nodes.insert(id, (node, keys.is_none()));
            }
        }
        Ok(())
    }

    pub(super) fn is_full(&self) -> bool {
        self.lease.bytes() > self.meter.cache_bytes()
    }

    /// Forgets everything if it has grown large. No evaluation may be waiting for a record.
    pub(super) fn trim(&mut self) {
        let has_changes = !self.changed_nodes.is_empty() || !self.changed_edges.is_empty();
        if self.is_full() && !has_changes {
            self.nodes.clear();
            self.edges.clear();
            self.labels.clear();
            self.lease.release();
        }
    }

    pub(super) fn node_to_change(&mut self, id: NodeId) -> Result<&mut Node, Stop> {
        self.node(id, true)?;
        let (node, _) = self.nodes.get_mut(&id).ok_or(Stop::Missing)?;
        if !self.changed_nodes.contains_key(&id) {
            self.lease.hold_map(&node.properties)?;
            self.changed_nodes.insert(id, node.clone());
        }
        Ok(node)
    }

    /// The properties of a node or an edge, and the lease that answers for their growth.
    pub(super) fn properties_to_change(
        &mut self,
        entity: &Value,
    ) -> Result<(&mut Map, &mut Lease), Stop> {
        match entity {
            Value::Node(id) => {
                self.node_to_change(*id)?;
                let (node, _) = self.nodes.get_mut(id).ok_or(Stop::Missing)?;
                Ok((&mut node.properties, &mut self.lease))
            }
            Value::Edge(edge) => {
                self.edge(edge)?;
                self.changed_edges.insert(edge.id, edge.clone());
                Ok((self.edges.get_mut(&edge.id).ok_or(Stop::Missing)?, &mut self.lease))
            }
            _ => {
                let message = format!("a {} has no properties to set", entity.type_name());
                Err(Class::TypeError.failure(Reason::InvalidArgumentType, message).into())
            }
        }
    }

    #[inline]
    pub(super) fn is_deleted(&self, id: NodeId) -> bool {
        self.deleted_nodes.contains(&id)
    }

    /// Whether the node was still there.
    pub(super) fn delete_node(&mut self, id: NodeId) -> bool {
        let is_new = self.deleted_nodes.insert(id);
        self.doomed.extend(is_new.then_some(id));
        is_new
    }

    /// How many of them were still there.
    pub(super) fn delete_edges(&mut self, mut edges: Vec<Edge>) -> Result<usize> {
        edges.retain(|edge| self.deleted_edges.insert(edge.id));
        for chunk in edges.chunks(self.meter.batch_rows()) {
            self.meter.check_clock()?;
            self.store.delete_edges(chunk)?;
        }
        Ok(edges.len())
    }

    /// Hands the changes of labels and properties to the store.
    pub(super) fn flush(&mut self) -> Result<()> {
        let (nodes, edges) = (take(&mut self.changed_nodes), take(&mut self.changed_edges));
        let change = |(&id, before)| NodeChange { id, before, after: &self.nodes[&id].0 };
        let changes: Vec<NodeChange> = nodes.iter().map(change).collect();
        if !changes.is_empty() {
            self.store.update_nodes(&changes)?;
        }
        let changes: Vec<_> = edges.values().map(|edge| (&**edge, &self.edges[&edge.id])).collect();
        if changes.is_empty() { Ok(()) } else { self.store.update_edges(&changes) }
    }

    /// Ends a clause that writes.
    pub(super) fn settle(&mut self) -> Result<()> {
        self.flush()?;
        let mut doomed = take(&mut self.doomed);
        if self.checked.deletes_in_stages && !doomed.is_empty() {
            let mut edges = self.store.expand(&doomed, Direction::Both, &[])?;
            let mut connected = HashSet::default();
            while let page = edges.next(self.meter.batch_rows())?
                && !page.is_empty()
            {
                self.meter.check_clock()?;
                connected.extend(page.iter().map(|(place, _)| doomed[*place]));
            }
            self.connected.extend(doomed.extract_if(.., |id| connected.contains(id)));
        }
        if doomed.is_empty() { Ok(()) } else { self.store.delete_nodes(&doomed) }
    }

    pub(super) fn finish_writes(&mut self) -> Result<()> {
        if self.connected.is_empty() { Ok(()) } else { self.store.delete_nodes(&self.connected) }
    }

    /// The whole records of all nodes and edges in the result, but for deleted ones.
    pub(super) fn into_shown<'v>(
        mut self,
        values: impl Iterator<Item = &'v Value>,
    ) -> Result<Shown> {
        self.trim();
        let mut seen = Seen::default();
        for value in values {
            self.want(value, &mut seen)?;
        }
        self.fetch()?;
        let nodes = self.nodes.into_iter().map(|(id, (node, _))| (id, node));
        let nodes =
            nodes.filter(|(id, _)| seen.nodes.contains(id) && !self.deleted_nodes.contains(id));
        self.edges.retain(|id, _| !self.deleted_edges.contains(id));
        Ok((nodes.collect(), self.edges))
    }

    fn want(&mut self, value: &Value, seen: &mut Seen) -> Result<()> {
        self.meter.tick()?;
        // Asking is enough: what is missing gets noted, and what is deleted is shown empty.
        match value {
            Value::Node(id) if seen.nodes.insert(*id) => drop(self.node(*id, true)),
            Value::Edge(edge) if seen.edges.insert(edge.id) => drop(self.edge(edge)),
            Value::List(items) => items.iter().try_for_each(|item| self.want(item, seen))?,
            Value::Map(map) => map.values().try_for_each(|item| self.want(item, seen))?,
            Value::Path(path) => {
                let edges = path.edges.iter().cloned().map(Value::from);
                path.nodes()
                    .map(Value::Node)
                    .chain(edges)
                    .try_for_each(|it| self.want(&it, seen))?;
            }
            _ => {}
        }
        Ok(())
    }
}

type Shown = (HashMap<NodeId, Node>, HashMap<EdgeId, Map>);

#[derive(Default)]
struct Seen {
    nodes: HashSet<NodeId>,
    edges: HashSet<EdgeId>,
}

fn distinct<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort_unstable();
    items.dedup();
    items
}

pub(super) fn deleted(what: &str, id: impl std::fmt::Display) -> Error {
    let message = format!("{what} {id} has been deleted by this statement");
    Class::EntityNotFound.failure(Reason::DeletedEntityAccess, message)
}
