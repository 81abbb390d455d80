//! The parser's cursor. The grammar is in the files beside this one.

mod atom;
mod clause;
mod expression;
mod pattern;
mod schema;

use std::fmt::Display;

use plait_core::{Error, Limits, Result};

use crate::ast::{Name, Statement};
use crate::lex::{self, Kind, Token};
use crate::{Position, Reason};

/// A level can hold an operator of each precedence and a subquery, so more might not fit the stack.
const MOST_NESTING: usize = 150;

/// Parses one statement, which may end in a semicolon.
pub fn parse(text: &str, limits: &Limits) -> Result<Statement> {
    let tokens = lex::tokens(text)?;
    let mut parser = Parser { text, tokens, limits, next: 0, depth: 0, deepest: 0, bar: None };
    let statement = parser.statement()?;
    if parser.eat(";") && parser.peek(0).kind != Kind::End {
        return Err(parser.error(Reason::UnexpectedSyntax, "a request holds only one statement"));
    }
    match parser.peek(0).kind {
        Kind::End => Ok(statement),
        _ => Err(parser.expected("a clause or the end of the statement")),
    }
}

struct Parser<'t> {
    text: &'t str,
    tokens: Vec<Token>,
    limits: &'t Limits,
    next: usize,
    /// The levels of nesting around the next token.
    depth: usize,
    /// The deepest level in the operand being read. See [`Self::wrapping`].
    deepest: usize,
    /// The `|` that belongs to the comprehension being read, and so to no label expression.
    bar: Option<usize>,
}

impl<'t> Parser<'t> {
    fn statement(&mut self) -> Result<Statement> {
        let explain = self.eat("EXPLAIN");
        if let Some(command) = self.schema_command()? {
            if explain {
                return Err(self.unsupported("EXPLAIN of a schema command"));
            }
            return Ok(Statement::Schema(command));
        }
        let query = if self.is("SHOW") { self.show()? } else { self.query()? };
        Ok(Statement::Query { query, explain })
    }

    fn token(&self, index: usize) -> Token {
        self.tokens[index.min(self.tokens.len() - 1)]
    }

    fn peek(&self, ahead: usize) -> Token {
        self.token(self.next + ahead)
    }

    fn spelling(&self, token: Token) -> &'t str {
        &self.text[token.start..token.end]
    }

    fn position(&self) -> Position {
        Position(self.peek(0).start)
    }

    fn advance(&mut self) -> Token {
        self.next += 1;
        self.token(self.next - 1)
    }

    /// Whether the token at `index` is this keyword or symbol.
    fn is_at(&self, index: usize, expected: &str) -> bool {
        let token = self.token(index);
        token.end - token.start == expected.len()
            && self.spelling(token).eq_ignore_ascii_case(expected)
    }

    fn is_ahead(&self, ahead: usize, expected: &str) -> bool {
        self.is_at(self.next + ahead, expected)
    }

    fn is(&self, expected: &str) -> bool {
        self.is_ahead(0, expected)
    }

    fn is_any(&self, choices: &[&str]) -> bool {
        choices.iter().any(|choice| self.is(choice))
    }

    fn is_name_at(&self, index: usize) -> bool {
        matches!(self.token(index).kind, Kind::Word | Kind::QuotedName)
    }

    fn eat(&mut self, expected: &str) -> bool {
        self.eat_all(&[expected])
    }

    /// Takes all of these tokens, or none.
    fn eat_all(&mut self, sequence: &[&str]) -> bool {
        let found = sequence.iter().enumerate().all(|(ahead, word)| self.is_ahead(ahead, word));
        self.next += if found { sequence.len() } else { 0 };
        found
    }

    fn eat_one_of<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(spelling, _)| self.eat(spelling)).map(|&(_, meaning)| meaning)
    }

    fn expect(&mut self, expected: &str) -> Result<()> {
        if self.eat(expected) { Ok(()) } else { Err(self.expected(&format!("`{expected}`"))) }
    }

    fn name(&mut self) -> Result<Name> {
        if !self.is_name_at(self.next) {
            return Err(self.expected("a name"));
        }
        let token = self.advance();
        Ok(Name { text: lex::unquote_name(self.spelling(token)), at: Position(token.start) })
    }

    /// `a.b.c`
    fn dotted_name(&mut self) -> Result<Name> {
        let mut name = self.name()?;
        while self.eat(".") {
            name.text.push('.');
            name.text.push_str(&self.name()?.text);
        }
        Ok(name)
    }

    /// One or more, with commas between them.
    fn separated<T>(&mut self, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Any number, with commas between them, and then the closing bracket.
    fn until<T>(&mut self, close: &str, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let items = if self.is(close) { Vec::new() } else { self.separated(item)? };
        if self.eat(close) { Ok(items) } else { Err(self.expected(&format!("`,` or `{close}`"))) }
    }

    /// What `read` finds after the keyword, if the keyword is there.
    fn after<T>(&mut self, keyword: &str, read: fn(&mut Self) -> Result<T>) -> Result<Option<T>> {
        self.eat(keyword).then(|| read(self)).transpose()
    }

    /// The last `symbol` directly inside the bracket that opens at `open`.
    fn last_inside(&self, open: usize, symbol: &str) -> Option<usize> {
        let (mut index, mut last) = (open + 1, None);
        while index < self.token(open).partner {
            last = if self.is_at(index, symbol) { Some(index) } else { last };
            index = self.token(index).partner + 1;
        }
        last
    }

    /// Reads one level deeper. Every recursion of the parser passes through here.
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.depth += 1;
        self.deepest = self.deepest.max(self.depth);
        self.check_nesting()?;
        let result = read(self);
        self.depth -= 1;
        result
    }

    /// Reads an operand and the suffixes that wrap it, as in `a.b[0] IS NULL`. They make the tree
    /// higher without any recursion here, so `read` calls [`Self::wrap`] for each.
    fn wrapping<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = std::mem::replace(&mut self.deepest, self.depth);
        let result = read(self);
        self.deepest = self.deepest.max(outer);
        result
    }

    fn wrap(&mut self) -> Result<()> {
        self.deepest += 1;
        self.check_nesting()
    }

    fn check_nesting(&self) -> Result<()> {
        let mut checked = self.limits.check_nesting("the statement", self.deepest);
        if checked.is_ok() && self.deepest > MOST_NESTING {
            let message = format!("the statement is nested more than {MOST_NESTING} deep");
            checked = Err(Error::bad_request(message + ", which no max_nesting allows in Cypher"));
        }
        checked.map_err(|error| self.position().locate(self.text, error))
    }

    fn error(&self, reason: Reason, message: impl Display) -> Error {
        reason.at(self.text, self.position(), message)
    }

    fn expected(&self, what: &str) -> Error {
        let found = match self.peek(0) {
            Token { kind: Kind::End, .. } => "the end of the statement".to_owned(),
            token => format!("`{:.40}`", self.spelling(token)),
        };
        self.error(Reason::UnexpectedSyntax, format!("expected {what}, but found {found}"))
    }

    fn unsupported(&self, what: &str) -> Error {
        self.position().locate(self.text, Error::unsupported(format!("{what} is not supported")))
    }
}
