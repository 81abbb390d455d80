//! Fresh blank nodes for the labels of one request.

use oxrdf::{BlankNode, GraphName, NamedOrBlankNode, Quad, Term};
use sha2::{Digest, Sha256};

/// Gives each label a node of its own, the same one every time, and remembers nothing: the node
/// is a hash of the label and a random salt. So an import of any size needs no map.
pub(crate) struct BlankNodeScope {
    salt: BlankNode,
}

impl BlankNodeScope {
    pub fn new() -> Self {
        Self { salt: BlankNode::default() }
    }

    pub fn node(&self, label: &str) -> BlankNode {
        let digest = Sha256::new().chain_update(self.salt.as_str()).chain_update(label).finalize();
        let random = u128::from_be_bytes(std::array::from_fn(|index| digest[index]));
        // The label is the id in hexadecimal, and RDF/XML needs it to start with a letter.
        BlankNode::new_from_unique_id((0xB << 124) | (random >> 4))
    }

    pub fn rename(&self, quad: &mut Quad) {
        for node in blank_nodes(quad) {
            *node = self.node(node.as_str());
        }
    }
}

pub(crate) fn blank_nodes(quad: &mut Quad) -> impl Iterator<Item = &mut BlankNode> {
    let Quad { subject, object, graph_name, .. } = quad;
    let nodes = [
        if let NamedOrBlankNode::BlankNode(node) = subject { Some(node) } else { None },
        if let Term::BlankNode(node) = object { Some(node) } else { None },
        if let GraphName::BlankNode(node) = graph_name { Some(node) } else { None },
    ];
    nodes.into_iter().flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_names_one_node_in_its_scope_and_another_elsewhere() {
        let scope = BlankNodeScope::new();
        assert_eq!(scope.node("a"), scope.node("a"));
        assert_ne!(scope.node("a"), scope.node("b"));
        assert_ne!(scope.node("a"), BlankNodeScope::new().node("a"));
        assert!(scope.node("1").as_str().starts_with('b'));
    }
}
