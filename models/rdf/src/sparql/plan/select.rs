//! Turns what a SELECT does with its solutions into steps: grouping, order, projection and limits.

use std::mem::take;

use oxrdf::Variable;
use plait_core::{Error, Result};
use spargebra::algebra::{self, AggregateExpression, GraphPattern, OrderExpression};

use super::build::{Pipeline, Planner};
use super::explain::list;
use super::scope::Slots;
use super::{Aggregate, AggregateFunction, Grouping, Operator, Sorting};
use crate::sparql::rewrite;

impl Planner<'_> {
    /// Starts an empty pipeline with the pattern. Only its first `top` solutions will be used.
    pub(super) fn select<'q>(
        &mut self,
        to: &mut Pipeline<'q>,
        pattern: &'q GraphPattern,
        top: Option<usize>,
    ) -> Result<()> {
        // A filter from outside must see what comes out, not what goes in.
        let outer_filters = take(&mut to.filters);
        match pattern {
            &GraphPattern::Slice { ref inner, start, length } => {
                self.select(to, inner, length.map(|length| length.saturating_add(start)))?;
                to.known.rows = to.known.rows.min(length.map_or(f64::MAX, |length| length as f64));
                let slice = Operator::Slice { inner: take(&mut to.steps), start, length };
                self.push(to, slice, &|| match length {
                    Some(length) => format!("OFFSET {start} LIMIT {length}"),
                    None => format!("OFFSET {start}"),
                });
            }
            GraphPattern::Distinct { inner } | GraphPattern::Reduced { inner } => {
                self.select(to, inner, None)?;
                let slots = self.variables.scope(inner).possible.to_vec();
                let distinct = Operator::Distinct(take(&mut to.steps), slots);
                self.push(to, distinct, &String::new);
            }
            GraphPattern::Project { inner, variables } => {
                match &**inner {
                    GraphPattern::OrderBy { .. } => self.select(to, inner, top)?,
                    _ => self.add(to, inner)?,
                }
                let hidden = self.narrow(to, variables);
                self.push(to, Operator::Project(hidden.to_vec()), &|| list(variables));
            }
            GraphPattern::OrderBy { inner, expression } => {
                self.add(to, inner)?;
                let mut keys = Vec::new();
                for order @ (OrderExpression::Asc(key) | OrderExpression::Desc(key)) in expression {
                    keys.push((
                        self.expression(to, key)?,
                        matches!(order, OrderExpression::Desc(_)),
                    ));
                }
                let sort = Operator::Sort(Sorting { inner: take(&mut to.steps), keys, top });
                self.push(to, sort, &|| list(expression));
            }
            _ => self.add(to, pattern)?,
        }
        to.filters = outer_filters;
        Ok(())
    }

    /// Forgets all but these variables and the pinned ones, and returns what it forgot.
    fn narrow(&mut self, to: &mut Pipeline<'_>, variables: &[Variable]) -> Slots {
        let known = &mut to.known;
        let kept = &Slots::from_iter(self.variables.slots(variables)) | &known.pinned;
        let hidden = &known.possible - &kept;
        for slots in [&mut known.certain, &mut known.possible, &mut known.nodes] {
            *slots = &*slots & &kept;
        }
        hidden
    }

    pub(super) fn group<'q>(
        &mut self,
        to: &mut Pipeline<'q>,
        pattern: &'q GraphPattern,
        keys: &[Variable],
        written: &[(Variable, AggregateExpression)],
    ) -> Result<()> {
        let outer_filters = take(&mut to.filters);
        self.add(to, pattern)?;
        let mut aggregates = Vec::new();
        for (result, aggregate) in written {
            let (function, argument, &is_distinct) = match aggregate {
                AggregateExpression::CountSolutions { distinct } => {
                    (AggregateFunction::Count, None, distinct)
                }
                AggregateExpression::FunctionCall { name, expr, distinct } => {
                    (function(name)?, Some(self.expression(to, expr)?), distinct)
                }
            };
            let slot = self.variables.slot(result);
            aggregates.push(Aggregate { slot, function, argument, is_distinct });
        }
        to.filters = outer_filters;
        self.narrow(to, keys);
        to.known.possible.extend(aggregates.iter().map(|aggregate| aggregate.slot));
        if keys.is_empty() {
            to.known.rows = 1.0;
        }
        let visible =
            self.in_scope(pattern).into_iter().filter(|(name, _)| rewrite::is_visible(name));
        let grouping = Grouping {
            inner: take(&mut to.steps),
            keys: self.variables.slots(keys),
            aggregates,
            visible: visible.map(|(_, slot)| slot).collect(),
        };
        self.push(to, Operator::Group(grouping), &|| list(keys));
        Ok(())
    }
}

fn function(name: &algebra::AggregateFunction) -> Result<AggregateFunction> {
    use algebra::AggregateFunction::*;
    Ok(match name {
        Count => AggregateFunction::Count,
        Sum => AggregateFunction::Sum,
        Avg => AggregateFunction::Average,
        Min => AggregateFunction::Min,
        Max => AggregateFunction::Max,
        Sample => AggregateFunction::Sample,
        GroupConcat { separator } => {
            AggregateFunction::Concat { separator: separator.as_deref().unwrap_or(" ").into() }
        }
        Custom(name) => {
            return Err(Error::unsupported(format!("the aggregate {name} is not supported")));
        }
    })
}
