//! Cuts lines of input into statements.
//!
//! A command ends with its line or at a `;`, and Cypher at a `;`. In SPARQL a `;` also joins the
//! operations of one update, so only one that ends a line counts. Nothing ends inside brackets,
//! quotes or a comment.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    Command,
    Cypher,
    Sparql,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Statement {
    pub text: String,
    pub language: Language,
    /// Where it starts, from 1.
    pub line: usize,
}

#[derive(Default)]
pub struct Splitter {
    line: String,
    read_bytes: usize,
    lines: usize,
    open: Option<Open>,
}

/// A statement that has begun.
struct Open {
    statement: Statement,
    depth: usize,
    /// What ends the string or comment that the text so far ends in.
    closer: Option<&'static str>,
}

impl Splitter {
    /// Takes one line without its end, once [`Self::next`] has used up the last.
    pub fn push(&mut self, line: &str) {
        (self.line, self.read_bytes) = (format!("{line}\n"), 0);
        self.lines += 1;
    }

    pub fn is_within_statement(&self) -> bool {
        self.open.is_some()
    }

    /// `language_of` tells from a statement's first word what it is written in.
    pub fn next(&mut self, language_of: impl Fn(&str) -> Language) -> Option<Statement> {
        let mut rest = &self.line[self.read_bytes..];
        if self.open.is_none() {
            rest = rest.trim_start_matches(|letter: char| letter.is_whitespace() || letter == ';');
            if rest.is_empty() || rest.starts_with('#') || rest.starts_with("//") {
                return None;
            }
            let word = rest.split(|letter: char| !letter.is_alphanumeric() && letter != '_').next();
            let language = language_of(word.unwrap_or_default());
            let statement = Statement { text: String::new(), language, line: self.lines };
            self.open = Some(Open { statement, depth: 0, closer: None });
        }
        let open = self.open.as_mut()?;
        let end = open.find_end(rest);
        open.statement.text.push_str(&rest[..end.unwrap_or(rest.len())]);
        self.read_bytes = self.line.len() - rest.len() + end.unwrap_or(rest.len());
        end.and_then(|_| self.finish())
    }

    /// At the end of the input, the last statement needs no `;`.
    pub fn finish(&mut self) -> Option<Statement> {
        self.open.take().map(|open| open.statement)
    }
}

impl Open {
    fn find_end(&mut self, line: &str) -> Option<usize> {
        let (language, bytes, mut at) = (self.statement.language, line.as_bytes(), 0);
        while let Some(&byte) = bytes.get(at) {
            let rest = &bytes[at..];
            let ends_line = || matches!(rest[1..].trim_ascii_start(), [] | [b'#', ..]);
            at += match (byte, language, self.closer) {
                (_, _, Some(closer)) if rest.starts_with(closer.as_bytes()) => {
                    self.closer = None;
                    closer.len()
                }
                (b'\\', _, Some("*/" | "`")) => 1,
                (b'\\', _, Some(_)) | (b'\\', Language::Sparql, None) => 2,
                // JSON has no strings of several lines, so waiting for more cannot mend it.
                (b'\n', Language::Command, Some(_)) => return Some(at),
                (_, _, Some(_)) => 1,
                (b'\n', Language::Command, _) if self.depth == 0 => return Some(at),
                (b';', _, _)
                    if self.depth == 0 && (language != Language::Sparql || ends_line()) =>
                {
                    return Some(at);
                }
                _ => self.enter(rest),
            };
        }
        None
    }

    /// Notes what `text` opens or closes with its first token, and returns that token's length.
    fn enter(&mut self, text: &[u8]) -> usize {
        use Language::*;
        let closer = match (text, self.statement.language) {
            ([b'"', b'"', b'"', ..], Sparql) => "\"\"\"",
            ([b'\'', b'\'', b'\'', ..], Sparql) => "'''",
            ([b'"', ..], _) => "\"",
            ([b'\'', ..], Cypher | Sparql) => "'",
            ([b'`', ..], Cypher) => "`",
            ([b'/', b'*', ..], Cypher) => "*/",
            ([b'/', b'/', ..], Cypher) | ([b'#', ..], Sparql) => return text.len(),
            ([b'<', rest @ ..], Sparql) => {
                let end =
                    rest.iter().position(|&byte| byte <= b' ' || b"<>\"{}|^`".contains(&byte));
                return end.filter(|&end| rest[end] == b'>').map_or(1, |end| end + 2);
            }
            ([b'(' | b'[' | b'{', ..], _) => {
                self.depth += 1;
                return 1;
            }
            ([b')' | b']' | b'}', ..], _) => {
                self.depth = self.depth.saturating_sub(1);
                return 1;
            }
            _ => return 1,
        };
        self.closer = Some(closer);
        closer.len()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Language::*;
    use super::*;

    fn split(language: Language, input: &str) -> Vec<String> {
        let (mut splitter, mut statements) = (Splitter::default(), Vec::new());
        for line in input.lines() {
            splitter.push(line);
            let language_of = |word: &str| if word == "commit" { Command } else { language };
            statements.extend(std::iter::from_fn(|| splitter.next(language_of)));
        }
        statements.extend(splitter.finish());
        statements.into_iter().map(|it| format!("{}:{}", it.line, it.text.trim())).collect()
    }

    #[test]
    fn each_language_has_its_own_ends() {
        assert_eq!(
            split(Command, "# note\nget it's; find {\n\"a\": \"};\"}\nget \"open\ncount"),
            ["2:get it's", "2:find {\n\"a\": \"};\"}", "4:get \"open", "5:count"]
        );
        assert_eq!(
            split(Cypher, "RETURN 1 // it's;\n, `\\`; RETURN /* ;\n' */ 2;\ncommit\nRETURN 3"),
            ["1:RETURN 1 // it's;\n, `\\`", "2:RETURN /* ;\n' */ 2", "4:commit", "5:RETURN 3"]
        );
        assert_eq!(
            split(
                Sparql,
                "DROP ALL; LOAD <u:#(>; # it's\nASK { ?a ?b '''x'\n};''' ;\n?c x:\\} };\nASK {}"
            ),
            ["1:DROP ALL; LOAD <u:#(>", "2:ASK { ?a ?b '''x'\n};''' ;\n?c x:\\} }", "5:ASK {}"]
        );
    }

    proptest! {
        #[test]
        fn no_string_ends_a_statement(text in "(.|[;\"'\\\\#/*<>`(){}\n]){0,12}") {
            let statement = format!("say {}", serde_json::Value::from(text.clone()));
            for language in [Command, Cypher, Sparql] {
                let expected = [format!("1:{statement}"), "2:commit".into()];
                prop_assert_eq!(split(language, &format!("{statement};\ncommit")), expected);
                prop_assert!(split(language, &text).len() <= text.len());
            }
        }
    }
}
