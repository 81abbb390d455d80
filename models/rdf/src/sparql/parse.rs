//! Turns SPARQL text into algebra.
//!
//! The grammar is `spargebra`'s. It gets a query, or one operation of an update, at a time, after
//! the screen has passed it and a few spellings that it would misread have been replaced with
//! equivalent ones. Errors point into the text as the user wrote it.

use std::fmt::Write;
use std::iter::Peekable;
use std::ops::Range;

use spargebra::{GraphUpdateOperation, Query, SparqlParser, SparqlSyntaxError, Update};

use plait_core::{Error, Limits, Result};

use super::screen::Screen;
use super::tokens::{Kind, Token, Tokens};

/// Whether the text is an update rather than a query, going by its first keyword.
pub fn is_update(text: &str) -> bool {
    const FIRST_WORDS: [&str; 10] =
        ["insert", "delete", "with", "load", "clear", "drop", "create", "add", "move", "copy"];
    let mut words = Tokens::new(text, 0).filter(|token| token.kind == Kind::Word);
    let first = words.find(|word| !word.is_word("prefix") && !word.is_word("base"));
    first.is_some_and(|word| FIRST_WORDS.iter().any(|keyword| word.is_word(keyword)))
}

/// Parses a query or an update, and runs nothing.
pub fn check_syntax(text: &str, limits: Limits) -> Result<()> {
    let mut parser = Parser::new(text, limits);
    if !is_update(text) {
        return parser.query().map(drop);
    }
    while parser.operation()?.is_some() {}
    Ok(())
}

pub(super) struct Operation {
    pub update: Update,
    /// For ADD, MOVE and COPY, which the parser has already turned into simpler operations:
    /// whether they are SILENT.
    pub transfer_is_silent: Option<bool>,
}

