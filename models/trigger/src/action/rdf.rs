//! A SPARQL update, some of whose variables get the event's values as terms.

use std::sync::Arc;

use futures::future::BoxFuture;
use oxrdf::vocab::xsd;
use oxrdf::{Literal, NamedNode, Term, Variable};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use plait_aggregate::operand::{self, Options};
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_query::Expression;
use plait_rdf::Dataset;
use plait_rdf::sparql::{self, Fetch, Fetched, Graphs, Remote, Request};
use plait_value::Value;

use super::{Event, required_text, time_text};
use crate::definition::Scope;

/// What SPARQL's `ENCODE_FOR_URI` escapes.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

type ToTerm = fn(Value) -> Result<Term>;

pub struct Sparql {
    update: String,
    parameters: Vec<(Variable, Expression, ToTerm)>,
}

impl Sparql {
    pub fn parse(options: &mut Options, scope: &Scope) -> Result<Self> {
        let update = options.required("update", operand::text)?;
        let mut parameters = Vec::<(Variable, _, _)>::new();
        for (option, to_term) in [("literals", literal as ToTerm), ("iris", iri)] {
            let named = options.optional(option, |named| scope.expressions(named))?;
            for (name, expression) in named.into_iter().flatten() {
                let is_new = |variable: &Variable| parameters.iter().all(|old| old.0 != *variable);
                let variable = Variable::new(&name).ok().filter(is_new).ok_or_else(|| {
                    Error::bad_request(format!(
                        "{option}: {name:?} must name a variable, without its ?, and only once"
                    ))
                })?;
                parameters.push((variable, expression, to_term));
            }
        }
        Ok(Self { update, parameters })
    }

    pub async fn check(&self, transaction: &Transaction) -> Result<()> {
        let checked = sparql::check_update(transaction, self.update.clone()).await;
        checked.map_err(|error| error.at("sparql: update"))
    }

    pub async fn run(
        &self,
        name: &str,
        event: &mut Event,
        transaction: &Transaction,
    ) -> Result<()> {
        let mut parameters = Vec::new();
        for (variable, expression, to_term) in &self.parameters {
            let value = Some(event.value(expression)?).filter(|value| *value != Value::Null);
            let term = value.map(to_term).transpose().map_err(|error| error.at(variable))?;
            parameters.push((variable.clone(), term));
        }
        let (text, graphs) = (self.update.clone(), Graphs::default());
        let request = Request { text, graphs, inference: None, remote: Arc::new(NoServers) };
        sparql::update_with(&Dataset::open(transaction, name).await?, request, parameters).await
    }
}

fn literal(value: Value) -> Result<Term> {
    Ok(Term::Literal(match value {
        Value::String(text) => text.into(),
        Value::Bool(truth) => truth.into(),
        Value::Integer(number) => number.into(),
        Value::Double(number) => number.into(),
        Value::ObjectId(id) => id.to_string().into(),
        Value::Date(since_1970_ms) => {
            Literal::new_typed_literal(time_text(since_1970_ms)?, xsd::DATE_TIME)
        }
        // `xsd:decimal` has no exponent, and no infinity.
        Value::Decimal(number) if number.parts().is_some() && !number.to_string().contains('E') => {
            Literal::new_typed_literal(number.to_string(), xsd::DECIMAL)
        }
        other => {
            return Err(Error::query_failed(format!(
                "no literal stands for {:.100}",
                other.to_string()
            )));
        }
    }))
}

/// A whole IRI, or `[prefix, name]`, of which the name is escaped.
fn iri(value: Value) -> Result<Term> {
    let text = match (value.as_str(), value.as_array()) {
        (Some(text), _) => text.to_owned(),
        (_, Some([Value::String(prefix), name])) => {
            let name = required_text("the name in an IRI", name)?;
            format!("{prefix}{}", utf8_percent_encode(&name, ESCAPED))
        }
        _ => return Err(operand::expected("an IRI or [prefix, name]", &value)),
    };
    let node = NamedNode::new(&text);
    node.map(Term::from)
        .map_err(|cause| Error::query_failed(format!("{text:.100?} is no IRI: {cause}")))
}

/// A commit must not wait for another server, nor data choose one.
struct NoServers;

impl Remote for NoServers {
    fn check(&self, _: &str) -> Result<()> {
        Err(no_servers())
    }

    fn fetch(&self, _: Fetch, _: usize) -> BoxFuture<'_, Result<Fetched>> {
        Box::pin(async { Err(no_servers()) })
    }
}

fn no_servers() -> Error {
    Error::unsupported("a trigger cannot use LOAD or SERVICE")
}
