//! Update operators, with the meaning that they have in MongoDB.
//!
//! No path of an update starts with another, so each change sees the document as it was and their
//! order cannot matter. Fields keep their places, and new ones follow in the order given.

mod apply;
#[cfg(test)]
mod tests;

use plait_core::{Error, Limits, Result};
use plait_value::{Object, Value};

use crate::Filter;
use crate::id::ID_FIELD;
use crate::new_document::check_field_name;
use crate::path::Path;
use crate::path_tree::{PathTree, memory_bytes_for};

#[derive(Debug)]
pub struct Update {
    changes: PathTree<Change>,
    /// Roughly its memory, which is also a measure of the work to apply it.
    size_bytes: usize,
}

#[derive(Debug)]
enum Change {
    Set(Value),
    Unset,
    Increment(Value),
}

impl Update {
    pub fn parse(update: Value, limits: &Limits) -> Result<Self> {
        let update = match update {
            Value::Object(update) if !update.is_empty() => update,
            Value::Object(_) => return Err(needs_operators("the update is empty")),
            Value::Array(_) => {
                return Err(Error::unsupported("an array as update, a pipeline, is not supported"));
            }
            _ => return Err(needs_operators("the update is not an object")),
        };
        let mut parsed = Self::empty();
        for (operator, fields) in update {
            let change: fn(Value) -> Change = match operator.as_str() {
                "$set" => Change::Set,
                "$unset" => |_| Change::Unset,
                "$inc" => Change::Increment,
                name if name.starts_with('$') => {
                    let detail = format!("the update operator {name} is not supported");
                    return Err(Error::unsupported(detail));
                }
                name => return Err(needs_operators(&format!("{name:?} is not an operator"))),
            };
            let Value::Object(fields) = fields else {
                return Err(Error::bad_request(format!("{operator} takes an object of fields")));
            };
            for (path, operand) in fields {
                parsed.add(&path, change(operand), limits)?;
            }
        }
        Ok(parsed)
    }

    fn empty() -> Self {
        Self { changes: PathTree::new(), size_bytes: 0 }
    }

    fn add(&mut self, path_text: &str, change: Change, limits: &Limits) -> Result<()> {
        let path = Path::parse(path_text, limits)?;
        for (depth, name) in path.0.iter().enumerate() {
            check_field_name(name, depth == 0)?;
        }
        match &change {
            Change::Increment(amount) if !amount.is_number() => {
                let found = amount.type_name();
                return Err(Error::bad_request(format!(
                    "$inc takes a number for {path_text:?}, not {found}"
                )));
            }
            Change::Set(value) => self.size_bytes += value.memory_bytes(),
            _ => {}
        }
        self.size_bytes += memory_bytes_for(&path);
        limits.check_query_memory(self.size_bytes)?;
        self.changes.insert(&path, change)
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub(crate) fn apply(&self, document: Object) -> Result<Object> {
        let id = document.get(ID_FIELD).cloned();
        let updated = apply::apply(&self.changes, document)?;
        if id.is_some() && updated.get(ID_FIELD) != id.as_ref() {
            return Err(Error::bad_request("an update cannot change _id, which is immutable"));
        }
        Ok(updated)
    }

    /// The document that an upsert inserts: the filter's equalities, updated.
    pub(crate) fn apply_to_new(&self, filter: &Filter, limits: &Limits) -> Result<Object> {
        let mut seed = Self::empty();
        for (path, value) in filter.equalities() {
            seed.add(&path.0.join("."), Change::Set(value.clone()), limits)
                .map_err(|error| error.at("an upsert cannot start from this filter"))?;
        }
        self.apply(seed.apply(Object::new())?)
    }
}

fn needs_operators(problem: &str) -> Error {
    Error::bad_request(format!(
        r#"{problem}: write {{"$set": {{...}}}} to change fields, or PUT a whole document"#
    ))
}
