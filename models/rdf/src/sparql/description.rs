//! What an endpoint says of itself, in the vocabulary of SPARQL 1.1 Service Description.

use oxrdf::vocab::rdf;
use oxrdf::{BlankNode, GraphNameRef, NamedNode, NamedOrBlankNode, QuadRef, Term};
use plait_core::Result;

use super::{Inference, ResultsFormat};
use crate::syntax::{Format, Writer};

const VOCABULARY: &str = "http://www.w3.org/ns/sparql-service-description#";

/// `federates` says whether SERVICE and LOAD may reach any host.
pub fn description(
    endpoint: Option<NamedNode>,
    inference: Option<Inference>,
    federates: bool,
    format: Format,
) -> Result<Vec<u8>> {
    let iri = |text: &str| Term::from(NamedNode::new_unchecked(text));
    let named = |name: &str| NamedNode::new_unchecked([VOCABULARY, name].concat());
    let regime = match inference {
        None => "Simple",
        Some(Inference::Rdfs) => "RDFS",
        Some(Inference::Owl) => "OWL-RDF-Based",
    };
    let mut facts: Vec<(&str, Term)> = vec![
        ("supportedLanguage", named("SPARQL10Query").into()),
        ("supportedLanguage", named("SPARQL11Query").into()),
        ("supportedLanguage", named("SPARQL11Update").into()),
        ("feature", named("EmptyGraphs").into()),
        ("defaultEntailmentRegime", iri(&format!("http://www.w3.org/ns/entailment/{regime}"))),
    ];
    facts.extend(endpoint.clone().map(|endpoint| ("endpoint", endpoint.into())));
    facts.extend(federates.then(|| ("feature", named("BasicFederatedQuery").into())));
    facts.extend(ResultsFormat::ALL.map(|format| ("resultFormat", iri(format.syntax().iri()))));
    for property in ["resultFormat", "inputFormat"] {
        facts.extend(Format::FOR_GRAPHS.map(|format| (property, iri(format.syntax().iri()))));
    }

    let service =
        endpoint.map_or_else(|| BlankNode::new_unchecked("service").into(), NamedOrBlankNode::from);
    let facts = facts.into_iter().map(|(property, value)| (named(property), value));
    let mut writer = Writer::new(format);
    for (property, value) in [(rdf::TYPE.into(), named("Service").into())].into_iter().chain(facts)
    {
        writer.write(QuadRef::new(&service, &property, &value, GraphNameRef::DefaultGraph))?;
    }
    writer.finish()
}
