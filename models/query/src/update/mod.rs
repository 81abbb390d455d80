//! Updates, with the meaning that they have in MongoDB.
//!
//! No path of an update starts with another, so each change sees the document as it was and their
//! order cannot matter. Fields keep their places, and new ones follow in the order of their names.

mod apply;
mod change;
mod parse;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use change::Change;
use plait_core::{Error, Result};
use plait_value::{Object, Value};

use crate::filter::ItemCondition;
use crate::path_tree::PathTree;
use crate::{Context, Filter, ID_FIELD, Path, Projection, check_field_name};

#[derive(Debug)]
pub struct Update {
    form: Form,
    size_bytes: usize,
}

#[derive(Debug)]
enum Form {
    Operators(Box<Operators>),
    Pipeline(Vec<Projection>),
    Replacement(Object),
}

#[derive(Debug, Default)]
struct Operators {
    changes: PathTree<Change>,
    /// By the name that a path gives them, such as `$[item]`.
    array_filters: HashMap<String, ItemCondition>,
    /// Where each `$rename` takes its value from.
    sources: Vec<Path>,
    /// Whether it can take much longer than reading the document and the update.
    can_be_long: bool,
}

/// What an update is applied to.
#[derive(Clone, Copy, PartialEq)]
enum Occasion {
    Match,
    Insert,
}

impl Update {
    /// An object of operators, or a pipeline.
    pub fn parse(update: Value, array_filters: Vec<Value>, context: &Context) -> Result<Self> {
        parse::update(update, array_filters, context)
    }

    /// Replaces all but the `_id`.
    pub fn replacement(document: Object) -> Result<Self> {
        document.names().try_for_each(|name| check_field_name(name, true))?;
        Ok(Self { size_bytes: document.memory_bytes(), form: Form::Replacement(document) })
    }

    /// Roughly its memory, which is also a measure of the work to apply it.
    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// `filter` is the one that matched the document, and gives `$` its meaning.
    pub fn apply(&self, document: Object, filter: &Filter, context: &Context) -> Result<Object> {
        self.apply_on(Occasion::Match, document, filter, context)
    }

    /// The document that an upsert inserts: the filter's equalities, updated.
    pub fn apply_to_new(&self, filter: &Filter, context: &Context) -> Result<Object> {
        let mut equalities = filter.equalities();
        if matches!(self.form, Form::Replacement(_)) {
            equalities.retain(|(path, _)| path.top_level_name() == ID_FIELD);
        }
        let (seed, no_filter) = (parse::seed(&equalities, context), Filter::default());
        let seed = seed.map_err(|error| error.at("an upsert cannot start from this filter"))?;
        let seed = seed.apply(Occasion::Insert, Object::new(), &no_filter, context)?;
        let mut new = self.apply_on(Occasion::Insert, seed, &no_filter, context)?;
        if let Some(id) = new.remove(ID_FIELD) {
            new.push_front(ID_FIELD, id);
        }
        Ok(new)
    }

    fn apply_on(
        &self,
        occasion: Occasion,
        document: Object,
        filter: &Filter,
        context: &Context,
    ) -> Result<Object> {
        let id = document.get(ID_FIELD).cloned();
        let mut updated = match &self.form {
            Form::Operators(operators) => operators.apply(occasion, document, filter, context)?,
            Form::Replacement(replacement) => replacement.clone(),
            Form::Pipeline(stages) => {
                let new = stages.iter().try_fold(document, |old, stage| {
                    context.check_deadline()?;
                    stage.apply(old, context)
                })?;
                new.names().try_for_each(|name| check_field_name(name, true))?;
                new
            }
        };
        match (id, updated.get(ID_FIELD)) {
            (None, _) => {}
            (Some(id), Some(new_id)) if id == *new_id => {}
            (Some(id), None) if !matches!(self.form, Form::Operators(_)) => {
                updated.push_front(ID_FIELD, id);
            }
            _ => return Err(Error::bad_request("an update cannot change _id, which is immutable")),
        }
        Ok(updated)
    }
}

/// `$`, `$[]` or `$[identifier]`.
fn is_positional(name: &str) -> bool {
    name == "$" || name.starts_with("$[")
}
