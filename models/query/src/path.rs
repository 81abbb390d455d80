//! Dotted paths, such as `scores.0.type`, and the values that they reach.
//!
//! A path goes through an array into each object in it, and a number also picks that item. Where
//! an object lacks the next field, or the path runs into a plain value, it reaches "missing". A
//! plain value inside an array that the path goes through is passed over: `a.b` reaches "missing"
//! in `{"a": 1}` and `{"a": [{}]}`, and nothing at all in `{"a": [1]}` and `{"a": []}`.

use std::fmt;
use std::sync::Arc;

use plait_core::{Error, Limits, Result};
use plait_value::{Object, Value};

use crate::effort::Work;
use crate::field_name::is_operator;

/// Cheap to clone, since `$all` tests one path any number of times.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Path(Arc<[String]>);

/// What a path starts from.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    Document(&'a Object),
    /// An item of an array, which the empty path reaches.
    Item(&'a Value),
    /// What the path's first name stands for, as in an array filter.
    Named(&'a Value),
}

/// What a number in a path means where the path meets an array.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Numbers {
    /// As in a filter: that item, and also the field of that name in every item.
    PositionsAndNames,
    /// As in a sort.
    Positions,
}

/// The end of a path.
#[derive(Clone, Copy)]
pub(crate) enum Reached<'a> {
    Missing,
    /// If it is an array, it also stands for each of its items.
    Field(&'a Value),
    /// An item of an array, which stands only for itself.
    Item(&'a Value),
}

impl Path {
    /// A path whose names are neither empty nor operators.
    pub fn parse(text: &str, limits: &Limits) -> Result<Self> {
        let path = Self::of_update(text, limits)?;
        match path.0.iter().find(|name| is_operator(name)) {
            Some(name) => Err(Error::bad_request(format!(
                "the path {text:?} cannot have {name}: no name in it may start with $"
            ))),
            None => Ok(path),
        }
    }

    /// A filter can name any field, even one whose name is empty.
    pub(crate) fn of_filter(text: &str, limits: &Limits) -> Result<Self> {
        limits.check_nesting("a dotted path", text.split('.').count())?;
        Ok(Self(text.split('.').map(str::to_owned).collect()))
    }

    /// An update's paths may have positional operators.
    pub(crate) fn of_update(text: &str, limits: &Limits) -> Result<Self> {
        let path = Self::of_filter(text, limits)?;
        if path.0.iter().any(String::is_empty) {
            return Err(Error::bad_request(format!("the path {text:?} has an empty field name")));
        }
        Ok(path)
    }

    pub(crate) fn of_names(names: &[String]) -> Self {
        Self(names.into())
    }

    pub fn names(&self) -> &[String] {
        &self.0
    }

    pub fn top_level_name(&self) -> &str {
        self.0.first().map_or("", String::as_str)
    }

    /// The field at this path, looking through objects only.
    pub fn get<'a>(&self, document: &'a Object) -> Option<&'a Value> {
        let (last, parents) = self.0.split_last()?;
        parents.iter().try_fold(document, |object, name| object.get(name)?.as_object())?.get(last)
    }

    pub(crate) fn get_mut<'a>(&self, document: &'a mut Object) -> Option<&'a mut Value> {
        self.parent_mut(document)?.get_mut(self.0.last()?)
    }

    pub fn remove(&self, document: &mut Object) -> Option<Value> {
        self.parent_mut(document)?.remove(self.0.last()?)
    }

    /// Sets the field, in its place if it has one. What is on the way becomes an object.
    pub fn set(&self, document: &mut Object, value: Value) {
        let Some((last, parents)) = self.0.split_last() else { return };
        let mut object = document;
        for name in parents {
            if object.get(name).and_then(Value::as_object).is_none() {
                object.insert(name, Object::new().into());
            }
            let Some(Value::Object(inner)) = object.get_mut(name) else { return };
            object = inner;
        }
        object.insert(last, value);
    }

    fn parent_mut<'a>(&self, document: &'a mut Object) -> Option<&'a mut Object> {
        self.0.split_last()?.1.iter().try_fold(document, |object, name| {
            if let Value::Object(inner) = object.get_mut(name)? { Some(inner) } else { None }
        })
    }

    /// The first array on the path or at its end, with the names that lead to it.
    pub(crate) fn first_array<'a>(&self, document: &'a Object) -> Option<(&[String], &'a [Value])> {
        let mut object = document;
        for (index, name) in self.0.iter().enumerate() {
            match object.get(name)? {
                Value::Array(items) => return Some((&self.0[..=index], items)),
                other => object = other.as_object()?,
            }
        }
        None
    }
}

