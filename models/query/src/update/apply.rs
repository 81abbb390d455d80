//! Applies a tree of changes to a document, in one pass.
//!
//! Positional operators can lead several branches of the tree to one item of an array, so the pass
//! carries a list of nodes for each place. That two of them change the same field shows only here.

use std::collections::{BTreeMap, HashMap};

use plait_core::{Error, Result};
use plait_value::{Object, Value};

use super::change::Change;
use super::{Occasion, Operators, is_positional};
use crate::effort::{self, Work};
use crate::path::position;
use crate::path_tree::{Node, PathTree};
use crate::{Context, Filter, Path};

/// The nulls that one update may add to a document's arrays to reach positions past their ends.
/// It is MongoDB's bound for one array.
const MAX_PADDING_ITEMS: usize = 1_500_000;

type Nodes<'a> = Vec<&'a Node<Change>>;

impl Operators {
    pub(super) fn apply(
        &self,
        occasion: Occasion,
        document: Object,
        filter: &Filter,
        context: &Context,
    ) -> Result<Object> {
        let run = |document: Object, original: &Object, work: &Work<'_>| {
            let moved = self.sources.iter().map(|source| renamed_value(source, original, work));
            let (moved, path) = (moved.collect::<Result<_>>()?, Vec::new());
            let mut pass = Pass {
                operators: self,
                occasion,
                filter,
                original,
                work,
                moved,
                path,
                padding_items: 0,
            };
            pass.object(&[&self.changes], document)
        };
        if self.can_be_long {
            effort::metered(context, |work| run(document.clone(), &document, work))
        } else {
            effort::once(context, |work| run(document, &Object::new(), work))
        }
    }
}

fn renamed_value<'a>(
    source: &Path,
    document: &'a Object,
    work: &Work<'_>,
) -> Result<Option<&'a Value>> {
    work.charge(document.len())?;
    match source.first_array(document) {
        Some((place, _)) if place != source.names() => Err(rename_inside_array(source.names())),
        _ => Ok(source.get(document)),
    }
}

fn rename_inside_array(path: &[String]) -> Error {
    Error::bad_request(format!("$rename cannot reach {:?}, inside an array", path.join(".")))
}

struct Pass<'a> {
    operators: &'a Operators,
    occasion: Occasion,
    filter: &'a Filter,
    /// The document as it was, if the update has `$` or `$rename`.
    original: &'a Object,
    work: &'a Work<'a>,
    /// The value of each `$rename`'s source.
    moved: Vec<Option<&'a Value>>,
    /// Where the pass is.
    path: Vec<Step<'a>>,
    padding_items: usize,
}

#[derive(Clone, Copy)]
enum Step<'a> {
    Field(&'a str),
    Item(usize),
}

