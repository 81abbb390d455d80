//! Regular expressions, written as for MongoDB and matched in time linear in the text.
//!
//! MongoDB reads PCRE, and the `regex` crate a dialect of its own. Where the two read the same
//! text differently, the pattern is respelled; what needs backtracking is refused by name.

use plait_core::{Error, Result};
use plait_value::Value;
use regex::{Regex, RegexBuilder};

use crate::effort::{self, Work};

/// As in MongoDB.
const MAX_SOURCE_BYTES: usize = 32_764;
/// Nearly every pattern compiles within the first size, and is then accounted as small.
const SMALL_PROGRAM_BYTES: usize = 64 * 1024;
const MAX_PROGRAM_BYTES: usize = 8 * 1024 * 1024;
/// Starts the names of the groups that hold the newline before which a `$` matched.
const FINAL_NEWLINE: &str = "__final_newline_";

#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    pub source: plait_value::Regex,
    regex: Regex,
    program_bytes: usize,
}

/// A match, and each group that took part in it.
pub(crate) struct Match<'text> {
    pub start: usize,
    pub text: &'text str,
    pub groups: Vec<Option<&'text str>>,
}

impl Pattern {
    /// The source and the options that a string or a regular expression gives, with options beside
    /// it or null.
    pub fn source_of<'a>(regex: &'a Value, options: &'a Value) -> Result<(&'a str, &'a str)> {
        let options = if *options == Value::Null { Some("") } else { options.as_str() };
        let problem = match (regex, options) {
            (Value::String(source), Some(options)) => return Ok((source, options)),
            (Value::Regex(regex), Some("")) => return Ok((&regex.pattern, &regex.options)),
            (Value::Regex(regex), Some(options)) if regex.options.is_empty() => {
                return Ok((&regex.pattern, options));
            }
            (_, None) => "the options of a regular expression must be a string",
            (Value::Regex(_), _) => "a regular expression has options both inside and beside it",
            _ => "a regular expression must be a string or a $regularExpression",
        };
        Err(Error::bad_request(problem))
    }

    pub fn compile(source: &str, options: &str) -> Result<Self> {
        if let Some(option) = options.chars().find(|option| !"imsux".contains(*option)) {
            let detail = format!("{option:?} is no option of a regular expression: use i, m, s, x");
            return Err(Error::bad_request(detail));
        }
        if source.len() > MAX_SOURCE_BYTES {
            let detail = format!("a regular expression has at most {MAX_SOURCE_BYTES} bytes");
            return Err(Error::bad_request(detail));
        }
        let respelled = respell(source, options.contains('x'))?;
        let build = |program_bytes| {
            let regex = RegexBuilder::new(&respelled)
                .case_insensitive(options.contains('i'))
                .multi_line(options.contains('m'))
                .dot_matches_new_line(options.contains('s'))
                .ignore_whitespace(options.contains('x'))
                .size_limit(program_bytes)
                .dfa_size_limit(4 * program_bytes)
                .build();
            regex.map(|regex| (regex, program_bytes))
        };
        let built = match build(SMALL_PROGRAM_BYTES) {
            Err(regex::Error::CompiledTooBig(_)) => effort::blocking(|| build(MAX_PROGRAM_BYTES)),
            built => built,
        };
        let (regex, program_bytes) = built.map_err(|error| {
            // The earlier lines show the respelled pattern, which the user did not write.
            let message = error.to_string();
            let cause = message.lines().last().unwrap_or_default().trim_start_matches("error: ");
            Error::bad_request(format!("the regular expression {source:?} is invalid: {cause}"))
        })?;
        let mut options: Vec<char> = options.chars().collect();
        options.sort_unstable();
        let source =
            plait_value::Regex { pattern: source.into(), options: options.into_iter().collect() };
        Ok(Self { source, regex, program_bytes })
    }

    /// Roughly, with what matching adds.
    pub fn memory_bytes(&self) -> usize {
        2 * self.program_bytes
    }

    pub fn is_match(&self, text: &str, work: &Work<'_>) -> bool {
        work.spend_bytes(self.cost_bytes(text)) && self.regex.is_match(text)
    }

    /// The first match that starts at or after the byte `start`.
    pub fn find<'text>(
        &self,
        text: &'text str,
        start: usize,
        work: &Work<'_>,
    ) -> Result<Option<Match<'text>>> {
        work.charge_bytes(self.cost_bytes(&text[start..]))?;
        let Some(captures) = self.regex.captures_at(text, start) else { return Ok(None) };
        let is_hidden =
            |name: Option<&str>| name.is_some_and(|name| name.starts_with(FINAL_NEWLINE));
        let groups = || self.regex.capture_names().zip(captures.iter());
        let took_newline = groups().any(|(name, group)| is_hidden(name) && group.is_some());
        let end = text.len() - usize::from(took_newline);
        let cut = |group: regex::Match<'_>| &text[group.start().min(end)..group.end().min(end)];
        let visible = groups().skip(1).filter(|(name, _)| !is_hidden(*name));
        let groups = visible.map(|(_, group)| group.map(cut)).collect();
        Ok(captures.get(0).map(|whole| Match { start: whole.start(), text: cut(whole), groups }))
    }

    fn cost_bytes(&self, text: &str) -> usize {
        text.len().saturating_mul(self.program_bytes / SMALL_PROGRAM_BYTES)
    }

    /// The text that every match starts with, if the pattern is anchored and plainly has one.
    pub fn prefix(&self) -> Option<&str> {
        let plait_value::Regex { pattern, options } = &self.source;
        let rest = pattern.strip_prefix('^').or_else(|| pattern.strip_prefix(r"\A"))?;
        if options.contains(['i', 'm', 'x']) || rest.contains('|') {
            return None;
        }
        let end = rest.find(|part| r"\^$.[]()?*+{}".contains(part)).unwrap_or(rest.len());
        let mut literal = rest[..end].chars();
        // A quantifier may make the last character optional, even from behind a comment or `\E`.
        let next = &rest[end..];
        if next.starts_with(['?', '*', '+', '{'])
            || ["(?#", r"\E", r"\Q"].iter().any(|it| next.starts_with(it))
        {
            literal.next_back();
        }
        Some(literal.as_str()).filter(|prefix| !prefix.is_empty())
    }
}

