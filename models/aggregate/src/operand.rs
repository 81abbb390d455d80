//! Reading what a stage is given. Each refusal says what was expected.

use plait_core::{Error, Limits, Result};
use plait_query::Path;
use plait_value::{Object, Value};

pub fn expected(what: &str, found: &Value) -> Error {
    Error::bad_request(format!("expected {what}, not {}", found.type_name()))
}

pub fn object(value: Value) -> Result<Object> {
    if let Value::Object(object) = value { Ok(object) } else { Err(expected("an object", &value)) }
}

pub fn array(value: Value) -> Result<Vec<Value>> {
    if let Value::Array(items) = value { Ok(items) } else { Err(expected("an array", &value)) }
}

pub fn text(value: Value) -> Result<String> {
    if let Value::String(text) = value { Ok(text) } else { Err(expected("a string", &value)) }
}

pub fn flag(value: Value) -> Result<bool> {
    if let Value::Bool(flag) = value { Ok(flag) } else { Err(expected("true or false", &value)) }
}

pub fn whole_number(value: Value, least: usize) -> Result<usize> {
    let number = value.as_whole_number().and_then(|number| usize::try_from(number).ok());
    number.filter(|&number| number >= least).ok_or_else(|| {
        let found = if value.is_number() { value.to_string() } else { value.type_name().into() };
        Error::bad_request(format!("expected a whole number of at least {least}, not {found}"))
    })
}

/// A dotted path, written without a `$`.
pub fn path(value: Value, limits: &Limits) -> Result<Path> {
    let text = text(value)?;
    if text.split('.').any(|name| name.starts_with('$')) {
        return Err(Error::bad_request(format!("a field name in {text:?} starts with $")));
    }
    Path::parse(&text, limits)
}

/// The name of a top-level field that a stage makes.
pub fn check_output_name(name: &str) -> Result<()> {
    if name.is_empty() || name.starts_with('$') || name.contains('.') {
        return Err(Error::bad_request(format!(
            "{name:?} cannot name a result: it must not be empty, start with $ or hold a dot"
        )));
    }
    Ok(())
}

/// The one field of an object such as `{"$limit": 5}`.
pub fn single(value: Value, what: &str) -> Result<(String, Value)> {
    let mut fields = object(value).unwrap_or_default().into_iter();
    fields.next().filter(|(name, _)| fields.len() == 0 && name.starts_with('$')).ok_or_else(|| {
        Error::bad_request(format!("{what} must be an object with one field, named with a $"))
    })
}

/// The options that have not been taken yet.
pub struct Options(Object);

impl Options {
    pub fn of(value: Value) -> Result<Self> {
        object(value).map(Self)
    }

    /// Also takes the short form, a string that stands for the option `name`.
    pub fn or_short_for(name: &str, value: Value) -> Result<Self> {
        match value {
            Value::String(_) => Ok(Self(Object::from_iter([(name.to_owned(), value)]))),
            Value::Object(options) => Ok(Self(options)),
            other => Err(expected("a string or an object", &other)),
        }
    }

    pub fn optional<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(Value) -> Result<T>,
    ) -> Result<Option<T>> {
        self.0.remove(name).map(read).transpose().map_err(|error| error.at(name))
    }

    pub fn required<T>(&mut self, name: &str, read: impl FnOnce(Value) -> Result<T>) -> Result<T> {
        self.optional(name, read)?.ok_or_else(|| Error::bad_request(format!("{name:?} is missing")))
    }

    pub fn finish(self) -> Result<()> {
        match self.0.names().next() {
            Some(name) => Err(Error::bad_request(format!("there is no option {name:?}"))),
            None => Ok(()),
        }
    }
}

/// `{name: value}`
pub fn field(name: &str, value: Value) -> Value {
    Value::Object(Object::from_iter([(name.to_owned(), value)]))
}
