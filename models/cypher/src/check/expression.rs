//! Expressions, and what can be told of their types.

use std::mem::take;
use std::ops::RangeInclusive;

use plait_core::{Error, Result};
use plait_cypher_syntax::ast::{self, Arithmetic, ExprKind, Test, Unary};
use plait_cypher_syntax::{Class, Position, Reason};
use plait_property::{Name, Value, temporal};

use super::Checker;
use super::pattern::has_labels;
use super::projection::aggregator;
use crate::expr::{Expr, Iteration, Reduce, Slot};
use crate::functions::Function;
use crate::query::Summary;
use crate::types::Type;

pub(super) type Typed = (Expr, Type);

impl<'t> Checker<'t> {
    pub(super) fn expression(&mut self, expr: &'t ast::Expr) -> Result<Expr> {
        Ok(self.typed(expr)?.0)
    }

    pub(super) fn expecting(&mut self, expr: &'t ast::Expr, wanted: Type) -> Result<Typed> {
        let typed = self.typed(expr)?;
        self.check_type(typed.1, wanted, expr.at)?;
        Ok(typed)
    }

    fn check_type(&self, found: Type, wanted: Type, at: Position) -> Result<()> {
        if found.may_be(wanted) {
            return Ok(());
        }
        let message = format!("expected {wanted}, but found {found}");
        Err(self.error(Reason::InvalidArgumentType, at, message))
    }

    /// Only where a truth value is wanted can a pattern stand.
    pub(super) fn predicate(&mut self, expr: &'t ast::Expr) -> Result<Expr> {
        match &expr.kind {
            ExprKind::Pattern(path) if path.shortest.is_none() => self.pattern_predicate(path),
            _ => Ok(self.expecting(expr, Type::BOOLEAN)?.0),
        }
    }

    pub(super) fn typed(&mut self, expr: &'t ast::Expr) -> Result<Typed> {
        let computed = &self.surroundings.computed;
        let is_in_scope =
            matches!(&expr.kind, ExprKind::Variable(name) if self.scope.contains_key(&**name));
        if !is_in_scope && let Some(binding) = computed.get(expr) {
            return Ok((Expr::Variable(binding.slot), binding.kind));
        }
        let constant = |value, kind| Ok((Expr::Constant(value), kind));
        match &expr.kind {
            ExprKind::Null => constant(Value::Null, Type::NULL),
            ExprKind::Boolean(truth) => constant(Value::Bool(*truth), Type::BOOLEAN),
            ExprKind::Integer(integer) => constant(Value::Integer(*integer), Type::INTEGER),
            ExprKind::Float(bits) => constant(Value::Float(f64::from_bits(*bits)), Type::FLOAT),
            ExprKind::String(text) => constant(text.as_str().into(), Type::STRING),
            ExprKind::Parameter(name) => {
                let new = (self.parameters.len(), expr.at);
                Ok((Expr::Parameter(self.parameters.entry(name).or_insert(new).0), Type::ANY))
            }
            ExprKind::Variable(name) => {
                self.look_up(name, expr.at).map(|found| (Expr::Variable(found.slot), found.kind))
            }
            ExprKind::List(elements) => self.list(elements),
            ExprKind::Map(entries) => Ok((self.map(None, entries)?, Type::MAP)),
            ExprKind::MapProjection { base, all, entries } => self.projected(base, *all, entries),
            ExprKind::Property(base, key) => self.checked_property(base, key),
            ExprKind::Index(base, index) => {
                let (base, kind) = self.typed(base)?;
                let kind = if kind.is(Type::LIST) { kind.element() } else { Type::ANY };
                Ok((Expr::Index(base.into(), self.expression(index)?.into()), kind))
            }
            ExprKind::Slice { list, from, to } => self.slice(list, from.as_deref(), to.as_deref()),
            ExprKind::Unary(sign @ (Unary::Plus | Unary::Minus), operand) => {
                let (operand, kind) = self.expecting(operand, Type::NUMBER.or(Type::TEMPORAL))?;
                Ok((Expr::Unary(*sign, operand.into()), kind))
            }
            ExprKind::Arithmetic(first, rest) => self.arithmetic(first, rest),
            ExprKind::Case { subject, arms, otherwise } => {
                self.case(subject.as_deref(), arms, otherwise.as_deref())
            }
            ExprKind::Call { name, distinct, arguments } => {
                self.function(expr, name, *distinct, arguments)
            }
            ExprKind::Iteration(iteration) => self.iteration(iteration),
            ExprKind::Reduce(reduce) => self.reduce(reduce),
            ExprKind::Pattern(path) => self.shortest_path(path, expr.at),
            ExprKind::PatternComprehension { pattern, filter, map } => {
                let found = self.matching(pattern, filter.as_deref(), Summary::Collect, Some(map));
                Ok((found?, Type::LIST))
            }
            ExprKind::Subquery(summary, query) => self.summarised(*summary, query, expr.at),
            _ => Ok((self.truth(expr)?, Type::BOOLEAN)),
        }
    }