impl fmt::Display for Path {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.join("."))
    }
}

/// The array position that a name spells: digits, with no sign and no leading zero.
pub(crate) fn position(name: &str) -> Option<usize> {
    let digits = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_digit());
    (digits && (name == "0" || !name.starts_with('0'))).then(|| name.parse().unwrap_or(usize::MAX))
}

impl<'a> Subject<'a> {
    /// Whether `accept` holds for anything that `path` reaches.
    pub fn any(
        self,
        path: &[String],
        numbers: Numbers,
        work: &Work<'_>,
        accept: &mut dyn FnMut(Reached<'a>) -> bool,
    ) -> bool {
        let mut walk = Walk { numbers, work, accept };
        match (self, path.split_first()) {
            (Self::Document(object), Some((name, rest))) => walk.object(object, name, rest),
            (Self::Named(value), Some((_, rest))) => walk.field(Some(value), rest),
            // `$elemMatch` sees an array inside an array as an object with numbered fields.
            (Self::Item(Value::Array(items)), Some((name, rest))) => {
                walk.field(position(name).and_then(|index| items.get(index)), rest)
            }
            (Self::Item(value) | Self::Named(value), _) => walk.item(value, path),
            (Self::Document(_), None) => false,
        }
    }
}

struct Walk<'a, 'walk> {
    numbers: Numbers,
    work: &'walk Work<'walk>,
    accept: &'walk mut dyn FnMut(Reached<'a>) -> bool,
}

impl<'a> Walk<'a, '_> {
    fn object(&mut self, object: &'a Object, name: &str, rest: &[String]) -> bool {
        self.work.spend(1 + object.len()) && self.field(object.get(name), rest)
    }

    fn field(&mut self, value: Option<&'a Value>, path: &[String]) -> bool {
        match value {
            Some(value) if path.is_empty() => (self.accept)(Reached::Field(value)),
            Some(value @ (Value::Object(_) | Value::Array(_))) => self.item(value, path),
            _ => (self.accept)(Reached::Missing),
        }
    }

    fn item(&mut self, value: &'a Value, path: &[String]) -> bool {
        let Some((name, rest)) = path.split_first() else {
            return self.work.spend(1) && (self.accept)(Reached::Item(value));
        };
        match value {
            Value::Object(object) => self.object(object, name, rest),
            Value::Array(items) if self.work.spend(1 + items.len()) => {
                let position = position(name);
                let picked = position.and_then(|index| items.get(index));
                let by_name = position.is_none() || self.numbers == Numbers::PositionsAndNames;
                // A number that picks an item is not also a field that the items lack.
                let counts = |object: &&Object| picked.is_none() || object.get(name).is_some();
                let mut objects = items.iter().filter_map(Value::as_object).filter(counts);
                picked.is_some_and(|item| self.item(item, rest))
                    || by_name && objects.any(|object| self.object(object, name, rest))
            }
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::examples::{object, path};

    #[test]
    fn gets_sets_and_removes_through_objects_only() {
        let mut document = object(r#"{"a": {"b": 1, "c": 2}, "d": [{"e": 3}]}"#);
        assert_eq!(path("a.c").get(&document), Some(&Value::Integer(2)));
        assert_eq!(path("d.0.e").get(&document), None);
        assert_eq!(path("d.e").remove(&mut document), None);
        path("a.b").set(&mut document, Value::Null);
        path("d.x.y").set(&mut document, true.into());
        assert_eq!(path("a.c").remove(&mut document), Some(Value::Integer(2)));
        assert_eq!(document, object(r#"{"a": {"b": null}, "d": {"x": {"y": true}}}"#));
    }
}
