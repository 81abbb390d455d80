//! A query without its values, which may be passwords or personal data.
//!
//! ```text
//! {"filter": {"email": "ada@example.org"}}     {"filter": {"email": ?}}
//! MATCH (p {born: 1815}) RETURN p // mine      MATCH (p {born: ?}) RETURN p
//! ```
//!
//! Only tokens are told apart, so the start of a long query is as good as the whole.

use std::borrow::Cow;

use serde::Deserialize;

const MAX_SHAPE_BYTES: usize = 2048;
/// A larger body is read only this far or, where it must be parsed whole, not at all.
const MAX_READ_BYTES: usize = 256 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Language {
    Json,
    Cypher,
    Sparql,
}

/// `None` unless the route takes a query.
pub fn of(route: &str, options: Option<&str>, body: &[u8]) -> Option<String> {
    #[derive(Deserialize)]
    struct Cypher<'a> {
        #[serde(borrow)]
        statement: Cow<'a, str>,
    }
    let body = &body[..body.len().min(MAX_READ_BYTES)];
    let text = || String::from_utf8_lossy(body);
    let (language, text) = match route.rsplit_once("/{name}/")?.1 {
        "find" | "count" | "distinct" | "aggregate" | "update" | "delete" | "find-and-modify" => {
            (Language::Json, text())
        }
        "cypher" => (Language::Cypher, serde_json::from_slice::<Cypher>(body).ok()?.statement),
        "sparql" if body.is_empty() => (Language::Sparql, sparql_field(options?.as_bytes())?),
        "sparql" if is_form(body) => (Language::Sparql, sparql_field(body)?),
        "sparql" => (Language::Sparql, text()),
        _ => return None,
    };
    Some(mask(language, &text))
}

fn is_form(body: &[u8]) -> bool {
    body.iter().find(|byte| !byte.is_ascii_alphanumeric() && !b"-_".contains(byte)) == Some(&b'=')
}

fn sparql_field(form: &[u8]) -> Option<Cow<'_, str>> {
    let mut fields = form_urlencoded::parse(form);
    fields.find(|(name, _)| name == "query" || name == "update").map(|(_, text)| text)
}

fn mask(language: Language, mut rest: &str) -> String {
    let mut shape = String::new();
    while !rest.is_empty() && shape.len() <= MAX_SHAPE_BYTES {
        let (length, replacement) = token(language, rest);
        let shown = replacement.unwrap_or(&rest[..length]);
        if shown != " " || !shape.ends_with(' ') {
            shape.push_str(shown);
        }
        rest = &rest[length..];
    }
    if shape.len() > MAX_SHAPE_BYTES {
        shape.truncate(shape.floor_char_boundary(MAX_SHAPE_BYTES));
        shape.push('…');
    }
    shape.trim().into()
}

/// The length of the first token, and what stands for it unless it is kept.
fn token(language: Language, text: &str) -> (usize, Option<&'static str>) {
    use Language::*;
    let run = |belongs: fn(char) -> bool| text.len() - text.trim_start_matches(belongs).len();
    let is_in_word = |letter: char| letter.is_alphanumeric() || letter == '_';
    let line = || (text.find(['\n', '\r']).unwrap_or(text.len()), Some(" "));
    let first = text.chars().next().unwrap_or_default();
    match (first, language) {
        _ if first.is_whitespace() => (run(char::is_whitespace), Some(" ")),
        ('"', Json) => {
            let length = quoted(text, "\"");
            (length, (!text[length..].trim_start().starts_with(':')).then_some("?"))
        }
        ('"' | '\'', Sparql) if text.starts_with("\"\"\"") || text.starts_with("'''") => {
            (quoted(text, &text[..3]), Some("?"))
        }
        ('"' | '\'', _) => (quoted(text, &text[..1]), Some("?")),
        ('0'..='9', _) => (run(|it| it.is_ascii_alphanumeric() || it == '_'), Some("?")),
        _ if is_in_word(first) => (run(is_in_word), None),
        ('`', Cypher) => (text[1..].find('`').map_or(text.len(), |end| end + 2), None),
        ('/', Cypher) if text.starts_with("//") => line(),
        ('/', Cypher) if text.starts_with("/*") => {
            (text[2..].find("*/").map_or(text.len(), |end| end + 4), Some(" "))
        }
        ('#', Sparql) => line(),
        ('\\', Sparql) => (1 + text[1..].chars().next().map_or(0, char::len_utf8), None),
        ('<', Sparql) => iri(text),
        _ => (first.len_utf8(), None),
    }
}

