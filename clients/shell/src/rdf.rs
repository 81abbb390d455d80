//! SPARQL.

use std::collections::BTreeMap;

use anyhow::Result;
use plait_client::{Database, Method};
use serde_json::{Value, from_value, json};

use crate::output::{Output, Rows};

const ACCEPT: &str = "application/sparql-results+json, application/n-triples";
const XSD: &str = "http://www.w3.org/2001/XMLSchema#";

/// The `PREFIX` declarations that statements have begun with, which later ones need not repeat.
#[derive(Default)]
pub struct Prefixes(BTreeMap<String, String>);

impl Prefixes {
    /// `None` if the text only declares.
    fn complete(&mut self, text: &str) -> Option<String> {
        let mut rest = text;
        let mut known = self.0.clone();
        while let Some((name, iri, after)) = declaration(rest) {
            known.remove(name);
            self.0.insert(name.into(), iri.into());
            rest = after;
        }
        // On the statement's own first line, so that errors name the right lines.
        let used = known.iter().filter(|(name, _)| rest.contains(name.as_str()));
        let head: String = used.map(|(name, iri)| format!("PREFIX {name} <{iri}> ")).collect();
        (!rest.trim().is_empty()).then(|| head + text)
    }
}

/// The name with its colon, the IRI, and the text after them.
fn declaration(text: &str) -> Option<(&str, &str, &str)> {
    let (keyword, rest) = text.trim_start().split_at_checked("PREFIX".len())?;
    let (name, rest) = rest.split_once('<').filter(|_| keyword.eq_ignore_ascii_case("PREFIX"))?;
    let (name, (iri, rest)) = (name.trim(), rest.split_once('>')?);
    let is_whole = |part: &str| !part.contains(char::is_whitespace);
    (name.ends_with(':') && is_whole(name) && is_whole(iri)).then_some((name, iri, rest))
}

pub async fn run(
    database: &Database,
    output: &Output,
    name: &str,
    text: &str,
    prefixes: &mut Prefixes,
) -> Result<()> {
    let Some(text) = prefixes.complete(text) else { return Ok(()) };
    // Under this type the server tells a query from an update.
    let request = database.request(Method::POST, &["rdf", name, "sparql"]).body("text/plain", text);
    let reply = request.header("accept", ACCEPT).send().await?;
    if reply.status() == 204 {
        return output.note("updated");
    }
    if !reply.header("content-type").is_some_and(|media_type| media_type.contains("json")) {
        return output.text(&String::from_utf8_lossy(reply.bytes()));
    }
    let mut answer: Value = reply.json()?;
    if let Some(boolean) = answer.get("boolean") {
        return output.row(json!({ "answer": boolean }));
    }
    let columns = from_value(answer["head"]["vars"].take())?;
    let records = from_value(answer["results"]["bindings"].take())?;
    output.counted(Rows { columns, records, notation })
}

/// As Turtle writes a term.
fn notation(term: &Value) -> Option<String> {
    let (quoted, text) = (&term["value"], term["value"].as_str()?);
    let datatype = term["datatype"].as_str().map(|iri| (iri, iri.strip_prefix(XSD)));
    Some(match (term["type"].as_str()?, term["xml:lang"].as_str(), datatype) {
        ("uri", ..) => format!("<{text}>"),
        ("bnode", ..) => format!("_:{text}"),
        (_, Some(language), _) => format!("{quoted}@{language}"),
        (_, _, None | Some((_, Some("string")))) => quoted.to_string(),
        (_, _, Some((_, Some("integer")))) if text.parse::<i128>().is_ok() => text.into(),
        (_, _, Some((_, Some(name)))) => format!("{quoted}^^xsd:{name}"),
        (_, _, Some((iri, None))) => format!("{quoted}^^<{iri}>"),
    })
}
