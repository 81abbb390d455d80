//! Reading nodes and edges. A batch costs one call to each shard that it touches.

use std::collections::BTreeSet;

use futures::future::BoxFuture;
use plait_cluster::{Entry, Key, Space};
use plait_core::{Result, ordered};
use plait_property::stored::Decoder;
use plait_property::{Direction, Edge, EdgeId, Map, Name, Node, NodeId};

use crate::layout::{EdgeReader, Side, name_bytes, take_id};
use crate::{Graph, Walk};

const RECORDS_PER_PAGE: usize = 1024;

impl Graph {
    /// With `keys`, only those properties are decoded.
    pub fn nodes<'a>(
        &'a self,
        ids: &'a [NodeId],
        keys: Option<&'a [Name]>,
    ) -> BoxFuture<'a, Result<Vec<Option<Node>>>> {
        let mut decoder = Decoder::default();
        let wanted = ids.iter().map(|&id| self.layout.node(id)).collect();
        Box::pin(self.get(wanted, move |record| decoder.node(record, keys)))
    }

    pub fn edge_properties(&self, edges: &[Edge]) -> BoxFuture<'_, Result<Vec<Option<Map>>>> {
        let mut reader = EdgeReader::default();
        let wanted = edges.iter().map(|edge| self.layout.edge(edge)).collect();
        Box::pin(self.get(wanted, move |record| reader.properties(record)))
    }

    pub(crate) async fn have_label(&self, ids: &[NodeId], label: &str) -> Result<Vec<bool>> {
        let wanted: Vec<Key> = ids.iter().map(|&id| self.layout.label(label, id)).collect();
        Ok(self.transaction.multi_get(&wanted).await?.iter().map(Option::is_some).collect())
    }

    pub(crate) async fn get<T>(
        &self,
        keys: Vec<Key>,
        mut decode: impl FnMut(&[u8]) -> Result<T>,
    ) -> Result<Vec<Option<T>>> {
        let entries = self.transaction.multi_get(&keys).await?;
        entries.iter().map(|entry| entry.as_ref().map(|e| decode(&e.value)).transpose()).collect()
    }

    /// An id says nothing of its edge's type, so this asks for each type in use.
    pub fn find_edges<'a>(&'a self, ids: &'a [EdgeId]) -> BoxFuture<'a, Result<Vec<Option<Edge>>>> {
        Box::pin(async move {
            let mut found = vec![None; ids.len()];
            // An id is never given twice, so no type that appears later can hold one of these.
            for kind in self.advisory().edge_kinds().await? {
                let ranges = ids.iter().map(|&id| self.layout.edge_anywhere(&kind, id));
                let mut reader = EdgeReader::default();
                let mut walk =
                    Walk::new(&self.transaction, ranges.enumerate(), move |tag, entry| {
                        Ok(Some((tag, reader.edge(entry.key.suffix(), &entry.value)?)))
                    });
                while let Some((position, edge)) = walk.next(1).await?.pop() {
                    found[position] = Some(edge);
                }
            }
            Ok(found)
        })
    }

    /// In the order of their ids.
    pub fn scan_nodes(&self, label: Option<&str>) -> Walk<NodeId> {
        let (range, prefix_bytes) = self.layout.members(label);
        Walk::new(&self.transaction, [(0, range)], move |_, entry| {
            Ok(Some(NodeId(take_id(&mut &entry.key.suffix()[prefix_bytes..])?)))
        })
    }

    pub(crate) fn scan_node_records(&self) -> Walk<(NodeId, Node)> {
        let mut decoder = Decoder::default();
        Walk::new(&self.transaction, [(0, self.layout.nodes.all())], move |_, entry| {
            Ok(Some((NodeId(take_id(&mut entry.key.suffix())?), decoder.node(&entry.value, None)?)))
        })
    }

    /// By type, and then by id.
    pub fn scan_edge_records(&self, kind: Option<&str>) -> Walk<(Edge, Map)> {
        self.scan_edges_as(kind, |reader, edge, entry| Ok((edge, reader.properties(&entry.value)?)))
    }

    pub(crate) fn scan_edges(&self, kind: Option<&str>) -> Walk<Edge> {
        self.scan_edges_as(kind, |_, edge, _| Ok(edge))
    }

    fn scan_edges_as<T: Send + 'static>(
        &self,
        kind: Option<&str>,
        finish: fn(&mut EdgeReader, Edge, &Entry) -> Result<T>,
    ) -> Walk<T> {
        let mut reader = EdgeReader::default();
        Walk::new(&self.transaction, [(0, self.layout.edges_of_kind(kind))], move |_, entry| {
            let edge = reader.edge(entry.key.suffix(), &entry.value)?;
            finish(&mut reader, edge, entry).map(Some)
        })
    }

    /// The edges of each node with its position in `from`. No `kinds` means any.
    pub fn expand(
        &self,
        from: &[NodeId],
        direction: Direction,
        kinds: &[Name],
    ) -> Walk<(usize, Edge)> {
        self.adjacent(from.iter().map(|&node| (node, None)).collect(), direction, kinds)
    }

    pub(crate) fn edges_between(
        &self,
        pairs: &[(NodeId, NodeId)],
        direction: Direction,
        kinds: &[Name],
    ) -> Walk<(usize, Edge)> {
        self.adjacent(
            pairs.iter().map(|&(node, other)| (node, Some(other))).collect(),
            direction,
            kinds,
        )
    }

    /// Each node comes with the only one that its edges may lead to, if there is such a one.
    fn adjacent(
        &self,
        from: Vec<(NodeId, Option<NodeId>)>,
        direction: Direction,
        kinds: &[Name],
    ) -> Walk<(usize, Edge)> {
        let sides: &[Side] = match direction {
            Direction::Outgoing => &[Side::Start],
            Direction::Incoming => &[Side::End],
            Direction::Both => &[Side::Start, Side::End],
        };
        let kinds: BTreeSet<&str> = kinds.iter().map(|kind| &**kind).collect();
        let of_side = |&side| kinds.iter().map(move |&kind| Some((side, Some(kind))));
        let parts: Vec<_> = match (sides, kinds.is_empty()) {
            (&[side], true) => vec![Some((side, None))],
            (_, true) => vec![None],
            (_, false) => sides.iter().flat_map(of_side).collect(),
        };
        let ranges = from.iter().enumerate().flat_map(|(position, &(node, other))| {
            parts.iter().map(move |&part| (position, self.layout.adjacent(node, part, other)))
        });
        let ranges: Vec<_> = ranges.collect();
        let mut reader = EdgeReader::default();
        Walk::new(&self.transaction, ranges, move |position, entry| {
            let (side, edge) = reader.adjacent(entry.key.suffix())?;
            let is_repeat =
                direction == Direction::Both && side == Side::End && edge.start == edge.end;
            let (node, other) = from[position];
            let is_wanted = !is_repeat && other.is_none_or(|other| other == edge.other(node));
            Ok(is_wanted.then_some((position, edge)))
        })
    }

    pub(crate) async fn labels(&self) -> Result<Vec<Name>> {
        self.first_parts(self.layout.labels).await
    }

    pub(crate) async fn edge_kinds(&self) -> Result<Vec<Name>> {
        self.first_parts(self.layout.edges).await
    }

    /// The names that a space's keys start with. It jumps from each to the next.
    async fn first_parts(&self, space: Space) -> Result<Vec<Name>> {
        let (mut names, mut start) = (Vec::new(), Some(Vec::new()));
        while let Some(range) = start.map(|start| space.all().start(&start)) {
            let mut scan = self.transaction.scan(range, plait_cluster::Direction::Forward);
            let Some(entry) = scan.next().await? else { break };
            let name = ordered::take_text(&mut entry.key.suffix())?;
            start = ordered::prefix_end(&name_bytes(&name));
            names.push(name.into());
        }
        Ok(names)
    }

    /// Reads every record.
    pub(crate) async fn property_keys(&self) -> Result<Vec<Name>> {
        let (mut nodes, mut edges) = (self.scan_node_records(), self.scan_edge_records(None));
        let (mut keys, mut size_bytes) = (BTreeSet::new(), 0);
        loop {
            let of_nodes = nodes.next(RECORDS_PER_PAGE).await?.into_iter();
            let of_edges = edges.next(RECORDS_PER_PAGE).await?.into_iter();
            if of_nodes.len() + of_edges.len() == 0 {
                return Ok(keys.into_iter().collect());
            }
            let maps =
                of_nodes.map(|(_, node)| node.properties).chain(of_edges.map(|(_, map)| map));
            for key in maps.flat_map(Map::into_keys) {
                let key_bytes = key.len() + 2 * size_of::<Name>();
                size_bytes += if keys.insert(key) { key_bytes } else { 0 };
            }
            self.transaction.limits().check_query_memory(size_bytes)?;
        }
    }
}
