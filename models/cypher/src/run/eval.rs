//! Evaluates an expression on one row.

use plait_core::{Error, Result};
use plait_cypher_syntax::ast::{Arithmetic, Comparison, Labels, Logic, Quantifier};
use plait_cypher_syntax::{Class, Reason};
use plait_property::{Map, Name, Path, Value};

use super::meter::ListBuilder;
use super::operators::{self, Sum, compare, expected, truth};
use super::{Batch, Context};
use crate::expr::{Expr, Iteration, Reduce, Slot};
use crate::functions::MAX_ARGUMENTS;

pub(crate) type Evaluated = Result<Value, Stop>;

pub(crate) enum Stop {
    /// A record must be fetched first.
    Missing,
    Failed(Box<Error>),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error.into())
    }
}

#[derive(Clone, Copy)]
pub(super) struct Row<'b> {
    pub batch: &'b Batch,
    pub index: usize,
}

impl Context<'_> {
    #[inline]
    fn variable<'v>(&'v self, slot: Slot, row: Row<'v>) -> &'v Value {
        match self.locals.iter().rfind(|(local, _)| *local == slot) {
            Some((_, value)) => value,
            None => row.batch.get(slot, row.index),
        }
    }

    pub(super) fn eval(&mut self, expr: &Expr, row: Row) -> Evaluated {
        match expr {
            Expr::Constant(value) => Ok(value.clone()),
            Expr::Parameter(index) => Ok(self.parameters[*index].clone()),
            Expr::Variable(slot) => Ok(self.variable(*slot, row).clone()),
            _ => {
                self.meter.tick()?;
                self.compute(expr, row)
            }
        }
    }

    fn compute(&mut self, expr: &Expr, row: Row) -> Evaluated {
        match expr {
            Expr::Constant(_) | Expr::Parameter(_) | Expr::Variable(_) => self.eval(expr, row),
            Expr::List(elements) => self.list(elements, row),
            Expr::Map { base, entries } => self.map(base.as_deref(), entries, row),
            Expr::Property(base, key) => {
                self.eval(base, row).and_then(|it| self.property(&it, key, false))
            }
            Expr::Index(base, index) => self.index(base, index, row),
            Expr::Slice(operands) => {
                let [list, from, to] = self.arguments(&operands[..], row)?;
                Ok(operators::slice(&list, &from, &to, &self.meter)?)
            }
            Expr::HasLabels(base, labels) => self.has_labels(base, labels, row),
            Expr::Unary(operator, operand) => {
                Ok(operators::unary(*operator, &self.eval(operand, row)?)?)
            }
            Expr::Logic(logic, operands) => self.logic(*logic, operands, row),
            Expr::Comparison(first, rest) => self.comparisons(first, rest, row),
            Expr::Arithmetic(first, rest) => self.sum(first, rest, row),
            Expr::Test(test, left, right) => {
                let (left, right) = (self.eval(left, row)?, self.eval(right, row)?);
                Ok(self.tests.apply(*test, &left, &right)?.map_or(Value::Null, Value::Bool))
            }
            Expr::Case { subject, arms, otherwise } => {
                self.case(subject.as_deref(), arms, otherwise, row)
            }
            Expr::Coalesce(choices) => {
                let mut values = choices.iter().map(|choice| self.eval(choice, row));
                values.find(|value| !matches!(value, Ok(Value::Null))).unwrap_or(Ok(Value::Null))
            }
            Expr::Call(function, arguments) => {
                let values = self.arguments(arguments, row)?;
                function.call(self, &values[..arguments.len()])
            }
            Expr::Temporal(function, arguments) => {
                Ok(function
                    .call(&self.arguments(arguments, row)?[..arguments.len()], self.clock)?)
            }
            Expr::Iteration(iteration) => self.iteration(iteration, row),
            Expr::Reduce(reduce) => self.reduce(reduce, row),
            Expr::Path { start, edges } => Ok(self.path(*start, edges, row)),
            Expr::Subquery { index, imports } => self.subquery_of_row(*index, imports, row),
        }
    }

    fn arguments(&mut self, arguments: &[Expr], row: Row) -> Result<[Value; MAX_ARGUMENTS], Stop> {
        let mut values = <[Value; MAX_ARGUMENTS]>::default();
        for (value, argument) in values.iter_mut().zip(arguments) {
            *value = self.eval(argument, row)?;
        }
        Ok(values)
    }

    /// Goes on past a missing record, so that all are fetched together.
    fn for_all<T>(
        &mut self,
        items: impl Iterator<Item = T>,
        mut visit: impl FnMut(&mut Self, T) -> Result<Flow, Stop>,
    ) -> Result<(), Stop> {
        let mut is_missing = false;
        for item in items {
            self.meter.tick()?;
            match visit(self, item) {
                Ok(Flow::Continue) => {}
                Ok(Flow::Done) => break,
                Err(Stop::Missing) => is_missing = true,
                // With the record, the loop might not have come this far.
                Err(_) if is_missing => break,
                Err(stop) => return Err(stop),
            }
        }
        if is_missing { Err(Stop::Missing) } else { Ok(()) }
    }

    fn list(&mut self, elements: &[Expr], row: Row) -> Evaluated {
        let mut list = ListBuilder::default();
        self.for_all(elements.iter(), |context, element| {
            list.push(context.eval(element, row)?, &context.meter)?;
            Ok(Flow::Continue)
        })?;
        Ok(list.finish(&self.meter)?)
    }

    fn map(&mut self, base: Option<&Expr>, entries: &[(Name, Expr)], row: Row) -> Evaluated {
        let mut map = Map::new();
        if let Some(base) = base.map(|base| self.eval(base, row)).transpose()? {
            map = self.records.properties(&base)?.clone();
        }
        let mut bytes = 0;
        self.for_all(entries.iter(), |context, (key, expr)| {
            let value = context.eval(expr, row)?;
            context.meter.weigh(&value, 1, &mut bytes)?;
            map.insert(key.clone(), value);
            Ok(Flow::Continue)
        })?;
        Ok(self.meter.watch(map.into(), bytes)?)
    }

    /// A key that is computed may be none of those that the statement names.
    fn property(&mut self, base: &Value, key: &str, is_computed: bool) -> Evaluated {
        let map = match base {
            Value::Null => return Ok(Value::Null),
            Value::Temporal(temporal) => return Ok(temporal.field(key)?),
            Value::Duration(duration) => return Ok(duration.field(key)?),
            Value::Node(id) => &self.records.node(*id, is_computed)?.properties,
            _ => self.records.properties(base)?,
        };
        Ok(map.get(key).cloned().unwrap_or_default())
    }

    fn index(&mut self, base: &Expr, index: &Expr, row: Row) -> Evaluated {
        let (base, index) = (self.eval(base, row)?, self.eval(index, row)?);
        match (&base, &index) {
            (Value::Null, _) | (_, Value::Null) => Ok(Value::Null),
            (Value::List(items), Value::Integer(index)) => {
                let index =
                    usize::try_from(if *index < 0 { index + items.len() as i64 } else { *index });
                Ok(index.ok().and_then(|index| items.get(index)).cloned().unwrap_or_default())
            }
            (Value::List(_), _) => Err(expected("an Integer to index a List", &index).into()),
            (_, Value::String(key)) => self.property(&base, key, true),
            (Value::Map(_) | Value::Node(_) | Value::Edge(_), _) => {
                let message = format!("a key is a String, but found {}", index.type_name());
                Err(Class::TypeError.failure(Reason::MapElementAccessByNonString, message).into())
            }
            _ => Err(expected("a List or a Map to index", &base).into()),
        }
    }

    fn has_labels(&mut self, base: &Expr, labels: &Labels, row: Row) -> Evaluated {
        Ok(Value::Bool(match (self.eval(base, row)?, labels) {
            (Value::Null, _) => return Ok(Value::Null),
            (Value::Node(id), _) if self.records.is_deleted(id) => false,
            (Value::Node(_), Labels::All(all)) if all.is_empty() => true,
            (Value::Node(id), _) => fits(labels, &self.records.node(id, false)?.labels),
            (Value::Edge(edge), _) => fits(labels, std::slice::from_ref(&edge.kind)),
            (other, _) => return Err(expected("a Node", &other).into()),
        }))
    }

    fn logic(&mut self, logic: Logic, operands: &[Expr], row: Row) -> Evaluated {
        let (mut outcome, mut is_unknown) = (logic == Logic::And, false);
        for operand in operands {
            match (logic, truth(&self.eval(operand, row)?)?) {
                (_, None) => is_unknown = true,
                (Logic::And, Some(false)) => return Ok(false.into()),
                (Logic::Or, Some(true)) => return Ok(true.into()),
                (Logic::Xor, Some(true)) => outcome = !outcome,
                _ => {}
            }
        }
        Ok(if is_unknown { Value::Null } else { outcome.into() })
    }

    fn comparisons(&mut self, first: &Expr, rest: &[(Comparison, Expr)], row: Row) -> Evaluated {
        let (mut left, mut outcome) = (self.eval(first, row)?, Value::Bool(true));
        for (comparison, right) in rest {
            self.meter.tick()?;
            let right = self.eval(right, row)?;
            match compare(*comparison, &left, &right) {
                Some(true) => {}
                Some(false) => return Ok(false.into()),
                None => outcome = Value::Null,
            }
            left = right;
        }
        Ok(outcome)
    }

    fn sum(&mut self, first: &Expr, rest: &[(Arithmetic, Expr)], row: Row) -> Evaluated {
        let mut sum = Sum::Value(self.eval(first, row)?);
        for (operator, operand) in rest {
            sum = sum.apply(*operator, self.eval(operand, row)?, &self.meter)?;
        }
        Ok(sum.finish(&self.meter)?)
    }

    fn case(
        &mut self,
        subject: Option<&Expr>,
        arms: &[(Expr, Expr)],
        otherwise: &Expr,
        row: Row,
    ) -> Evaluated {
        let subject = subject.map(|subject| self.eval(subject, row)).transpose()?;
        for (when, then) in arms {
            self.meter.tick()?;
            let when = self.eval(when, row)?;
            if subject.as_ref().map_or_else(|| truth(&when), |it| Ok(it.equals(&when)))?
                == Some(true)
            {
                return self.eval(then, row);
            }
        }
        self.eval(otherwise, row)
    }

    fn with_local<T>(&mut self, slot: Slot, value: Value, body: impl FnOnce(&mut Self) -> T) -> T {
        self.locals.push((slot, value));
        let result = body(self);
        self.locals.pop();
        result
    }

    fn iteration(&mut self, iteration: &Iteration, row: Row) -> Evaluated {
        let Iteration { quantifier, variable, list, filter, map } = iteration;
        let list = self.eval(list, row)?;
        let Some(items) = operators::items(&list)? else { return Ok(Value::Null) };
        let (mut list, mut tally) = (ListBuilder::default(), Tally::default());
        self.for_all(items.iter(), |context, item| {
            context.with_local(*variable, item.clone(), |context| {
                let passes = filter.as_ref().map(|filter| context.eval(filter, row)).transpose()?;
                let passes = passes.map_or(Ok(Some(true)), |passes| truth(&passes))?;
                if let Some(quantifier) = quantifier {
                    return Ok(tally.add(*quantifier, passes));
                }
                if passes == Some(true) {
                    let item =
                        map.as_ref().map_or(Ok(item.clone()), |map| context.eval(map, row))?;
                    list.push(item, &context.meter)?;
                }
                Ok(Flow::Continue)
            })
        })?;
        Ok(quantifier.map_or_else(|| list.finish(&self.meter), |it| Ok(tally.outcome(it)))?)
    }

    fn reduce(&mut self, reduce: &Reduce, row: Row) -> Evaluated {
        let (mut total, list) = (self.eval(&reduce.initial, row)?, self.eval(&reduce.list, row)?);
        let Some(items) = operators::items(&list)? else { return Ok(Value::Null) };
        self.for_all(items.iter(), |context, item| {
            total = context.with_local(reduce.accumulator, total.clone(), |context| {
                context.with_local(reduce.variable, item.clone(), |it| it.eval(&reduce.step, row))
            })?;
            Ok(Flow::Continue)
        })?;
        Ok(total)
    }

    fn path(&self, start: Slot, slots: &[Slot], row: Row) -> Value {
        let Value::Node(start) = *self.variable(start, row) else { return Value::Null };
        let values = slots.iter().flat_map(|&slot| operators::as_list(self.variable(slot, row)));
        let edge =
            |it: &Value| if let Value::Edge(edge) = it { Some((**edge).clone()) } else { None };
        values
            .map(edge)
            .collect::<Option<_>>()
            .map_or(Value::Null, |edges| Path { start, edges }.into())
    }

    fn subquery_of_row(&mut self, index: usize, imports: &[Slot], row: Row) -> Evaluated {
        if let Some(hoisted) = row.batch.column(self.checked.subqueries[index].slot) {
            return Ok(hoisted[row.index].clone());
        }
        let mut input = Batch::with_rows(1);
        imports.iter().for_each(|&slot| input.set(slot, vec![self.variable(slot, row).clone()]));
        Ok(self.subquery(index, &input)?.remove(0))
    }
}

