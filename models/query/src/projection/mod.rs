//! Projections, and the pipeline stages that reshape one document at a time.
//!
//! A projection keeps the fields that it names or all the others, in the document's order, and
//! then sets the fields that it computes, in its own order. Everything is computed from the
//! document as it was. `_id` stays unless it is excluded.

mod apply;
mod parse;
#[cfg(test)]
mod tests;

use plait_core::Result;
use plait_value::{Object, Value};

use crate::expression::Term;
use crate::filter::ItemCondition;
use crate::parsing::{damaged_shipment, read_shipment};
use crate::path_tree::PathTree;
use crate::{Context, Fields, Filter, Path};

/// What a shipment calls the projection of a find.
const FIND: &str = "find";

#[derive(Clone, Debug)]
pub struct Projection {
    /// Whether the fields that `named` lacks are dropped.
    is_inclusion: bool,
    named: PathTree<Choice>,
    /// Leads to places in `computations`.
    computed: PathTree<usize>,
    computations: Vec<Computation>,
    /// `"a.$"`: its path, and the filter that picks the item.
    positional: Option<(Path, Filter)>,
    /// Gives a whole new document, in place of all the above.
    replacement: Option<Term>,
    /// What the computations read.
    inputs: Fields,
    fields: Fields,
    /// The JSON of the stage's name and operand, with a comma between.
    source: Vec<u8>,
}

/// Keeps everything.
impl Default for Projection {
    fn default() -> Self {
        Self {
            is_inclusion: false,
            named: PathTree::default(),
            computed: PathTree::default(),
            computations: Vec::new(),
            positional: None,
            replacement: None,
            inputs: Fields::default(),
            fields: Fields::all(),
            source: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Choice {
    Keep,
    Drop,
    /// A negative `skip` counts from the end.
    Slice {
        skip: i64,
        limit: usize,
    },
    /// `computed` has it.
    Compute,
}

#[derive(Clone, Debug)]
enum Computation {
    Term(Term),
    /// `$elemMatch`.
    FirstMatch {
        field: String,
        condition: ItemCondition,
    },
}

impl Projection {
    /// The projection of a find, whose `filter` gives `"a.$"` its meaning.
    pub fn parse(projection: Object, filter: &Filter, context: &Context) -> Result<Self> {
        parse::of_find(projection, filter, context)
    }

    /// `$project`, `$addFields`, `$set`, `$unset`, `$replaceRoot` or `$replaceWith`; `None` for any
    /// other stage.
    pub fn parse_stage(name: &str, operand: Value, context: &Context) -> Result<Option<Self>> {
        parse::of_stage(name, operand, context)
    }

    /// Whether it returns every document as it is.
    pub fn is_empty(&self) -> bool {
        !self.is_inclusion && self.named.0.is_empty() && self.replacement.is_none()
    }

    pub fn fields(&self) -> &Fields {
        &self.fields
    }

    /// The fields that it needs if only the `wanted` ones of its result are read.
    pub fn fields_for(&self, wanted: &Fields) -> Fields {
        let passed_on = if self.replacement.is_some() {
            Fields::default()
        } else if self.is_inclusion {
            let names = self.named.0.keys().map(String::as_str);
            Fields::of(names.filter(|name| wanted.contains(name) && self.passes_on(name)))
        } else {
            wanted.clone()
        };
        passed_on.union(&self.inputs)
    }

    fn passes_on(&self, name: &str) -> bool {
        !self.computed.0.contains_key(name) || self.computed.branch(name).is_some()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let filter = self.positional.as_ref().map(|(_, filter)| filter.to_bytes());
        match self.source.as_slice() {
            [] => b"[]".to_vec(),
            source => [b"[", source, b",", filter.as_deref().unwrap_or(b"[]"), b"]"].concat(),
        }
    }

    pub fn from_bytes(bytes: &[u8], context: &Context) -> Result<Self> {
        let Value::Array(parts) = read_shipment(bytes)? else { return Err(damaged_shipment()) };
        match <[Value; 3]>::try_from(parts) {
            Ok([Value::String(name), Value::Object(operand), filter]) if name == FIND => {
                Self::parse(operand, &Filter::from_shipment(filter, context)?, context)
            }
            Ok([Value::String(name), operand, _]) => {
                Self::parse_stage(&name, operand, context)?.ok_or_else(damaged_shipment)
            }
            Err(parts) if parts.is_empty() => Ok(Self::default()),
            _ => Err(damaged_shipment()),
        }
    }
}
