//! The body of a query.
//!
//! It is read by the parser of documents and not by serde, so that its numbers stay exact and a
//! fault inside a filter is placed by its line and column in the whole body.

use plait_core::{Error, Limits, Result};
use plait_value::{Object, Parser, Value};

/// The body and an update's operator lie around the fields of a document.
const ENVELOPE_LEVELS: usize = 2;

/// MongoDB's names of options, each with ours.
const ALIASES: [(&str, &str); 2] =
    [("arrayFilters", "array_filters"), ("expireAfterSeconds", "ttl_seconds")];

/// MongoDB's options, refused as what they are and not as unknown.
const UNSUPPORTED: [&str; 5] = ["collation", "hidden", "let", "partialFilterExpression", "weights"];

/// The options that have not been taken yet. A null counts as absent.
pub struct Request(Object);

impl Request {
    /// No body counts as `{}`.
    pub fn parse(body: &[u8], known: &[&str], limits: &Limits) -> Result<Self> {
        let body = if body.trim_ascii().is_empty() { b"{}" } else { body };
        let Value::Object(mut options) =
            Parser::extended(limits).envelope(ENVELOPE_LEVELS).parse(body)?
        else {
            return Err(Error::bad_request("the request body must be a JSON object"));
        };
        for (alias, name) in ALIASES {
            if known.contains(&name) && options.get(name).is_none() {
                options.remove(alias).into_iter().for_each(|value| options.push(name, value));
            }
        }
        if let Some(name) = options.names().find(|name| !known.contains(name)) {
            if UNSUPPORTED.contains(&name) {
                return Err(Error::unsupported(format!("the option {name} is not supported")));
            }
            return Err(Error::bad_request(format!(
                "the request body has the unknown option {name:?}: it takes {}",
                known.join(", ")
            )));
        }
        Ok(Self(options))
    }

    pub fn object(&mut self, name: &str) -> Result<Option<Object>> {
        self.take(name, "an object", |value| match value {
            Value::Object(object) => Some(object),
            _ => None,
        })
    }

    pub fn value(&mut self, name: &str) -> Option<Value> {
        self.value_or_null(name).filter(|value| *value != Value::Null)
    }

    /// For an option whose null means something.
    pub fn value_or_null(&mut self, name: &str) -> Option<Value> {
        self.0.remove(name)
    }

    /// An option's JSON, which stays in the request. It is empty if the option says nothing.
    pub fn text_of(&self, name: &str) -> String {
        let is_blank = |value: &Value| {
            *value == Value::Null || value.as_object().is_some_and(Object::is_empty)
        };
        self.0.get(name).filter(|value| !is_blank(value)).map(Value::to_string).unwrap_or_default()
    }

    pub fn array(&mut self, name: &str) -> Result<Option<Vec<Value>>> {
        self.take(name, "an array", |value| match value {
            Value::Array(items) => Some(items),
            _ => None,
        })
    }

    pub fn flag(&mut self, name: &str) -> Result<bool> {
        let flag = self.take(name, "true or false", |value| match value {
            Value::Bool(flag) => Some(flag),
            _ => None,
        });
        Ok(flag?.unwrap_or(false))
    }

    pub fn count(&mut self, name: &str) -> Result<Option<usize>> {
        let read = |value: Value| value.as_whole_number()?.try_into().ok();
        self.take(name, "a whole number that is not negative", read)
    }

    pub fn text(&mut self, name: &str) -> Result<Option<String>> {
        self.take(name, "a string", |value| value.as_str().map(str::to_owned))
    }

    fn take<T>(
        &mut self,
        name: &str,
        expected: &str,
        read: impl FnOnce(Value) -> Option<T>,
    ) -> Result<Option<T>> {
        let value = self.value(name);
        let malformed = || Error::bad_request(format!("{name:?} must be {expected}"));
        value.map(|value| read(value).ok_or_else(malformed)).transpose()
    }
}
