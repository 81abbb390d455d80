//! Operators, from the loosest to the tightest.

use plait_core::Result;

use super::Parser;
use crate::ast::{Arithmetic, Comparison, Expr, ExprKind, Logic, Test, Unary};
use crate::lex::Kind;

const LOGIC: [(&str, Logic); 3] = [("OR", Logic::Or), ("XOR", Logic::Xor), ("AND", Logic::And)];

const COMPARISONS: [(&str, Comparison); 7] = [
    ("=", Comparison::Equal),
    ("<>", Comparison::NotEqual),
    ("!=", Comparison::NotEqual),
    ("<", Comparison::Less),
    ("<=", Comparison::LessOrEqual),
    (">", Comparison::Greater),
    (">=", Comparison::GreaterOrEqual),
];

const TESTS: [(&[&str], Test); 5] = [
    (&["IN"], Test::In),
    (&["STARTS", "WITH"], Test::StartsWith),
    (&["ENDS", "WITH"], Test::EndsWith),
    (&["CONTAINS"], Test::Contains),
    (&["=~"], Test::Matches),
];

const ARITHMETIC: [&[(&str, Arithmetic)]; 3] = [
    &[("+", Arithmetic::Add), ("-", Arithmetic::Subtract), ("||", Arithmetic::Concatenate)],
    &[("*", Arithmetic::Multiply), ("/", Arithmetic::Divide), ("%", Arithmetic::Modulo)],
    &[("^", Arithmetic::Power)],
];

impl Parser<'_> {
    pub(super) fn expression(&mut self) -> Result<Expr> {
        self.logic(0)
    }

    fn logic(&mut self, level: usize) -> Result<Expr> {
        let Some(&(keyword, logic)) = LOGIC.get(level) else { return self.negation() };
        let first = self.logic(level + 1)?;
        if !self.is(keyword) {
            return Ok(first);
        }
        let (at, mut operands) = (first.at, vec![first]);
        while self.eat(keyword) {
            operands.push(self.logic(level + 1)?);
        }
        Ok(Expr { kind: ExprKind::Logic(logic, operands), at })
    }

    fn negation(&mut self) -> Result<Expr> {
        let at = self.position();
        if self.eat("NOT") {
            let operand = self.nested(Self::negation)?;
            return Ok(Expr { kind: ExprKind::Unary(Unary::Not, operand.into()), at });
        }
        let first = self.wrapping(Self::tests)?;
        let mut rest = Vec::new();
        while let Some(comparison) = self.eat_one_of(&COMPARISONS) {
            rest.push((comparison, self.wrapping(Self::tests)?));
        }
        if rest.is_empty() {
            return Ok(first);
        }
        Ok(Expr { kind: ExprKind::Comparison(first.into(), rest), at })
    }

    fn tests(&mut self) -> Result<Expr> {
        let mut left = self.arithmetic(0)?;
        loop {
            let at = left.at;
            let kind = if self.eat_all(&["IS", "NULL"]) {
                ExprKind::Unary(Unary::IsNull, left.into())
            } else if self.eat_all(&["IS", "NOT", "NULL"]) {
                ExprKind::Unary(Unary::IsNotNull, left.into())
            } else if let Some(&(_, test)) = TESTS.iter().find(|(words, _)| self.eat_all(words)) {
                ExprKind::Test(test, left.into(), self.arithmetic(0)?.into())
            } else if self.is("::") || self.is("IS") && self.is_type_predicate() {
                return Err(self.unsupported("a type predicate"));
            } else if self.is("IS") {
                return Err(self.expected("`IS NULL` or `IS NOT NULL`"));
            } else {
                return Ok(left);
            };
            self.wrap()?;
            left = Expr { kind, at };
        }
    }

    fn is_type_predicate(&self) -> bool {
        let ahead = 1 + usize::from(self.is_ahead(1, "NOT"));
        self.is_ahead(ahead, "::") || self.is_ahead(ahead, "TYPED")
    }

    fn arithmetic(&mut self, level: usize) -> Result<Expr> {
        let Some(operators) = ARITHMETIC.get(level) else { return self.signed() };
        let first = self.arithmetic(level + 1)?;
        let mut rest = Vec::new();
        while let Some(operator) = self.eat_one_of(operators) {
            rest.push((operator, self.arithmetic(level + 1)?));
        }
        if rest.is_empty() {
            return Ok(first);
        }
        Ok(Expr { at: first.at, kind: ExprKind::Arithmetic(first.into(), rest) })
    }

    fn signed(&mut self) -> Result<Expr> {
        let at = self.position();
        // The least integer has no positive twin, so a minus belongs to the number that follows.
        if self.peek(1).kind == Kind::Number && self.eat("-") {
            return Ok(Expr { kind: self.number(true)?, at });
        }
        match self.eat_one_of(&[("-", Unary::Minus), ("+", Unary::Plus)]) {
            Some(sign) => {
                Ok(Expr { kind: ExprKind::Unary(sign, self.nested(Self::signed)?.into()), at })
            }
            None => self.operand(),
        }
    }

    /// An atom with its properties, subscripts and labels.
    pub(super) fn operand(&mut self) -> Result<Expr> {
        self.wrapping(|parser| {
            let mut base = parser.atom()?;
            loop {
                let at = base.at;
                let kind = if parser.eat(".") {
                    ExprKind::Property(base.into(), parser.name()?.text)
                } else if parser.eat("[") {
                    parser.nested(|parser| parser.subscript(base))?
                } else if parser.is(":") {
                    ExprKind::HasLabels(base.into(), parser.labels()?)
                } else {
                    return Ok(base);
                };
                parser.wrap()?;
                base = Expr { kind, at };
            }
        })
    }

    fn subscript(&mut self, base: Expr) -> Result<ExprKind> {
        let from = if self.is("..") { None } else { Some(Box::new(self.expression()?)) };
        let kind = match (from, self.eat("..")) {
            (Some(index), false) => ExprKind::Index(base.into(), index),
            (from, _) => {
                let to = if self.is("]") { None } else { Some(self.expression()?.into()) };
                ExprKind::Slice { list: base.into(), from, to }
            }
        };
        self.expect("]")?;
        Ok(kind)
    }
}
