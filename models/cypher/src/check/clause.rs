//! Queries, the order of their clauses, and the clauses that call something.

use plait_core::Result;
use plait_cypher_syntax::ast::{self, ClauseKind, Imports, Yields};
use plait_cypher_syntax::{Class, Position, Reason};

use super::{Binding, Checker, Columns, Scope};
use crate::procedures::Procedure;
use crate::query::{Action, Block, Clause, Join};
use crate::types::Type;

/// Where a query stands, which decides how it may end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Statement,
    /// In `CALL { ... }`. With `by_with`, only a leading `WITH` sees the outer variables.
    Call {
        by_with: bool,
    },
    /// In `EXISTS { ... }` and its kin.
    Expression,
}

impl<'t> Checker<'t> {
    /// The query starts with the present scope, and leaves it as it is.
    pub(super) fn query(
        &mut self,
        query: &'t ast::Query,
        role: Role,
    ) -> Result<(Block, Columns<'t>)> {
        let mut branches = Vec::new();
        for clauses in &query.branches {
            let mut columns = Vec::new();
            let scope = self.copy_scope()?;
            let block = self.block(scope, &mut |checker| {
                columns = checker.branch(clauses, role)?;
                Ok(columns.iter().map(|(_, binding)| binding.slot).collect())
            })?;
            branches.push((block, columns, clauses[0].at));
        }
        if branches.len() > 1 {
            return self.union(branches, query.distinct);
        }
        let (block, columns, _) = branches.remove(0);
        Ok((block, columns))
    }

