//! The functions that are hot, that depend on the query or on a term's spelling, or whose result
//! can be far larger than their arguments. `library` has the rest.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use oxiri::Iri;
use oxrdf::vocab::rdf;
use oxrdf::{BlankNode, Literal, LiteralRef, NamedNodeRef};
use oxsdatatypes::DateTime;
use plait_core::{Error, Result};
use regex::{Captures, Regex, RegexBuilder};
use spargebra::algebra::Function;
use sparopt::algebra::Expression as Library;

use super::{Value, library};
use crate::blank::BlankNodeScope;
use crate::sparql::HashMap;
use crate::sparql::meter::{self, Charge};
use crate::sparql::row::Term;
use crate::term::{self, View, XSD};

const CASTS: [&str; 17] = [
    "string",
    "boolean",
    "integer",
    "decimal",
    "float",
    "double",
    "dateTime",
    "date",
    "time",
    "duration",
    "yearMonthDuration",
    "dayTimeDuration",
    "gYear",
    "gYearMonth",
    "gMonth",
    "gMonthDay",
    "gDay",
];
const MAX_REGEX_BYTES: usize = 1 << 20;
const KEPT_REGEXES: usize = 16;

/// Refuses a call of a function that is not offered.
pub(super) fn check(function: &Function, argument_count: usize) -> Result<()> {
    let Function::Custom(name) = function else { return Ok(()) };
    match name.as_str().strip_prefix(XSD).filter(|name| CASTS.contains(name)) {
        Some(_) if argument_count == 1 => Ok(()),
        Some(_) => Err(Error::query_failed(format!("the cast {name} takes one argument"))),
        None => Err(Error::unsupported(format!("the function {name} is not supported"))),
    }
}

/// A pattern and its flags.
type RegexKey = (Term, Option<Term>);

/// What the functions of one query share.
pub(in crate::sparql) struct Environment {
    base: Option<Iri<String>>,
    now: OnceCell<Term>,
    blank_nodes: OnceCell<BlankNodeScope>,
    /// Numbers the solution whose expressions are being evaluated.
    solution: Cell<u64>,
    regexes: RefCell<HashMap<RegexKey, Option<Rc<Regex>>>>,
}

impl Environment {
    pub fn new(base: Option<Iri<String>>) -> Self {
        let (now, blank_nodes, solution, regexes) = Default::default();
        Self { base, now, blank_nodes, solution, regexes }
    }

    /// From here on `BNODE` gives new nodes for the labels that it has seen.
    pub fn next_solution(&self) {
        self.solution.update(|number| number + 1);
    }

    pub(super) fn call(&self, function: &Function, arguments: &[Value]) -> Option<Value> {
        use Function::*;
        let is = |value: &Value, kind: fn(&[u8]) -> bool| kind(&value.clone().into_term());
        Some(match (function, arguments) {
            (Str, [value]) => value.clone().spelling()?,
            (Datatype, [value]) => value.clone().datatype()?,
            (Lang, [value]) => match value.view() {
                Some(View::Iri { .. } | View::Blank(_)) => return None,
                Some(View::Tagged { language, .. }) => Value::string(language, None),
                _ => Value::string("", None),
            },
            (IsIri, [value]) => Value::Boolean(is(value, term::is_iri)),
            (IsBlank, [value]) => Value::Boolean(is(value, term::is_blank)),
            (IsLiteral, [value]) => Value::Boolean(is(value, term::is_literal)),
            (IsNumeric, [value]) => Value::Boolean(value.number().is_some()),
            (Iri, [value]) if is(value, term::is_iri) => value.clone(),
            (Iri, [value]) => self.resolve(value.plain_text()?)?,
            (BNode, []) => Term::of(&BlankNode::default()).into(),
            (BNode, [label]) => {
                let label = format!("{} {}", self.solution.get(), label.plain_text()?);
                Term::of(&self.blank_nodes.get_or_init(BlankNodeScope::new).node(&label)).into()
            }
            (Now, []) => {
                self.now.get_or_init(|| Term::of(&Literal::from(DateTime::now()))).clone().into()
            }
            (StrDt, [text, datatype]) => typed_literal(text.plain_text()?, datatype)?,
            (Contains, [text, part]) => compatible(text, part, |text, part| text.contains(part))?,
            (StrStarts, [text, part]) => {
                compatible(text, part, |text, part| text.starts_with(part))?
            }
            (StrEnds, [text, part]) => compatible(text, part, |text, part| text.ends_with(part))?,
            (Concat, parts) => concat(parts)?,
            (Regex, [text, pattern, flags @ ..]) => {
                Value::Boolean(self.regex(pattern, flags.first())?.is_match(text.text()?.0))
            }
            (Replace, [text, pattern, replacement, flags @ ..]) => {
                let is_literal =
                    flags.iter().filter_map(Value::plain_text).any(|flags| flags.contains('q'));
                replace(
                    text,
                    &*self.regex(pattern, flags.first())?,
                    replacement.plain_text()?,
                    is_literal,
                )?
            }
            _ => {
                let operands = arguments.iter().map(library::operand).collect::<Option<_>>()?;
                library::evaluate(&Library::FunctionCall(function.clone(), operands))?
            }
        })
    }

