//! `WITH` and `RETURN`: grouping, distinct rows, order and paging.

use std::mem::{replace, take};

use plait_core::Result;
use plait_cypher_syntax::ast::{self, ExprKind};
use plait_cypher_syntax::{Position, Reason};
use plait_property::Value;

use super::{Binding, Checker, Columns, Surroundings};
use crate::expr::{Expr, Slot};
use crate::functions::Aggregator;
use crate::query::{Action, Aggregate, SortKey};
use crate::types::Type;
use crate::{HashMap, HashSet};

type Computed<'t> = HashMap<&'t ast::Expr, Binding>;

impl<'t> Checker<'t> {
    pub(super) fn with(&mut self, projection: &'t ast::Projection) -> Result<()> {
        let columns = self.projection(projection, true)?;
        self.count_copies(self.outer.len())?;
        self.scope = self.outer.clone();
        self.scope.extend(columns);
        Ok(())
    }

    pub(super) fn returned(
        &mut self,
        projection: &'t ast::Projection,
        at: Position,
        needs_aliases: bool,
    ) -> Result<Columns<'t>> {
        let columns = self.projection(projection, needs_aliases)?;
        if columns.is_empty() {
            let message = "RETURN * needs a variable in scope";
            return Err(self.error(Reason::NoVariablesInScope, at, message));
        }
        Ok(columns)
    }

    fn projection(
        &mut self,
        projection: &'t ast::Projection,
        needs_aliases: bool,
    ) -> Result<Columns<'t>> {
        let mut columns = self.starred(projection)?;
        let mut computed = Computed::default();
        let is_grouped = projection.items.iter().any(|item| has_aggregate(&item.expr));
        let mut keys: Vec<Slot> = columns.iter().map(|(_, binding)| binding.slot).collect();
        for item in projection.items.iter().filter(|item| !has_aggregate(&item.expr)) {
            let binding = self.kept(&item.expr)?;
            computed.insert(&item.expr, binding);
            keys.push(binding.slot);
        }
        if is_grouped {
            self.group(projection, keys, &mut computed)?;
        }
        let mut names: HashSet<&str> = columns.iter().map(|(name, _)| *name).collect();
        for ast::Item { expr, name, .. } in &projection.items {
            if !names.insert(&name.text) {
                let message = format!("two columns are named `{}`", name.text);
                return Err(self.error(Reason::ColumnNameConflict, name.at, message));
            }
            self.variables[computed[expr].slot.0].name.get_or_insert_with(|| name.text.clone());
            columns.push((&name.text, computed[expr]));
        }
        if projection.distinct {
            self.act(Action::Distinct(columns.iter().map(|(_, binding)| binding.slot).collect()));
        }
        self.enter_projected_scope(&columns, computed, is_grouped || projection.distinct);
        self.order(projection)?;
        self.page(projection)?;
        self.filter(projection.filter.as_ref())?;
        self.surroundings = Surroundings::default();
        let is_nameless = |item: &&ast::Item| {
            !item.is_aliased && !matches!(item.expr.kind, ExprKind::Variable(_))
        };
        if let Some(item) = projection.items.iter().find(is_nameless).filter(|_| needs_aliases) {
            let message = "this expression needs a name: add AS";
            return Err(self.error(Reason::NoExpressionAlias, item.name.at, message));
        }
        Ok(columns)
    }

    /// The variables that `*` stands for, by name. An item of the same name replaces one.
    fn starred(&mut self, projection: &'t ast::Projection) -> Result<Columns<'t>> {
        if !projection.star {
            return Ok(Vec::new());
        }
        let mut scope = self.copy_scope()?;
        for item in &projection.items {
            scope.remove(item.name.text.as_str());
        }
        let mut columns: Columns = scope.into_iter().collect();
        columns.sort_unstable_by_key(|(name, _)| *name);
        self.lookups.extend(columns.iter().map(|(_, binding)| binding.slot));
        Ok(columns)
    }

    fn kept(&mut self, expr: &'t ast::Expr) -> Result<Binding> {
        let (expr, kind) = self.typed(expr)?;
        Ok(Binding { slot: self.keep(expr), kind })
    }

    /// Aggregates, and then computes the items that hold aggregates. Beside its aggregates such an
    /// item may use only the grouping keys that are variables or their properties.
    fn group(
        &mut self,
        projection: &'t ast::Projection,
        mut keys: Vec<Slot>,
        computed: &mut Computed<'t>,
    ) -> Result<()> {
        let items = projection.items.iter().map(|item| &item.expr);
        let items: Vec<_> = items.filter(|expr| has_aggregate(expr)).collect();
        let mut usable: Computed = computed.clone();
        usable.retain(|expr, _| is_variable_or_property(expr));
        let mut aggregates = Vec::new();
        for call in items.iter().flat_map(|item| aggregates_in(item)) {
            if !usable.contains_key(call) {
                let (aggregate, kind) = self.aggregate(call)?;
                usable.insert(call, Binding { slot: aggregate.slot, kind });
                aggregates.push(aggregate);
            }
        }
        keys.sort_unstable();
        keys.dedup();
        let before = self.copy_scope()?;
        self.scope.retain(|name, binding| {
            keys.binary_search(&binding.slot).is_ok() || self.outer.contains_key(name)
        });
        self.act(Action::Aggregate { keys, aggregates });
        let hidden = Some((Reason::AmbiguousAggregationExpression, before.into_keys().collect()));
        self.surroundings = Surroundings { computed: usable, hidden, is_in_aggregate: false };
        for item in items {
            let binding = self.kept(item)?;
            computed.insert(item, binding);
        }
        computed.extend(take(&mut self.surroundings).computed);
        Ok(())
    }

    fn aggregate(&mut self, call: &'t ast::Expr) -> Result<(Aggregate, Type)> {
        let (ExprKind::Call { name, distinct, arguments }, Some(aggregator)) =
            (&call.kind, aggregator(call))
        else {
            unreachable!("only the call of an aggregating function is an aggregate");
        };
        let arity = aggregator.arity();
        self.check_arity(name, arity..=arity, arguments.len(), call.at)?;
        self.surroundings.is_in_aggregate = true;
        let (mut slots, mut kind) = (Vec::new(), Type::ANY);
        for (index, argument) in arguments.iter().enumerate() {
            let (expr, argument_kind) = self.typed(argument)?;
            if expr.is_random() {
                let message = "an aggregate cannot hold a random value: compute it in a WITH first";
                return Err(self.error(Reason::NonConstantExpression, argument.at, message));
            }
            kind = if index == 0 { argument_kind } else { kind };
            slots.push(self.keep(expr));
        }
        self.surroundings.is_in_aggregate = false;
        let slot = self.new_slot();
        let aggregate = Aggregate { aggregator, distinct: *distinct, arguments: slots, slot };
        Ok((aggregate, aggregator.result(kind)))
    }

    /// `ORDER BY` and `WHERE` see the new columns, and the old variables unless rows were merged.
    fn enter_projected_scope(
        &mut self,
        columns: &Columns<'t>,
        mut computed: Computed<'t>,
        merges_rows: bool,
    ) {
        let is_redefined = |(name, binding): &&(&str, Binding)| {
            self.scope.get(name).is_some_and(|old| old.slot != binding.slot)
        };
        let redefined: HashSet<&str> = columns.iter().filter(is_redefined).map(|it| it.0).collect();
        // After `-x AS x`, the words `-x` mean something else.
        computed.retain(|expr, _| {
            is_variable_or_property(expr)
                || has_aggregate(expr)
                || !variables_in(expr).iter().any(|name| redefined.contains(name))
        });
        if merges_rows {
            self.scope.retain(|name, _| self.outer.contains_key(name));
        }
        self.scope.extend(columns.iter().copied());
        self.surroundings = Surroundings { computed, ..Surroundings::default() };
    }

    fn order(&mut self, projection: &'t ast::Projection) -> Result<()> {
        let grouping_keys = projection.items.iter().filter(|item| !has_aggregate(&item.expr));
        let in_keys = grouping_keys.flat_map(|item| variables_in(&item.expr)).collect();
        let mut hidden = Some((Reason::AmbiguousAggregationExpression, in_keys));
        let mut keys = Vec::new();
        for ast::SortKey { expr, descending } in &projection.order {
            if has_aggregate(expr) {
                self.surroundings.hidden = hidden.take();
            }
            keys.push(SortKey { slot: self.kept(expr)?.slot, descending: *descending });
            hidden = hidden.or(self.surroundings.hidden.take());
        }
        if !keys.is_empty() {
            self.act(Action::Sort(keys));
        }
        Ok(())
    }

    fn page(&mut self, projection: &'t ast::Projection) -> Result<()> {
        if projection.skip.is_none() && projection.limit.is_none() {
            return Ok(());
        }
        let names = self.copy_scope()?.into_keys().collect();
        let hidden = Some((Reason::NonConstantExpression, names));
        let surroundings = Surroundings { hidden, ..Surroundings::default() };
        let surroundings = replace(&mut self.surroundings, surroundings);
        let scope = take(&mut self.scope);
        let skip = projection.skip.as_ref().map(|count| self.row_count(count)).transpose()?;
        let limit = projection.limit.as_ref().map(|count| self.row_count(count)).transpose()?;
        (self.scope, self.surroundings) = (scope, surroundings);
        self.act(Action::Page { skip, limit });
        Ok(())
    }

    fn row_count(&mut self, count: &'t ast::Expr) -> Result<Expr> {
        match self.expecting(count, Type::INTEGER)?.0 {
            Expr::Constant(Value::Integer(..0)) => {
                let message = "SKIP and LIMIT cannot be negative";
                Err(self.error(Reason::NegativeIntegerArgument, count.at, message))
            }
            expr => Ok(expr),
        }
    }
}

