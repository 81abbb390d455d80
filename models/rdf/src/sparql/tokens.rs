//! Splits SPARQL text into tokens, longest match first, without judging it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Iri,
    /// A prefixed name or a blank node label.
    Name,
    /// A keyword.
    Word,
    Variable,
    /// A string, a number or a language tag.
    Literal,
    Symbol(u8),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub start: usize,
}

impl Token<'_> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    pub fn is_word(&self, keyword: &str) -> bool {
        self.kind == Kind::Word && self.text.eq_ignore_ascii_case(keyword)
    }

    /// The parser needs no space between keywords, so it reads `FILTERregex` as two.
    pub fn ends_with_word(&self, keyword: &str) -> bool {
        let tail = self.text.len().checked_sub(keyword.len()).and_then(|at| self.text.get(at..));
        self.kind == Kind::Word && tail.is_some_and(|tail| tail.eq_ignore_ascii_case(keyword))
    }
}

#[derive(Clone)]
pub(super) struct Tokens<'a> {
    text: &'a str,
    offset: usize,
    /// The end of a run of name characters that is known to lead to no colon.
    no_colon_before: usize,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str, offset: usize) -> Self {
        Self { text, offset, no_colon_before: 0 }
    }

    fn word_or_name(&mut self, rest: &[u8]) -> (Kind, usize) {
        if self.offset >= self.no_colon_before {
            let prefix = run(rest, |byte| is_name_byte(byte) || matches!(byte, b'-' | b'.'));
            if rest.get(prefix) == Some(&b':') && !rest[..prefix].ends_with(b".") {
                return (Kind::Name, prefix + 1 + local_name(&rest[prefix + 1..]));
            }
            self.no_colon_before = self.offset + prefix;
        }
        (Kind::Word, run(rest, is_name_byte).max(1))
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            let rest = &self.text.as_bytes()[self.offset..];
            let (kind, size_bytes) = match *rest {
                [] => return None,
                [b' ' | b'\t' | b'\n' | b'\r', ..] => {
                    self.offset += 1;
                    continue;
                }
                [b'#', ..] => {
                    self.offset += run(rest, |byte| !matches!(byte, b'\n' | b'\r'));
                    continue;
                }
                [b'"' | b'\'', ..] => (Kind::Literal, string(rest)),
                [b'<', ..] => iri(rest).map_or((Kind::Symbol(b'<'), 1), |size| (Kind::Iri, size)),
                [b'?' | b'$', next, ..] if is_name_byte(next) => {
                    (Kind::Variable, 1 + run(&rest[1..], is_name_byte))
                }
                [b'@', ..] => {
                    let tag = run(&rest[1..], |byte| byte.is_ascii_alphanumeric() || byte == b'-');
                    (Kind::Literal, 1 + tag)
                }
                [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Kind::Literal, number(rest)),
                [b':', ..] => (Kind::Name, 1 + local_name(&rest[1..])),
                [first, ..] if is_name_byte(first) => self.word_or_name(rest),
                [symbol, ..] => (Kind::Symbol(symbol), 1),
            };
            let start = self.offset;
            self.offset = self.text.ceil_char_boundary(start + size_bytes);
            return Some(Token { kind, text: &self.text[start..self.offset], start });
        }
    }
}

fn run(bytes: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    bytes.iter().position(|&byte| !belongs(byte)).unwrap_or(bytes.len())
}

fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

fn iri(bytes: &[u8]) -> Option<usize> {
    let end = 1 + run(&bytes[1..], |byte| byte > b' ' && !b"<>\"{}|^`".contains(&byte));
    (bytes.get(end) == Some(&b'>')).then_some(end + 1)
}

/// An unfinished string runs to the end: the parser gets no further either.
fn string(bytes: &[u8]) -> usize {
    let quote = &bytes[..if bytes.starts_with(&[bytes[0]; 3]) { 3 } else { 1 }];
    let mut at = quote.len();
    while at < bytes.len() {
        match bytes[at] {
            b'\\' => at += 2,
            byte if byte == quote[0] && bytes[at..].starts_with(quote) => return at + quote.len(),
            _ => at += 1,
        }
    }
    bytes.len()
}

fn number(bytes: &[u8]) -> usize {
    let digits = |at: usize| run(bytes.get(at..).unwrap_or_default(), |byte| byte.is_ascii_digit());
    let exponent = |at: usize| match bytes.get(at..) {
        Some([b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..]) => 2 + digits(at + 2),
        Some([b'e' | b'E', b'0'..=b'9', ..]) => 1 + digits(at + 1),
        _ => 0,
    };
    let mut end = digits(0);
    if bytes.get(end) == Some(&b'.') && digits(end + 1) + exponent(end + 1) > 0 {
        end += 1 + digits(end + 1);
    }
    end + exponent(end)
}

fn local_name(bytes: &[u8]) -> usize {
    let (mut at, mut end) = (0, 0);
    while let Some(&byte) = bytes.get(at) {
        match byte {
            b'.' | b'-' if at == 0 => break,
            b'.' => at += 1,
            b'\\' => (at, end) = (at + 2, at + 2),
            _ if is_name_byte(byte) || b":%-".contains(&byte) => (at, end) = (at + 1, at + 1),
            _ => break,
        }
    }
    end.min(bytes.len())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn texts(text: &str) -> Vec<&str> {
        Tokens::new(text, 0).map(|token| token.text).collect()
    }

    #[test]
    fn brackets_inside_tokens_are_not_symbols() {
        let tokens = texts("<a(#'> '''(''b\\'''' \"(\\\"\" # (\n e:a\\(.b. ?x<1.5e-3");
        let expected =
            ["<a(#'>", "'''(''b\\''''", "\"(\\\"\"", "e:a\\(.b", ".", "?x", "<", "1.5e-3"];
        assert_eq!(tokens, expected);
    }

    proptest! {
        #[test]
        fn tokens_advance_through_any_text(text in "[a1e:.<>'\"\\\\#?@é\n (-]{0,24}") {
            let mut end = 0;
            for token in Tokens::new(&text, 0) {
                prop_assert!(token.start >= end && token.end() > token.start);
                end = token.end();
            }
        }
    }
}
