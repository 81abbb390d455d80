//! Nodes, edges and paths.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use crate::{Map, Name};

macro_rules! id {
    ($name:ident) => {
        /// Its number is `id()`, and its text `elementId()`. It is never used again.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.parse().map(Self)
            }
        }
    };
}

id!(NodeId);
id!(EdgeId);

/// The record of a node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    /// In the order in which they were added, each once.
    pub labels: Vec<Name>,
    pub properties: Map,
}

impl Node {
    pub fn has_label(&self, label: &str) -> bool {
        self.labels.iter().any(|own| **own == *label)
    }
}

/// All that never changes about an edge.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Edge {
    pub id: EdgeId,
    /// What Cypher calls its type.
    pub kind: Name,
    pub start: NodeId,
    pub end: NodeId,
}

impl Edge {
    /// The end that is reached from `node`.
    pub fn other(&self, node: NodeId) -> NodeId {
        if node == self.start { self.end } else { self.start }
    }
}

/// Each edge leads on from where the one before it arrived, in either direction.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path {
    pub start: NodeId,
    pub edges: Vec<Edge>,
}

impl Path {
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + '_ {
        let reached = self.edges.iter().scan(self.start, |node, edge| {
            *node = edge.other(*node);
            Some(*node)
        });
        std::iter::once(self.start).chain(reached)
    }

    pub fn end(&self) -> NodeId {
        self.edges.iter().fold(self.start, |node, edge| edge.other(node))
    }
}