pub(super) fn aggregator(expr: &ast::Expr) -> Option<Aggregator> {
    if let ExprKind::Call { name, .. } = &expr.kind { Aggregator::named(name) } else { None }
}

fn has_aggregate(expr: &ast::Expr) -> bool {
    expr.contains(&mut |part| aggregator(part).is_some())
}

/// Those in the body of a comprehension are left out, and so are refused when it is checked.
fn aggregates_in(expr: &ast::Expr) -> Vec<&ast::Expr> {
    match &expr.kind {
        _ if aggregator(expr).is_some() => vec![expr],
        ExprKind::Iteration(iteration) => aggregates_in(&iteration.list),
        ExprKind::Reduce(it) => {
            [&it.initial, &it.list].into_iter().flat_map(aggregates_in).collect()
        }
        _ => expr.operands().into_iter().flat_map(aggregates_in).collect(),
    }
}

fn variables_in(expr: &ast::Expr) -> Vec<&str> {
    match &expr.kind {
        ExprKind::Variable(name) => vec![name],
        _ => expr.operands().into_iter().flat_map(variables_in).collect(),
    }
}

fn is_variable_or_property(expr: &ast::Expr) -> bool {
    match &expr.kind {
        ExprKind::Property(base, _) => is_variable_or_property(base),
        kind => matches!(kind, ExprKind::Variable(_)),
    }
}
