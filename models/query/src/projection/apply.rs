//! Applies a projection to a document.

use plait_core::{Error, Result};
use plait_value::{Object, Value};

use super::{Choice, Computation, Projection};
use crate::Context;
use crate::effort::{self, Work};
use crate::expression::{Term, slice_range};
use crate::path_tree::{Node, PathTree};

impl Projection {
    pub fn apply(&self, mut document: Object, context: &Context) -> Result<Object> {
        if let Some(term) = &self.replacement {
            return effort::metered(context, |work| replacement(term, &document, work));
        }
        let mut results = effort::metered(context, |work| {
            self.computations
                .iter()
                .map(|it| it.result(&document, work))
                .collect::<Result<Vec<_>>>()
        })?;
        self.keep_matched_item(&mut document, context)?;
        self.trim(&self.named, Some(&self.computed), &mut document);
        if !results.is_empty() {
            effort::once(context, |work| {
                Assignment { results: &mut results, work }.object(
                    &self.computed,
                    &mut document,
                    false,
                )
            })?;
            // Otherwise each stage of a pipeline could add its own levels.
            context.limits().check_nesting("a computed document", document.nesting())?;
        }
        Ok(document)
    }

    fn keep_matched_item(&self, document: &mut Object, context: &Context) -> Result<()> {
        let Some((path, filter)) = &self.positional else { return Ok(()) };
        let Some((place, items)) = path.first_array(document) else { return Ok(()) };
        let index =
            effort::metered(context, |work| filter.position_in(document, place, items, work))?;
        if let Some(Value::Array(items)) = crate::Path::of_names(place).get_mut(document) {
            *items = vec![items.swap_remove(index)];
        }
        Ok(())
    }

    fn trim(
        &self,
        named: &PathTree<Choice>,
        computed: Option<&PathTree<usize>>,
        object: &mut Object,
    ) {
        object.retain(|name, value| match named.0.get(name) {
            None | Some(Node::Leaf(Choice::Compute)) => !self.is_inclusion,
            Some(Node::Leaf(Choice::Drop)) => false,
            Some(Node::Leaf(Choice::Keep)) => true,
            Some(&Node::Leaf(Choice::Slice { skip, limit })) => {
                if let Value::Array(items) = value {
                    *items = items.drain(slice_range(items.len(), skip, limit)).collect();
                }
                true
            }
            Some(Node::Branch(named)) => {
                self.trim_value(named, computed.and_then(|computed| computed.branch(name)), value)
            }
        });
    }

    /// Says whether the value stays.
    fn trim_value(
        &self,
        named: &PathTree<Choice>,
        computed: Option<&PathTree<usize>>,
        value: &mut Value,
    ) -> bool {
        match value {
            Value::Object(object) => self.trim(named, computed, object),
            Value::Array(items) => items.retain_mut(|item| self.trim_value(named, computed, item)),
            // It keeps the place of the object that the computed fields make of it.
            _ => return !self.is_inclusion || computed.is_some(),
        }
        true
    }
}

fn replacement(term: &Term, document: &Object, work: &Work<'_>) -> Result<Object> {
    match term.value_of(document, work)? {
        Some(Value::Object(object)) => Ok(object),
        other => Err(Error::query_failed(format!(
            "the new root must be an object, and is {}",
            other.map_or("missing", |value| value.type_name())
        ))),
    }
}

impl Computation {
    fn result(&self, document: &Object, work: &Work<'_>) -> Result<Option<Value>> {
        match self {
            Self::Term(term) => term.value_of(document, work),
            Self::FirstMatch { field, condition } => {
                let items = document.get(field).and_then(Value::as_array).unwrap_or_default();
                let first = items.iter().find(|item| condition.accepts(item, work));
                Ok(first.map(|item| Value::Array(vec![item.clone()])))
            }
        }
    }
}

/// Puts results in their fields. A result that is missing removes its field.
struct Assignment<'a> {
    results: &'a mut [Option<Value>],
    work: &'a Work<'a>,
}

impl Assignment<'_> {
    /// `is_repeated` says that this is inside an array, each of whose items gets a copy.
    fn object(
        &mut self,
        tree: &PathTree<usize>,
        object: &mut Object,
        is_repeated: bool,
    ) -> Result<()> {
        self.work.charge(1 + object.len())?;
        let mut is_done = vec![false; tree.0.len()];
        for (name, value) in std::mem::take(object) {
            let value = match tree.0.get_full(&name) {
                None => Some(value),
                Some((index, _, node)) => {
                    is_done[index] = true;
                    self.field(node, value, is_repeated)?
                }
            };
            if let Some(value) = value {
                object.push(name, value);
            }
        }
        for ((name, node), _) in tree.0.iter().zip(is_done).filter(|(_, is_done)| !is_done) {
            self.work.reserve(name.len() + size_of::<(String, Value)>())?;
            if let Some(value) = self.field(node, Value::Null, is_repeated)? {
                object.push(name, value);
            }
        }
        Ok(())
    }

    fn field(
        &mut self,
        node: &Node<usize>,
        mut old: Value,
        is_repeated: bool,
    ) -> Result<Option<Value>> {
        match *node {
            Node::Leaf(index) if is_repeated => {
                self.results[index].as_ref().map(|result| self.work.copy(result)).transpose()
            }
            Node::Leaf(index) => Ok(self.results[index].take()),
            Node::Branch(ref tree) => self.value(tree, &mut old, is_repeated).map(|()| Some(old)),
        }
    }

    fn value(
        &mut self,
        tree: &PathTree<usize>,
        value: &mut Value,
        is_repeated: bool,
    ) -> Result<()> {
        match value {
            Value::Object(object) => self.object(tree, object, is_repeated),
            Value::Array(items) => {
                items.iter_mut().try_for_each(|item| self.value(tree, item, true))
            }
            _ => {
                *value = Object::new().into();
                self.value(tree, value, is_repeated)
            }
        }
    }
}