/// To the end of the text if the quote is never closed.
fn quoted(text: &str, quote: &str) -> usize {
    let (bytes, mut at) = (text.as_bytes(), quote.len());
    while at < bytes.len() {
        if bytes[at..].starts_with(quote.as_bytes()) {
            return at + quote.len();
        }
        at += if bytes[at] == b'\\' { 2 } else { 1 };
    }
    text.len()
}

/// An IRI is kept unless it may hold credentials, in its authority or its query.
fn iri(text: &str) -> (usize, Option<&'static str>) {
    match text[1..].find(|letter: char| letter <= ' ' || "<>\"{}|^`".contains(letter)) {
        Some(end) if text[1 + end..].starts_with('>') => {
            (end + 2, text[..=end].contains(['@', '?', '\'']).then_some("<?>"))
        }
        _ => (1, None),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    const FIND: &str = "/v1/collections/{name}/find";
    const CYPHER: &str = "/v1/graphs/{name}/cypher";
    const SPARQL: &str = "/v1/rdf/{name}/sparql";

    fn shape(route: &str, body: impl ToString) -> String {
        of(route, None, body.to_string().as_bytes()).unwrap()
    }

    #[test]
    fn names_stay_and_values_go() {
        let find = "{\"filter\": {\"a\\\"\" : \"x\\\":\", \"n\":\n [12e3, null]}}";
        assert_eq!(shape(FIND, find), r#"{"filter": {"a\"" : ?, "n": [?, null]}}"#);
        let statement =
            "MATCH (p1:`it's` {pin: 0x1F}) /* 'a */ WHERE p1.s = 'b\\'c' // \"d\nRETURN $e";
        assert_eq!(
            shape(CYPHER, json!({"parameters": {"e": "f"}, "statement": statement})),
            "MATCH (p1:`it's` {pin: ?}) WHERE p1.s = ? RETURN $e"
        );
        let query =
            "ASK { <u:a#b> x:it\\'s '''a'\nb''' # it's\n SERVICE <http://u:p@h> {} FILTER(?a<7) }";
        assert_eq!(shape(SPARQL, query), "ASK { <u:a#b> x:it\\'s ? SERVICE <?> {} FILTER(?a<?) }");
        assert_eq!(shape(SPARQL, "format=csv&query=ASK+%7B%22a%22%7D"), "ASK {?}");
        assert_eq!(of(SPARQL, Some("query=ASK%7B1%7D"), b"").unwrap(), "ASK{?}");
        assert_eq!(of("/v1/collections/{name}/docs/{id}", None, b"{\"a\": 1}"), None);
    }

    proptest! {
        #[test]
        fn no_string_shows_whatever_it_holds(before in "[\"'\\\\#/*<>`: \n]{0,6}", cut in 0..40usize) {
            let literal = json!(format!("{before}§"));
            let statement = format!("RETURN {literal}, {literal}");
            let query = format!("ASK {{ ?s ?p {literal}, {literal} }}");
            let find = json!({"a": literal, "b": [literal]}).to_string();
            for (language, text) in
                [(Language::Cypher, statement), (Language::Sparql, query), (Language::Json, find)]
            {
                let start = &text[..text.floor_char_boundary(cut)];
                prop_assert!(!mask(language, &text).contains('§') && !mask(language, start).contains('§'));
            }
        }

        #[test]
        fn any_text_has_a_short_shape(text in "(.|[\"'\\\\#/*<>`\n]){0,30}", times in 1..200usize) {
            for language in [Language::Json, Language::Cypher, Language::Sparql] {
                prop_assert!(mask(language, &text.repeat(times)).len() <= MAX_SHAPE_BYTES + 3);
            }
        }
    }
}
