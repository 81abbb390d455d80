//! A whole graph as JSON Lines, in the order that an import needs: indexes, nodes, edges.

use plait_core::Result;
use plait_property::json::{self, Form};
use plait_property::{Edge, Index, Map, Node, NodeId};
use plait_value::write_string;

use crate::{Graph, Walk};

const RECORDS_PER_CHUNK: usize = 1024;

pub struct Export {
    indexes: Vec<Index>,
    nodes: Walk<(NodeId, Node)>,
    edges: Walk<(Edge, Map)>,
}

impl Export {
    pub fn new(graph: &Graph) -> Result<Self> {
        let indexes = graph.indexes()?.into_iter().filter(|index| index.is_ready).collect();
        Ok(Self { indexes, nodes: graph.scan_node_records(), edges: graph.scan_edge_records(None) })
    }

    pub async fn next_chunk(&mut self) -> Result<Option<Vec<u8>>> {
        let mut out = Vec::new();
        self.indexes.drain(..).for_each(|index| write_index(&mut out, &index));
        for (id, node) in self.nodes.next(RECORDS_PER_CHUNK).await? {
            out.extend(format!(r#"{{"type":"node","id":"{id}","labels":"#).as_bytes());
            json::write_names(&mut out, &node.labels);
            end_with_properties(&mut out, &node.properties);
        }
        if !out.is_empty() {
            return Ok(Some(out));
        }
        for (Edge { id, kind, start, end }, properties) in
            self.edges.next(RECORDS_PER_CHUNK).await?
        {
            out.extend(format!(r#"{{"type":"relationship","id":"{id}","label":"#).as_bytes());
            write_string(&kind, &mut out);
            out.extend(format!(r#","start":{{"id":"{start}"}},"end":{{"id":"{end}"}}"#).as_bytes());
            end_with_properties(&mut out, &properties);
        }
        Ok((!out.is_empty()).then_some(out))
    }
}

fn write_index(out: &mut Vec<u8>, index: &Index) {
    out.extend(br#"{"type":"index","name":"#);
    write_string(&index.name, out);
    out.extend(br#","label":"#);
    write_string(&index.label, out);
    out.extend(br#","properties":"#);
    json::write_names(out, &index.properties);
    out.extend(format!(",\"unique\":{}}}\n", index.is_unique).as_bytes());
}

fn end_with_properties(out: &mut Vec<u8>, properties: &Map) {
    out.extend(br#","properties":"#);
    json::write_properties(out, properties, Form::Typed);
    out.extend(b"}\n");
}
