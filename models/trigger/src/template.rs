//! Filters and updates whose operands are expressions over the event.
//!
//! Their shape is fixed by the definition. A computed value is always the operand of an operator
//! that takes it as data, so a document that holds `{"$ne": null}` matches only its like.
//!
//! ```text
//! {"customer": "$old._id"}          {"customer": {"$eq": 7}}
//! {"$push": {"seen": "$new.by"}}    {"$push": {"seen": {"$each": ["ada"]}}}
//! ```

use plait_aggregate::operand;
use plait_core::{Error, Result};
use plait_query::Expression;
use plait_value::{Object, Value};

use crate::action::Event;
use crate::definition::Scope;

pub enum Template {
    Fixed(Value),
    Hole(Expression, Operand),
    Array(Vec<Template>),
    Object(Vec<(String, Template)>),
}

/// What a hole takes.
#[derive(Clone, Copy)]
pub enum Operand {
    Any,
    List,
    /// That of `$in`, in which a regular expression would be a pattern.
    Choices,
}

impl Template {
    pub fn filter(filter: Value, scope: &Scope) -> Result<Self> {
        Self::of_members(filter, |name, operand| match name {
            "$and" | "$or" | "$nor" => {
                let parts = operand::array(operand)?.into_iter();
                parts.map(|part| Self::filter(part, scope)).collect::<Result<_>>().map(Self::Array)
            }
            _ if name.starts_with('$') => Ok(Self::Fixed(operand)),
            _ => Self::test(operand, scope),
        })
    }

    /// What one field must be.
    fn test(test: Value, scope: &Scope) -> Result<Self> {
        if matches!(test, Value::Regex(_)) {
            return Ok(Self::Fixed(test));
        }
        if !test.as_object().is_some_and(|test| test.names().any(is_test)) {
            return Ok(Self::under("$eq", Self::hole(test, Operand::Any, scope)?));
        }
        Self::of_members(test, |name, operand| match name {
            "$eq" | "$ne" | "$gt" | "$gte" | "$lt" | "$lte" => {
                Self::hole(operand, Operand::Any, scope)
            }
            "$in" | "$nin" | "$all" => Self::hole(operand, Operand::Choices, scope),
            "$not" => Self::test(operand, scope),
            "$elemMatch" => Self::item(operand, scope),
            _ => Ok(Self::Fixed(operand)),
        })
    }

    /// What one item of an array must be.
    fn item(condition: Value, scope: &Scope) -> Result<Self> {
        let is_clause =
            |name: &str| !name.starts_with('$') || ["$and", "$or", "$nor"].contains(&name);
        match condition.as_object().is_some_and(|condition| condition.names().all(is_clause)) {
            true => Self::filter(condition, scope),
            false => Self::test(condition, scope),
        }
    }

    /// A pipeline is over the document that it updates, and has no holes.
    pub fn update(update: Value, scope: &Scope) -> Result<Self> {
        if matches!(update, Value::Array(_)) {
            return Ok(Self::Fixed(update));
        }
        Self::of_members(update, |operator, fields| {
            Self::of_members(fields, |_, operand| match operator {
                "$set" | "$setOnInsert" | "$inc" | "$mul" | "$min" | "$max" => {
                    Self::hole(operand, Operand::Any, scope)
                }
                "$push" | "$addToSet" => Self::items(operand, scope),
                "$pull" => Self::item(operand, scope),
                "$pullAll" => Self::hole(operand, Operand::List, scope),
                _ => Ok(Self::Fixed(operand)),
            })
        })
    }

    fn items(operand: Value, scope: &Scope) -> Result<Self> {
        if operand.as_object().is_none_or(|modifiers| modifiers.get("$each").is_none()) {
            let item = Self::hole(operand, Operand::Any, scope)?;
            return Ok(Self::under("$each", Self::Array(vec![item])));
        }
        Self::of_members(operand, |name, operand| match name {
            "$each" => Self::hole(operand, Operand::List, scope),
            _ => Ok(Self::Fixed(operand)),
        })
    }

    fn hole(expression: Value, operand: Operand, scope: &Scope) -> Result<Self> {
        let expression = scope.expression(expression)?;
        Ok(match expression.as_constant() {
            Some(constant) => Self::Fixed(constant.clone()),
            None => Self::Hole(expression, operand),
        })
    }

    fn under(operator: &str, operand: Self) -> Self {
        Self::Object(vec![(operator.to_owned(), operand)])
    }

    fn of_members(object: Value, parse: impl Fn(&str, Value) -> Result<Self>) -> Result<Self> {
        let member = |(name, value): (String, Value)| {
            let template = parse(&name, value).map_err(|error| error.at(&name))?;
            Ok((name, template))
        };
        operand::object(object)?.into_iter().map(member).collect::<Result<_>>().map(Self::Object)
    }

    pub fn fill(&self, event: &Event) -> Result<Value> {
        self.with(&|expression, operand| {
            let value = event.data(expression)?;
            let items = value.as_array().filter(|_| matches!(operand, Operand::Choices));
            let is_syntax = |item: &Value| match item {
                Value::Object(object) => object.names().any(is_test),
                item => matches!(item, Value::Regex(_)),
            };
            if items.is_some_and(|items| items.iter().any(is_syntax)) {
                return Err(Error::query_failed(
                    "a computed list of values cannot hold a regular expression or an operator",
                ));
            }
            Ok(value)
        })
    }

    /// With stand-ins for the holes, so that the rest can be checked without an event.
    pub fn sample(&self) -> Result<Value> {
        self.with(&|_, operand| {
            Ok(if matches!(operand, Operand::Any) { Value::Integer(1) } else { Vec::new().into() })
        })
    }

    fn with(&self, fill: &dyn Fn(&Expression, Operand) -> Result<Value>) -> Result<Value> {
        Ok(match self {
            Self::Fixed(value) => value.clone(),
            Self::Hole(expression, operand) => fill(expression, *operand)?,
            Self::Array(items) => {
                Value::Array(items.iter().map(|item| item.with(fill)).collect::<Result<_>>()?)
            }
            Self::Object(members) => {
                let member =
                    |(name, template): &(String, Self)| Ok((name.clone(), template.with(fill)?));
                members.iter().map(member).collect::<Result<Object>>()?.into()
            }
        })
    }
}

/// Tells a filter's operators from those of an expression, such as `$concat`.
fn is_test(name: &str) -> bool {
    const TESTS: &str =
        "$eq $ne $gt $gte $lt $lte $in $nin $all $not $elemMatch $exists $type $mod $size $regex";
    TESTS.split(' ').any(|test| test == name)
}
