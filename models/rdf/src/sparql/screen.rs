//! Refuses text that would cost the parser too much, before the parser sees it.
//!
//! The parser backtracks, recurses and cannot be interrupted. One pass over the tokens of a query,
//! or of one operation of an update, bounds each way in which it can run away:
//!
//! - the stack, by the nesting of brackets and by the number of tokens, which bounds every chain;
//! - time, by the bytes that it reads again: it parses twice what follows `!`, and the arguments of
//!   a few functions, so nesting these doubles the work at each level;
//! - memory, by an estimate of the syntax tree, where prefixes, `,` and `;` repeat long terms.
//!
//! Data, in `INSERT DATA`, `DELETE DATA` and `VALUES`, forms no chains and may be of any length.

use std::collections::HashSet;

use plait_core::{Error, Limits, Result};

use super::tokens::{Kind, Token};

const MAX_TOKENS: usize = 50_000;
const MAX_VARIABLES: usize = 1_000;
/// Reading a token again costs about as much as this many bytes of a string.
const TOKEN_WORK_BYTES: usize = 16;
const MAX_REREAD_BYTES: usize = 8 << 20;
const TREE_BYTES_PER_TOKEN: usize = 128;
const PARSED_TWICE: [&str; 5] = ["regex", "substr", "replace", "group_concat", "exists"];

/// Refuses a query by its shape. `why` continues "the query ...".
pub(super) fn too_complex(why: impl std::fmt::Display) -> Error {
    Error::limit_exceeded(format!("the query is too complex: it {why}"))
}

#[derive(Clone, Copy)]
struct Level {
    bracket: u8,
    /// How often the parser may read what is inside.
    readings: usize,
    is_data: bool,
}

pub(super) struct Screen<'a> {
    limits: Limits,
    /// The most that a prefix or the base adds to a name.
    expansion_bytes: usize,
    levels: Vec<Level>,
    previous: Option<Token<'a>>,
    /// How many `!` apply to the operand that is being read.
    negations: u32,
    data_follows: bool,
    tokens: usize,
    variables: HashSet<&'a str>,
    read_bytes: usize,
    reread_bytes: usize,
    tree_bytes: usize,
    /// The largest term, and the length of the paths, that `,` or `;` may repeat here.
    repeated_term_bytes: usize,
    path_steps: usize,
}

impl<'a> Screen<'a> {
    pub fn new(limits: Limits, expansion_bytes: usize) -> Self {
        Self {
            limits,
            expansion_bytes,
            levels: Vec::new(),
            previous: None,
            negations: 0,
            data_follows: false,
            tokens: 0,
            variables: HashSet::new(),
            read_bytes: 0,
            reread_bytes: 0,
            tree_bytes: 0,
            repeated_term_bytes: 0,
            path_steps: 0,
        }
    }

    /// The innermost open bracket.
    pub fn bracket(&self) -> Option<u8> {
        self.levels.last().map(|level| level.bracket)
    }

