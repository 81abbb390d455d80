//! Filters, with the meaning that they have in MongoDB.
//!
//! A filter is a tree of and, or and not over tests of single paths. A test holds if it holds for
//! anything that its path reaches, and each test looks by itself: `{"n": {"$gt": 1, "$lt": 3}}`
//! matches `{"n": [0, 4]}`. `$ne`, `$nin` and `$nor` are negations, so they hold when nothing
//! that the path reaches is equal.

mod conjuncts;
mod evaluate;
mod parse;
#[cfg(test)]
mod tests;

pub use conjuncts::{Conjunct, Constraint};
pub(crate) use parse::{array_filter, element_match, pull};
use plait_core::Result;
use plait_value::{Object, Value};

use crate::expression::Term;
use crate::parsing::{Parsing, damaged_shipment, read_shipment};
use crate::path::Subject;
use crate::pattern::Pattern;
use crate::{Context, Fields, Path, effort};

/// The default matches everything.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// All must hold.
    conditions: Vec<Condition>,
    fields: Fields,
    /// The JSON of each filter that `and` has joined, with commas between.
    sources: Vec<u8>,
}

#[derive(Clone, Debug)]
pub(crate) enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    Test(Path, Test),
    Expression(Box<Term>),
}

#[derive(Clone, Debug)]
pub(crate) enum Test {
    Compare(Comparison, Value),
    /// Sorted, without repeats.
    In(Vec<Value>),
    Matches(Box<Pattern>),
    Exists,
    Type(Vec<&'static str>),
    Remainder {
        divisor: i64,
        remainder: i64,
    },
    Size(usize),
    /// `$elemMatch`.
    AnyItem(Box<ItemCondition>),
}

/// What one item of an array must be.
#[derive(Clone, Debug)]
pub(crate) enum ItemCondition {
    /// `$elemMatch` with operators: the condition's paths are empty.
    Value(Condition),
    /// `$elemMatch` with fields: the item is a document that meets the condition.
    Subdocument(Condition),
    /// An array filter, or `$pull` with operators: the item is tested as if it were a field, which
    /// the first name of each path stands for.
    AsField(Condition),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Comparison {
    Equal,
    Greater,
    GreaterOrEqual,
    Less,
    LessOrEqual,
}

impl Filter {
    pub fn parse(filter: Object, context: &Context) -> Result<Self> {
        context.limits().check_nesting("the filter", filter.nesting())?;
        let mut sources = Vec::new();
        filter.write_json(&mut sources);
        let mut parsing = Parsing::new(context);
        let conditions = parse::document_filter(filter, &mut parsing)?;
        Ok(Self { conditions, fields: parsing.take_fields(), sources })
    }

    pub fn matches(&self, document: &Object, context: &Context) -> Result<bool> {
        effort::metered(context, |work| {
            evaluate::all_hold(&self.conditions, Subject::Document(document), work)
        })
    }

    pub fn fields(&self) -> &Fields {
        &self.fields
    }

    /// Whether it has no conditions, and so matches everything.
    pub fn is_empty(&self) -> bool {
        self.conditions.is_empty()
    }

    pub fn and(mut self, other: Self) -> Self {
        if !self.sources.is_empty() && !other.sources.is_empty() {
            self.sources.push(b',');
        }
        self.sources.extend(other.sources);
        self.conditions.extend(other.conditions);
        Self { fields: self.fields.union(&other.fields), ..self }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [b"[", self.sources.as_slice(), b"]"].concat()
    }

    pub fn from_bytes(bytes: &[u8], context: &Context) -> Result<Self> {
        Self::from_shipment(read_shipment(bytes)?, context)
    }

    pub(crate) fn from_shipment(sources: Value, context: &Context) -> Result<Self> {
        let Value::Array(sources) = sources else { return Err(damaged_shipment()) };
        sources.into_iter().try_fold(Self::default(), |joined, source| match source {
            Value::Object(filter) => Ok(joined.and(Self::parse(filter, context)?)),
            _ => Err(damaged_shipment()),
        })
    }

    /// The fields that the filter sets equal to one value: where an upsert starts from.
    pub(crate) fn equalities(&self) -> Vec<(&Path, &Value)> {
        self.conditions.iter().flat_map(Condition::equalities).collect()
    }
}

impl Condition {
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
