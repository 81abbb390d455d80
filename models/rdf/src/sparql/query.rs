//! Runs a query in one of its four forms, for its answer or to explain it.

use std::time::Instant;

use plait_core::{Error, Result};
use serde_json::{Value, json};
use spargebra::Query;
use spargebra::term::{GraphNamePattern, QuadPattern, TriplePattern};

use super::answer::{Formats, Output, ResultsFormat, Solutions, Triples};
use super::meter::{self, Charge};
use super::parse::Parser;
use super::plan::{self, Plan};
use super::row::{Flow, Row, Stop, Term, finished};
use super::source::{Probe, Quad, Source, Want};
use super::template::Template;
use super::worker::{Outlet, Worker};
use super::{HashSet, IndexSet, Request, rewrite, run};
use crate::layout::OBJECT;
use crate::{Dataset, term};

const DESCRIBED_PER_READ: usize = 4096;
/// What a triple takes in the set of those already given.
const GIVEN_TRIPLE_BYTES: usize = 2 * size_of::<Quad>();

pub enum Answer {
    /// With the media types of its format.
    Text(&'static [&'static str], Chunks),
    /// The query did not run, because `Formats` has nothing for its kind.
    NeedsResultsFormat,
    NeedsGraphFormat,
}

/// The text of an answer. The query runs only as fast as this is read, and stops if it is dropped.
pub struct Chunks {
    pub first: Vec<u8>,
    /// `None` if the first chunk is all.
    rest: Option<Worker<Message>>,
}

impl Chunks {
    pub fn is_complete(&self) -> bool {
        self.rest.is_none()
    }

    /// The chunks after the first. An error means that those so far are not the whole answer.
    pub async fn read(&mut self) -> Result<Option<Vec<u8>>> {
        let Some(rest) = &mut self.rest else { return Ok(None) };
        Ok(rest.next().await?.map(|message| message.text))
    }
}

struct Message {
    /// `None` if the caller takes no format for this kind of answer.
    media_types: Option<&'static [&'static str]>,
    is_graph: bool,
    text: Vec<u8>,
    is_last: bool,
}

pub async fn query(dataset: &Dataset, request: Request, formats: Formats) -> Result<Answer> {
    let own = dataset.clone();
    let work = move |outlet: &Outlet<Message>| {
        Prepared::new(&own, request, false)?.answer(formats, outlet)
    };
    let mut worker = Worker::start(&dataset.transaction, work).await?;
    let Message { media_types, is_graph, text, is_last } =
        worker.next().await?.ok_or_else(silent)?;
    Ok(match media_types {
        Some(types) => {
            Answer::Text(types, Chunks { first: text, rest: (!is_last).then_some(worker) })
        }
        None if is_graph => Answer::NeedsGraphFormat,
        None => Answer::NeedsResultsFormat,
    })
}

/// Runs the query, and tells how instead of what it found.
pub async fn explain(dataset: &Dataset, request: Request) -> Result<Value> {
    let own = dataset.clone();
    let work = move |outlet: &Outlet<Value>| {
        let (start, before) = (Instant::now(), own.transaction.traffic());
        let prepared = Prepared::new(&own, request, true)?;
        let results = prepared.count()?;
        let traffic = own.transaction.traffic().since(&before);
        outlet.send(json!({
            "plan": prepared.plan.describe(),
            "results": results,
            "calls": traffic.calls,
            "shards_visited": traffic.shards.len(),
            "rows_examined": traffic.records_examined,
            "bytes_moved": traffic.bytes_moved,
            "elapsed_ms": start.elapsed().as_micros() as f64 / 1000.0,
        }))
    };
    Worker::start(&dataset.transaction, work).await?.next().await?.ok_or_else(silent)
}

fn silent() -> Error {
    Error::internal("the query ended without an answer")
}

enum Form {
    Select,
    Ask,
    Construct(Template),
    Describe,
}

struct Prepared {
    form: Form,
    plan: Plan,
    source: Source,
    request: Request,
}

impl Prepared {
    fn new(dataset: &Dataset, request: Request, explains: bool) -> Result<Self> {
        let mut query = Parser::new(&request.text, *dataset.transaction.limits()).query()?;
        let graphs = request.graphs.as_dataset();
        let source = Source::new(dataset, graphs.as_ref().or(query.dataset()), request.inference);
        let (Query::Select { pattern, base_iri, .. }
        | Query::Ask { pattern, base_iri, .. }
        | Query::Construct { pattern, base_iri, .. }
        | Query::Describe { pattern, base_iri, .. }) = &mut query;
        rewrite::prepare(pattern)?;
        let plan = plan::plan(pattern, base_iri.take(), &source, &*request.remote, explains)?;
        let form = match query {
            Query::Select { .. } => Form::Select,
            Query::Ask { .. } => Form::Ask,
            Query::Describe { .. } => Form::Describe,
            Query::Construct { template, .. } => {
                let quads =
                    template.into_iter().map(|TriplePattern { subject, predicate, object }| {
                        QuadPattern {
                            subject,
                            predicate,
                            object,
                            graph_name: GraphNamePattern::DefaultGraph,
                        }
                    });
                Form::Construct(Template::new(quads, &plan))
            }
        };
        Ok(Self { form, plan, source, request })
    }

