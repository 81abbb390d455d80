//! The keys of a graph. This is part of the disk format.
//!
//! | Slot | Key | Value | Placed by |
//! |---|---|---|---|
//! | 0, nodes | node | its labels and properties | the node |
//! | 1, presence | node | | the node |
//! | 2, labels | label, node | | the node |
//! | 3, edges | type, edge | start, end, its properties | the start |
//! | 4, adjacency | node, side, type, other node, edge | | the first node |
//! | 5, imported | `n` or `e`, group, the id in the file | node or edge | the key |
//!
//! So all that is known of a node lies on one shard, and its edges of one side and type are one
//! short range of small keys. An id is its length in bytes and then those bytes, most significant
//! first. A name is an [`ordered`] part.

use plait_cluster::{Key, Object, Position, Range, Space};
use plait_core::{Error, Result, ordered};
use plait_property::stored::{self, Decoder};
use plait_property::{Edge, EdgeId, Map, Name, NodeId};

/// Which end of an edge a node is. The byte is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Start = 0,
    End = 1,
}

#[derive(Clone, Copy)]
pub struct Layout {
    pub nodes: Space,
    presence: Space,
    pub labels: Space,
    pub adjacency: Space,
    pub edges: Space,
    imported: Space,
}

impl Layout {
    pub fn of(object: &Object) -> Self {
        Self::in_spaces(|slot| object.space(slot))
    }

    fn in_spaces(space: impl Fn(u16) -> Space) -> Self {
        let [nodes, presence, labels, edges, adjacency, imported] = [0, 1, 2, 3, 4, 5].map(space);
        Self { nodes, presence, labels, adjacency, edges, imported }
    }

    pub fn node(&self, node: NodeId) -> Key {
        let id = id_bytes(node.0);
        self.nodes.key(&id, &id)
    }

    /// Unlike the node's record, it does not change while the node exists.
    pub fn presence(&self, node: NodeId) -> Key {
        let id = id_bytes(node.0);
        self.presence.key(&id, &id)
    }

    pub fn label(&self, label: &str, node: NodeId) -> Key {
        let id = id_bytes(node.0);
        self.labels.key(&id, &[&name_bytes(label)[..], &id].concat())
    }

    /// Keys that end with a node's id, and how many bytes come before it.
    pub fn members(&self, label: Option<&str>) -> (Range, usize) {
        match label.map(name_bytes) {
            Some(prefix) => (self.labels.all().prefix(&prefix), prefix.len()),
            None => (self.presence.all(), 0),
        }
    }

    /// The edge as its start sees it, and as its end does.
    pub fn ends(&self, edge: &Edge) -> [Key; 2] {
        [(edge.start, Side::Start), (edge.end, Side::End)].map(|(node, side)| {
            let id = id_bytes(node.0);
            let mut suffix = [&id[..], &[side as u8]].concat();
            ordered::push(&mut suffix, edge.kind.as_bytes());
            push_id(&mut suffix, edge.other(node).0);
            push_id(&mut suffix, edge.id.0);
            self.adjacency.key(&id, &suffix)
        })
    }

    /// Where a node's edges are.
    pub fn partition_of(&self, node: NodeId) -> Position {
        self.adjacency.position(&id_bytes(node.0))
    }

    /// All edges of a node, or those of one side, or those of one side and type. Only those can be
    /// narrowed to the edges that lead to `other`.
    pub fn adjacent(
        &self,
        node: NodeId,
        only: Option<(Side, Option<&str>)>,
        other: Option<NodeId>,
    ) -> Range {
        let mut prefix = id_bytes(node.0);
        let partition = self.adjacency.partition(&prefix);
        if let Some((side, kind)) = only {
            prefix.push(side as u8);
            if let Some(kind) = kind {
                ordered::push(&mut prefix, kind.as_bytes());
                other.into_iter().for_each(|other| push_id(&mut prefix, other.0));
            }
        }
        partition.prefix(&prefix)
    }

    pub fn edge(&self, edge: &Edge) -> Key {
        self.edges.key(&id_bytes(edge.start.0), &edge_suffix(&edge.kind, edge.id))
    }

    /// Where an edge is whose start, and so whose partition, is not known.
    pub fn edge_anywhere(&self, kind: &str, id: EdgeId) -> Range {
        self.edges.all().prefix(&edge_suffix(kind, id))
    }

    pub fn edges_of_kind(&self, kind: Option<&str>) -> Range {
        self.edges.all().prefix(&kind.map(name_bytes).unwrap_or_default())
    }

    pub fn imported_node(&self, group: &str, id: &str) -> Key {
        self.imported_id(b'n', group, id)
    }

    pub fn imported_edge(&self, id: &str) -> Key {
        self.imported_id(b'e', "", id)
    }

    fn imported_id(&self, tag: u8, group: &str, id: &str) -> Key {
        let suffix = [&[tag][..], &name_bytes(group), id.as_bytes()].concat();
        self.imported.key(&suffix, &suffix)
    }
}

pub fn name_bytes(name: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(name.len() + 2);
    ordered::push(&mut bytes, name.as_bytes());
    bytes
}

pub fn id_bytes(id: u64) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1 + size_of::<u64>());
    push_id(&mut bytes, id);
    bytes
}

fn push_id(out: &mut Vec<u8>, id: u64) {
    let used = &id.to_be_bytes()[id.leading_zeros() as usize / 8..];
    out.push(used.len() as u8);
    out.extend_from_slice(used);
}