    fn union(
        &mut self,
        branches: Vec<(Block, Columns<'t>, Position)>,
        distinct: bool,
    ) -> Result<(Block, Columns<'t>)> {
        let names: Vec<&str> = branches[0].1.iter().map(|(name, _)| *name).collect();
        let mut kinds = vec![Type::NULL; names.len()];
        let mut blocks = Vec::new();
        for (mut block, columns, at) in branches {
            let columns: Scope = columns.into_iter().collect();
            if columns.len() != names.len() || !names.iter().all(|name| columns.contains_key(name))
            {
                let message = "all parts of a UNION must return the same columns";
                return Err(self.error(Reason::DifferentColumnsInUnion, at, message));
            }
            block.outputs = names.iter().map(|name| columns[name].slot).collect();
            kinds
                .iter_mut()
                .zip(&names)
                .for_each(|(kind, name)| *kind = kind.or(columns[name].kind));
            blocks.push(block);
        }
        let slots: Vec<_> = names.iter().map(|_| self.new_slot()).collect();
        let mut clauses = vec![Clause::Apply { blocks, slots: slots.clone(), join: Join::Inner }];
        if distinct && !slots.is_empty() {
            clauses.push(Clause::Action(Action::Distinct(slots.clone())));
        }
        let bindings = slots.iter().zip(kinds).map(|(&slot, kind)| Binding { slot, kind });
        let columns = names.into_iter().zip(bindings).collect();
        Ok((Block { clauses, outputs: slots, origin: self.new_slot() }, columns))
    }

    /// The columns that the clauses return, if any.
    fn branch(&mut self, clauses: &'t [ast::Clause], role: Role) -> Result<Columns<'t>> {
        if role == (Role::Call { by_with: true }) && !matches!(clauses[0].kind, ClauseKind::With(_))
        {
            self.scope.clear();
        }
        let (mut shown, mut is_complete) = (None, false);
        for (index, clause) in clauses.iter().enumerate() {
            let (writes, following) = (self.writes, clauses.get(index + 1));
            match (&clause.kind, following) {
                (ClauseKind::Return(_) | ClauseKind::Finish, Some(next)) => {
                    let message = "no clause can follow RETURN or FINISH";
                    return Err(self.error(Reason::InvalidClauseComposition, next.at, message));
                }
                (ClauseKind::Return(projection), None) => {
                    let needs_aliases = matches!(role, Role::Call { .. });
                    return self.returned(projection, clause.at, needs_aliases);
                }
                (ClauseKind::Finish, None) => return Ok(Vec::new()),
                (ClauseKind::Procedure(call), _) => {
                    let is_alone = role == Role::Statement && clauses.len() == 1;
                    let is_alone = is_alone || call.name.text.starts_with("show ");
                    let columns = self.procedure(call, is_alone)?;
                    is_complete = columns.is_empty();
                    shown = is_alone.then_some(columns);
                }
                _ => {
                    self.clause(clause)?;
                    is_complete = self.writes > writes;
                }
            }
        }
        if is_complete || shown.is_some() || role == Role::Expression {
            return Ok(shown.unwrap_or_default());
        }
        let message = "a query must end with RETURN or with a clause that writes";
        Err(self.error(Reason::InvalidClauseComposition, clauses[clauses.len() - 1].at, message))
    }

    /// Any clause that can stand in the middle of a query, but for the call of a procedure.
    pub(super) fn clause(&mut self, clause: &'t ast::Clause) -> Result<()> {
        match &clause.kind {
            ClauseKind::Match { optional: false, pattern, filter } => {
                let pattern = self.pattern(pattern, filter.as_ref())?;
                self.clauses.push(Clause::Match(pattern));
            }
            ClauseKind::Match { optional: true, pattern, filter } => {
                let pattern = self.pattern(pattern, filter.as_ref())?;
                let slots = pattern.new_slots();
                let (clauses, outputs) = (vec![Clause::Match(pattern)], slots.clone());
                let blocks = vec![Block { clauses, outputs, origin: self.new_slot() }];
                self.clauses.push(Clause::Apply { blocks, slots, join: Join::Optional });
            }
            ClauseKind::Unwind { list, variable } => {
                let (list, kind) = self.typed(list)?;
                let slot = self.declare(variable, kind.element())?;
                self.act(Action::Unwind(slot, list));
            }
            ClauseKind::With(projection) => self.with(projection)?,
            ClauseKind::Subquery { optional, imports, query } => {
                self.call(*optional, imports, query, clause.at)?;
            }
            _ => self.write(clause)?,
        }
        Ok(())
    }

    fn call(
        &mut self,
        optional: bool,
        imports: &'t Imports,
        query: &'t ast::Query,
        at: Position,
    ) -> Result<()> {
        let visible = match imports {
            Imports::ByWith | Imports::All => self.copy_scope()?,
            Imports::Named(names) => names
                .iter()
                .map(|name| Ok((name.text.as_str(), self.look_up(&name.text, name.at)?)))
                .collect::<Result<_>>()?,
        };
        let by_with = *imports == Imports::ByWith;
        let lasting = if by_with { Scope::default() } else { visible.clone() };
        let outer = std::mem::replace(&mut self.outer, lasting);
        let scope = std::mem::replace(&mut self.scope, visible);
        let (block, columns) = self.query(query, Role::Call { by_with })?;
        (self.scope, self.outer) = (scope, outer);
        let join = match (columns.is_empty(), optional) {
            (true, _) => Join::Effects,
            (false, true) => Join::Optional,
            (false, false) => Join::Inner,
        };
        let mut slots = Vec::new();
        for (name, binding) in columns {
            self.refuse_if_bound(name, at)?;
            slots.push(self.bind(name, binding.kind));
        }
        self.clauses.push(Clause::Apply { blocks: vec![block], slots, join });
        Ok(())
    }

    fn procedure(&mut self, call: &'t ast::ProcedureCall, is_alone: bool) -> Result<Columns<'t>> {
        let ast::Name { text: name, at } = &call.name;
        let procedure = Procedure::named(name).ok_or_else(|| {
            let message = format!("there is no procedure `{name}`");
            at.locate(self.text, Class::ProcedureError.refusal(Reason::ProcedureNotFound, message))
        })?;
        let arguments = call.arguments.as_deref().unwrap_or_default();
        self.check_arity(name, 0..=procedure.ignored_arguments, arguments.len(), *at)?;
        for argument in arguments {
            self.expression(argument)?;
        }
        let wanted: Vec<(&str, &'t str, Position)> = match &call.yields {
            Yields::Named(names) => {
                names.iter().map(|(column, name)| (&*column.text, &*name.text, name.at)).collect()
            }
            _ if is_alone => procedure.columns.iter().map(|&name| (name, name, *at)).collect(),
            Yields::Unstated => Vec::new(),
            Yields::All => {
                let message = "YIELD * is only for a CALL that is the whole statement";
                return Err(self.error(Reason::UnexpectedSyntax, *at, message));
            }
        };
        let (mut columns, mut outputs) = (Vec::new(), Vec::new());
        for (column, name, at) in wanted {
            let index =
                procedure.columns.iter().position(|&known| known == column).ok_or_else(|| {
                    let message =
                        format!("`{column}` is not one of {}", procedure.columns.join(", "));
                    self.error(Reason::UndefinedVariable, at, message)
                })?;
            self.refuse_if_bound(name, at)?;
            let slot = self.bind(name, Type::ANY);
            columns.push((name, Binding { slot, kind: Type::ANY }));
            outputs.push((index, slot));
        }
        self.act(Action::Procedure(procedure, outputs));
        self.filter(call.filter.as_ref())?;
        Ok(columns)
    }

    pub(super) fn filter(&mut self, filter: Option<&'t ast::Expr>) -> Result<()> {
        let mut conditions = Vec::new();
        self.conditions(filter, &mut conditions)?;
        match self.clauses.last_mut() {
            // There an index can serve it. But a shortest path would go looking for a longer one.
            Some(Clause::Match(pattern)) if !pattern.has_shortest_path() => {
                pattern.conditions.extend(conditions);
            }
            _ => self.clauses.extend(conditions.into_iter().map(Clause::Filter)),
        }
        Ok(())
    }
}