    /// The operators that give a truth value.
    fn truth(&mut self, expr: &'t ast::Expr) -> Result<Expr> {
        Ok(match &expr.kind {
            ExprKind::HasLabels(base, labels) => match self.expecting(base, Type::ENTITY)?.0 {
                Expr::Variable(slot) => has_labels(slot, labels.clone()),
                base => Expr::HasLabels(base.into(), labels.clone()),
            },
            ExprKind::Unary(Unary::Not, operand) => {
                Expr::Unary(Unary::Not, self.predicate(operand)?.into())
            }
            ExprKind::Unary(test, operand) => Expr::Unary(*test, self.expression(operand)?.into()),
            ExprKind::Logic(logic, operands) => {
                let operands = operands.iter().map(|operand| self.predicate(operand));
                Expr::Logic(*logic, operands.collect::<Result<_>>()?)
            }
            ExprKind::Comparison(first, rest) => {
                let first = self.expression(first)?.into();
                let rest = rest.iter().map(|(how, operand)| Ok((*how, self.expression(operand)?)));
                Expr::Comparison(first, rest.collect::<Result<_>>()?)
            }
            ExprKind::Test(test, left, right) => {
                let wanted = if *test == Test::In { Type::LIST } else { Type::ANY };
                let left = self.expression(left)?.into();
                Expr::Test(*test, left, self.expecting(right, wanted)?.0.into())
            }
            _ => unreachable!("`typed` has handled every other kind"),
        })
    }

    fn all(&mut self, exprs: &'t [ast::Expr]) -> Result<(Vec<Expr>, Type)> {
        let (mut all, mut kinds) = (Vec::new(), Type::NULL);
        for expr in exprs {
            let (expr, kind) = self.typed(expr)?;
            all.push(expr);
            kinds = kinds.or(kind);
        }
        Ok((all, kinds))
    }

    fn list(&mut self, elements: &'t [ast::Expr]) -> Result<Typed> {
        let (elements, kinds) = self.all(elements)?;
        let constant =
            |expr: &Expr| if let Expr::Constant(it) = expr { Some(it.clone()) } else { None };
        let constants: Option<Vec<Value>> = elements.iter().map(constant).collect();
        Ok((constants.map_or(Expr::List(elements), |all| Expr::Constant(all.into())), kinds.list()))
    }

    fn map(&mut self, base: Option<Expr>, entries: &'t [(String, ast::Expr)]) -> Result<Expr> {
        let entries =
            entries.iter().map(|(key, it)| Ok((key.as_str().into(), self.expression(it)?)));
        Ok(Expr::Map { base: base.map(Box::new), entries: entries.collect::<Result<_>>()? })
    }

    /// `n {...}` is null if `n` is.
    fn projected(
        &mut self,
        base: &'t ast::Expr,
        all: bool,
        entries: &'t [(String, ast::Expr)],
    ) -> Result<Typed> {
        let is_null = Expr::Unary(Unary::IsNull, self.expecting(base, Type::KEYED)?.0.into());
        let base = all.then(|| self.expression(base)).transpose()?;
        let (arms, otherwise) =
            (vec![(is_null, Expr::Constant(Value::Null))], self.map(base, entries)?);
        Ok((Expr::Case { subject: None, arms, otherwise: otherwise.into() }, Type::MAP))
    }

    fn checked_property(&mut self, base: &'t ast::Expr, key: &str) -> Result<Typed> {
        let (checked, kind) = self.typed(base)?;
        if kind.may_be(Type::KEYED.or(Type::TEMPORAL)) {
            return Ok((self.property(checked, key), Type::ANY));
        }
        let class = if kind.is(Type::PATH) { Class::SyntaxError } else { Class::TypeError };
        let error = class.refusal(Reason::InvalidArgumentType, format!("a {kind} has no `{key}`"));
        Err(base.at.locate(self.text, error))
    }

