//! Dotted paths, such as `scores.0.type`, and the values that they reach.
//!
//! A path goes through an array into each object in it, and a number also picks that item. Where
//! an object lacks the next field, or the path runs into a plain value, it reaches "missing". A
//! plain value inside an array that the path goes through is passed over: `a.b` reaches "missing"
//! in `{"a": 1}` and `{"a": [{}]}`, and nothing at all in `{"a": [1]}` and `{"a": []}`.

use std::sync::Arc;

use plait_core::{Error, Limits, Result};
use plait_value::Value;

use crate::effort::Meter;

/// Cheap to clone, since `$all` tests one path any number of times.
#[derive(Clone, Debug, Default)]
pub(crate) struct Path(pub Arc<[String]>);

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
    /// A filter can name any field, even one whose name is empty.
    pub fn of_filter(text: &str, limits: &Limits) -> Result<Self> {
        limits.check_nesting("a dotted path", text.split('.').count())?;
        Ok(Self(text.split('.').map(str::to_owned).collect()))
    }

    /// A path in an update, a projection or a sort.
    pub fn parse(text: &str, limits: &Limits) -> Result<Self> {
        let path = Self::of_filter(text, limits)?;
        if path.0.iter().any(String::is_empty) {
            return Err(Error::bad_request(format!("the path {text:?} has an empty field name")));
        }
        match path.0.iter().find(|name| *name == "$" || name.starts_with("$[")) {
            Some(operator) => Err(Error::unsupported(format!(
                "the positional operator {operator} in {text:?} is not supported"
            ))),
            None => Ok(path),
        }
    }

    pub fn top_level_name(&self) -> Option<&str> {
        self.0.first().map(String::as_str)
    }

    /// Whether `accept` holds for anything that the path reaches. The empty path reaches `root`.
    pub fn any<'a>(
        &self,
        root: &'a Value,
        numbers: Numbers,
        meter: &Meter,
        accept: &mut dyn FnMut(Reached<'a>) -> bool,
    ) -> bool {
        let mut walk = Walk { numbers, meter, accept };
        match (root, self.0.split_first()) {
            // `$elemMatch` sees an array inside an array as an object with numbered fields.
            (Value::Array(items), Some((name, rest))) => {
                walk.field(position(name).and_then(|index| items.get(index)), rest)
            }
            _ => walk.item(root, &self.0),
        }
    }
}

/// The array position that a name spells: digits, with no sign and no leading zero.
pub(crate) fn position(name: &str) -> Option<usize> {
    let digits = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_digit());
    (digits && (name == "0" || !name.starts_with('0'))).then(|| name.parse().unwrap_or(usize::MAX))
}

struct Walk<'a, 'walk> {
    numbers: Numbers,
    meter: &'walk Meter,
    accept: &'walk mut dyn FnMut(Reached<'a>) -> bool,
}

impl<'a> Walk<'a, '_> {
    fn field(&mut self, value: Option<&'a Value>, path: &[String]) -> bool {
        match value {
            Some(value) if path.is_empty() => (self.accept)(Reached::Field(value)),
            Some(value @ (Value::Object(_) | Value::Array(_))) => self.item(value, path),
            _ => (self.accept)(Reached::Missing),
        }
    }

    fn item(&mut self, value: &'a Value, path: &[String]) -> bool {
        let Some((name, rest)) = path.split_first() else {
            return self.meter.spend(1) && (self.accept)(Reached::Item(value));
        };
        match value {
            Value::Object(object) => {
                self.meter.spend(1 + object.len()) && self.field(object.get(name), rest)
            }
            Value::Array(items) if self.meter.spend(1 + items.len()) => {
                let position = position(name);
                let picked = position.and_then(|index| items.get(index));
                let by_name = position.is_none() || self.numbers == Numbers::PositionsAndNames;
                let mut objects = items.iter().filter(|item| matches!(item, Value::Object(_)));
                picked.is_some_and(|item| self.item(item, rest))
                    || by_name && objects.any(|object| self.item(object, path))
            }
            _ => false,
        }
    }
}