pub(super) struct Parser<'a> {
    text: &'a str,
    tokens: Peekable<Tokens<'a>>,
    limits: Limits,
    /// Holds the base and the prefixes declared so far.
    prologue: SparqlParser,
    prefixes: std::collections::HashSet<&'a str>,
    longest_declared_bytes: usize,
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str, limits: Limits) -> Self {
        let text = text.strip_prefix('\u{FEFF}').unwrap_or(text);
        Self {
            text,
            tokens: Tokens::new(text, 0).peekable(),
            limits,
            prologue: SparqlParser::new(),
            prefixes: ["_"].into(),
            longest_declared_bytes: 0,
        }
    }

    pub fn query(mut self) -> Result<Query> {
        self.declarations()?;
        let piece = self.piece(false)?;
        let query = self.prologue.clone().parse_query(&piece.text);
        query.map_err(|error| self.syntax_error(&piece, &error))
    }

    /// The next operation of an update.
    pub fn operation(&mut self) -> Result<Option<Operation>> {
        self.declarations()?;
        let Some(&first) = self.tokens.peek() else { return Ok(None) };
        if first.kind == Kind::Symbol(b';') {
            return Err(self.error_at(first.start, "expected an operation before \";\""));
        }
        let is_transfer = ["add", "move", "copy"].iter().any(|keyword| first.is_word(keyword));
        let second = Tokens::new(self.text, first.end()).next();
        let transfer_is_silent = is_transfer.then(|| second.is_some_and(|t| t.is_word("silent")));
        let piece = self.piece(true)?;
        let update = self.prologue.clone().parse_update(&piece.text);
        let update = update.map_err(|error| self.syntax_error(&piece, &error))?;
        Ok(Some(Operation { update, transfer_is_silent }))
    }

    /// Takes the well-formed BASE and PREFIX declarations that come next.
    fn declarations(&mut self) -> Result<()> {
        let mut base_only = self.prologue.clone();
        let mut declared_bytes = 0;
        loop {
            let mut ahead = self.tokens.clone();
            let prefix = match ahead.next() {
                Some(word) if word.is_word("base") => None,
                Some(word) if word.is_word("prefix") => {
                    let name = ahead.next().filter(|name| name.kind == Kind::Name);
                    let prefix = name.and_then(|name| name.text.strip_suffix(':'));
                    match prefix.filter(|prefix| !prefix.contains(':')) {
                        None => return Ok(()),
                        prefix => prefix,
                    }
                }
                _ => return Ok(()),
            };
            let Some(token) = ahead.next().filter(|token| token.kind == Kind::Iri) else {
                return Ok(());
            };
            self.tokens = ahead;
            let invalid = || Error::bad_request("the IRI is malformed, or relative without a BASE");
            let iri = resolve(&base_only, token).ok_or_else(invalid);
            let iri = iri.map_err(|error| error.at(place(self.text, token.start)))?;
            self.longest_declared_bytes = self.longest_declared_bytes.max(iri.len());
            declared_bytes += iri.len();
            self.limits.check_query_memory(declared_bytes)?;
            let prologue = std::mem::take(&mut self.prologue);
            self.prologue = match prefix {
                Some(prefix) => prologue.with_prefix(prefix, iri),
                None => {
                    base_only = SparqlParser::new().with_base_iri(&iri).map_err(|_| invalid())?;
                    prologue.with_base_iri(iri)
                }
            }
            .map_err(|_| invalid())?;
            self.prefixes.extend(prefix);
        }
    }

    /// Screens the rest of the text, or of the operation.
    fn piece(&mut self, ends_at_semicolon: bool) -> Result<Piece> {
        let start = self.tokens.peek().map_or(self.text.len(), |token| token.start);
        let mut piece = Piece { span: start..start, ..Piece::default() };
        let mut screen = Screen::new(self.limits, self.longest_declared_bytes);
        let mut end = self.text.len();
        for token in self.tokens.by_ref() {
            if ends_at_semicolon && token.kind == Kind::Symbol(b';') && screen.bracket().is_none() {
                end = token.start;
                break;
            }
            piece.respell(self.text, token, &screen);
            let passed = match token.ends_with_word("prefix") || token.ends_with_word("base") {
                // Left to the parser, a declaration would expand names unseen by the screen.
                true => Err(misplaced_declaration()),
                false if token.kind == Kind::Name && token.start == start => {
                    Err(misplaced_declaration())
                }
                false => screen.pass(token),
            };
            passed.map_err(|error| error.at(place(self.text, token.start)))?;
        }
        piece.replace(self.text, end..end, "");
        Ok(piece)
    }

    fn syntax_error(&self, piece: &Piece, error: &SparqlSyntaxError) -> Error {
        let message = error.to_string();
        let Some((offset, expected)) = locate(&piece.text, &message) else {
            return Error::bad_request(message);
        };
        let offset = self.text.floor_char_boundary(piece.original_offset(offset));
        let tokens = Tokens::new(&self.text[..piece.span.end], piece.span.start);
        for token in tokens.take_while(|token| token.start <= offset) {
            let prefix = token.text.split(':').next().unwrap_or_default();
            if token.kind == Kind::Name && !self.prefixes.contains(prefix) {
                let cause = format!("the prefix \"{prefix:.40}:\" is not declared");
                return self.error_at(token.start, &cause);
            }
        }
        // The parser names the furthest place at which it tried anything, a little past the fault.
        let from = self.text.floor_char_boundary(offset.saturating_sub(24).max(piece.span.start));
        let near = &self.text[from..self.text.ceil_char_boundary(offset + 8)];
        let mut cause = format!("syntax error near {:?}", near.trim());
        if let Some(rule) = broken_rule(expected) {
            let _ = write!(cause, ": {rule}");
        }
        self.error_at(offset, &cause)
    }

    fn error_at(&self, offset: usize, cause: &str) -> Error {
        Error::bad_request(cause).at(place(self.text, offset))
    }
}

fn misplaced_declaration() -> Error {
    Error::bad_request("expected PREFIX name: <IRI> or BASE <IRI>, before the query or operation")
}

/// Lets the parser unescape the IRI and resolve it against the base.
fn resolve(prologue: &SparqlParser, iri: Token<'_>) -> Option<String> {
    let written = &iri.text[1..iri.text.len() - 1];
    if written.starts_with("http") && oxrdf::NamedNodeRef::new(written).is_ok() {
        return Some(written.to_owned());
    }
    let update = prologue.clone().parse_update(&format!("CREATE GRAPH {}", iri.text)).ok()?;
    match update.operations.into_iter().next()? {
        GraphUpdateOperation::Create { graph, .. } => Some(graph.into_string()),
        _ => None,
    }
}