    fn answer(&self, formats: Formats, outlet: &Outlet<Message>) -> Result<()> {
        let is_graph = matches!(self.form, Form::Construct(_) | Form::Describe);
        let (results, graph) =
            (formats.results.filter(|_| !is_graph), formats.graph.filter(|_| is_graph));
        let media_types =
            results.map(ResultsFormat::media_types).or(graph.map(|format| format.media_types()));
        let send = |text, is_last| outlet.send(Message { media_types, is_graph, text, is_last });
        let output = Output::new(results == Some(ResultsFormat::Xml), &send);
        match (&self.form, results, graph) {
            (Form::Ask, Some(format), _) => output.boolean(format, self.holds()?),
            (_, Some(format), _) => {
                let mut solutions = Solutions::new(&output, format, &self.plan.variables)?;
                self.rows(Want::All(0), &mut |row| Ok(solutions.write(&row)?))?;
                solutions.finish()
            }
            (_, _, Some(format)) => {
                let mut triples = Triples::new(&output, format);
                self.triples(&mut |quad| triples.write(quad))?;
                triples.finish()
            }
            (_, None, None) => send(Vec::new(), true),
        }
    }

    /// How many solutions or triples the answer has.
    fn count(&self) -> Result<u64> {
        let mut count = 0;
        let mut add = || {
            count += 1;
            Ok(())
        };
        match self.form {
            Form::Ask => return Ok(self.holds()?.into()),
            Form::Select => self.rows(Want::All(0), &mut |_| Ok(add()?))?,
            Form::Construct(_) | Form::Describe => self.triples(&mut |_| add())?,
        }
        Ok(count)
    }

    fn rows(&self, want: Want, sink: &mut dyn FnMut(Row) -> Flow) -> Result<()> {
        run::run(&self.plan, &self.source, &*self.request.remote, want, sink)
    }

    fn holds(&self) -> Result<bool> {
        let mut holds = false;
        self.rows(Want::Any, &mut |_| {
            holds = true;
            Err(Stop::Enough)
        })?;
        Ok(holds)
    }

    fn triples(&self, sink: &mut dyn FnMut(&Quad) -> Result<()>) -> Result<()> {
        let Form::Construct(template) = &self.form else { return self.describe(sink) };
        // A graph is a set, so a triple that comes twice is harmless, and only so many are kept.
        let (mut given, mut charge, mut kept_bytes) = (HashSet::default(), Charge::default(), 0);
        self.rows(Want::All(0), &mut |row| {
            for quad in template.quads(&row) {
                meter::step()?;
                if kept_bytes > meter::max_bytes() / 4 {
                    (given, charge, kept_bytes) = Default::default();
                }
                if given.insert(quad.clone()) {
                    charge.add(GIVEN_TRIPLE_BYTES)?;
                    kept_bytes +=
                        GIVEN_TRIPLE_BYTES + quad.iter().map(Term::size_bytes).sum::<usize>();
                    sink(&quad)?;
                }
            }
            Ok(())
        })
    }

    /// The triples of each node in a solution, and of the blank nodes that they lead to.
    fn describe(&self, sink: &mut dyn FnMut(&Quad) -> Result<()>) -> Result<()> {
        let (mut nodes, mut charge) = (IndexSet::default(), Charge::default());
        let mut add = |nodes: &mut IndexSet<Term>, node: &Term| {
            charge.add(usize::from(nodes.insert(node.clone())) * 3 * size_of::<Term>())
        };
        self.rows(Want::All(0), &mut |row| {
            let terms = self.plan.variables.iter().filter_map(|&(_, slot)| row[slot].as_ref());
            Ok(terms
                .filter(|term| !term::is_literal(term))
                .try_for_each(|node| add(&mut nodes, node))?)
        })?;
        let (graph, mut described) = (Term::default_graph(), 0);
        while described < nodes.len() {
            let batch = nodes[described..].iter().take(DESCRIBED_PER_READ);
            let probes: Vec<Probe> =
                batch.map(|node| [Some(node.clone()), None, None, Some(graph.clone())]).collect();
            described += probes.len();
            finished(self.source.find(&Vec::from_iter(&probes), Want::All(0), &mut |_, quad| {
                if term::is_blank(&quad[OBJECT]) {
                    add(&mut nodes, &quad[OBJECT])?;
                }
                Ok(sink(quad)?)
            }))?;
        }
        Ok(())
    }
}
