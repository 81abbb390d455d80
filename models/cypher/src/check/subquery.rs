//! Patterns and queries inside expressions. Each becomes a [`Subquery`].

use std::mem::replace;

use plait_core::Result;
use plait_cypher_syntax::ast::{self, Shortest};
use plait_cypher_syntax::{Position, Reason};

use super::clause::Role;
use super::expression::Typed;
use super::{Checker, Surroundings};
use crate::expr::Expr;
use crate::query::{Block, Clause, Subquery, Summary};
use crate::types::Type;

impl<'t> Checker<'t> {
    pub(super) fn pattern_predicate(&mut self, path: &'t ast::PathPattern) -> Result<Expr> {
        let later = path.hops.iter().flat_map(|(edge, node)| [&edge.element, node]);
        for name in [&path.start].into_iter().chain(later).filter_map(|it| it.variable.as_ref()) {
            self.look_up(&name.text, name.at)?;
        }
        self.matching(path, None, Summary::Exists, None)
    }

    pub(super) fn shortest_path(
        &mut self,
        path: &'t ast::PathPattern,
        at: Position,
    ) -> Result<Typed> {
        let (summary, kind) = match path.shortest {
            Some(Shortest::One) => (Summary::First, Type::PATH),
            Some(Shortest::All) => (Summary::Collect, Type::PATH.list()),
            None => {
                let message =
                    "a pattern is only a predicate: use [pattern | value] or COUNT { pattern }";
                return Err(self.error(Reason::UnexpectedSyntax, at, message));
            }
        };
        Ok((self.matching(path, None, summary, None)?, kind))
    }

    /// A subquery of one pattern. Its output is `map`, or else the path.
    pub(super) fn matching(
        &mut self,
        path: &'t ast::PathPattern,
        filter: Option<&'t ast::Expr>,
        summary: Summary,
        map: Option<&'t ast::Expr>,
    ) -> Result<Expr> {
        self.subquery(summary, &mut |checker| {
            let scope = checker.copy_scope()?;
            checker.block(scope, &mut |checker| {
                let pattern = checker.pattern(std::slice::from_ref(path), filter)?;
                let (start, edges) =
                    (pattern.nodes[0], pattern.hops.iter().map(|it| it.slot).collect());
                checker.clauses.push(Clause::Match(pattern));
                let output = match map {
                    Some(map) => checker.expression(map)?,
                    None if summary == Summary::Exists => return Ok(Vec::new()),
                    None => Expr::Path { start, edges },
                };
                Ok(vec![checker.keep(output)])
            })
        })
    }

    pub(super) fn summarised(
        &mut self,
        summary: ast::Summary,
        query: &'t ast::Query,
        at: Position,
    ) -> Result<Typed> {
        let (summary, kind) = match summary {
            ast::Summary::Exists => (Summary::Exists, Type::BOOLEAN),
            ast::Summary::Count => (Summary::Count, Type::INTEGER),
            ast::Summary::Collect => (Summary::Collect, Type::LIST),
        };
        let expr = self.subquery(summary, &mut |checker| {
            let (writes, visible) = (checker.writes, checker.copy_scope()?);
            let outer = replace(&mut checker.outer, visible);
            let (mut block, _) = checker.query(query, Role::Expression)?;
            checker.outer = outer;
            let message = match summary {
                _ if checker.writes > writes => "a subquery in an expression cannot write",
                Summary::Collect if block.outputs.len() != 1 => "COLLECT needs exactly one column",
                Summary::Collect => return Ok(block),
                _ => {
                    block.outputs.clear();
                    return Ok(block);
                }
            };
            Err(checker.error(Reason::InvalidClauseComposition, at, message))
        })?;
        Ok((expr, kind))
    }

    fn subquery(
        &mut self,
        result: Summary,
        check: &mut dyn FnMut(&mut Self) -> Result<Block>,
    ) -> Result<Expr> {
        let (first_slot, first_lookup) = (self.next_slot(), self.lookups.len());
        let hidden = self.surroundings.hidden.clone();
        self.count_copies(hidden.as_ref().map_or(0, |(_, names)| names.len()))?;
        let inner = Surroundings { hidden, ..Surroundings::default() };
        let surroundings = replace(&mut self.surroundings, inner);
        let block = check(self)?;
        self.surroundings = surroundings;
        let mut imports = self.lookups.split_off(first_lookup);
        imports.retain(|slot| *slot < first_slot);
        imports.sort_unstable();
        imports.dedup();
        self.lookups.extend(&imports);
        let slot = self.new_slot();
        self.subqueries.push(Subquery { block, result, slot });
        Ok(Expr::Subquery { index: self.subqueries.len() - 1, imports })
    }
}