fn respell(source: &str, ignores_space: bool) -> Result<String> {
    let mut speller = Speller { rest: source, spelled: String::new() };
    while let Some(next) = speller.take() {
        match next {
            '\\' => speller.escape(false)?,
            '[' => speller.class()?,
            '(' => speller.group()?,
            '{' => speller.brace()?,
            '$' => speller.end_anchor("$"),
            '*' | '+' | '?' => speller.quantifier(next)?,
            '#' if ignores_space => speller.skip_past("\n"),
            other => speller.spelled.push(other),
        }
    }
    Ok(speller.spelled)
}

struct Speller<'a> {
    rest: &'a str,
    spelled: String,
}

impl Speller<'_> {
    fn take(&mut self) -> Option<char> {
        let mut characters = self.rest.chars();
        let next = characters.next();
        self.rest = characters.as_str();
        next
    }

    fn skip_past(&mut self, end: &str) {
        self.rest = self.rest.split_once(end).map_or("", |(_, rest)| rest);
    }

    fn copy(&mut self, length: usize) {
        let (copied, rest) = self.rest.split_at(length);
        self.spelled.push_str(copied);
        self.rest = rest;
    }

    fn literal(&mut self, character: char) {
        self.spelled.push_str(&format!(r"\x{{{:x}}}", u32::from(character)));
    }

    /// PCRE's `$` also matches before a newline that ends the text.
    fn end_anchor(&mut self, plain: &str) {
        let unique = self.spelled.len();
        self.spelled.push_str(&format!(r"(?:{plain}|(?<{FINAL_NEWLINE}{unique}>\n)\z)"));
    }

    fn quantifier(&mut self, last: char) -> Result<()> {
        self.spelled.push(last);
        if self.rest.starts_with('+') {
            Err(needs_backtracking("a possessive quantifier"))
        } else {
            Ok(())
        }
    }

    /// A brace that starts no count stands for itself.
    fn brace(&mut self) -> Result<()> {
        let length = self.rest.find(|part: char| !part.is_ascii_digit() && part != ',');
        let (count, tail) = self.rest.split_at(length.unwrap_or(self.rest.len()));
        let is_count = count.starts_with(|first: char| first.is_ascii_digit())
            && count.matches(',').count() <= 1;
        let Some(tail) = tail.strip_prefix('}').filter(|_| is_count) else {
            self.literal('{');
            return Ok(());
        };
        self.spelled.push('{');
        self.spelled.push_str(count);
        self.rest = tail;
        self.quantifier('}')
    }

    fn group(&mut self) -> Result<()> {
        let starts =
            |prefixes: &[&str]| prefixes.iter().any(|prefix| self.rest.starts_with(prefix));
        if starts(&["?=", "?!", "?<=", "?<!"]) {
            return Err(needs_backtracking("look-ahead or look-behind"));
        }
        if starts(&["?>", "?(", "?|", "?R", "?&", "?P=", "?P>", "?0", "?1", "*"]) {
            return Err(needs_backtracking(
                "an atomic, conditional or recursive group, or a verb,",
            ));
        }
        if starts(&["?#"]) {
            self.skip_past(")");
        } else {
            self.spelled.push('(');
        }
        Ok(())
    }

    /// In PCRE a class does not nest and has no set operators, and space in it always counts.
    fn class(&mut self) -> Result<()> {
        self.spelled.push('[');
        self.copy(usize::from(self.rest.starts_with('^')));
        let start = self.spelled.len();
        while let Some(next) = self.take() {
            let is_first = self.spelled.len() == start;
            match next {
                ']' if !is_first => {
                    self.spelled.push(']');
                    break;
                }
                '\\' => self.escape(true)?,
                '[' if self.rest.starts_with(':') && self.rest.contains(":]") => {
                    self.spelled.push('[');
                    self.copy(self.rest.find(":]").map_or(0, |end| end + 2));
                }
                // A dash is a range only between two single characters.
                '-' if !is_first
                    && !self.spelled.ends_with([']', '-'])
                    && !self.at_named_class() =>
                {
                    self.spelled.push('-');
                }
                other if other.is_alphanumeric() => self.spelled.push(other),
                other => self.literal(other),
            }
        }
        Ok(())
    }

    fn at_named_class(&self) -> bool {
        self.rest
            .strip_prefix('\\')
            .is_some_and(|rest| rest.starts_with(['d', 'w', 's', 'D', 'W', 'S']))
    }

    fn escape(&mut self, in_class: bool) -> Result<()> {
        let Some(letter) = self.take() else {
            self.spelled.push('\\');
            return Ok(());
        };
        // The named classes and word boundaries know only ASCII, as in MongoDB.
        let spelling = match letter {
            'd' => "[0-9]",
            'D' => "[^0-9]",
            'w' => "[0-9A-Za-z_]",
            'W' => "[^0-9A-Za-z_]",
            's' => r"[\t-\r\x20]",
            'S' => r"[^\t-\r\x20]",
            'h' => r"[\t\p{Zs}]",
            'v' => r"[\n-\r\x85\x{2028}\x{2029}]",
            'e' => r"\x1B",
            'E' => "",
            'b' if in_class => r"\x08",
            'b' => r"(?-u:\b)",
            'B' if !in_class => r"(?-u:\B)",
            '0' if !self.rest.starts_with(|next: char| next.is_digit(8)) => r"\x00",
            _ => return self.other_escape(letter, in_class),
        };
        self.spelled.push_str(spelling);
        Ok(())
    }

    fn other_escape(&mut self, letter: char, in_class: bool) -> Result<()> {
        match letter {
            'Z' if !in_class => self.end_anchor(r"\z"),
            'Q' => {
                let (quoted, rest) = self.rest.split_once(r"\E").unwrap_or((self.rest, ""));
                quoted.chars().for_each(|character| self.literal(character));
                self.rest = rest;
            }
            '1'..='9' | 'g' | 'k' => return Err(needs_backtracking("a backreference")),
            'A' | 'z' | 'a' | 'f' | 'n' | 'r' | 't' | 'p' | 'P' | 'x' => {
                self.spelled.extend(['\\', letter]);
                if "pPx".contains(letter) && self.rest.starts_with('{') {
                    self.copy(self.rest.find('}').map_or(0, |end| end + 1));
                }
            }
            _ if letter.is_ascii_alphanumeric() => {
                let detail = format!(r"\{letter} is not supported in a regular expression");
                return Err(Error::unsupported(detail));
            }
            _ => self.literal(letter),
        }
        Ok(())
    }
}

