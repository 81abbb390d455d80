//! Filters, with the meaning that they have in MongoDB.
//!
//! A filter is a tree of and, or and not over tests of single paths. A test holds if it holds for
//! anything that its path reaches, and each test looks by itself: `{"n": {"$gt": 1, "$lt": 3}}`
//! matches `{"n": [0, 4]}`. `$ne`, `$nin` and `$nor` are negations, so they hold when nothing
//! that the path reaches is equal.

mod evaluate;
mod parse;
#[cfg(test)]
mod tests;

use std::time::Instant;

use plait_core::{Limits, Result};
use plait_value::{Object, Value};

use crate::document::Selection;
use crate::id::{self, ID_FIELD};
use crate::path::Path;
use crate::{Document, effort};

#[derive(Debug)]
pub struct Filter {
    condition: Condition,
    fields: Selection,
}

#[derive(Debug)]
enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    Test(Path, Test),
}

#[derive(Debug)]
enum Test {
    Compare(Comparison, Value),
    /// Sorted.
    In(Vec<Value>),
    Exists,
    Size(usize),
    /// `$elemMatch` with operators: one item meets a condition whose paths are empty.
    Item(Box<Condition>),
    /// `$elemMatch` with fields: one item is a document that meets the condition.
    Subdocument(Box<Condition>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Comparison {
    Equal,
    Greater,
    GreaterOrEqual,
    Less,
    LessOrEqual,
}

impl Filter {
    pub fn parse(filter: Object, limits: &Limits) -> Result<Self> {
        limits.check_nesting("the filter", filter.nesting())?;
        let condition = parse::filter(filter, limits)?;
        let mut names = Vec::new();
        condition.top_level_names(&mut names);
        names.dedup_by(|name, previous| std::ptr::eq(*name, *previous));
        Ok(Self { fields: Selection::of(names), condition })
    }

    pub(crate) fn matches(&self, document: &Document, deadline: Instant) -> Result<bool> {
        if matches!(&self.condition, Condition::All(parts) if parts.is_empty()) {
            return Ok(true);
        }
        effort::sized(document.size_bytes(), || {
            let root = Value::Object(document.select(&self.fields)?);
            effort::metered(deadline, |meter| self.condition.holds(&root, meter))
        })
    }

    /// The text of every id that a match can have, if the filter lists them.
    pub(crate) fn pinned_ids(&self) -> Option<Vec<String>> {
        self.condition.pinned_ids()
    }

    /// The fields that the filter sets equal to one value: where an upsert starts from.
    pub(crate) fn equalities(&self) -> Vec<(&Path, &Value)> {
        self.condition.equalities()
    }
}

impl Condition {
    fn top_level_names<'a>(&'a self, names: &mut Vec<&'a str>) {
        match self {
            Self::All(parts) | Self::Any(parts) => {
                parts.iter().for_each(|part| part.top_level_names(names));
            }
            Self::Not(part) => part.top_level_names(names),
            Self::Test(path, _) => names.extend(path.top_level_name()),
        }
    }

    fn pinned_ids(&self) -> Option<Vec<String>> {
        match self {
            Self::All(parts) => parts.iter().filter_map(Self::pinned_ids).min_by_key(Vec::len),
            Self::Any(parts) => {
                Some(parts.iter().map(Self::pinned_ids).collect::<Option<Vec<_>>>()?.concat())
            }
            Self::Test(path, test) if *path.0 == [ID_FIELD] => ids_equal_to(test.listed_values()?),
            _ => None,
        }
    }

    fn equalities(&self) -> Vec<(&Path, &Value)> {
        match self {
            Self::All(parts) => parts.iter().flat_map(Self::equalities).collect(),
            Self::Any(parts) if parts.len() == 1 => parts[0].equalities(),
            Self::Test(path, test) => match test.listed_values() {
                Some([value]) => vec![(path, value)],
                _ => Vec::new(),
            },
            _ => Vec::new(),
        }
    }
}

impl Test {
    /// The values that pass, if the test lists them.
    fn listed_values(&self) -> Option<&[Value]> {
        match self {
            Self::Compare(Comparison::Equal, value) => Some(std::slice::from_ref(value)),
            Self::In(values) => Some(values),
            _ => None,
        }
    }
}

fn ids_equal_to(values: &[Value]) -> Option<Vec<String>> {
    // A decimal may equal an integer id, which a scan finds out.
    if values.iter().any(|value| matches!(value, Value::Decimal(_))) {
        return None;
    }
    let text = |value: &Value| match value.as_whole_number() {
        Some(number) => Some(number.to_string()),
        None => id::text_of(value).ok(),
    };
    Some(values.iter().filter_map(text).collect())
}