impl<'a> Pass<'a> {
    /// From a field's value to its next one; `None` is a field that is absent.
    fn field(
        &mut self,
        step: Step<'a>,
        nodes: &Nodes<'a>,
        old: Option<Value>,
    ) -> Result<Option<Value>> {
        self.work.charge(nodes.len())?;
        self.path.push(step);
        let new = match nodes[..] {
            [Node::Leaf(change)] => self.change(change, old)?,
            _ => {
                let branch = |node: &&'a Node<Change>| match node {
                    Node::Branch(changes) => Ok(changes),
                    Node::Leaf(_) => Err(self.refusal("two of the update's paths conflict at")),
                };
                let trees = nodes.iter().map(branch).collect::<Result<Vec<_>>>()?;
                self.inside(&trees, old)?
            }
        };
        self.path.pop();
        Ok(new)
    }

    fn change(&self, change: &Change, old: Option<Value>) -> Result<Option<Value>> {
        match change {
            Change::SetOnInsert(_) if self.occasion == Occasion::Match => Ok(old),
            Change::Receive(index) => match self.moved[*index] {
                Some(_) if self.path.iter().any(|step| matches!(step, Step::Item(_))) => {
                    Err(rename_inside_array(&self.place()))
                }
                moved => Ok(moved.cloned().or(old)),
            },
            _ => change
                .apply(old, self.work)
                .map_err(|error| error.at(format_args!("the field {:?}", self.place().join(".")))),
        }
    }

    fn inside(
        &mut self,
        trees: &[&'a PathTree<Change>],
        old: Option<Value>,
    ) -> Result<Option<Value>> {
        match old {
            Some(Value::Array(items)) => Ok(Some(self.array(trees, items)?.into())),
            _ if trees.iter().any(|tree| self.needs_an_array(tree, old.as_ref())) => {
                Err(self.refusal("a positional operator needs an array at or under"))
            }
            Some(Value::Object(object)) => Ok(Some(self.object(trees, object)?.into())),
            _ if trees
                .iter()
                .flat_map(|tree| tree.0.values())
                .all(|it| self.creates_nothing(it)) =>
            {
                Ok(old)
            }
            None => Ok(Some(self.object(trees, Object::new())?.into())),
            Some(old) => Err(Error::bad_request(format!(
                "cannot create a field inside {:?}, which is {}",
                self.place().join("."),
                old.type_name()
            ))),
        }
    }

    /// Whether the tree has a positional operator for `value`, or for something under it that
    /// cannot be there.
    fn needs_an_array(&self, tree: &PathTree<Change>, value: Option<&Value>) -> bool {
        let is_object = matches!(value, Some(Value::Object(_)));
        self.operators.can_be_long
            && tree.0.iter().any(|(name, node)| match node {
                _ if is_positional(name) => true,
                Node::Branch(branch) => {
                    !is_object && self.work.spend(1) && self.needs_an_array(branch, None)
                }
                Node::Leaf(_) => false,
            })
    }

    fn creates_nothing(&self, node: &Node<Change>) -> bool {
        self.work.spend(1);
        match node {
            Node::Leaf(Change::SetOnInsert(_)) => self.occasion == Occasion::Match,
            Node::Leaf(Change::Receive(index)) => self.moved[*index].is_none(),
            Node::Leaf(change) => change.only_removes(),
            Node::Branch(changes) => changes.0.values().all(|node| self.creates_nothing(node)),
        }
    }

    fn object(&mut self, trees: &[&'a PathTree<Change>], old: Object) -> Result<Object> {
        self.work.charge(old.len())?;
        let mut pending: HashMap<&'a str, Nodes<'a>> = HashMap::new();
        for (name, node) in trees.iter().flat_map(|tree| &tree.0) {
            pending.entry(name).or_default().push(node);
        }
        let mut new = Object::with_capacity(old.len());
        for (name, value) in old {
            let value = match pending.remove_entry(name.as_str()) {
                Some((name, nodes)) => self.field(Step::Field(name), &nodes, Some(value))?,
                None => Some(value),
            };
            if let Some(value) = value {
                new.push(name, value);
            }
        }
        let mut absent = Vec::from_iter(pending);
        // Names that are numbers come first, by value.
        absent.sort_unstable_by_key(|&(name, _)| (position(name).unwrap_or(usize::MAX), name));
        for (name, nodes) in absent {
            if let Some(value) = self.field(Step::Field(name), &nodes, None)? {
                self.work.reserve(name.len() + size_of::<(String, Value)>())?;
                new.push(name, value);
            }
        }
        Ok(new)
    }

    fn array(
        &mut self,
        trees: &[&'a PathTree<Change>],
        mut items: Vec<Value>,
    ) -> Result<Vec<Value>> {
        let mut by_index: BTreeMap<usize, Nodes<'a>> = BTreeMap::new();
        let mut for_every_item = Vec::new();
        for (name, node) in trees.iter().flat_map(|tree| &tree.0) {
            self.work.charge(1)?;
            let index = match position(name) {
                _ if name == "$" => {
                    self.filter.position_in(self.original, &self.place(), &items, self.work)?
                }
                _ if is_positional(name) => {
                    for_every_item.push((self.operators.array_filters.get(name), node));
                    continue;
                }
                Some(index) if index < items.len() => index,
                _ if self.creates_nothing(node) => continue,
                Some(index) => index,
                None => {
                    return Err(Error::bad_request(format!(
                        "{:?} is an array, and {name:?} is not a position in it: use 0, 1, 2, ...",
                        self.place().join(".")
                    )));
                }
            };
            by_index.entry(index).or_default().push(node);
        }
        if !for_every_item.is_empty() {
            for (index, item) in items.iter_mut().enumerate() {
                self.work.charge(for_every_item.len())?;
                let mut nodes = by_index.remove(&index).unwrap_or_default();
                nodes.extend(for_every_item.iter().filter_map(|&(condition, node)| {
                    condition.is_none_or(|it| it.accepts(item, self.work)).then_some(node)
                }));
                if !nodes.is_empty() {
                    *item = self.item(index, &nodes, Some(std::mem::take(item)))?;
                }
            }
        }
        for (index, nodes) in by_index {
            let old = items.get_mut(index).map(std::mem::take);
            self.extend_to(index, &mut items)?;
            items[index] = self.item(index, &nodes, old)?;
        }
        Ok(items)
    }

    /// An item that is unset becomes null, so that the others keep their positions.
    fn item(&mut self, index: usize, nodes: &Nodes<'a>, old: Option<Value>) -> Result<Value> {
        Ok(self.field(Step::Item(index), nodes, old)?.unwrap_or(Value::Null))
    }

    fn extend_to(&mut self, index: usize, items: &mut Vec<Value>) -> Result<()> {
        self.padding_items = self.padding_items.saturating_add(index.saturating_sub(items.len()));
        if self.padding_items > MAX_PADDING_ITEMS {
            return Err(Error::bad_request(format!(
                "a position is too far past the end of {:?}: an update pads arrays with at most \
                 {MAX_PADDING_ITEMS} nulls",
                self.place().join(".")
            )));
        }
        items.resize(items.len().max(index + 1), Value::Null);
        Ok(())
    }

    fn place(&self) -> Vec<String> {
        let name = |step: &Step<'_>| match *step {
            Step::Field(name) => name.to_owned(),
            Step::Item(index) => index.to_string(),
        };
        self.path.iter().map(name).collect()
    }

    fn refusal(&self, problem: &str) -> Error {
        Error::bad_request(format!("{problem} {:?}", self.place().join(".")))
    }
}
