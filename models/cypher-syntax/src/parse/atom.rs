//! Operands: literals, calls, comprehensions and whatever else brackets or keywords delimit.

use std::num::IntErrorKind;

use plait_core::Result;

use super::Parser;
use crate::Reason;
use crate::ast::{Clause, Expr, ExprKind, Iteration, Name, Quantifier, Query, Reduce, Summary};
use crate::lex::{self, Kind};

/// Other keywords can be variables. These would hide a missing operand.
const RESERVED: [&str; 14] = [
    "AND", "AS", "CREATE", "ELSE", "MATCH", "MERGE", "OR", "RETURN", "THEN", "UNWIND", "WHEN",
    "WHERE", "WITH", "XOR",
];

const QUANTIFIERS: [(&str, Quantifier); 4] = [
    ("ALL", Quantifier::All),
    ("ANY", Quantifier::Any),
    ("NONE", Quantifier::None),
    ("SINGLE", Quantifier::Single),
];

const SUMMARIES: [(&str, Summary); 3] =
    [("EXISTS", Summary::Exists), ("COUNT", Summary::Count), ("COLLECT", Summary::Collect)];

impl Parser<'_> {
    pub(super) fn atom(&mut self) -> Result<Expr> {
        let (at, token) = (self.position(), self.peek(0));
        let kind = match token.kind {
            Kind::Number => self.number(false)?,
            Kind::String => ExprKind::String(lex::unquote_string(self.text, self.advance())?),
            Kind::Parameter => {
                self.advance();
                ExprKind::Parameter(lex::unquote_name(&self.spelling(token)[1..]))
            }
            Kind::Word | Kind::QuotedName => self.worded()?,
            _ if self.is_pattern_at(self.next) => {
                ExprKind::Pattern(self.nested(Self::path_pattern)?.into())
            }
            _ if self.eat("(") => {
                let inner = self.nested(Self::expression)?;
                self.expect(")")?;
                return Ok(inner);
            }
            _ if self.eat("[") => self.nested(Self::bracketed)?,
            _ if self.eat("{") => {
                ExprKind::Map(self.nested(|parser| parser.until("}", Self::entry))?)
            }
            _ => return Err(self.expected("an expression")),
        };
        Ok(Expr { kind, at })
    }

    pub(super) fn number(&mut self, negative: bool) -> Result<ExprKind> {
        let spelling = self.spelling(self.peek(0));
        let kind = read_number(spelling, negative).map_err(|reason| {
            let fault = match reason {
                Reason::IntegerOverflow => "does not fit in a 64-bit integer",
                Reason::FloatingPointOverflow => "does not fit in a 64-bit float",
                _ => "is not a number",
            };
            self.error(reason, format!("`{spelling:.40}` {fault}"))
        })?;
        self.advance();
        Ok(kind)
    }

    fn worded(&mut self) -> Result<ExprKind> {
        if self.eat("NULL") {
            return Ok(ExprKind::Null);
        }
        if let Some(truth) = self.eat_one_of(&[("TRUE", true), ("FALSE", false)]) {
            return Ok(ExprKind::Boolean(truth));
        }
        if self.eat("CASE") {
            return self.nested(Self::case);
        }
        if self.is_any(&RESERVED) {
            return Err(self.expected("an expression"));
        }
        if self.is_call() {
            return self.nested(Self::call);
        }
        if self.is_ahead(1, "{")
            && let Some(summary) = self.eat_one_of(&SUMMARIES)
        {
            return Ok(ExprKind::Subquery(summary, self.nested(Self::summarised)?.into()));
        }
        let name = self.name()?;
        if self.eat("{") {
            return self.nested(|parser| parser.map_projection(&name));
        }
        Ok(ExprKind::Variable(name.text))
    }

    fn is_call(&self) -> bool {
        let mut ahead = 1;
        while self.is_ahead(ahead, ".") && self.is_name_at(self.next + ahead + 1) {
            ahead += 2;
        }
        self.is_ahead(ahead, "(")
    }

    fn call(&mut self) -> Result<ExprKind> {
        if self.is_shortest_path() {
            return Ok(ExprKind::Pattern(self.path_pattern()?.into()));
        }
        if self.is_ahead(3, "IN")
            && let Some(quantifier) = self.eat_one_of(&QUANTIFIERS)
        {
            self.expect("(")?;
            return self.iteration(Some(quantifier), ")");
        }
        if self.eat_all(&["REDUCE", "("]) {
            return self.with_bar(Self::reduce);
        }
        if self.eat_all(&["COUNT", "(", "*", ")"]) {
            return Ok(ExprKind::Call {
                name: "count(*)".into(),
                distinct: false,
                arguments: vec![],
            });
        }
        let name = self.dotted_name()?.text.to_ascii_lowercase();
        self.expect("(")?;
        let distinct = self.eat("DISTINCT");
        Ok(ExprKind::Call { name, distinct, arguments: self.until(")", Self::expression)? })
    }

    /// Reads the inside of the bracket just taken, whose last `|` is a separator.
    pub(super) fn with_bar<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let bar = self.last_inside(self.next - 1, "|");
        let outer = std::mem::replace(&mut self.bar, bar);
        let result = read(self);
        self.bar = outer;
        result
    }

    /// What follows `[`: a list or a comprehension.
    fn bracketed(&mut self) -> Result<ExprKind> {
        let open = self.next - 1;
        let is_variable = self.is_name_at(self.next) && !self.is_any(&["NULL", "TRUE", "FALSE"]);
        let pattern_start = self.next + if is_variable && self.is_ahead(1, "=") { 2 } else { 0 };
        if is_variable && self.is_ahead(1, "IN") && self.last_inside(open, ",").is_none() {
            return self.with_bar(|parser| parser.iteration(None, "]"));
        }
        if self.is_pattern_at(pattern_start) && self.last_inside(open, "|").is_some() {
            return self.with_bar(Self::pattern_comprehension);
        }
        Ok(ExprKind::List(self.until("]", Self::expression)?))
    }

    fn iteration(&mut self, quantifier: Option<Quantifier>, close: &str) -> Result<ExprKind> {
        let (variable, list) = self.variable_in_list()?;
        if quantifier.is_some() && !self.is("WHERE") {
            return Err(self.expected("`WHERE`"));
        }
        let filter = self.after("WHERE", Self::expression)?;
        let map = if quantifier.is_none() { self.after("|", Self::expression)? } else { None };
        self.expect(close)?;
        Ok(ExprKind::Iteration(Box::new(Iteration { quantifier, variable, list, filter, map })))
    }

    pub(super) fn variable_in_list(&mut self) -> Result<(Name, Expr)> {
        let variable = self.name()?;
        self.expect("IN")?;
        Ok((variable, self.expression()?))
    }

    fn pattern_comprehension(&mut self) -> Result<ExprKind> {
        let pattern = self.path_pattern()?.into();
        let filter = self.after("WHERE", Self::expression)?.map(Box::new);
        self.expect("|")?;
        let map = self.expression()?.into();
        self.expect("]")?;
        Ok(ExprKind::PatternComprehension { pattern, filter, map })
    }

    fn reduce(&mut self) -> Result<ExprKind> {
        let accumulator = self.name()?;
        self.expect("=")?;
        let initial = self.expression()?;
        self.expect(",")?;
        let (variable, list) = self.variable_in_list()?;
        self.expect("|")?;
        let step = self.expression()?;
        self.expect(")")?;
        Ok(ExprKind::Reduce(Box::new(Reduce { accumulator, initial, variable, list, step })))
    }

    fn case(&mut self) -> Result<ExprKind> {
        let subject = if self.is("WHEN") { None } else { Some(self.expression()?.into()) };
        let mut arms = Vec::new();
        while arms.is_empty() || self.is("WHEN") {
            self.expect("WHEN")?;
            let when = self.expression()?;
            self.expect("THEN")?;
            arms.push((when, self.expression()?));
        }
        let otherwise = self.after("ELSE", Self::expression)?.map(Box::new);
        self.expect("END")?;
        Ok(ExprKind::Case { subject, arms, otherwise })
    }

    fn entry(&mut self) -> Result<(String, Expr)> {
        let key = self.name()?.text;
        self.expect(":")?;
        Ok((key, self.expression()?))
    }

    fn map_projection(&mut self, base: &Name) -> Result<ExprKind> {
        let selectors = self.until("}", |parser| {
            if parser.eat_all(&[".", "*"]) {
                Ok(None)
            } else if parser.eat(".") {
                let Name { text, at } = parser.name()?;
                let kind = ExprKind::Property(variable(base).into(), text.clone());
                Ok(Some((text, Expr { kind, at })))
            } else if parser.is_ahead(1, ":") {
                parser.entry().map(Some)
            } else {
                let name = parser.name()?;
                Ok(Some((name.text.clone(), variable(&name))))
            }
        })?;
        let all = selectors.iter().any(Option::is_none);
        let entries = selectors.into_iter().flatten().collect();
        Ok(ExprKind::MapProjection { base: variable(base).into(), all, entries })
    }

    /// The braces of `EXISTS` and its kin hold a query, or a pattern without its `MATCH`.
    fn summarised(&mut self) -> Result<Query> {
        self.expect("{")?;
        let at = self.position();
        let query = if self.is("(") || self.is_ahead(1, "=") {
            let kind = self.match_clause(false)?;
            Query { branches: vec![vec![Clause { kind, at }]], distinct: false }
        } else {
            self.query()?
        };
        self.expect("}")?;
        Ok(query)
    }
}

