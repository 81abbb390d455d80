//! Cuts a statement into tokens, and pairs its brackets.

use plait_core::{Error, Result};

use crate::{Position, Reason};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A keyword or a name: only the parser can tell.
    Word,
    QuotedName,
    Parameter,
    String,
    /// Starts as a number does. The parser reads it, since only it knows the sign.
    Number,
    Symbol,
    End,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token {
    pub kind: Kind,
    pub start: usize,
    pub end: usize,
    /// For an opening bracket, the index of the token that closes it, or else of the last token.
    pub partner: usize,
}

const LONG_SYMBOLS: [&str; 9] = ["<=", ">=", "<>", "!=", "=~", "+=", "..", "||", "::"];

pub(crate) fn starts_word(letter: char) -> bool {
    letter.is_alphabetic() || letter == '_'
}

pub(crate) fn continues_word(letter: char) -> bool {
    let is_combining_mark = ('\u{300}'..='\u{36f}').contains(&letter);
    letter.is_alphanumeric() || letter == '_' || is_combining_mark
}

/// The last token is `End`.
pub(crate) fn tokens(text: &str) -> Result<Vec<Token>> {
    let mut tokens: Vec<Token> = Vec::new();
    let mut open = Vec::new();
    let mut start = skip_blanks(text, 0)?;
    while start < text.len() {
        let (kind, length) = next_token(text, start)?;
        match (kind, text.as_bytes()[start]) {
            (Kind::Symbol, b'(' | b'[' | b'{') => open.push(tokens.len()),
            (Kind::Symbol, b')' | b']' | b'}') => {
                if let Some(opening) = open.pop() {
                    tokens[opening].partner = tokens.len();
                }
            }
            _ => {}
        }
        tokens.push(Token { kind, start, end: start + length, partner: tokens.len() });
        start = skip_blanks(text, start + length)?;
    }
    let partner = tokens.len();
    open.into_iter().for_each(|opening| tokens[opening].partner = partner);
    tokens.push(Token { kind: Kind::End, start, end: start, partner });
    Ok(tokens)
}

fn unclosed(text: &str, start: usize, what: &str) -> Error {
    Reason::UnexpectedSyntax.at(text, Position(start), format!("this {what} is never closed"))
}

fn skip_blanks(text: &str, mut start: usize) -> Result<usize> {
    loop {
        let is_blank = |letter: char| letter.is_whitespace() || letter == '\u{feff}';
        let rest = text[start..].trim_start_matches(is_blank);
        start = text.len() - rest.len();
        if rest.starts_with("//") {
            start += rest.find(['\n', '\r']).unwrap_or(rest.len());
        } else if let Some(comment) = rest.strip_prefix("/*") {
            start += 4 + comment.find("*/").ok_or_else(|| unclosed(text, start, "comment"))?;
        } else {
            return Ok(start);
        }
    }
}

fn next_token(text: &str, start: usize) -> Result<(Kind, usize)> {
    let rest = &text[start..];
    let quoted = |from: &str, what| quoted_length(from).ok_or_else(|| unclosed(text, start, what));
    let mut letters = rest.chars();
    Ok(match (letters.next().unwrap_or_default(), letters.next().unwrap_or_default()) {
        ('\'' | '"', _) => (Kind::String, quoted(rest, "string")?),
        ('`', _) => (Kind::QuotedName, quoted(rest, "name")?),
        ('$', '`') => (Kind::Parameter, 1 + quoted(&rest[1..], "name")?),
        ('$', next) if continues_word(next) => (Kind::Parameter, 1 + word_length(&rest[1..])),
        ('0'..='9', _) | ('.', '0'..='9') => (Kind::Number, number_length(rest)),
        (first, _) if starts_word(first) => (Kind::Word, word_length(rest)),
        (first, _) if first.is_ascii_punctuation() => {
            let is_long = LONG_SYMBOLS.iter().any(|symbol| rest.starts_with(symbol));
            (Kind::Symbol, 1 + usize::from(is_long))
        }
        (first, _) => {
            let message = format!("the character {first:?} cannot stand here");
            return Err(Reason::InvalidUnicodeCharacter.at(text, Position(start), message));
        }
    })
}

fn word_length(text: &str) -> usize {
    text.find(|letter| !continues_word(letter)).unwrap_or(text.len())
}

/// Takes in letters too, so that `12ab` is one bad number and not a number and a name.
fn number_length(text: &str) -> usize {
    let bytes = text.as_bytes();
    let is_digit_at = |index: usize| bytes.get(index).is_some_and(u8::is_ascii_digit);
    let mut length = word_length(text);
    if text.starts_with("0x") {
        return length;
    }
    if bytes.get(length) == Some(&b'.') && is_digit_at(length + 1) {
        length += 1 + word_length(&text[length + 1..]);
    }
    if matches!(bytes[length - 1..], [b'e' | b'E', b'+' | b'-', ..]) && is_digit_at(length + 1) {
        length += 1 + word_length(&text[length + 1..]);
    }
    length
}

/// A backslash escapes in a string; in a name, a doubled backtick does.
fn quoted_length(text: &str) -> Option<usize> {
    let bytes = text.as_bytes();
    let (quote, mut index) = (bytes[0], 1);
    loop {
        match *bytes.get(index)? {
            b'\\' if quote != b'`' => index += 2,
            b'`' if quote == b'`' && bytes.get(index + 1) == Some(&b'`') => index += 2,
            byte if byte == quote => return Some(index + 1),
            _ => index += 1,
        }
    }
}

pub(crate) fn unquote_name(name: &str) -> String {
    match name.strip_prefix('`') {
        Some(rest) => rest[..rest.len() - 1].replace("``", "`"),
        None => name.to_owned(),
    }
}

pub(crate) fn unquote_string(text: &str, token: Token) -> Result<String> {
    let mut rest = &text[token.start + 1..token.end - 1];
    let mut string = String::with_capacity(rest.len());
    while let Some((plain, escape)) = rest.split_once('\\') {
        string.push_str(plain);
        let (letter, length) = unescape(escape).ok_or_else(|| {
            let at = Position(token.end - 2 - escape.len());
            Reason::InvalidUnicodeLiteral.at(text, at, "this escape names no Unicode character")
        })?;
        string.push(letter);
        rest = &escape[length..];
    }
    string.push_str(rest);
    Ok(string)
}

/// Reads what follows a backslash. Before any other character it stands for itself, as a regular
/// expression such as `'\d+'` needs.
fn unescape(escape: &str) -> Option<(char, usize)> {
    let hex = |range: std::ops::Range<usize>| {
        let digits = escape.get(range).filter(|digits| !digits.starts_with('+'))?;
        u32::from_str_radix(digits, 16).ok()
    };
    Some(match escape.as_bytes()[0] {
        byte @ (b'\\' | b'\'' | b'"' | b'`') => (byte.into(), 1),
        b'b' => ('\u{8}', 1),
        b'f' => ('\u{c}', 1),
        b'n' => ('\n', 1),
        b'r' => ('\r', 1),
        b't' => ('\t', 1),
        b'U' if hex(1..9).is_some() => (char::from_u32(hex(1..9)?)?, 9),
        b'u' => match hex(1..5)? {
            high @ 0xd800..0xdc00 if escape[5..].starts_with("\\u") => {
                (char::decode_utf16([high as u16, hex(7..11)? as u16]).next()?.ok()?, 11)
            }
            code => (char::from_u32(code)?, 5),
        },
        _ => ('\\', 0),
    })
}