pub fn take_id(bytes: &mut &[u8]) -> Result<u64> {
    let length = *bytes.split_off_first().ok_or_else(damaged)?;
    let used = bytes.split_off(..usize::from(length)).ok_or_else(damaged)?;
    Ok(used.iter().fold(0, |id, &byte| id << 8 | u64::from(byte)))
}

fn edge_suffix(kind: &str, id: EdgeId) -> Vec<u8> {
    let mut suffix = name_bytes(kind);
    push_id(&mut suffix, id.0);
    suffix
}

pub fn edge_record(edge: &Edge, properties: &Map) -> Result<Vec<u8>> {
    let mut record = id_bytes(edge.start.0);
    push_id(&mut record, edge.end.0);
    stored::write_properties(&mut record, properties)?;
    Ok(record)
}

/// Reads edges out of keys. Neighbouring keys mostly have one type, which is then decoded once.
#[derive(Default)]
pub struct EdgeReader {
    last_kind: Option<(Vec<u8>, Name)>,
    decoder: Decoder,
}

impl EdgeReader {
    pub fn adjacent(&mut self, mut suffix: &[u8]) -> Result<(Side, Edge)> {
        let rest = &mut suffix;
        let node = NodeId(take_id(rest)?);
        let is_start = *rest.split_off_first().ok_or_else(damaged)? == Side::Start as u8;
        let (kind, other, id) = (self.kind(rest)?, NodeId(take_id(rest)?), EdgeId(take_id(rest)?));
        Ok(match is_start {
            true => (Side::Start, Edge { id, kind, start: node, end: other }),
            false => (Side::End, Edge { id, kind, start: other, end: node }),
        })
    }

    pub fn edge(&mut self, mut suffix: &[u8], mut record: &[u8]) -> Result<Edge> {
        let (kind, id) = (self.kind(&mut suffix)?, EdgeId(take_id(&mut suffix)?));
        let (start, end) = (NodeId(take_id(&mut record)?), NodeId(take_id(&mut record)?));
        Ok(Edge { id, kind, start, end })
    }

    pub fn properties(&mut self, mut record: &[u8]) -> Result<Map> {
        take_id(&mut record)?;
        take_id(&mut record)?;
        self.decoder.properties(record, None)
    }

    fn kind(&mut self, bytes: &mut &[u8]) -> Result<Name> {
        if let Some((encoded, kind)) = &self.last_kind
            && let Some(rest) = bytes.strip_prefix(&encoded[..])
        {
            *bytes = rest;
            return Ok(kind.clone());
        }
        let start = *bytes;
        let kind = self.decoder.name(&ordered::take(bytes)?)?;
        self.last_kind = Some((start[..start.len() - bytes.len()].to_vec(), kind.clone()));
        Ok(kind)
    }
}

fn damaged() -> Error {
    Error::corruption("a stored key of a graph is malformed")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SPACE: Space = Space::REPLIES;

    #[test]
    fn the_keys_are_pinned() {
        let layout = Layout::in_spaces(|_| SPACE);
        let edge = Edge { id: EdgeId(7), kind: "R".into(), start: NodeId(0), end: NodeId(258) };
        assert_eq!(layout.node(edge.end), SPACE.key(b"\x02\x01\x02", b"\x02\x01\x02"));
        assert_eq!(layout.presence(edge.start), SPACE.key(b"\0", b"\0"));
        assert_eq!(layout.label("A", edge.start), SPACE.key(b"\0", b"A\0\x01\0"));
        let [at_start, at_end] = layout.ends(&edge);
        assert_eq!(at_start, SPACE.key(b"\0", b"\0\0R\0\x01\x02\x01\x02\x01\x07"));
        assert_eq!(at_end, SPACE.key(b"\x02\x01\x02", b"\x02\x01\x02\x01R\0\x01\0\x01\x07"));
        assert_eq!(layout.edge(&edge), SPACE.key(b"\0", b"R\0\x01\x01\x07"));
        let properties = [("k".into(), true.into())].into();
        assert_eq!(edge_record(&edge, &properties).unwrap(), b"\0\x02\x01\x02\x01k\x01");
        assert_eq!(layout.imported_node("g", "x"), SPACE.key(b"ng\0\x01x", b"ng\0\x01x"));
        assert_eq!(layout.imported_edge("x").suffix(), b"e\0\x01x");
    }

    proptest! {
        #[test]
        fn edges_read_back_and_lie_only_in_their_own_ranges(
            ids in any::<[u64; 3]>(), shift in 0..64u32, kinds in prop::collection::vec("[a\0]{1,3}", 1..4),
        ) {
            let (layout, mut reader) = (Layout::in_spaces(|_| SPACE), EdgeReader::default());
            let [id, start, end] = ids.map(|id| id >> shift);
            prop_assert_eq!(id_bytes(start).cmp(&id_bytes(end)), start.cmp(&end));
            for kind in &kinds {
                let edge = Edge { id: EdgeId(id), kind: kind.as_str().into(), start: NodeId(start), end: NodeId(end) };
                let keys = layout.ends(&edge);
                for key in &keys {
                    prop_assert_eq!(&reader.adjacent(key.suffix())?.1, &edge);
                }
                let record = edge_record(&edge, &Map::new())?;
                prop_assert_eq!(&reader.edge(layout.edge(&edge).suffix(), &record)?, &edge);
                let first_kind = layout.adjacent(edge.start, Some((Side::Start, Some(&kinds[0]))), Some(edge.end));
                prop_assert_eq!(first_kind.contains(&keys[0]), *kind == kinds[0]);
                prop_assert_eq!(layout.adjacent(edge.start, None, None).contains(&keys[1]), start == end);
            }
        }
    }
}
