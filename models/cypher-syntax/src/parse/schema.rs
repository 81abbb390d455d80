//! Commands on indexes and constraints, in Neo4j's syntax.

use plait_core::Result;

use super::Parser;
use crate::Reason;
use crate::ast::{
    Clause, ClauseKind, Labels, Name, ProcedureCall, Projection, Query, SchemaCommand, Target,
    Yields,
};

const OTHER_INDEXES: [&str; 5] = ["TEXT", "POINT", "FULLTEXT", "LOOKUP", "VECTOR"];

impl Parser<'_> {
    pub(super) fn schema_command(&mut self) -> Result<Option<SchemaCommand>> {
        // `CREATE index = (a)-[:T]->(b)` names a path.
        if self.is_ahead(2, "=") {
            return Ok(None);
        }
        Ok(Some(if self.eat_all(&["CREATE", "CONSTRAINT"]) {
            self.create_constraint()?
        } else if self.eat_all(&["CREATE", "INDEX"])
            || self.eat_all(&["CREATE", "RANGE", "INDEX"])
            || self.eat_all(&["CREATE", "BTREE", "INDEX"])
        {
            self.create_index()?
        } else if let Some(kind) =
            OTHER_INDEXES.iter().find(|kind| self.eat_all(&["CREATE", kind, "INDEX"]))
        {
            return Err(self.unsupported(&format!("a {kind} index")));
        } else if self.eat_all(&["DROP", "INDEX"]) {
            let name = self.name()?.text;
            SchemaCommand::DropIndex { name, if_exists: self.eat_all(&["IF", "EXISTS"]) }
        } else if self.eat_all(&["DROP", "CONSTRAINT"]) {
            let name = self.name()?.text;
            SchemaCommand::DropConstraint { name, if_exists: self.eat_all(&["IF", "EXISTS"]) }
        } else {
            return Ok(None);
        }))
    }

    fn create_index(&mut self) -> Result<SchemaCommand> {
        let (name, if_not_exists) = self.schema_name()?;
        let (target, properties) = if self.eat_all(&["ON", ":"]) {
            // The form of Neo4j 3, which old scripts have: `ON :Label(key)`.
            let target = Target::Nodes(self.name()?.text);
            self.expect("(")?;
            let keys = self.separated(|parser| Ok(parser.name()?.text))?;
            self.expect(")")?;
            (target, keys)
        } else {
            self.expect("FOR")?;
            let (variable, target) = self.schema_target()?;
            self.expect("ON")?;
            (target, self.schema_properties(&variable)?)
        };
        self.refuse_options()?;
        Ok(SchemaCommand::CreateIndex { name, if_not_exists, target, properties })
    }

    fn create_constraint(&mut self) -> Result<SchemaCommand> {
        let (name, if_not_exists) = self.schema_name()?;
        if !self.eat("ON") {
            self.expect("FOR")?;
        }
        let (variable, target) = self.schema_target()?;
        if !self.eat("ASSERT") {
            self.expect("REQUIRE")?;
        }
        let properties = self.schema_properties(&variable)?;
        if !self.is("::") {
            self.expect("IS")?;
        }
        let _ = self.eat("NODE") || self.eat("RELATIONSHIP") || self.eat("REL");
        if self.is_any(&["KEY", "NOT", "::", "TYPED"]) {
            return Err(self.unsupported("a constraint other than IS UNIQUE"));
        }
        self.expect("UNIQUE")?;
        self.refuse_options()?;
        Ok(SchemaCommand::CreateConstraint { name, if_not_exists, target, properties })
    }

    fn refuse_options(&self) -> Result<()> {
        if self.is("OPTIONS") { Err(self.unsupported("OPTIONS")) } else { Ok(()) }
    }

    fn schema_name(&mut self) -> Result<(Option<String>, bool)> {
        let is_named = !self.is_any(&["IF", "FOR", "ON"]);
        let name = is_named.then(|| self.name()).transpose()?.map(|name| name.text);
        Ok((name, self.eat_all(&["IF", "NOT", "EXISTS"])))
    }

    /// `(n:Label)` or `()-[r:TYPE]-()`
    fn schema_target(&mut self) -> Result<(String, Target)> {
        let at = self.position();
        let pattern = self.path_pattern()?;
        let (element, target): (_, fn(String) -> Target) = match pattern.hops.first() {
            Some((edge, _)) => (&edge.element, Target::Relationships),
            None => (&pattern.start, Target::Nodes),
        };
        let is_plain =
            pattern.hops.len() <= 1 && element.properties.is_none() && element.filter.is_none();
        match (&element.variable, &element.labels) {
            (Some(variable), Some(Labels::Name(label))) if is_plain => {
                Ok((variable.text.clone(), target(label.clone())))
            }
            _ => {
                let message = "expected a variable with one label, as in `(n:Person)`";
                Err(Reason::UnexpectedSyntax.at(self.text, at, message))
            }
        }
    }

    /// `n.a` or `(n.a, n.b)`
    fn schema_properties(&mut self, variable: &str) -> Result<Vec<String>> {
        let property = |parser: &mut Self| {
            let Name { text, at } = parser.name()?;
            if text != variable {
                let message = format!("the variable `{text}` is not defined");
                return Err(Reason::UndefinedVariable.at(parser.text, at, message));
            }
            parser.expect(".")?;
            Ok(parser.name()?.text)
        };
        if !self.eat("(") {
            return Ok(vec![property(self)?]);
        }
        let properties = self.separated(property)?;
        self.expect(")").map(|()| properties)
    }

    /// `SHOW INDEXES ...` is read as a call of a procedure, `WITH *` and `RETURN`.
    pub(super) fn show(&mut self) -> Result<Query> {
        let at = self.position();
        self.expect("SHOW")?;
        // Every index is a range index, and every constraint is one of uniqueness.
        let _ =
            self.eat("ALL") || self.eat("RANGE") || self.eat("UNIQUE") || self.eat("UNIQUENESS");
        let (indexes, constraints) = ("show indexes", "show constraints");
        let subjects = [
            ("INDEX", indexes),
            ("INDEXES", indexes),
            ("CONSTRAINT", constraints),
            ("CONSTRAINTS", constraints),
        ];
        let Some(subject) = self.eat_one_of(&subjects) else {
            return Err(self.unsupported("SHOW of anything but INDEXES and CONSTRAINTS"));
        };
        let (name, yields) = (Name { text: subject.into(), at }, self.yields()?);
        let yields = if yields == Yields::Unstated { Yields::All } else { yields };
        let call = ProcedureCall { name, arguments: Some(Vec::new()), yields, filter: None };
        let mut with = Projection { star: true, ..self.paging()? };
        with.filter = self.after("WHERE", Self::expression)?;
        let mut clauses = vec![ClauseKind::Procedure(call.into()), ClauseKind::With(with.into())];
        if self.eat("RETURN") {
            clauses.push(ClauseKind::Return(self.projection()?.into()));
        }
        let clauses = clauses.into_iter().map(|kind| Clause { kind, at }).collect();
        Ok(Query { branches: vec![clauses], distinct: false })
    }
}
