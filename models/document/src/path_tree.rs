//! The paths of an update or a projection, merged so that one pass over a document serves all.

use indexmap::IndexMap;
use plait_core::{Error, Result};

use crate::path::Path;

const NODE_BYTES: usize = 512;

/// No path in it starts with another. Names keep the order in which they were first given.
#[derive(Debug)]
pub(crate) struct PathTree<Leaf>(pub IndexMap<String, Node<Leaf>>);

#[derive(Debug)]
pub(crate) enum Node<Leaf> {
    Leaf(Leaf),
    Branch(PathTree<Leaf>),
}

impl<Leaf> PathTree<Leaf> {
    pub fn new() -> Self {
        Self(IndexMap::new())
    }

    pub fn insert(&mut self, path: &Path, leaf: Leaf) -> Result<()> {
        let conflict = |length: usize| {
            let (path, place) = (path.0.join("."), path.0[..length].join("."));
            Error::bad_request(format!("the path {path:?} conflicts with another at {place:?}"))
        };
        let (last, parents) = path.0.split_last().expect("a parsed path has a name");
        let mut tree = self;
        for (index, name) in parents.iter().enumerate() {
            match tree.0.entry(name.clone()).or_insert_with(|| Node::Branch(Self::new())) {
                Node::Branch(branch) => tree = branch,
                Node::Leaf(_) => return Err(conflict(index + 1)),
            }
        }
        match tree.0.insert(last.clone(), Node::Leaf(leaf)) {
            None => Ok(()),
            Some(_) => Err(conflict(path.0.len())),
        }
    }
}

/// Roughly the most that `path` adds to a tree, which can be hundreds of times its text.
pub(crate) fn memory_bytes_for(path: &Path) -> usize {
    path.0.iter().map(|name| name.len() + NODE_BYTES).sum()
}