    pub(super) fn property(&mut self, base: Expr, key: &str) -> Expr {
        if let Expr::Variable(slot) = base {
            self.variables[slot.0].has_properties_read = true;
        }
        let key: Name = self.keys.get(key).cloned().unwrap_or_else(|| key.into());
        self.keys.insert(key.clone());
        Expr::Property(base.into(), key)
    }

    fn slice(
        &mut self,
        list: &'t ast::Expr,
        from: Option<&'t ast::Expr>,
        to: Option<&'t ast::Expr>,
    ) -> Result<Typed> {
        let (list, kind) = self.expecting(list, Type::LIST)?;
        let mut end = |end: Option<&'t ast::Expr>, default| {
            end.map_or(Ok(Expr::Constant(Value::Integer(default))), |end| self.expression(end))
        };
        Ok((Expr::Slice(Box::new([list, end(from, 0)?, end(to, i64::MAX)?])), kind))
    }

    fn arithmetic(
        &mut self,
        first: &'t ast::Expr,
        rest: &'t [(Arithmetic, ast::Expr)],
    ) -> Result<Typed> {
        let (checked, mut kind) = self.typed(first)?;
        let mut operands = Vec::new();
        for (operator, operand) in rest {
            let wanted = match operator {
                Arithmetic::Add => Type::ANY,
                Arithmetic::Concatenate => Type::STRING.or(Type::LIST),
                Arithmetic::Modulo | Arithmetic::Power => Type::NUMBER,
                _ => Type::NUMBER.or(Type::TEMPORAL),
            };
            self.check_type(kind, wanted, first.at)?;
            let (operand, operand_kind) = self.expecting(operand, wanted)?;
            kind = if kind.or(operand_kind).is(Type::NUMBER) { Type::NUMBER } else { Type::ANY };
            operands.push((*operator, operand));
        }
        Ok((Expr::Arithmetic(checked.into(), operands), kind))
    }

    fn case(
        &mut self,
        subject: Option<&'t ast::Expr>,
        arms: &'t [(ast::Expr, ast::Expr)],
        otherwise: Option<&'t ast::Expr>,
    ) -> Result<Typed> {
        let subject = subject.map(|subject| self.expression(subject)).transpose()?.map(Box::new);
        let (mut checked, mut kinds) = (Vec::new(), Type::NULL);
        for (when, then) in arms {
            let when =
                if subject.is_some() { self.expression(when) } else { self.predicate(when) }?;
            let (then, kind) = self.typed(then)?;
            checked.push((when, then));
            kinds = kinds.or(kind);
        }
        let null = (Expr::Constant(Value::Null), Type::NULL);
        let (otherwise, kind) = otherwise.map_or(Ok(null), |otherwise| self.typed(otherwise))?;
        Ok((Expr::Case { subject, arms: checked, otherwise: otherwise.into() }, kinds.or(kind)))
    }

    fn function(
        &mut self,
        call: &'t ast::Expr,
        name: &str,
        distinct: bool,
        arguments: &'t [ast::Expr],
    ) -> Result<Typed> {
        let (at, count) = (call.at, arguments.len());
        if aggregator(call).is_some() {
            return Err(self.misplaced_aggregate(arguments, at));
        }
        if distinct {
            let message = format!("DISTINCT is for aggregates, and `{name}` is none");
            return Err(self.error(Reason::InvalidAggregation, at, message));
        }
        if let Some(function) = Function::named(name) {
            self.check_arity(function.name, function.arity.clone(), count, at)?;
            let mut checked = Vec::new();
            for (index, argument) in arguments.iter().enumerate() {
                let wanted = if index == 0 { function.takes } else { Type::ANY };
                checked.push(self.expecting(argument, wanted)?.0);
            }
            return Ok((Expr::Call(function, checked), function.gives));
        }
        if let Some(function) = temporal::Function::named(name) {
            self.check_arity(name, function.arity(), count, at)?;
            return Ok((Expr::Temporal(function, self.all(arguments)?.0), Type::TEMPORAL));
        }
        match (name, arguments) {
            ("coalesce", [_, ..]) => self.all(arguments).map(|it| (Expr::Coalesce(it.0), it.1)),
            ("exists", [pattern @ ast::Expr { kind: ExprKind::Pattern(_), .. }]) => {
                Ok((self.predicate(pattern)?, Type::BOOLEAN))
            }
            ("exists", [property]) => Ok((
                Expr::Unary(Unary::IsNotNull, self.expression(property)?.into()),
                Type::BOOLEAN,
            )),
            ("coalesce" | "exists", _) => Err(self.error(
                Reason::InvalidNumberOfArguments,
                at,
                format!("`{name}` needs an argument"),
            )),
            ("point" | "point.distance" | "point.withinbbox" | "distance", _) => {
                Err(at.locate(self.text, Error::unsupported("spatial values are not supported")))
            }
            _ => Err(self.error(
                Reason::UnknownFunction,
                at,
                format!("there is no function `{name}`"),
            )),
        }
    }

    /// An aggregate that a projection has not computed. An undefined variable in it comes first.
    fn misplaced_aggregate(&mut self, arguments: &'t [ast::Expr], at: Position) -> Error {
        if self.surroundings.is_in_aggregate {
            return self.error(Reason::NestedAggregation, at, "an aggregate cannot hold another");
        }
        self.surroundings.hidden = None;
        let message = "an aggregate can only stand in the items of WITH or RETURN";
        self.all(arguments)
            .err()
            .unwrap_or_else(|| self.error(Reason::InvalidAggregation, at, message))
    }

    pub(super) fn check_arity(
        &self,
        name: &str,
        arity: RangeInclusive<usize>,
        count: usize,
        at: Position,
    ) -> Result<()> {
        let wanted = match arity.into_inner() {
            (least, most) if (least..=most).contains(&count) => return Ok(()),
            (1, 1) => "1 argument".to_owned(),
            (least, most) if least == most => format!("{least} arguments"),
            (least, most) => format!("{least} to {most} arguments"),
        };
        let message = format!("`{name}` takes {wanted}, not {count}");
        Err(self.error(Reason::InvalidNumberOfArguments, at, message))
    }

    /// Checks the body of a comprehension, whose variable hides any other of its name.
    fn with_local<T>(
        &mut self,
        name: &'t str,
        kind: Type,
        check: impl FnOnce(&mut Self, Slot) -> Result<T>,
    ) -> Result<T> {
        let outer = self.scope.get(name).copied();
        let is_hidden = self.surroundings.hidden.as_ref().is_some_and(|it| it.1.contains(name));
        let computed =
            (outer.is_some() || is_hidden).then(|| take(&mut self.surroundings.computed));
        let slot = self.bind(name, kind);
        let checked = check(self, slot)?;
        self.scope.remove(name);
        self.scope.extend(outer.map(|outer| (name, outer)));
        if let Some(computed) = computed {
            self.surroundings.computed = computed;
        }
        Ok(checked)
    }

    fn iteration(&mut self, iteration: &'t ast::Iteration) -> Result<Typed> {
        let ast::Iteration { quantifier, variable, list, filter, map } = iteration;
        let (list, list_kind) = self.expecting(list, Type::LIST)?;
        self.with_local(&variable.text, list_kind.element(), |checker, variable| {
            let filter = filter.as_ref().map(|filter| checker.predicate(filter)).transpose()?;
            let (map, kind) = map.as_ref().map(|map| checker.typed(map)).transpose()?.unzip();
            let kind = kind.unwrap_or(list_kind.element()).list();
            let iteration = Iteration { quantifier: *quantifier, variable, list, filter, map };
            Ok((Expr::Iteration(iteration.into()), quantifier.map_or(kind, |_| Type::BOOLEAN)))
        })
    }

    fn reduce(&mut self, reduce: &'t ast::Reduce) -> Result<Typed> {
        let initial = self.expression(&reduce.initial)?;
        let (list, kind) = self.expecting(&reduce.list, Type::LIST)?;
        self.with_local(&reduce.accumulator.text, Type::ANY, |checker, accumulator| {
            checker.with_local(&reduce.variable.text, kind.element(), |checker, variable| {
                let step = checker.expression(&reduce.step)?;
                let reduce = Reduce { accumulator, initial, variable, list, step };
                Ok((Expr::Reduce(reduce.into()), Type::ANY))
            })
        })
    }
}
