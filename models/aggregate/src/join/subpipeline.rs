//! What a `$lookup`'s pipeline says before it is parsed: which parts depend on the row, and
//! whether its first `$match` joins by equality.

use plait_core::Result;
use plait_query::{Context, Expression, Fields, Filter, Path};
use plait_value::{Object, Value};

use crate::operand;
use crate::parse::in_stage;

/// The `let` of a stage.
#[derive(Default)]
pub struct Variables(Vec<(String, Expression)>);

impl Variables {
    pub fn parse(variables: Value, context: &Context) -> Result<Self> {
        let variables = operand::object(variables)?.into_iter();
        let parsed = variables.map(|(name, value)| Ok((name, Expression::parse(value, context)?)));
        parsed.collect::<Result<_>>().map(Self)
    }

    /// The context in which to parse what uses them.
    pub fn declared(&self, context: &Context) -> Result<Context> {
        let mut names = self.0.iter().map(|(name, _)| name);
        names.try_fold(context.clone(), |inner, name| inner.with_variable(name, None))
    }

    pub fn bound(&self, row: &Object, context: &Context) -> Result<Context> {
        self.0.iter().try_fold(context.clone(), |inner, (name, expression)| {
            let value = expression.evaluate(row, context)?;
            inner.with_variable(name, value.map(|value| value.into_owned()))
        })
    }

    pub fn fields(&self) -> Fields {
        self.0.iter().fold(Fields::default(), |fields, (_, next)| fields.union(next.fields()))
    }

    /// It errs toward yes, for a literal or a shadowing variable of the same spelling.
    pub fn occur_in(&self, json: &Value) -> bool {
        match json {
            Value::String(text) => text.strip_prefix("$$").is_some_and(|path| {
                self.0.iter().any(|(name, _)| path.split('.').next() == Some(name))
            }),
            Value::Array(items) => items.iter().any(|item| self.occur_in(item)),
            Value::Object(object) => object.iter().any(|(_, value)| self.occur_in(value)),
            _ => false,
        }
    }
}

/// The foreign field at `path` must equal `value`, or with `is_list` one of its items.
pub struct Equality {
    pub path: Path,
    /// It reads variables only.
    pub value: Expression,
    pub is_list: bool,
}

/// The conditions of the `$match` stages at the start of a pipeline.
#[derive(Default)]
pub struct Conditions {
    pub stages: usize,
    pub constant: Filter,
    /// Those that use the variables.
    pub correlated: Option<Filter>,
    pub equality: Option<Equality>,
}

impl Conditions {
    pub fn at_start_of(stages: &[Value], variables: &Variables, context: &Context) -> Result<Self> {
        let mut conditions = Self::default();
        for filter in stages.iter().map_while(|stage| operand_of("$match", stage)?.as_object()) {
            conditions.stages += 1;
            let added = conditions.add(filter.clone(), variables, context);
            added.map_err(|error| in_stage(error, conditions.stages, "$match"))?;
        }
        Ok(conditions)
    }

    fn add(&mut self, filter: Object, variables: &Variables, context: &Context) -> Result<()> {
        let (correlated, constant): (Vec<_>, Vec<_>) =
            filter.into_iter().partition(|(_, test)| variables.occur_in(test));
        let constant = Filter::parse(constant.into_iter().collect(), context)?;
        self.constant = std::mem::take(&mut self.constant).and(constant);
        if !correlated.is_empty() {
            let correlated = Object::from_iter(correlated);
            self.equality = self.equality.take().or_else(|| equality_in(&correlated, context));
            let filter = Filter::parse(correlated, context)?;
            self.correlated = Some(self.correlated.take().unwrap_or_default().and(filter));
        }
        Ok(())
    }
}

/// `operand`, of exactly `{name: operand}`.
pub fn operand_of<'a>(name: &str, json: &'a Value) -> Option<&'a Value> {
    json.as_object().filter(|object| object.len() == 1)?.get(name)
}

/// An equality that must hold for a filter or an expression to be true.
fn equality_in(condition: &Object, context: &Context) -> Option<Equality> {
    let inside = |part: &Value| equality_in(part.as_object()?, context);
    condition.iter().find_map(|(name, operand)| match (name, operand) {
        ("$expr", inner) => inside(inner),
        ("$and", Value::Array(parts)) => parts.iter().find_map(inside),
        ("$eq" | "$in", Value::Array(sides)) => {
            let [left, right] = &sides[..] else { return None };
            let is_list = name == "$in";
            let swapped = || equality(right, left, is_list, context).filter(|_| !is_list);
            equality(left, right, is_list, context).or_else(swapped)
        }
        _ => None,
    })
}

fn equality(path: &Value, value: &Value, is_list: bool, context: &Context) -> Option<Equality> {
    let path = Expression::parse(path.clone(), context).ok()?.as_path()?.clone();
    let value = Expression::parse(value.clone(), context).ok()?;
    let is_from_row = value.fields().is_none() && value.as_constant().is_none();
    is_from_row.then_some(Equality { path, value, is_list })
}