enum Flow {
    Continue,
    Done,
}

/// What a quantifier has seen.
#[derive(Default)]
struct Tally {
    trues: usize,
    falses: usize,
    has_null: bool,
}

impl Tally {
    fn add(&mut self, quantifier: Quantifier, passes: Option<bool>) -> Flow {
        self.trues += usize::from(passes == Some(true));
        self.falses += usize::from(passes == Some(false));
        self.has_null |= passes.is_none();
        if self.decided(quantifier).is_some() { Flow::Done } else { Flow::Continue }
    }

    /// The outcome, if no further element can change it.
    fn decided(&self, quantifier: Quantifier) -> Option<bool> {
        match quantifier {
            Quantifier::All => (self.falses > 0).then_some(false),
            Quantifier::Any => (self.trues > 0).then_some(true),
            Quantifier::None => (self.trues > 0).then_some(false),
            Quantifier::Single => (self.trues > 1).then_some(false),
        }
    }

    fn outcome(&self, quantifier: Quantifier) -> Value {
        let otherwise = match quantifier {
            Quantifier::Single => self.trues == 1,
            _ => quantifier != Quantifier::Any,
        };
        let outcome = self.decided(quantifier).or((!self.has_null).then_some(otherwise));
        outcome.map_or(Value::Null, Value::Bool)
    }
}

fn fits(labels: &Labels, names: &[Name]) -> bool {
    match labels {
        Labels::Name(label) => names.iter().any(|name| **name == **label),
        Labels::Wildcard => !names.is_empty(),
        Labels::Not(inner) => !fits(inner, names),
        Labels::All(all) => all.iter().all(|one| fits(one, names)),
        Labels::Any(any) => any.iter().any(|one| fits(one, names)),
    }
}
