//! The paths of an update or a projection, merged so that one pass over a document serves all.

use indexmap::IndexMap;
use plait_core::{Error, Result};

use crate::parsing::Parsing;
use crate::path::Path;

/// Roughly the most that one name adds to a tree, which can be hundreds of times its text.
const NODE_BYTES: usize = 512;

/// No path in it starts with another. Names keep the order in which they were first given.
#[derive(Clone, Debug)]
pub(crate) struct PathTree<Leaf>(pub IndexMap<String, Node<Leaf>>);

#[derive(Clone, Debug)]
pub(crate) enum Node<Leaf> {
    Leaf(Leaf),
    Branch(PathTree<Leaf>),
}

impl<Leaf> Default for PathTree<Leaf> {
    fn default() -> Self {
        Self(IndexMap::new())
    }
}

impl<Leaf> PathTree<Leaf> {
    pub fn insert(&mut self, path: &Path, leaf: Leaf, parsing: &mut Parsing<'_>) -> Result<()> {
        let names = path.names();
        parsing.reserve(names.iter().map(|name| name.len() + NODE_BYTES).sum())?;
        let conflict = |length: usize| {
            let (path, place) = (path.to_string(), names[..length].join("."));
            Error::bad_request(format!("the path {path:?} conflicts with another at {place:?}"))
        };
        let (last, parents) = names.split_last().expect("a parsed path has a name");
        let mut tree = self;
        for (index, name) in parents.iter().enumerate() {
            match tree.0.entry(name.clone()).or_insert_with(|| Node::Branch(Self::default())) {
                Node::Branch(branch) => tree = branch,
                Node::Leaf(_) => return Err(conflict(index + 1)),
            }
        }
        match tree.0.insert(last.clone(), Node::Leaf(leaf)) {
            None => Ok(()),
            Some(_) => Err(conflict(names.len())),
        }
    }

    pub fn branch(&self, name: &str) -> Option<&Self> {
        if let Node::Branch(branch) = self.0.get(name)? { Some(branch) } else { None }
    }
}
