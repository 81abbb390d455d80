//! Applies a tree of changes to a document, in one pass.

use plait_core::{Error, Result};
use plait_value::{Decimal, Object, Value};

use super::Change;
use crate::path::position;
use crate::path_tree::{Node, PathTree};

/// The nulls that one update may add to a document's arrays to reach positions past their ends.
/// It is MongoDB's bound for one array.
const MAX_PADDING_ITEMS: usize = 1_500_000;

pub(super) fn apply(changes: &PathTree<Change>, document: Object) -> Result<Object> {
    Pass { path: Vec::new(), padding_items: 0 }.object(changes, document)
}

struct Pass<'a> {
    /// Where the pass is, for messages.
    path: Vec<&'a str>,
    padding_items: usize,
}

impl<'a> Pass<'a> {
    /// From a field's value to its next one; `None` is a field that is absent.
    fn field(
        &mut self,
        name: &'a str,
        node: &'a Node<Change>,
        old: Option<Value>,
    ) -> Result<Option<Value>> {
        self.path.push(name);
        let new = match (node, old) {
            (Node::Leaf(Change::Unset), _) => None,
            (Node::Leaf(Change::Set(value)), _) | (Node::Leaf(Change::Increment(value)), None) => {
                Some(value.clone())
            }
            (Node::Leaf(Change::Increment(amount)), Some(old)) => {
                let sum = add(&old, amount);
                Some(sum.map_err(|error| error.at(format_args!("$inc of {:?}", self.place())))?)
            }
            (Node::Branch(changes), Some(Value::Object(object))) => {
                Some(Value::Object(self.object(changes, object)?))
            }
            (Node::Branch(changes), Some(Value::Array(items))) => {
                Some(Value::Array(self.array(changes, items)?))
            }
            (Node::Branch(_), old) if only_removes(node) => old,
            (Node::Branch(changes), None) => {
                Some(Value::Object(self.object(changes, Object::new())?))
            }
            (Node::Branch(_), Some(old)) => {
                let (place, found) = (self.place(), old.type_name());
                return Err(Error::bad_request(format!(
                    "cannot create a field inside {place:?}, which is {found}"
                )));
            }
        };
        self.path.pop();
        Ok(new)
    }

    fn object(&mut self, changes: &'a PathTree<Change>, old: Object) -> Result<Object> {
        let mut new = Object::new();
        let mut applied = vec![false; changes.0.len()];
        for (name, value) in old {
            let Some((index, changed_name, node)) = changes.0.get_full(&name) else {
                new.push(name, value);
                continue;
            };
            applied[index] = true;
            if let Some(value) = self.field(changed_name, node, Some(value))? {
                new.push(name, value);
            }
        }
        for ((name, node), applied) in changes.0.iter().zip(applied) {
            if !applied && let Some(value) = self.field(name, node, None)? {
                new.push(name, value);
            }
        }
        Ok(new)
    }

    fn array(
        &mut self,
        changes: &'a PathTree<Change>,
        mut items: Vec<Value>,
    ) -> Result<Vec<Value>> {
        let old_length = items.len();
        for (name, node) in &changes.0 {
            let (index, old) = match position(name) {
                Some(index) if index < old_length => {
                    (index, Some(std::mem::take(&mut items[index])))
                }
                _ if only_removes(node) => continue,
                Some(index) => {
                    self.extend_to(index, &mut items)?;
                    (index, None)
                }
                None => {
                    return Err(Error::bad_request(format!(
                        "{:?} is an array, and {name:?} is not a position in it: use 0, 1, 2, ...",
                        self.place()
                    )));
                }
            };
            // An item that is unset becomes null, so that the others keep their positions.
            items[index] = self.field(name, node, old)?.unwrap_or(Value::Null);
        }
        Ok(items)
    }

    fn extend_to(&mut self, index: usize, items: &mut Vec<Value>) -> Result<()> {
        self.padding_items = self.padding_items.saturating_add(index.saturating_sub(items.len()));
        if self.padding_items > MAX_PADDING_ITEMS {
            return Err(Error::bad_request(format!(
                "a position is too far past the end of {:?}: an update pads arrays with at most \
                 {MAX_PADDING_ITEMS} nulls",
                self.place()
            )));
        }
        items.resize(items.len().max(index + 1), Value::Null);
        Ok(())
    }

    fn place(&self) -> String {
        self.path.join(".")
    }
}

fn only_removes(node: &Node<Change>) -> bool {
    match node {
        Node::Leaf(change) => matches!(change, Change::Unset),
        Node::Branch(changes) => changes.0.values().all(only_removes),
    }
}

fn add(value: &Value, amount: &Value) -> Result<Value> {
    use Value::{Decimal as Exact, Double, Integer};
    let doubles = |left: f64, right: f64| {
        let overflows = (left + right).is_infinite() && left.is_finite() && right.is_finite();
        (!overflows).then_some(Double(left + right))
    };
    let decimals = |left: Decimal, right| left.checked_add(right).map(|sum| Exact(Box::new(sum)));
    let sum = match (value, amount) {
        (Integer(left), Integer(right)) => left.checked_add(*right).map(Integer),
        (Double(left), Double(right)) => doubles(*left, *right),
        (Double(left), Integer(right)) | (Integer(right), Double(left)) => {
            doubles(*left, *right as f64)
        }
        (Exact(left), Exact(right)) => decimals(**left, **right),
        (Exact(left), Integer(right)) | (Integer(right), Exact(left)) => {
            decimals(**left, Decimal::from(*right))
        }
        (Exact(_), Double(_)) | (Double(_), Exact(_)) => {
            return Err(Error::unsupported("adding a double and a decimal is not supported"));
        }
        _ => {
            let found = value.type_name();
            return Err(Error::query_failed(format!("the field is {found}, not a number")));
        }
    };
    sum.ok_or_else(|| Error::query_failed(format!("{value} + {amount} overflows")))
}
