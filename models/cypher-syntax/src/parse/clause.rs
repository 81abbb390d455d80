//! Queries and their clauses.

use plait_core::Result;

use super::Parser;
use crate::Reason;
use crate::ast::{
    Change, Clause, ClauseKind, Expr, ExprKind, Imports, Item, Name, ProcedureCall, Projection,
    Query, SortKey, Yields,
};

const UNSUPPORTED: [(&str, &str); 5] = [
    ("LOAD", "LOAD CSV (import the file into the graph)"),
    ("USE", "USE (the address of the request names the graph)"),
    ("USING", "a planner hint"),
    ("PROFILE", "PROFILE (use EXPLAIN)"),
    ("CYPHER", "a query option"),
];

impl Parser<'_> {
    pub(super) fn query(&mut self) -> Result<Query> {
        let mut branches = vec![self.clauses()?];
        let mut distinct = None;
        while self.eat("UNION") {
            let is_distinct = self.eat("DISTINCT") || !self.eat("ALL");
            if *distinct.get_or_insert(is_distinct) != is_distinct {
                let message = "UNION and UNION ALL cannot be mixed";
                return Err(self.error(Reason::InvalidClauseComposition, message));
            }
            branches.push(self.clauses()?);
        }
        Ok(Query { branches, distinct: distinct.unwrap_or(false) })
    }

    fn clauses(&mut self) -> Result<Vec<Clause>> {
        let mut clauses = Vec::new();
        loop {
            let at = self.position();
            match self.clause()? {
                Some(kind) => clauses.push(Clause { kind, at }),
                None if clauses.is_empty() => {
                    return Err(self.expected("a clause such as MATCH, CREATE or RETURN"));
                }
                None => return Ok(clauses),
            }
        }
    }

    fn clause(&mut self) -> Result<Option<ClauseKind>> {
        let optional = self.eat("OPTIONAL");
        Ok(Some(if self.eat("MATCH") {
            self.match_clause(optional)?
        } else if self.eat("CALL") {
            self.call_clause(optional)?
        } else if optional {
            return Err(self.expected("`MATCH`"));
        } else if self.eat("UNWIND") {
            let list = self.expression()?;
            self.expect("AS")?;
            ClauseKind::Unwind { list, variable: self.name()? }
        } else if self.eat("WITH") {
            let mut projection = self.projection()?;
            projection.filter = self.after("WHERE", Self::expression)?;
            ClauseKind::With(projection.into())
        } else if self.eat("RETURN") {
            ClauseKind::Return(self.projection()?.into())
        } else if self.eat("FINISH") {
            ClauseKind::Finish
        } else if let Some((_, what)) = UNSUPPORTED.iter().find(|(keyword, _)| self.is(keyword)) {
            return Err(self.unsupported(what));
        } else {
            return self.writing_clause();
        }))
    }

    fn writing_clause(&mut self) -> Result<Option<ClauseKind>> {
        Ok(Some(if self.eat("CREATE") {
            ClauseKind::Create(self.separated(Self::path_pattern)?)
        } else if self.eat("MERGE") {
            self.merge()?
        } else if self.eat("SET") {
            ClauseKind::Change(self.separated(Self::set_item)?)
        } else if self.eat("REMOVE") {
            ClauseKind::Change(self.separated(Self::remove_item)?)
        } else if self.is_any(&["DELETE", "DETACH", "NODETACH"]) {
            let detach = self.eat_one_of(&[("DETACH", true), ("NODETACH", false)]) == Some(true);
            self.expect("DELETE")?;
            ClauseKind::Delete { detach, targets: self.separated(Self::expression)? }
        } else if self.eat("FOREACH") {
            self.expect("(")?;
            self.nested(|parser| parser.with_bar(Self::foreach))?
        } else {
            return Ok(None);
        }))
    }

    pub(super) fn match_clause(&mut self, optional: bool) -> Result<ClauseKind> {
        let pattern = self.separated(Self::path_pattern)?;
        Ok(ClauseKind::Match { optional, pattern, filter: self.after("WHERE", Self::expression)? })
    }

    fn merge(&mut self) -> Result<ClauseKind> {
        let pattern = self.path_pattern()?;
        let (mut on_create, mut on_match) = (Vec::new(), Vec::new());
        while self.eat("ON") {
            let changes = match self.eat_one_of(&[("CREATE", true), ("MATCH", false)]) {
                Some(true) => &mut on_create,
                Some(false) => &mut on_match,
                None => return Err(self.expected("`CREATE` or `MATCH`")),
            };
            self.expect("SET")?;
            changes.extend(self.separated(Self::set_item)?);
        }
        Ok(ClauseKind::Merge { pattern, on_create, on_match })
    }

    fn foreach(&mut self) -> Result<ClauseKind> {
        let (variable, list) = self.variable_in_list()?;
        self.expect("|")?;
        let body = self.clauses()?;
        self.expect(")")?;
        Ok(ClauseKind::Foreach { variable, list, body })
    }

    fn set_item(&mut self) -> Result<Change> {
        let target = self.operand()?;
        if let ExprKind::Variable(_) = target.kind {
            let Some(keep_others) = self.eat_one_of(&[("=", false), ("+=", true)]) else {
                return Err(self.expected("`=`, `+=`, a property or a label"));
            };
            return Ok(Change::Properties { target, map: self.expression()?, keep_others });
        }
        self.change(target, true)
    }

    fn remove_item(&mut self) -> Result<Change> {
        let target = self.operand()?;
        self.change(target, false)
    }

    fn change(&mut self, Expr { kind, at }: Expr, is_set: bool) -> Result<Change> {
        let refuse = |message| Err(Reason::UnexpectedSyntax.at(self.text, at, message));
        let (target, key) = match kind {
            ExprKind::Property(target, key) => (*target, Expr { kind: ExprKind::String(key), at }),
            ExprKind::Index(target, key) => (*target, *key),
            ExprKind::HasLabels(target, labels) => {
                return match labels.required() {
                    Some(labels) => Ok(Change::Labels { target: *target, labels, add: is_set }),
                    None => refuse("labels to set or remove are written `:A:B`"),
                };
            }
            _ => return refuse("expected a property or a label"),
        };
        let mut value = Expr { kind: ExprKind::Null, at };
        if is_set {
            self.expect("=")?;
            value = self.expression()?;
        }
        Ok(Change::Property { target, key, value })
    }

    pub(super) fn projection(&mut self) -> Result<Projection> {
        let (distinct, star) = (self.eat("DISTINCT"), self.eat("*"));
        let items = if !star || self.eat(",") { self.separated(Self::item)? } else { Vec::new() };
        Ok(Projection { distinct, star, items, ..self.paging()? })
    }

    /// `ORDER BY`, `SKIP` and `LIMIT`.
    pub(super) fn paging(&mut self) -> Result<Projection> {
        let mut order = Vec::new();
        if self.eat("ORDER") {
            self.expect("BY")?;
            order = self.separated(Self::sort_key)?;
        }
        let skips = self.eat("SKIP") || self.eat("OFFSET");
        let skip = skips.then(|| self.expression()).transpose()?;
        let limit = self.after("LIMIT", Self::expression)?;
        Ok(Projection { order, skip, limit, ..Projection::default() })
    }

    fn item(&mut self) -> Result<Item> {
        let at = self.position();
        let expr = self.expression()?;
        if self.eat("AS") {
            return Ok(Item { expr, name: self.name()?, is_aliased: true });
        }
        let text = match &expr.kind {
            ExprKind::Variable(name) => name.clone(),
            _ => self.text[at.0..self.token(self.next - 1).end].to_owned(),
        };
        Ok(Item { expr, name: Name { text, at }, is_aliased: false })
    }

    fn sort_key(&mut self) -> Result<SortKey> {
        let expr = self.expression()?;
        let ways = [("ASC", false), ("ASCENDING", false), ("DESC", true), ("DESCENDING", true)];
        Ok(SortKey { expr, descending: self.eat_one_of(&ways) == Some(true) })
    }

    fn call_clause(&mut self, optional: bool) -> Result<ClauseKind> {
        if self.is_any(&["(", "{"]) {
            return self.nested(|parser| parser.subquery(optional));
        }
        if optional {
            return Err(self.unsupported("OPTIONAL CALL of a procedure"));
        }
        let name = self.dotted_name()?;
        let arguments = self.after("(", |parser| parser.until(")", Self::expression))?;
        let yields = self.yields()?;
        let filter = match yields {
            Yields::Unstated => None,
            _ => self.after("WHERE", Self::expression)?,
        };
        Ok(ClauseKind::Procedure(Box::new(ProcedureCall { name, arguments, yields, filter })))
    }

    pub(super) fn yields(&mut self) -> Result<Yields> {
        if !self.eat("YIELD") {
            return Ok(Yields::Unstated);
        }
        if self.eat("*") {
            return Ok(Yields::All);
        }
        let columns = self.separated(|parser| {
            let column = parser.name()?;
            let variable = parser.after("AS", Self::name)?.unwrap_or_else(|| column.clone());
            Ok((column, variable))
        });
        columns.map(Yields::Named)
    }

    fn subquery(&mut self, optional: bool) -> Result<ClauseKind> {
        let imports = if self.eat_all(&["(", "*", ")"]) {
            Imports::All
        } else if self.eat("(") {
            Imports::Named(self.until(")", Self::name)?)
        } else {
            Imports::ByWith
        };
        self.expect("{")?;
        let query = self.query()?;
        self.expect("}")?;
        if self.is("IN") {
            return Err(self.unsupported("CALL ... IN TRANSACTIONS"));
        }
        Ok(ClauseKind::Subquery { optional, imports, query })
    }
}