fn place(text: &str, offset: usize) -> String {
    let before = &text[..offset];
    let line = before.rsplit('\n').next().unwrap_or_default();
    format!("line {}, column {}", before.matches('\n').count() + 1, line.chars().count() + 1)
}

/// Reads "error at LINE:COLUMN: expected ...".
fn locate<'m>(text: &str, message: &'m str) -> Option<(usize, &'m str)> {
    let (position, expected) = message.strip_prefix("error at ")?.split_once(": expected ")?;
    let (line, column) = position.split_once(':')?;
    let (line, column) = (line.parse::<usize>().ok()?, column.parse::<usize>().ok()?);
    let line_start: usize = text.split_inclusive('\n').take(line - 1).map(str::len).sum();
    let characters = text[line_start..].chars().take(column - 1);
    Some((line_start + characters.map(char::len_utf8).sum::<usize>(), expected))
}

/// Among the tokens that the parser expected are sentences, for rules beyond the grammar.
fn broken_rule(expected: &str) -> Option<&str> {
    expected.trim_start_matches("one of ").split(", ").find(|item| {
        item.starts_with(|first: char| first.is_ascii_alphabetic())
            && item.contains(' ')
            && !item.contains("Prefix not found")
            && !item.contains("custom function")
    })
}

/// The text that the parser gets, and how it differs from what the user wrote.
#[derive(Default)]
struct Piece {
    text: String,
    /// What has been taken of the original.
    span: Range<usize>,
    /// After each replacement, the offsets in `text` and in the original.
    anchors: Vec<(usize, usize)>,
}

impl Piece {
    fn respell(&mut self, original: &str, token: Token<'_>, screen: &Screen<'_>) {
        let Some(previous) = screen.previous() else { return };
        match token.kind {
            // After an operand the parser takes `<` for less-than, and would meet brackets and
            // quotes that the screen took for part of an IRI. It stops at a backslash.
            Kind::Iri
                if screen.bracket() == Some(b'(') && !previous.text.ends_with(['(', ',', '^']) =>
            {
                let first = token.text[1..].chars().next().filter(|first| !"\\>".contains(*first));
                if let Some(first) = first {
                    let span = token.start + 1..token.start + 1 + first.len_utf8();
                    self.replace(original, span, &format!("\\U{:08X}", u32::from(first)));
                }
            }
            // The parser ends a local name at its second run of dots.
            Kind::Name if !token.text.starts_with("_:") => {
                let local = token.text.find(':').unwrap_or_default();
                for (at, _) in token.text.match_indices('.').filter(|&(at, _)| at > local) {
                    if !token.text[..at].ends_with('\\') {
                        self.replace(original, token.start + at..token.start + at, "\\");
                    }
                }
            }
            // It allows no space after these names.
            Kind::Symbol(b'(')
                if ["concat", "coalesce", "bnode"].iter().any(|name| previous.is_word(name)) =>
            {
                self.replace(original, previous.end()..token.start, "");
            }
            // It knows these two keywords in lower case only.
            Kind::Word if token.is_word("true") || token.is_word("false") => {
                self.replace(original, token.start..token.end(), &token.text.to_ascii_lowercase());
            }
            _ => {}
        }
    }

    fn replace(&mut self, original: &str, span: Range<usize>, replacement: &str) {
        self.text.push_str(&original[self.span.end..span.start]);
        self.text.push_str(replacement);
        self.span.end = span.end;
        if replacement.len() != span.len() {
            self.anchors.push((self.text.len(), span.end));
        }
    }

    fn original_offset(&self, offset: usize) -> usize {
        let passed = self.anchors.partition_point(|&(anchor, _)| anchor <= offset);
        let anchor = self.anchors[..passed].last().copied().unwrap_or((0, self.span.start));
        (anchor.1 + offset - anchor.0).min(self.span.end)
    }
}

