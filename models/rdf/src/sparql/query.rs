//! Runs a query and writes its answer.
//!
//! The answer is complete before its first byte is sent, so a query that fails is always an error
//! reply and never a short success. It counts toward the memory of the query.

use std::io::{self, Write};

use oxrdf::GraphName;
use plait_core::{Error, Result};
use sparesults::{QueryResultsFormat, QueryResultsSerializer};
use spareval::{QueryResults, QuerySolutionIter, QueryTripleIter};
use spargebra::Query;

use super::parse::Parser;
use super::source::Source;
use super::{Graphs, evaluation_error, meter, rewrite};
use crate::Dataset;
use crate::syntax::{Format, Writer, escape_for_xml};

/// For the answers of SELECT and ASK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResultsFormat {
    Json,
    Xml,
    Csv,
    Tsv,
}

impl ResultsFormat {
    pub const ALL: [Self; 4] = [Self::Json, Self::Xml, Self::Csv, Self::Tsv];

    /// The first is the proper one.
    pub fn media_types(self) -> &'static [&'static str] {
        match self {
            Self::Json => &["application/sparql-results+json", "application/json"],
            Self::Xml => &["application/sparql-results+xml", "application/xml", "text/xml"],
            Self::Csv => &["text/csv"],
            Self::Tsv => &["text/tab-separated-values"],
        }
    }

    fn serializer(self) -> QueryResultsSerializer {
        QueryResultsSerializer::from_format(match self {
            Self::Json => QueryResultsFormat::Json,
            Self::Xml => QueryResultsFormat::Xml,
            Self::Csv => QueryResultsFormat::Csv,
            Self::Tsv => QueryResultsFormat::Tsv,
        })
    }
}

/// What the caller takes for each kind of answer, if anything.
#[derive(Clone, Copy, Debug)]
pub struct Formats {
    pub results: Option<ResultsFormat>,
    pub graph: Option<Format>,
}

#[derive(Debug)]
pub enum Answer {
    Results(ResultsFormat, Vec<u8>),
    Graph(Format, Vec<u8>),
    /// The query did not run, because `Formats` has nothing for its kind.
    NeedsResultsFormat,
    NeedsGraphFormat,
}

pub async fn query(
    dataset: &Dataset,
    text: String,
    graphs: Graphs,
    formats: Formats,
) -> Result<Answer> {
    let dataset = dataset.clone();
    let (limits, deadline) = (*dataset.transaction.limits(), dataset.transaction.deadline());
    meter::run(limits, deadline, move || {
        let parsed = Parser::new(&text, limits).query()?;
        meter::begin(parsed.variable_count);
        answer(&dataset, parsed.algebra, &graphs, formats)
    })
    .await
}

fn answer(
    dataset: &Dataset,
    mut query: Query,
    graphs: &Graphs,
    formats: Formats,
) -> Result<Answer> {
    let (pattern, gives_graph) = match &mut query {
        Query::Select { pattern, .. } | Query::Ask { pattern, .. } => (pattern, false),
        Query::Construct { pattern, .. } | Query::Describe { pattern, .. } => (pattern, true),
    };
    let evaluator = rewrite::prepare(pattern)?;
    let mut prepared = evaluator.prepare(&query);
    if let Some(graphs) = graphs.as_dataset() {
        *prepared.dataset_mut() = graphs.into();
    }
    let source = Source::new(dataset, prepared.dataset_mut());
    let evaluate = || prepared.execute(source).map_err(evaluation_error);
    let mismatch = || Error::internal("the query gave another kind of answer than its form");
    match (gives_graph, formats.graph, formats.results) {
        (true, None, _) => Ok(Answer::NeedsGraphFormat),
        (false, _, None) => Ok(Answer::NeedsResultsFormat),
        (true, Some(format), _) => match evaluate()? {
            QueryResults::Graph(triples) => {
                Ok(Answer::Graph(format, write_graph(triples, format)?))
            }
            _ => Err(mismatch()),
        },
        (false, _, Some(format)) => {
            let output = match evaluate()? {
                QueryResults::Solutions(solutions) => write_solutions(solutions, format)?,
                QueryResults::Boolean(holds) => format
                    .serializer()
                    .serialize_boolean_to_writer(Output(Vec::new()), holds)
                    .map_err(unwritable)?,
                QueryResults::Graph(_) => return Err(mismatch()),
            };
            let is_xml = format == ResultsFormat::Xml;
            Ok(Answer::Results(format, if is_xml { escape_for_xml(output.0)? } else { output.0 }))
        }
    }
}

fn write_solutions(solutions: QuerySolutionIter<'_>, format: ResultsFormat) -> Result<Output> {
    let variables = solutions.variables().to_vec();
    let serializer =
        format.serializer().serialize_solutions_to_writer(Output(Vec::new()), variables);
    let mut serializer = serializer.map_err(unwritable)?;
    for solution in solutions {
        serializer.serialize(&solution.map_err(evaluation_error)?).map_err(unwritable)?;
    }
    serializer.finish().map_err(unwritable)
}

fn write_graph(triples: QueryTripleIter<'_>, format: Format) -> Result<Vec<u8>> {
    /// The evaluator keeps the triples that it has given, so as not to repeat them.
    const KEPT_TRIPLE_BYTES: usize = 256;
    let (mut writer, mut output) = (Writer::new(format), Output(Vec::new()));
    for triple in triples {
        meter::charge(KEPT_TRIPLE_BYTES);
        writer
            .write(triple.map_err(evaluation_error)?.in_graph(GraphName::DefaultGraph).as_ref())?;
        output.write_all(&writer.take()?).map_err(unwritable)?;
    }
    output.write_all(&writer.finish()?).map_err(unwritable)?;
    Ok(output.0)
}

fn unwritable(error: io::Error) -> Error {
    Error::query_failed(format!("the answer cannot be written in this format: {error}"))
}

struct Output(Vec<u8>);

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        meter::charge(bytes.len());
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