    fn resolve(&self, text: &str) -> Option<Value> {
        let iri =
            self.base.as_ref().map_or_else(|| Iri::parse(text.into()), |base| base.resolve(text));
        Some(Term::of(NamedNodeRef::new_unchecked(iri.ok()?.as_str())).into())
    }

    fn regex(&self, pattern: &Value, flags: Option<&Value>) -> Option<Rc<Regex>> {
        let key = (pattern.clone().into_term(), flags.cloned().map(Value::into_term));
        let mut regexes = self.regexes.borrow_mut();
        if let Some(regex) = regexes.get(&key) {
            return regex.clone();
        }
        if regexes.len() >= KEPT_REGEXES {
            regexes.clear();
        }
        meter::check().ok()?;
        let flags = flags.map_or(Some(""), Value::plain_text)?;
        let regex = build_regex(pattern.plain_text()?, flags).map(Rc::new);
        regexes.entry(key).or_insert(regex).clone()
    }
}

fn build_regex(pattern: &str, flags: &str) -> Option<Regex> {
    // Reading a pattern takes memory before the limit on its compiled size applies.
    if pattern.len() > MAX_REGEX_BYTES / 8 || !flags.chars().all(|flag| "smixq".contains(flag)) {
        return None;
    }
    let escaped = flags.contains('q').then(|| regex::escape(pattern));
    RegexBuilder::new(escaped.as_deref().unwrap_or(pattern))
        .size_limit(MAX_REGEX_BYTES)
        .dot_matches_new_line(flags.contains('s'))
        .multi_line(flags.contains('m'))
        .case_insensitive(flags.contains('i'))
        .ignore_whitespace(flags.contains('x') && escaped.is_none())
        .build()
        .ok()
}

fn typed_literal(text: &str, datatype: &Value) -> Option<Value> {
    let View::Iri { namespace, rest } = datatype.view()? else { return None };
    let datatype = [namespace, rest].concat();
    let datatype =
        Some(NamedNodeRef::new_unchecked(&datatype)).filter(|&iri| iri != rdf::LANG_STRING);
    Some(Term::of(LiteralRef::new_typed_literal(text, datatype?)).into())
}

fn compatible(text: &Value, part: &Value, test: fn(&str, &str) -> bool) -> Option<Value> {
    let ((text, language), (part, part_language)) = (text.text()?, part.text()?);
    (part_language.is_none() || part_language == language).then(|| Value::Boolean(test(text, part)))
}

/// A string that counts toward the query's memory while it grows.
#[derive(Default)]
struct Growing {
    text: String,
    charge: Charge,
}

impl Growing {
    fn push(&mut self, part: &str) -> Option<()> {
        self.charge.add(part.len()).ok()?;
        self.text.push_str(part);
        Some(())
    }
}

fn concat(parts: &[Value]) -> Option<Value> {
    let mut joined = Growing::default();
    let mut common = parts.first().and_then(|first| first.text()?.1);
    for part in parts {
        let (text, language) = part.text()?;
        joined.push(text)?;
        common = common.filter(|_| common == language);
    }
    Some(Value::string(&joined.text, common))
}

fn replace(text: &Value, regex: &Regex, replacement: &str, is_literal: bool) -> Option<Value> {
    let (text, language) = text.text()?;
    let (mut replaced, mut passed) = (Growing::default(), 0);
    for groups in regex.captures_iter(text) {
        let whole = groups.get(0)?;
        replaced.push(&text[passed..whole.start()])?;
        match is_literal {
            true => replaced.push(replacement)?,
            false => expand(replacement, &groups, &mut replaced)?,
        }
        passed = whole.end();
    }
    replaced.push(&text[passed..])?;
    Some(Value::string(&replaced.text, language))
}

/// As XPath reads a replacement: `$` takes as many digits as still name a group.
fn expand(mut replacement: &str, groups: &Captures<'_>, replaced: &mut Growing) -> Option<()> {
    while let Some(at) = replacement.find(['$', '\\']) {
        replaced.push(&replacement[..at])?;
        let (is_escape, rest) = (replacement[at..].starts_with('\\'), &replacement[at + 1..]);
        let mut length = 1;
        if is_escape {
            replaced.push(rest.get(..1).filter(|escaped| ["$", "\\"].contains(escaped))?)?;
        } else {
            let number = |length| rest.get(..length)?.parse::<usize>().ok();
            while length < 4 && number(length + 1).is_some_and(|group| group < groups.len()) {
                length += 1;
            }
            replaced.push(groups.get(number(length)?).map_or("", |group| group.as_str()))?;
        }
        replacement = &rest[length..];
    }
    replaced.push(replacement)
}
