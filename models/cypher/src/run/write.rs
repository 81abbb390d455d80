//! `CREATE`, `SET`, `REMOVE` and `DELETE`.

use plait_core::{ErrorKind, Result};
use plait_property::{Direction, Edge, Map, Name, NewEdge, Node, NodeId, Value};

use super::eval::Row;
use super::operators::expected;
use super::records::deleted;
use super::{Batch, Context, Lease, Stop};
use crate::expr::{Expr, Slot};
use crate::query::{Change, Creation};

impl Context<'_> {
    pub(super) fn create(&mut self, creation: &Creation, batch: &mut Batch) -> Result<()> {
        // Row by row, so that ids follow the order of the rows.
        let rows = batch.len();
        let places = |width| (0..rows).flat_map(move |row| (0..width).map(move |part| (row, part)));
        let properties =
            creation.nodes.iter().map(|node| self.new_properties(node.properties.as_ref(), batch));
        let mut properties = properties.collect::<Result<Vec<_>>>()?;
        let node = |(row, part): (usize, usize)| Node {
            labels: creation.nodes[part].labels.clone(),
            properties: std::mem::take(&mut properties[part][row]),
        };
        let nodes: Vec<Node> = places(creation.nodes.len()).map(node).collect();
        if !nodes.is_empty() {
            let ids = self.records.store.create_nodes(&nodes)?;
            deal(batch, creation.nodes.iter().map(|node| node.slot).collect(), ids);
        }
        self.counters.nodes_created += nodes.len() as u64;
        self.counters.labels_added +=
            nodes.iter().map(|node| node.labels.len() as u64).sum::<u64>();

        let properties =
            creation.edges.iter().map(|edge| self.new_properties(edge.properties.as_ref(), batch));
        let mut properties = properties.collect::<Result<Vec<_>>>()?;
        let edge = |(row, part): (usize, usize)| {
            let edge = &creation.edges[part];
            let (start, end) =
                (self.end(batch.get(edge.start, row))?, self.end(batch.get(edge.end, row))?);
            let properties = std::mem::take(&mut properties[part][row]);
            Ok(NewEdge { kind: edge.kind.clone(), start, end, properties })
        };
        let edges: Vec<NewEdge> = places(creation.edges.len()).map(edge).collect::<Result<_>>()?;
        if !edges.is_empty() {
            let edges = self.records.store.create_edges(&edges)?;
            deal(batch, creation.edges.iter().map(|edge| edge.slot).collect(), edges);
        }
        self.counters.relationships_created += edges.len() as u64;
        Ok(())
    }

    /// For each row, without the nulls.
    fn new_properties(&mut self, expr: Option<&Expr>, batch: &mut Batch) -> Result<Vec<Map>> {
        self.meter.check_room(batch.shallow_bytes())?;
        let Some(expr) = expr else { return Ok(vec![Map::new(); batch.len()]) };
        let storable = |value| {
            let Value::Map(map) = value else {
                return Err(expected("a Map of properties", &value));
            };
            let mut map = std::sync::Arc::unwrap_or_clone(map);
            map.retain(|_, value| !value.is_null());
            map.values().try_for_each(Value::check_storable).map(|()| map)
        };
        let maps: Vec<Map> =
            self.column(expr, batch)?.into_iter().map(storable).collect::<Result<_>>()?;
        self.counters.properties_set += maps.iter().map(|map| map.len() as u64).sum::<u64>();
        Ok(maps)
    }

    fn end(&self, value: &Value) -> Result<NodeId> {
        match *value {
            Value::Node(id) if self.records.is_deleted(id) => Err(deleted("node", id)),
            Value::Node(id) => Ok(id),
            _ => Err(expected("a Node at each end of a new relationship", value)),
        }
    }

    /// Makes each row's changes, in the order of the rows, so that one sees those before it.
    pub(super) fn change_all<'c>(
        &mut self,
        batch: &mut Batch,
        changes_of: &dyn Fn(usize) -> &'c [Change],
    ) -> Result<()> {
        if self.records.is_full() {
            self.records.flush()?;
            self.records.trim();
        }
        // A dry run fetches the records for the whole batch. Its failures may not be the real run's.
        if batch.len() > 1 {
            self.for_each_row(batch, &mut |context, row| match changes_of(row.index)
                .iter()
                .try_for_each(|change| context.rehearse(change, row))
            {
                Err(Stop::Failed(error)) if error.kind == ErrorKind::QueryFailed => Ok(()),
                outcome => outcome,
            })?;
        }
        for index in 0..batch.len() {
            for change in changes_of(index) {
                self.meter.tick()?;
                self.retrying(|context| context.change(change, Row { batch, index }))?;
            }
        }
        Ok(())
    }

    /// Runs the subqueries of a `SET` for the whole batch, before any of its changes.
    pub(super) fn set(&mut self, changes: &[Change], batch: &mut Batch) -> Result<()> {
        let mut hoisted = Vec::new();
        for operand in changes.iter().flat_map(Change::operands) {
            hoisted.extend(self.hoist(operand, batch)?);
        }
        self.change_all(batch, &|_| changes)?;
        hoisted.sort_unstable();
        batch.remove(&hoisted);
        Ok(())
    }

    fn rehearse(&mut self, change: &Change, row: Row) -> Result<(), Stop> {
        for operand in change.operands() {
            if let entity @ (Value::Node(_) | Value::Edge(_)) = self.eval(operand, row)? {
                self.records.properties(&entity)?;
            }
        }
        Ok(())
    }

    /// It changes nothing before it has every record that it needs.
    fn change(&mut self, change: &Change, row: Row) -> Result<(), Stop> {
        let (Change::Property { target, .. }
        | Change::Properties { target, .. }
        | Change::Labels { target, .. }) = change;
        let target = self.eval(target, row)?;
        match change {
            _ if target.is_null() => {}
            Change::Property { key, value, .. } => {
                let (key, value) = (self.eval(key, row)?, self.eval(value, row)?);
                let Value::String(key) = key else {
                    return Err(expected("a String as a key", &key).into());
                };
                let (properties, lease) = self.records.properties_to_change(&target)?;
                self.counters.properties_set += put(properties, key, &value, lease)?;
            }
            Change::Properties { map, keep_others, .. } => {
                let source = self.eval(map, row)?;
                let new = self.records.properties(&source)?.clone();
                let (properties, lease) = self.records.properties_to_change(&target)?;
                let before = properties.len();
                properties.retain(|key, _| *keep_others || new.contains_key(key));
                self.counters.properties_set += (before - properties.len()) as u64;
                for (key, value) in new {
                    self.counters.properties_set += put(properties, key, &value, lease)?;
                }
            }
            Change::Labels { labels, add, .. } => {
                let Value::Node(id) = target else {
                    return Err(expected("a Node", &target).into());
                };
                let own = &mut self.records.node_to_change(id)?.labels;
                for label in labels {
                    self.meter.tick()?;
                    match own.iter().position(|name| name == label) {
                        None if *add => {
                            own.push(label.clone());
                            self.counters.labels_added += 1;
                        }
                        Some(place) if !add => {
                            own.remove(place);
                            self.counters.labels_removed += 1;
                        }
                        _ => {}
                    }
                }
            }
        }
        Ok(())
    }

    /// Edges go at once. Nodes go when the clause ends, since a later row may delete their edges.
    pub(super) fn delete(
        &mut self,
        targets: &[Expr],
        detach: bool,
        batch: &mut Batch,
    ) -> Result<()> {
        let (mut nodes, mut edges) = (Vec::new(), Vec::new());
        for target in targets {
            for value in self.column(target, batch)? {
                self.meter.check_room((nodes.len() + edges.len()) * size_of::<Edge>())?;
                collect_entities(&value, &mut nodes, &mut edges)?;
            }
        }
        if detach {
            nodes.sort_unstable();
            nodes.dedup();
            // An edge that another transaction adds meanwhile must make this one conflict.
            self.records.store.guard(true);
            let found = self.edges_of(&nodes, &mut edges);
            self.records.store.guard(false);
            found?;
        }
        self.counters.relationships_deleted += self.records.delete_edges(edges)? as u64;
        for id in nodes {
            self.counters.nodes_deleted += u64::from(self.records.delete_node(id));
        }
        Ok(())
    }

    fn edges_of(&mut self, nodes: &[NodeId], edges: &mut Vec<Edge>) -> Result<()> {
        let mut cursor = self.records.store.expand(nodes, Direction::Both, &[])?;
        while let page = cursor.next(self.meter.batch_rows())?
            && !page.is_empty()
        {
            self.meter.check_clock()?;
            self.meter.check_room(size_of_val(&edges[..]))?;
            edges.extend(page.into_iter().map(|(_, edge)| edge));
        }
        Ok(())
    }
}

