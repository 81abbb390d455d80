//! Resolves the names in a syntax tree and refuses what cannot be right, with its position.
//!
//! Every variable gets a slot of its own, so scopes exist only here. Types are checked as far as
//! the text shows them: `1 AND x` is refused, while `n.p AND x` is left to the run.

mod clause;
mod expression;
mod pattern;
mod projection;
mod subquery;
mod write;

use std::fmt::Display;

use plait_core::{Error, Result};
use plait_cypher_syntax::{Position, Reason, ast};
use plait_property::Name;

use crate::expr::{Expr, Slot};
use crate::query::{Action, Block, Checked, Clause, Subquery, Variable};
use crate::types::Type;
use crate::{HashMap, HashSet};

/// Each subquery and each `*` copies a scope, so their number times its size needs a bound.
const MAX_COPIED_VARIABLES: usize = 5_000_000;

pub(crate) fn check(text: &str, query: &ast::Query) -> Result<Checked> {
    let mut checker = Checker { text, ..Checker::default() };
    let (main, columns) = checker.query(query, clause::Role::Statement)?;
    Ok(Checked {
        main,
        fields: columns.iter().map(|(name, _)| (*name).to_owned()).collect(),
        subqueries: checker.subqueries,
        parameters: places(text, checker.parameters),
        variables: checker.variables,
        keys: checker.keys.into_iter().collect(),
        writes: checker.writes > 0,
        deletes_in_stages: checker.deletions > 1,
    })
}

/// Words the position of each parameter, in one pass over the text.
fn places(text: &str, parameters: HashMap<&str, (usize, Position)>) -> Vec<(String, String)> {
    let mut places = vec![Default::default(); parameters.len()];
    let mut parameters: Vec<_> = parameters.into_iter().collect();
    parameters.sort_unstable_by_key(|(_, (_, at))| at.0);
    let mut cursor = plait_cypher_syntax::Place::default();
    for (name, (index, at)) in parameters {
        cursor.advance(text, at);
        places[index] = (name.to_owned(), format!(" {cursor}"));
    }
    places
}

#[derive(Clone, Copy)]
struct Binding {
    slot: Slot,
    kind: Type,
}

type Scope<'t> = HashMap<&'t str, Binding>;
type Columns<'t> = Vec<(&'t str, Binding)>;

#[derive(Default)]
struct Checker<'t> {
    text: &'t str,
    scope: Scope<'t>,
    /// Variables that stay in scope through every `WITH`: those around a subquery.
    outer: Scope<'t>,
    /// The clauses of the block being checked.
    clauses: Vec<Clause>,
    surroundings: Surroundings<'t>,
    /// Every slot that has been looked up, in order, from which a subquery's imports follow.
    lookups: Vec<Slot>,
    variables: Vec<Variable>,
    subqueries: Vec<Subquery>,
    parameters: HashMap<&'t str, (usize, Position)>,
    keys: HashSet<Name>,
    /// How many blocks are around the clause being checked.
    depth: usize,
    writes: usize,
    /// A `DELETE` that runs once for each outer row counts twice.
    deletions: usize,
    copied_variables: usize,
}

/// What the place of an expression in a projection changes about its meaning.
#[derive(Default)]
struct Surroundings<'t> {
    /// Expressions whose value is in a slot already: grouping keys and aggregates.
    computed: HashMap<&'t ast::Expr, Binding>,
    /// Variables that exist but may not be used here, and why not.
    hidden: Option<(Reason, HashSet<&'t str>)>,
    is_in_aggregate: bool,
}

impl<'t> Checker<'t> {
    fn error(&self, reason: Reason, at: Position, message: impl Display) -> Error {
        reason.at(self.text, at, message)
    }

    fn next_slot(&self) -> Slot {
        Slot(self.variables.len())
    }

    fn new_slot(&mut self) -> Slot {
        self.variables.push(Variable::default());
        Slot(self.variables.len() - 1)
    }

    /// Binds the name to a new slot, whatever it meant before.
    fn bind(&mut self, name: &'t str, kind: Type) -> Slot {
        let slot = self.new_slot();
        self.variables[slot.0].name = Some(name.to_owned());
        self.scope.insert(name, Binding { slot, kind });
        slot
    }

    fn declare(&mut self, name: &'t ast::Name, kind: Type) -> Result<Slot> {
        self.refuse_if_bound(&name.text, name.at)?;
        Ok(self.bind(&name.text, kind))
    }

    fn refuse_if_bound(&self, name: &str, at: Position) -> Result<()> {
        if !self.scope.contains_key(name) {
            return Ok(());
        }
        let message = format!("the variable `{name}` is already declared");
        Err(self.error(Reason::VariableAlreadyBound, at, message))
    }

    /// `None` if no such variable exists.
    fn find(&mut self, name: &str, at: Position) -> Result<Option<Binding>> {
        if let Some(&binding) = self.scope.get(name) {
            self.lookups.push(binding.slot);
            return Ok(Some(binding));
        }
        let Some((reason, _)) = self.surroundings.hidden.as_ref().filter(|it| it.1.contains(name))
        else {
            return Ok(None);
        };
        let message = match reason {
            Reason::NonConstantExpression => format!("SKIP and LIMIT cannot depend on `{name}`"),
            _ => format!("`{name}` stands beside an aggregate, so it must be a grouping key"),
        };
        Err(self.error(*reason, at, message))
    }

    fn look_up(&mut self, name: &str, at: Position) -> Result<Binding> {
        let message = || format!("the variable `{name}` is not defined");
        self.find(name, at)?.ok_or_else(|| self.error(Reason::UndefinedVariable, at, message()))
    }

    fn copy_scope(&mut self) -> Result<Scope<'t>> {
        self.count_copies(self.scope.len()).map(|()| self.scope.clone())
    }

    fn count_copies(&mut self, variables: usize) -> Result<()> {
        self.copied_variables += variables;
        if self.copied_variables > MAX_COPIED_VARIABLES {
            return Err(Error::limit_exceeded(format!(
                "the statement carries more than {MAX_COPIED_VARIABLES} variables through its \
                 projections and subqueries"
            )));
        }
        Ok(())
    }

    fn act(&mut self, action: Action) {
        self.clauses.push(Clause::Action(action));
    }

    /// The slot that holds the expression's value from here on.
    fn keep(&mut self, expr: Expr) -> Slot {
        expr.as_variable().unwrap_or_else(|| {
            let slot = self.new_slot();
            self.clauses.push(Clause::Let(slot, expr));
            slot
        })
    }

    /// Checks a block that starts with `scope`, and then returns to the present scope.
    fn block(
        &mut self,
        scope: Scope<'t>,
        check: &mut dyn FnMut(&mut Self) -> Result<Vec<Slot>>,
    ) -> Result<Block> {
        let scope = std::mem::replace(&mut self.scope, scope);
        let clauses = std::mem::take(&mut self.clauses);
        self.depth += 1;
        let outputs = check(self)?;
        self.depth -= 1;
        self.scope = scope;
        let clauses = std::mem::replace(&mut self.clauses, clauses);
        Ok(Block { clauses, outputs, origin: self.new_slot() })
    }
}
