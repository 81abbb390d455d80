//! Sort orders, with the meaning that they have in MongoDB.
//!
//! A missing field sorts as null. An array sorts as its least item going up and as its greatest
//! going down, and an empty one lies just below null.

use std::cmp::Ordering;
use std::time::Instant;

use plait_core::{Error, Limits, Result};
use plait_value::{Object, Value};

use crate::Document;
use crate::document::Selection;
use crate::effort::{self, Meter};
use crate::path::{Numbers, Path, Reached};

/// As in MongoDB.
const MAX_SORT_FIELDS: usize = 32;

#[derive(Debug)]
pub(crate) struct Sort {
    /// Each path, and whether it descends.
    paths: Vec<(Path, bool)>,
    fields: Selection,
}

/// What one document has for one path of a sort. It orders itself in that path's direction.
#[derive(Clone, Debug)]
pub(crate) struct SortValue {
    /// `None` stands for an empty array.
    value: Option<Value>,
    descending: bool,
}

impl Sort {
    pub fn parse(sort: Object, limits: &Limits) -> Result<Self> {
        if sort.len() > MAX_SORT_FIELDS {
            return Err(Error::bad_request(format!("a sort has at most {MAX_SORT_FIELDS} fields")));
        }
        let path = |(text, direction): (&str, &Value)| {
            let inner_names = direction.as_object().into_iter().flat_map(Object::names);
            if let Some(name) = inner_names.chain([text]).find(|name| name.starts_with('$')) {
                return Err(Error::unsupported(format!("{name} is not supported in a sort")));
            }
            match direction.as_whole_number() {
                Some(sign @ (1 | -1)) => Ok((Path::parse(text, limits)?, sign < 0)),
                _ => Err(Error::bad_request(format!("sort {text:?} by 1 (up) or -1 (down)"))),
            }
        };
        let paths: Vec<_> = sort.iter().map(path).collect::<Result<_>>()?;
        let fields = Selection::of(paths.iter().filter_map(|(path, _)| path.top_level_name()));
        Ok(Self { paths, fields })
    }

    pub fn is_empty(&self) -> bool {
        self.paths.is_empty()
    }

    pub fn values_of(&self, document: &Document, deadline: Instant) -> Result<Vec<SortValue>> {
        if self.is_empty() {
            return Ok(Vec::new());
        }
        effort::sized(document.size_bytes(), || {
            let root = Value::Object(document.select(&self.fields)?);
            effort::metered(deadline, |meter| {
                let value = |(path, descending): &_| first_value(path, *descending, &root, meter);
                self.paths.iter().map(value).collect()
            })
        })
    }

    /// The text of `values`, for a cursor: each in an array, which is empty for `None`.
    pub fn write_values(values: &[SortValue]) -> Vec<u8> {
        let wrapped = values.iter().map(|part| Value::Array(Vec::from_iter(part.value.clone())));
        Value::Array(wrapped.collect()).to_json()
    }

    pub fn read_values(&self, written: Value) -> Option<Vec<SortValue>> {
        let Value::Array(parts) = written else { return None };
        let value = |(part, &(_, descending)): (Value, &(Path, bool))| match part {
            Value::Array(mut wrapped) => Some(SortValue { value: wrapped.pop(), descending }),
            _ => None,
        };
        (parts.len() == self.paths.len()).then_some(())?;
        parts.into_iter().zip(&self.paths).map(value).collect()
    }
}

/// Of all that `path` reaches, the value that comes first in its direction.
fn first_value<'a>(path: &Path, descending: bool, root: &'a Value, meter: &Meter) -> SortValue {
    let mut first = None;
    let mut offer = |value: Option<&'a Value>| {
        if first.is_none_or(|first| compare(value, first, descending).is_lt()) {
            first = Some(value);
        }
    };
    path.any(root, Numbers::Positions, meter, &mut |reached| {
        match reached {
            Reached::Missing => offer(Some(&Value::Null)),
            Reached::Field(Value::Array(items)) if items.is_empty() => offer(None),
            Reached::Field(Value::Array(items)) => items.iter().map(Some).for_each(&mut offer),
            Reached::Field(value) | Reached::Item(value) => offer(Some(value)),
        }
        false
    });
    SortValue { value: first.unwrap_or(Some(&Value::Null)).cloned(), descending }
}

fn compare(left: Option<&Value>, right: Option<&Value>, descending: bool) -> Ordering {
    let order = match (left, right) {
        (Some(left), Some(right)) => left.compare(right),
        (None, None) => Ordering::Equal,
        (Some(Value::MinKey), None) => Ordering::Less,
        (Some(_), None) => Ordering::Greater,
        (None, Some(_)) => compare(right, left, false).reverse(),
    };
    if descending { order.reverse() } else { order }
}

impl SortValue {
    pub fn memory_bytes(&self) -> usize {
        self.value.as_ref().map_or(0, Value::memory_bytes)
    }
}

impl Ord for SortValue {
    fn cmp(&self, other: &Self) -> Ordering {
        compare(self.value.as_ref(), other.value.as_ref(), self.descending)
    }
}

impl PartialOrd for SortValue {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for SortValue {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for SortValue {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::examples::{document, object, rows};

    #[test]
    fn orders_documents() {
        let table = r#"
            {"a": 1} | {"a": {"$minKey": 1}} < {"a": []} < {} < {"a": -1} < {"a": [9, 0.0]} < {"a": 1} < {"a": ""}
            {"a": -1} | {"a": "x"} < {"a": [9, 0]} < {"a": 1} < {"a": null} < {"a": []}
            {"a": 1, "b": -1} | {"a": 0.0, "b": 2} < {"a": 0, "b": 1} < {"a": 1, "b": 3}
            {"a.b": 1} | {"a": [{"b": 5}, {}]} < {"a": [{"b": 7}, {"b": [1]}]} < {"a": {"b": 2}}
            {"a.1.b": 1} | {"a": []} < {"a": [{"b": 9}, {"b": 1}]} < {"a": [{"b": 0}, {"b": 2}]}
        "#;
        for [text, documents] in rows(table) {
            let sort = Sort::parse(object(text), &Limits::default()).unwrap();
            let values = |text| sort.values_of(&document(text), Instant::now()).unwrap();
            let values: Vec<_> = documents.split(" < ").map(values).collect();
            assert!(values.is_sorted_by(|left, right| left < right), "{text}: {values:?}");
        }
    }
}