/// Deals out values that go row by row to the columns of `slots`.
fn deal(batch: &mut Batch, slots: Vec<Slot>, values: Vec<impl Into<Value>>) {
    let mut columns = vec![Vec::new(); slots.len()];
    for (index, value) in values.into_iter().enumerate() {
        columns[index % slots.len()].push(value.into());
    }
    batch.add_all(slots.into_iter().zip(columns));
}

/// Null removes the property. Returns 1 if that was a write.
fn put(properties: &mut Map, key: Name, value: &Value, lease: &mut Lease) -> Result<u64> {
    if value.is_null() {
        return Ok(properties.remove(&key).is_some().into());
    }
    value.check_storable()?;
    lease.add(if properties.contains_key(&key) { 0 } else { 2 * size_of::<(Name, Value)>() })?;
    lease.replace(properties.entry(key).or_default(), value).map(|()| 1)
}

fn collect_entities(value: &Value, nodes: &mut Vec<NodeId>, edges: &mut Vec<Edge>) -> Result<()> {
    match value {
        Value::Null => {}
        Value::Node(id) => nodes.push(*id),
        Value::Edge(edge) => edges.push(Edge::clone(edge)),
        Value::Path(path) => {
            nodes.extend(path.nodes());
            edges.extend_from_slice(&path.edges);
        }
        Value::List(items) => items.iter().try_for_each(|it| collect_entities(it, nodes, edges))?,
        _ => return Err(expected("a Node, a Relationship or a Path to delete", value)),
    }
    Ok(())
}
