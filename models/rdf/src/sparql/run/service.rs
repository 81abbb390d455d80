//! SERVICE: the pattern goes to the other endpoint as it is written, once for each endpoint.

use plait_core::{Error, Result};
use sparesults::{QueryResultsFormat, QueryResultsParser, SliceQueryResultsParserOutput};

use super::{Runner, Sink};
use crate::blank::BlankNodeScope;
use crate::sparql::meter::{self, Charge};
use crate::sparql::plan::Service;
use crate::sparql::remote::{self, Fetch};
use crate::sparql::row::{Flow, Row, Term};

const ACCEPT: &str = "application/sparql-results+json, application/sparql-results+xml;q=0.9";

impl Runner<'_> {
    pub(super) fn service(&self, service: &Service, seed: Row, sink: Sink<'_>) -> Flow {
        match self.ask(service, &seed) {
            Ok(rows) => rows.into_iter().try_for_each(sink),
            // The query's own limits are no failure of the service.
            Err(_) if service.is_silent => {
                meter::check().map_err(Into::into).and_then(|()| sink(seed))
            }
            Err(error) => Err(error.at("SERVICE").into()),
        }
    }

    fn ask(&self, service: &Service, seed: &Row) -> Result<Vec<Row>> {
        let endpoint = service.endpoint.get(seed).map(Term::decode).transpose()?;
        let Some(oxrdf::Term::NamedNode(endpoint)) = endpoint else {
            return Err(Error::query_failed(
                "the patterns beside it do not bind its variable to an IRI",
            ));
        };
        let (url, query) = (endpoint.as_str().into(), Some(service.query.clone()));
        let mut charge = Charge::default();
        let answer = remote::fetch(self.remote, Fetch { url, query, accept: ACCEPT }, &mut charge)?;
        let unreadable = |why: &dyn std::fmt::Display| {
            Error::query_failed(format!("{endpoint} did not answer with solutions: {why:.300}"))
        };
        let format = QueryResultsFormat::from_media_type(&answer.media_type)
            .filter(|format| matches!(format, QueryResultsFormat::Json | QueryResultsFormat::Xml))
            .ok_or_else(|| unreadable(&format_args!("its type is {:?}", answer.media_type)))?;
        let parsed = QueryResultsParser::from_format(format).for_slice(&answer.body);
        let SliceQueryResultsParserOutput::Solutions(solutions) =
            parsed.map_err(|error| unreadable(&error))?
        else {
            return Err(unreadable(&"it is a boolean"));
        };
        let (scope, mut rows) = (BlankNodeScope::new(), Vec::new());
        for solution in solutions {
            meter::step()?;
            let mut row = seed.clone();
            let is_compatible =
                solution.map_err(|error| unreadable(&error))?.iter().all(|(variable, term)| {
                    let term = match term {
                        oxrdf::Term::BlankNode(node) => Term::of(&scope.node(node.as_str())),
                        term => Term::of(term),
                    };
                    service.variables.get(variable).is_none_or(|&slot| row.bind(slot, &term))
                });
            rows.extend(is_compatible.then_some(row));
        }
        Ok(rows)
    }
}
