//! Places each part of a FILTER as early as its variables allow, and plans expressions.

use plait_core::Result;
use spargebra::algebra::{self, GraphPattern};

use super::Operator;
use super::build::{Pipeline, Planner};
use crate::sparql::expression::{self, Expression};
use crate::sparql::row::{Slot, Term};

/// The share of rows that a filter is taken to pass.
const FILTER_SELECTIVITY: f64 = 0.5;

impl Planner<'_> {
    pub(super) fn filter<'q>(
        &mut self,
        to: &mut Pipeline<'q>,
        inner: &'q GraphPattern,
        condition: &'q algebra::Expression,
    ) -> Result<()> {
        let scope = self.variables.scope(inner);
        let (mut pending, mut own, mut last) = (vec![condition], Vec::new(), Vec::new());
        while let Some(condition) = pending.pop() {
            if let algebra::Expression::And(left, right) = condition {
                pending.extend([&**right, left]);
            } else if let Some((slot, iri)) = self.required_iri(condition)
                && scope.certain.contains(slot)
                && !to.known.possible.contains(slot)
            {
                to.known.bind_certainly([slot].into_iter());
                let bind = Operator::Bind(slot, Expression::Constant(iri.into()));
                self.push(to, bind, &|| condition.to_string());
            } else {
                let reads = self.variables.reads(condition);
                if reads.has_exists || reads.is_volatile {
                    last.push(condition);
                } else {
                    to.filters.push((&reads.slots & &scope.possible, condition));
                    own.push(condition);
                }
            }
        }
        self.add(to, inner)?;
        let is_own = |filter: &mut (_, &_)| own.iter().any(|&own| std::ptr::eq(own, filter.1));
        let waiting: Vec<_> = to.filters.extract_if(.., is_own).map(|filter| filter.1).collect();
        waiting.into_iter().chain(last).try_for_each(|condition| self.run_filter(to, condition))
    }

    /// For `?x = <iri>`, which binding `?x` first makes true.
    fn required_iri(&mut self, condition: &algebra::Expression) -> Option<(Slot, Term)> {
        use algebra::Expression::{Equal, NamedNode, SameTerm, Variable};
        let (Equal(left, right) | SameTerm(left, right)) = condition else { return None };
        match (&**left, &**right) {
            (Variable(variable), NamedNode(iri)) | (NamedNode(iri), Variable(variable)) => {
                Some((self.variables.slot(variable), Term::of(iri)))
            }
            _ => None,
        }
    }

    pub(super) fn run_ready_filters(&mut self, to: &mut Pipeline<'_>) -> Result<()> {
        let ready = to.filters.extract_if(.., |(slots, _)| slots.is_within(&to.known.certain));
        let ready: Vec<_> = ready.collect();
        ready.into_iter().try_for_each(|(_, condition)| self.run_filter(to, condition))
    }

    pub(super) fn run_filter(
        &mut self,
        to: &mut Pipeline<'_>,
        condition: &algebra::Expression,
    ) -> Result<()> {
        let filter = Operator::Filter(self.expression(to, condition)?);
        to.known.rows *= FILTER_SELECTIVITY;
        self.push(to, filter, &|| condition.to_string());
        Ok(())
    }

    /// Each EXISTS in it becomes a step before it, which runs for a whole batch.
    pub(super) fn expression(
        &mut self,
        to: &mut Pipeline<'_>,
        expression: &algebra::Expression,
    ) -> Result<Expression> {
        expression::compile(expression, &mut |name| match name {
            expression::Name::Variable(variable) => Ok(self.variables.slot(variable)),
            expression::Name::Exists(pattern) => {
                self.require_graph(to);
                let mut inner = Pipeline::continuing(&to.known);
                inner.known.pinned = to.known.possible.clone();
                self.add(&mut inner, pattern)?;
                let slot = self.variables.unnamed();
                self.push(to, Operator::Exists(inner.steps, slot), &String::new);
                Ok(slot)
            }
        })
    }
}
