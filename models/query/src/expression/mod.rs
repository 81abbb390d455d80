//! Aggregation expressions, such as `{"$add": ["$price", 1]}`.
//!
//! An expression gives a value or "missing", which is not null: a field that is set to it is left
//! out, and it compares below null. Most operators give null if an operand is null or missing.
//! A malformed expression is `bad_request` when it is parsed, and one that meets the wrong type is
//! `query_failed` when it is evaluated.
//!
//! Each family of operators is a table in its own file. A result borrows from the document where
//! it can, and all that is built counts against the limits on memory and nesting.

mod arithmetic;
mod array;
mod binding;
mod call;
mod convert;
mod date;
mod evaluate;
mod logic;
mod object;
mod operator;
mod parse;
mod search;
mod set;
mod statistics;
mod string;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub(crate) use array::slice_range;
use binding::Binding;
use evaluate::Scope;
use operator::Application;
use plait_core::Result;
use plait_value::{Object, Value};

use crate::parsing::{Parsing, read_shipment};
use crate::{Context, Fields, Path, effort, number};

#[derive(Clone, Debug)]
pub struct Expression {
    term: Term,
    fields: Fields,
    source: Vec<u8>,
}

#[derive(Clone, Debug)]
pub(crate) enum Term {
    Constant(Value),
    /// `$$REMOVE`.
    Missing,
    /// A path from the document; `$$ROOT` has the empty one.
    Field(Path),
    /// A path from a variable.
    Variable(Variable, Path),
    Array(Vec<Term>),
    Object(Vec<(String, Term)>),
    Call(Box<Application>),
    Binding(Box<Binding>),
}

#[derive(Clone, Debug)]
pub(crate) enum Variable {
    /// Bound inside the expression, so many frames further out.
    Local {
        frames_out: usize,
        index: usize,
    },
    OfContext(String),
}

/// `None` is "missing".
type Found<'a> = Option<Cow<'a, Value>>;

impl Expression {
    pub fn parse(expression: Value, context: &Context) -> Result<Self> {
        context.limits().check_nesting("the expression", expression.nesting())?;
        let (source, mut parsing) = (expression.to_json(), Parsing::new(context));
        let term = Term::parse(expression, &mut parsing)?;
        Ok(Self { term, fields: parsing.take_fields(), source })
    }

    /// `None` is "missing".
    #[inline]
    pub fn evaluate<'a>(
        &'a self,
        root: &'a Object,
        context: &'a Context,
    ) -> Result<Option<Cow<'a, Value>>> {
        // These build nothing, and take no longer than reading the document did.
        match &self.term {
            Term::Constant(value) => Ok(Some(Cow::Borrowed(value))),
            Term::Field(path) if let [name] = path.names() => Ok(root.get(name).map(Cow::Borrowed)),
            _ => self.compute(root, context),
        }
    }

    fn compute<'a>(&'a self, root: &'a Object, context: &'a Context) -> Result<Found<'a>> {
        effort::metered(context, |work| self.term.evaluate(Scope::new(root, work)))
    }

    pub fn fields(&self) -> &Fields {
        &self.fields
    }

    pub fn as_constant(&self) -> Option<&Value> {
        if let Term::Constant(value) = &self.term { Some(value) } else { None }
    }

    /// The path, if the expression is just one, as in `"$a.b"`.
    pub fn as_path(&self) -> Option<&Path> {
        match &self.term {
            Term::Field(path) if !path.names().is_empty() => Some(path),
            _ => None,
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.source.clone()
    }

    pub fn from_bytes(bytes: &[u8], context: &Context) -> Result<Self> {
        Self::parse(read_shipment(bytes)?, context)
    }
}

/// All but null, false and zero: also `""` and `[]`.
pub fn is_truthy(value: &Value) -> bool {
    !matches!(value, Value::Null | Value::Bool(false)) && !number::is_zero(value)
}
