//! From a trigger's JSON to its parts. All of it is checked before any write depends on it.

use plait_aggregate::operand::{self, Options};
use plait_cluster::{Kind, Moment};
use plait_core::{Error, Result};
use plait_query::{Context, Expression, Fields, Filter};
use plait_value::Value;

use crate::action::Action;

const MAX_STEPS: usize = 64;
pub const OPERATIONS: [&str; 3] = ["insert", "update", "delete"];

pub struct Trigger {
    pub name: String,
    pub moment: Moment,
    pub operations: Vec<&'static str>,
    pub condition: Filter,
    pub steps: Vec<Step>,
}

pub struct Step {
    pub condition: Filter,
    pub action: Action,
}

/// What a part of a definition may refer to.
pub struct Scope<'a> {
    pub context: &'a Context,
    /// The event's fields, and those that lookups have added so far.
    names: Vec<String>,
}

impl<'a> Scope<'a> {
    pub fn new(context: &'a Context) -> Self {
        Self { context, names: ["operation", "key", "old", "new"].map(String::from).into() }
    }

    pub fn add(&mut self, name: Value) -> Result<String> {
        let name = operand::text(name)?;
        operand::check_output_name(&name)?;
        if self.names.contains(&name) {
            return Err(Error::bad_request(format!("the event already has a field {name:?}")));
        }
        self.names.push(name.clone());
        Ok(name)
    }

    pub fn expression(&self, expression: Value) -> Result<Expression> {
        let expression = Expression::parse(expression, self.context)?;
        self.check(expression.fields()).map(|()| expression)
    }

    /// An object with an expression for each name.
    pub fn expressions(&self, named: Value) -> Result<Vec<(String, Expression)>> {
        let parse = |(name, expression): (String, Value)| {
            let expression = self.expression(expression).map_err(|error| error.at(&name))?;
            Ok((name, expression))
        };
        operand::object(named)?.into_iter().map(parse).collect()
    }

    fn condition(&self, options: &mut Options) -> Result<Filter> {
        let condition = options.optional("condition", |filter| {
            let filter = Filter::parse(operand::object(filter)?, self.context)?;
            self.check(filter.fields()).map(|()| filter)
        });
        Ok(condition?.unwrap_or_default())
    }

    /// A rule on `total` in the place of `new.total` would never fire, and nobody would notice.
    fn check(&self, fields: &Fields) -> Result<()> {
        let mut read = fields.names().into_iter().flatten();
        match read.find(|name| !self.names.iter().any(|known| known == name)) {
            None => Ok(()),
            Some(name) => Err(Error::bad_request(format!(
                "the event has no field {name:?}, only {}: a record's field is new.{name} or old.{name}",
                self.names.join(", ")
            ))),
        }
    }
}

impl Trigger {
    /// `kind` is that of the object that it belongs to.
    pub fn parse(name: &str, definition: Value, kind: Kind, context: &Context) -> Result<Self> {
        let (mut options, mut scope) = (Options::of(definition)?, Scope::new(context));
        let moment = options.required("when", |when| match when.as_str() {
            Some("before") => Ok(Moment::Before),
            Some("after") => Ok(Moment::After),
            _ => Err(Error::bad_request(r#"expected "before" or "after""#)),
        })?;
        let operations = options.required("event", |events| {
            one_or_more(events)?.iter().map(operation).collect::<Result<Vec<_>>>()
        })?;
        let condition = scope.condition(&mut options)?;
        let actions = options.required("action", one_or_more)?;
        options.finish()?;
        let may_set = moment == Moment::Before && !operations.contains(&"delete");
        let mut steps = Vec::new();
        for (number, action) in (1..).zip(actions) {
            let step = Step::parse(action, kind, may_set, &mut scope);
            steps.push(step.map_err(|error| error.at(format_args!("action {number}")))?);
        }
        Ok(Self { name: name.to_owned(), moment, operations, condition, steps })
    }
}

impl Step {
    fn parse(action: Value, kind: Kind, may_set: bool, scope: &mut Scope) -> Result<Self> {
        let mut options = Options::of(action)?;
        let condition = scope.condition(&mut options)?;
        let action = Action::parse(options, kind, scope)?;
        if matches!(action, Action::Set(_)) && !may_set {
            return Err(Error::bad_request(
                "set changes the new record, so it works only before an insert or an update",
            ));
        }
        Ok(Self { condition, action })
    }
}

fn one_or_more(value: Value) -> Result<Vec<Value>> {
    match value {
        Value::Array(items) if (1..=MAX_STEPS).contains(&items.len()) => Ok(items),
        Value::Array(_) => Err(Error::bad_request(format!("a list has 1 to {MAX_STEPS} items"))),
        one => Ok(vec![one]),
    }
}

fn operation(event: &Value) -> Result<&'static str> {
    let known = OPERATIONS.into_iter().find(|&name| event.as_str() == Some(name));
    known.ok_or_else(|| Error::bad_request(r#"expected "insert", "update" or "delete""#))
}
