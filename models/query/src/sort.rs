//! Sort orders, with the meaning that they have in MongoDB.
//!
//! A missing field sorts as null. An array sorts as its least item going up and as its greatest
//! going down, and an empty one lies just below null.

use std::cmp::Ordering;

use plait_core::{Error, Result};
use plait_value::{Object, Value};

use crate::effort::{self, Work};
use crate::parsing::{damaged_shipment, read_shipment};
use crate::path::{Numbers, Reached, Subject};
use crate::{Context, Fields, Path, key};

/// As in MongoDB.
const MAX_SORT_FIELDS: usize = 32;

/// The default is no order.
#[derive(Clone, Debug, Default)]
pub struct Sort {
    paths: Vec<(Path, bool)>,
    fields: Fields,
}

impl Sort {
    pub fn parse(sort: Object, context: &Context) -> Result<Self> {
        if sort.len() > MAX_SORT_FIELDS {
            return Err(Error::bad_request(format!("a sort has at most {MAX_SORT_FIELDS} fields")));
        }
        let path = |(text, direction): (&str, &Value)| {
            let inner_names = direction.as_object().into_iter().flat_map(Object::names);
            if let Some(name) = inner_names.chain([text]).find(|name| name.starts_with('$')) {
                return Err(Error::unsupported(format!("{name} is not supported in a sort")));
            }
            match direction.as_whole_number() {
                Some(sign @ (1 | -1)) => Ok((Path::parse(text, context.limits())?, sign < 0)),
                _ => Err(Error::bad_request(format!("sort {text:?} by 1 (up) or -1 (down)"))),
            }
        };
        let paths: Vec<_> = sort.iter().map(path).collect::<Result<_>>()?;
        let fields = Fields::of(paths.iter().map(|(path, _)| path.top_level_name()));
        Ok(Self { paths, fields })
    }

    /// Each path, and whether it descends.
    pub fn paths(&self) -> &[(Path, bool)] {
        &self.paths
    }

    pub fn fields(&self) -> &Fields {
        &self.fields
    }

    pub fn is_empty(&self) -> bool {
        self.paths.is_empty()
    }

    /// Bytes that order as the documents do. No key is a prefix of another.
    pub fn key(&self, document: &Object, context: &Context) -> Result<Vec<u8>> {
        effort::metered(context, |work| {
            let mut key = Vec::new();
            for (path, descending) in &self.paths {
                let start = key.len();
                match first_value(path, *descending, document, work) {
                    Some(value) => {
                        work.reserve(value.memory_bytes())?;
                        key::push(&mut key, value);
                    }
                    None => key.push(key::EMPTY_ARRAY_IN_SORT),
                }
                if *descending {
                    key::invert(&mut key[start..]);
                }
            }
            Ok(key)
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let field = |(path, descending): &(Path, bool)| {
            (path.to_string(), Value::Integer(if *descending { -1 } else { 1 }))
        };
        Value::Object(self.paths.iter().map(field).collect()).to_json()
    }

    pub fn from_bytes(bytes: &[u8], context: &Context) -> Result<Self> {
        match read_shipment(bytes)? {
            Value::Object(sort) => Self::parse(sort, context),
            _ => Err(damaged_shipment()),
        }
    }
}

/// Of all that `path` reaches, the value that comes first in its direction; `None` for `[]`.
fn first_value<'a>(
    path: &Path,
    descending: bool,
    document: &'a Object,
    work: &Work<'_>,
) -> Option<&'a Value> {
    let before = if descending { Ordering::Greater } else { Ordering::Less };
    let mut first = None;
    let mut offer = |value: Option<&'a Value>| {
        if work.spend(1) && first.is_none_or(|first| compare(value, first) == before) {
            first = Some(value);
        }
    };
    Subject::Document(document).any(path.names(), Numbers::Positions, work, &mut |reached| {
        match reached {
            Reached::Missing => offer(Some(&Value::Null)),
            Reached::Field(Value::Array(items)) if items.is_empty() => offer(None),
            Reached::Field(Value::Array(items)) => items.iter().map(Some).for_each(&mut offer),
            Reached::Field(value) | Reached::Item(value) => offer(Some(value)),
        }
        false
    });
    first.unwrap_or(Some(&Value::Null))
}

/// The order of values, with `None` between MinKey and null. An expression puts "missing" there.
pub(crate) fn compare(left: Option<&Value>, right: Option<&Value>) -> Ordering {
    match (left, right) {
        (Some(left), Some(right)) => left.compare(right),
        (None, None) => Ordering::Equal,
        (Some(Value::MinKey), None) => Ordering::Less,
        (Some(_), None) => Ordering::Greater,
        (None, Some(_)) => compare(right, left).reverse(),
    }
}

/// How `$push` and `$sortArray` order the items of an array: whole, or by fields, where an array
/// is a value like any other.
#[derive(Clone, Debug)]
pub(crate) enum ItemOrder {
    Whole { descending: bool },
    ByFields(Sort),
}

impl ItemOrder {
    pub fn parse(order: Value, context: &Context) -> Result<Self> {
        match (order.as_whole_number(), order) {
            (Some(sign @ (1 | -1)), _) => Ok(Self::Whole { descending: sign < 0 }),
            (_, Value::Object(sort)) if !sort.is_empty() => {
                Sort::parse(sort, context).map(Self::ByFields)
            }
            _ => Err(Error::bad_request("sort an array by 1, by -1, or by an object of fields")),
        }
    }

    /// Equal items keep their order.
    pub fn sort(&self, items: &mut [Value]) {
        items.sort_by_cached_key(|item| {
            let mut key = Vec::new();
            let mut push = |value: &Value, descending| match descending {
                true => key::push_descending(&mut key, value),
                false => key::push(&mut key, value),
            };
            match self {
                Self::Whole { descending } => push(item, *descending),
                Self::ByFields(sort) => sort.paths.iter().for_each(|(path, descending)| {
                    let field = item.as_object().and_then(|object| path.get(object));
                    push(field.unwrap_or(&Value::Null), *descending);
                }),
            }
            key
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::examples::{context, object, rows};

    #[test]
    fn orders_documents() {
        let table = r#"
            {"a": 1} | {"a": {"$minKey": 1}} < {"a": []} < {} < {"a": -1} < {"a": [9, 0.0]} < {"a": 1} < {"a": ""}
            {"a": -1} | {"a": "x"} < {"a": [9, 0]} < {"a": 1} < {"a": null} < {"a": []}
            {"a": 1, "b": -1} | {"a": 0.0, "b": 2} < {"a": 0, "b": 1} < {"a": 1, "b": 3}
            {"a": -1, "b": 1} | {"a": "xy", "b": 2} < {"a": "x", "b": 0} < {"a": "x", "b": 1}
            {"a.b": 1} | {"a": [{"b": 5}, {}]} < {"a": [{"b": 7}, {"b": [1]}]} < {"a": {"b": 2}}
            {"a.1.b": 1} | {"a": []} < {"a": [{"b": 9}, {"b": 1}]} < {"a": [{"b": 0}, {"b": 2}]}
        "#;
        let context = context();
        for [text, documents] in rows(table) {
            let sort = Sort::parse(object(text), &context).unwrap();
            let sort = Sort::from_bytes(&sort.to_bytes(), &context).unwrap();
            let key = |text| sort.key(&object(text), &context).unwrap();
            let keys: Vec<_> = documents.split(" < ").map(key).collect();
            assert!(keys.is_sorted_by(|left, right| left < right), "{text}: {keys:?}");
        }
    }
}
