//! What was committed to a graph, as nodes and edges before and after.

use plait_cluster::{Change, FeedPage};
use plait_core::Result;
use plait_property::stored::Decoder;
use plait_property::{NodeId, json};

use crate::layout::{EdgeReader, Layout, take_id};

/// Each side is JSON, as in a Cypher result.
pub struct ElementChange {
    pub is_node: bool,
    pub id: u64,
    pub before: Option<Vec<u8>>,
    pub after: Option<Vec<u8>>,
}

impl ElementChange {
    /// `None` if the change leaves its node or edge as it was.
    pub fn of(page: &FeedPage, change: &Change) -> Result<Option<Self>> {
        let before = change.before.as_ref().map(|version| &version.value);
        if before == change.after.as_ref() {
            return Ok(None);
        }
        let is_node = change.key.space_id() == Layout::of(&page.object).nodes.id();
        let (suffix, mut id) = (change.key.suffix(), 0);
        let mut show = |record: &[u8]| -> Result<Vec<u8>> {
            let mut text = Vec::new();
            if is_node {
                id = take_id(&mut &suffix[..])?;
                json::write_node(&mut text, NodeId(id), &Decoder::default().node(record, None)?);
            } else {
                let mut reader = EdgeReader::default();
                let edge = reader.edge(suffix, record)?;
                id = edge.id.0;
                json::write_edge(&mut text, &edge, &reader.properties(record)?);
            }
            Ok(text)
        };
        let before = before.map(|record| show(record)).transpose()?;
        let after = change.after.as_deref().map(show).transpose()?;
        Ok(Some(Self { is_node, id, before, after }))
    }
}
