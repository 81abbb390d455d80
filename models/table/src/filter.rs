//! Filters on cells and conditions on rows, both in the language of document filters.

use std::time::Instant;

use bytes::Bytes;
use plait_core::{Error, Limits, Result};
use plait_query::{Context, Filter};
use plait_value::{Object, Parser, Value};

use crate::Address;
use crate::layout::Names;
use crate::record::Version;

/// A filter sees each version of a cell as a document with these fields.
const FIELDS: [&str; 6] = ["key", "family", "super_column", "column", "value", "timestamp"];

#[derive(Clone, Debug)]
pub struct CellFilter {
    pub(crate) json: Bytes,
    filter: Filter,
    pub(crate) context: Context,
}

impl CellFilter {
    pub fn parse(json: Bytes, limits: &Limits, deadline: Instant) -> Result<Self> {
        Self::within(json, Context::new(limits, deadline))
    }

    pub(crate) fn within(json: Bytes, context: Context) -> Result<Self> {
        let Value::Object(filter) = Parser::extended(context.limits()).parse(&json)? else {
            return Err(Error::bad_request(r#"expected an object, as in {"value": {"$gt": 5}}"#));
        };
        let filter = Filter::parse(filter, &context)?;
        let mut names = filter.fields().names().into_iter().flatten();
        if let Some(unknown) = names.find(|name| !FIELDS.contains(name)) {
            return Err(Error::bad_request(format!(
                "a cell has no field {unknown:?}, only {FIELDS:?}; to choose rows by one of their \
                 cells, use where"
            )));
        }
        drop(names);
        Ok(Self { json, filter, context })
    }

    pub(crate) fn matches(&self, cell: &Names, version: &Version) -> Result<bool> {
        let mut document = Object::new();
        for field in FIELDS.into_iter().filter(|field| self.filter.fields().contains(field)) {
            let value = match field {
                "key" => Some(Value::from(&*cell.row)),
                "family" => Some(Value::from(&*cell.family)),
                "super_column" => cell.super_column.as_deref().map(Value::from),
                "column" => Some(Value::from(&*cell.column)),
                "value" => Some(version.content.to_value(self.context.limits())?),
                _ => version.timestamp.map(|timestamp| Value::Integer(timestamp.0 as i64)),
            };
            value.into_iter().for_each(|value| document.push(field, value));
        }
        self.filter.matches(&document, &self.context)
    }
}

/// A test of one cell's newest value. A cell that is not there counts as a missing field.
#[derive(Clone, Debug)]
pub struct Condition {
    pub(crate) address: Address,
    pub(crate) filter: CellFilter,
    pub(crate) holds_if_absent: bool,
}

impl Condition {
    /// `value` is one JSON value: a value to equal, or operators such as `{"$gt": 5}`.
    pub fn parse(
        address: Address,
        value: &str,
        limits: &Limits,
        deadline: Instant,
    ) -> Result<Self> {
        let filter = CellFilter::parse(format!(r#"{{"value":{value}}}"#).into(), limits, deadline)?;
        let holds_if_absent = filter.filter.matches(&Object::new(), &filter.context)?;
        Ok(Self { address, filter, holds_if_absent })
    }
}
