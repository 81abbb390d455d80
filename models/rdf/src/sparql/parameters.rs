//! Gives an update's variables their terms beforehand, as parameters do in other languages.
//!
//! The terms enter the parsed algebra and never the text, so no value can be read as syntax.

use oxrdf::{Term, Variable};
use plait_cluster::Transaction;
use plait_core::Result;
use spargebra::algebra::GraphPattern;
use spargebra::term::GroundTerm;

use super::parse::Parser;
use super::worker::{Outlet, Worker};

/// Each variable with its term, if it has one.
pub type Parameters = Vec<(Variable, Option<Term>)>;

/// Finds the errors that an update's text alone can show.
pub async fn check_update(transaction: &Transaction, text: String) -> Result<()> {
    let limits = *transaction.limits();
    let parse = move |_: &Outlet<()>| {
        let mut parser = Parser::new(&text, limits);
        while parser.operation()?.is_some() {}
        Ok(())
    };
    Worker::start(transaction, parse).await?.next().await.map(drop)
}

/// A parameter without a term must not match everything, so a pattern that binds it has no solution.
pub(super) fn bind(pattern: GraphPattern, parameters: &Parameters) -> GraphPattern {
    if parameters.is_empty() {
        return pattern;
    }
    let ground = |term: &Option<Term>| GroundTerm::try_from(term.clone()?).ok();
    let mut is_satisfiable = true;
    pattern.on_in_scope_variable(|variable| {
        is_satisfiable &= !parameters.iter().any(|(name, term)| name == variable && term.is_none());
    });
    let present = parameters.iter().filter(|(_, term)| term.is_some());
    let (variables, row) = present.map(|(name, term)| (name.clone(), ground(term))).unzip();
    let values =
        GraphPattern::Values { variables, bindings: Vec::from_iter(is_satisfiable.then_some(row)) };
    GraphPattern::Lateral { left: values.into(), right: pattern.into() }
}