#[cfg(test)]
mod tests {
    use plait_core::ErrorKind;
    use proptest::prelude::*;

    use super::*;

    fn query(text: &str) -> Result<Query> {
        Parser::new(text, Limits::default()).query()
    }

    fn refusal(text: &str) -> String {
        query(text).unwrap_err().detail
    }

    fn operations(text: &str) -> Result<Vec<String>> {
        let mut parser = Parser::new(text, Limits::default());
        std::iter::from_fn(|| parser.operation().transpose())
            .map(|parsed| Ok(parsed?.update.to_string()))
            .collect()
    }

    #[test]
    fn reads_spellings_that_the_grammar_allows() {
        let text = "PREFIX e: <urn:> ASK { ?s e:a.b.c (1 <urn:x>) FILTER(CONCAT ('a') = TRUE) }";
        let algebra = query(text).unwrap().to_string();
        assert!(algebra.contains("<urn:a.b.c>") && algebra.contains("<urn:x>"), "{algebra}");
        query("ASK { FILTER(?a<?b && ?a<<urn:x> && ?a != <urn:y>) }").unwrap();
    }

    #[test]
    fn each_operation_may_declare_prefixes() {
        let text = "BASE <http://e/> PREFIX a: <x#> CREATE GRAPH a:g; PREFIX b: <urn:> \
                    ADD a:g TO b:h;";
        let operations = operations(text).unwrap();
        assert_eq!(operations.len(), 2);
        assert!(operations[1].contains("<http://e/x#g>") && operations[1].contains("<urn:h>"));
    }

    #[test]
    fn errors_point_into_the_original_text() {
        let undeclared = refusal("PREFIX a: <urn:>\nASK { a:x.y.z a:p b:o }");
        assert_eq!(undeclared, "line 2, column 19: the prefix \"b:\" is not declared");
        let error = operations("DROP ALL;\n\nINSERT DATA { ?s <urn:p> 1 }").unwrap_err();
        assert!(error.detail.starts_with("line 3, column"), "{error}");
        assert!(error.detail.contains("Variables are not allowed"), "{error}");
        assert_eq!(operations("DROP ALL;;").unwrap_err().kind, ErrorKind::BadRequest);
    }

    #[test]
    fn refuses_text_that_would_run_away() {
        let filter = |inner: String| format!("ASK {{ FILTER({inner}) }}");
        for opener in ["(", "{", "[", "!", "<<", "<<("] {
            assert_eq!(
                query(&filter(opener.repeat(50_000))).unwrap_err().kind,
                ErrorKind::BadRequest
            );
        }
        for opener in ["!(", "SUBSTR(", "!regex(", "EXISTS{FILTER <urn:f>("] {
            assert!(refusal(&filter(opener.repeat(40))).contains("nested too deeply"), "{opener}");
        }
        assert!(refusal(&filter(["1"; 50_000].join("+"))).contains("tokens"));
        let hidden = filter(format!("1<{}1>0", "(".repeat(50_000)));
        assert!(refusal(&hidden).contains("syntax error"));
        let repeated =
            format!("ASK {{ <urn:{}> a {} }}", "s".repeat(1 << 20), ["1"; 999].join(","));
        assert!(refusal(&repeated).contains("max_query_memory_bytes"));
    }

    #[test]
    fn data_may_be_long() {
        query(&format!("SELECT * {{ VALUES (?x) {{ {} }} }}", "(-1)".repeat(15_000))).unwrap();
    }

    #[test]
    fn tells_updates_from_queries() {
        assert!(is_update("# ask\nPREFIX select: <urn:> insert DATA {}"));
        assert!(!is_update("PREFIX insert: <urn:> SELECT * {}"));
    }

    proptest! {
        #[test]
        fn never_panics(
            words in prop::collection::vec(
                "ASK|PREFIX|BASE|INSERT DATA|CONCAT|TRUE|é:é.é.é|<é>|<urn:>|e:|[(){};.'\n]|\\?é",
                0..10,
            )
        ) {
            let _ = query(&words.join(" "));
            let _ = operations(&words.concat());
        }
    }
}