    pub fn previous(&self) -> Option<Token<'a>> {
        self.previous
    }

    pub fn pass(&mut self, token: Token<'a>) -> Result<()> {
        let top = Level { bracket: 0, readings: 1, is_data: false };
        let level = self.levels.last().copied().unwrap_or(top);
        self.refuse_sparql_12(token)?;
        self.count(token, level)?;
        self.weigh(token)?;
        match token.kind {
            Kind::Symbol(bracket @ (b'(' | b'{' | b'[')) => self.open(bracket, level)?,
            Kind::Symbol(b')' | b'}' | b']') => {
                self.levels.pop();
                self.negations = 0;
            }
            Kind::Symbol(b'!') => {
                self.negations += 1;
                self.limits
                    .check_nesting("the query", self.levels.len() + self.negations as usize)?;
            }
            Kind::Symbol(b'+' | b'-') => {}
            Kind::Symbol(_) | Kind::Variable => self.negations = 0,
            _ => {}
        }
        self.data_follows |= token.ends_with_word("data") || token.ends_with_word("values");
        self.previous = Some(token);
        Ok(())
    }

    /// The parser reads these nested forms before it refuses them.
    fn refuse_sparql_12(&self, token: Token<'a>) -> Result<()> {
        let previous = self.previous.map(|previous| previous.kind);
        match (previous, token.kind) {
            (Some(Kind::Symbol(b'<')), Kind::Symbol(b'<'))
            | (Some(Kind::Symbol(b'{')), Kind::Symbol(b'|'))
            | (_, Kind::Symbol(b'~')) => {}
            (Some(Kind::Symbol(b'<')), Kind::Iri) if self.bracket() != Some(b'(') => {}
            _ => return Ok(()),
        }
        Err(Error::bad_request("triple terms and annotations are not part of SPARQL 1.1"))
    }

    fn count(&mut self, token: Token<'a>, level: Level) -> Result<()> {
        self.tokens += usize::from(!level.is_data);
        if self.tokens > MAX_TOKENS {
            return Err(too_complex(format_args!(
                "has more than {MAX_TOKENS} tokens; give long lists as VALUES or INSERT DATA"
            )));
        }
        if token.kind == Kind::Variable
            && self.variables.insert(&token.text[1..])
            && self.variables.len() > MAX_VARIABLES
        {
            return Err(too_complex(format_args!("has more than {MAX_VARIABLES} variables")));
        }
        let work_bytes = TOKEN_WORK_BYTES + token.text.len();
        let gap_bytes = self.previous.map_or(0, |previous| token.start - previous.end());
        self.read_bytes += work_bytes + gap_bytes;
        let reread_bytes = (work_bytes + gap_bytes).saturating_mul(level.readings - 1);
        self.reread_bytes = self.reread_bytes.saturating_add(reread_bytes);
        if self.reread_bytes > MAX_REREAD_BYTES + 3 * self.read_bytes {
            return Err(Error::bad_request(
                "the query is nested too deeply: take some of the nested !, EXISTS, REGEX, \
                 REPLACE or SUBSTR apart with BIND",
            ));
        }
        Ok(())
    }

    fn weigh(&mut self, token: Token<'a>) -> Result<()> {
        let previous = self.previous.map(|previous| previous.kind);
        let is_subject = matches!(previous, Some(Kind::Symbol(b'.' | b'{' | b'}' | b')')));
        let mut size_bytes = token.text.len();
        match token.kind {
            Kind::Iri | Kind::Name => size_bytes += self.expansion_bytes,
            Kind::Symbol(b'|' | b'/') => self.path_steps += 1,
            Kind::Symbol(b'.') => (self.repeated_term_bytes, self.path_steps) = (0, 0),
            Kind::Symbol(b',' | b';') => {
                let path_bytes =
                    self.path_steps * (self.repeated_term_bytes + TREE_BYTES_PER_TOKEN);
                size_bytes = 2 * self.repeated_term_bytes + path_bytes;
            }
            _ => {}
        }
        if is_subject || matches!(token.kind, Kind::Iri | Kind::Name | Kind::Variable) {
            self.repeated_term_bytes = self.repeated_term_bytes.max(size_bytes);
        }
        // Every statement of a GRAPH block gets its own copy of the graph's name.
        if self.previous.is_some_and(|word| word.ends_with_word("graph") || word.is_word("with")) {
            self.expansion_bytes = self.expansion_bytes.max(token.text.len());
        }
        self.tree_bytes += TREE_BYTES_PER_TOKEN + size_bytes;
        self.limits.check_query_memory(self.tree_bytes)
    }

    fn open(&mut self, bracket: u8, outer: Level) -> Result<()> {
        let is_parsed_twice =
            |word: Token| PARSED_TWICE.iter().any(|name| word.ends_with_word(name));
        let doublings = std::mem::take(&mut self.negations)
            + u32::from(self.previous.is_some_and(is_parsed_twice));
        let readings = outer.readings.saturating_mul(2usize.saturating_pow(doublings));
        let is_data = outer.is_data || (bracket == b'{' && std::mem::take(&mut self.data_follows));
        self.levels.push(Level { bracket, readings, is_data });
        self.limits.check_nesting("the query", self.levels.len())
    }
}