fn needs_backtracking(what: &str) -> Error {
    Error::unsupported(format!(
        "{what} is not supported in a regular expression, which is matched in linear time"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::examples::{context, rows};

    fn first_match(source: &str, options: &str, text: &str) -> Option<String> {
        let pattern = Pattern::compile(source, options).unwrap();
        let found = effort::once(&context(), |work| pattern.find(text, 0, work)).unwrap();
        found.map(|found| found.text.to_owned())
    }

    #[test]
    fn reads_patterns_as_pcre_does() {
        for (source, options, text, expected) in [
            (r"\d+", "", "٣12", Some("12")),
            (r"\w+\b", "", "naïve", Some("na")),
            ("b$", "", "ab\n", Some("b")),
            ("a$", "", "a\nb", None),
            ("^b$", "m", "a\nb\nc", Some("b")),
            (r"b\Z", "m", "b\nc", None),
            ("É.x", "is", "é\nX", Some("é\nX")),
            ("a [ ] b # an [ in a comment", "x", "a b", Some("a b")),
            ("[][&&~]+", "", "a[]&~", Some("[]&~")),
            (r"[\w-.]+", "", "a-b.c!", Some("a-b.c")),
            ("[^+--a-c]", "", "+,-bd", Some("d")),
            ("[[:upper:]-]+", "", "aB-C", Some("B-C")),
            ("{a}x{2}y{,}", "", "{a}xxy{,}", Some("{a}xxy{,}")),
            (r"\Q.*\E\<\/(?#note)\p{Lu}", "", "a.*</É", Some(".*</É")),
            ("(?i)a+?", "", "AA", Some("A")),
        ] {
            assert_eq!(first_match(source, options, text).as_deref(), expected, "{source}");
        }
    }

    #[test]
    fn what_makes_a_backtracker_explode_is_answered() {
        assert_eq!(first_match("^(a+)+$", "", &format!("{}!", "a".repeat(50_000))), None);
    }

    #[test]
    fn refuses_with_the_cause() {
        let table = r"
            a(?=b) | unsupported | look-ahead
            (a)\1 | unsupported | backreference
            a++ | unsupported | possessive
            (?>a) | unsupported | atomic
            \K | unsupported | \K
            (a | bad_request | unclosed group
            [a | bad_request | unclosed character class
            (a{1000}){1000} | bad_request | size limit
        ";
        for [source, code, cause] in rows(table) {
            let error = Pattern::compile(source, "").unwrap_err();
            assert!(error.kind.code() == code && error.detail.contains(cause), "{error:?}");
        }
        assert!(Pattern::compile(&"(".repeat(30_000), "").is_err());
    }

    #[test]
    fn finds_only_a_certain_prefix() {
        for (source, options, prefix) in [
            ("^ab.c", "s", Some("ab")),
            ("^abc?", "", Some("ab")),
            (r"^ab\E?", "", Some("a")),
            ("^a*", "", None),
            ("^a|b", "", None),
            ("^a", "i", None),
            ("^a", "m", None),
            ("a", "", None),
        ] {
            assert_eq!(Pattern::compile(source, options).unwrap().prefix(), prefix, "{source}");
        }
    }
}