fn variable(name: &Name) -> Expr {
    Expr { kind: ExprKind::Variable(name.text.clone()), at: name.at }
}

fn read_number(spelling: &str, negative: bool) -> Result<ExprKind, Reason> {
    if spelling.ends_with('_') || spelling.contains("__") {
        return Err(Reason::InvalidNumberLiteral);
    }
    let plain = spelling.replace('_', "");
    let (radix, digits) = match plain.split_at_checked(2) {
        Some(("0x", digits)) => (16, digits),
        Some(("0o", digits)) => (8, digits),
        _ if plain.contains(['.', 'e', 'E']) => {
            let float: f64 = plain.parse().map_err(|_| Reason::InvalidNumberLiteral)?;
            let bits = if negative { -float } else { float }.to_bits();
            let float = float.is_finite().then_some(ExprKind::Float(bits));
            return float.ok_or(Reason::FloatingPointOverflow);
        }
        // Older Cypher reads a leading zero as octal, so `010` is refused, though `09` is clear.
        _ if plain.starts_with('0') && plain.trim_start_matches('0').len() > 1 => {
            return Err(Reason::InvalidNumberLiteral);
        }
        _ => (10, plain.as_str()),
    };
    let magnitude = i128::from_str_radix(digits, radix).map_err(|error| match error.kind() {
        IntErrorKind::PosOverflow => Reason::IntegerOverflow,
        _ => Reason::InvalidNumberLiteral,
    })?;
    let integer = i64::try_from(if negative { -magnitude } else { magnitude });
    integer.map(ExprKind::Integer).map_err(|_| Reason::IntegerOverflow)
}
