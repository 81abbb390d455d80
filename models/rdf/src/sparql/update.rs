//! Runs the operations of an update in order, each seeing the writes of those before it.
//!
//! They share the request's transaction, so an operation that fails undoes the whole update.

use std::collections::HashSet;

use futures::future::BoxFuture;
use oxrdf::{BlankNode, GraphName, NamedNode, Quad};
use plait_core::{Error, Limits, Result};
use spargebra::algebra::{GraphPattern, GraphTarget, QueryDataset};
use spargebra::term::{
    self as syntax, GraphNamePattern, GroundQuadPattern, NamedNodePattern, QuadPattern,
};
use spargebra::{GraphUpdateOperation, Update};
use tokio::sync::oneshot;

use super::meter::{self, Charge, wait};
use super::parameters::{Parameters, bind};
use super::parse::{Operation, Parser};
use super::remote::{self, Fetch};
use super::source::{self, Source, Want};
use super::template::Template;
use super::worker::{Outlet, Worker};
use super::{Request, plan, rewrite, run};
use crate::blank::{BlankNodeScope, blank_nodes};
use crate::syntax::{Format, ReadOptions, Reader};
use crate::{Dataset, EncodedQuad};

/// What a pending change takes beside its terms.
const CHANGE_OVERHEAD_BYTES: usize = 256;
const LOADED_TYPES: &str = "text/turtle, application/n-triples, application/rdf+xml;q=0.9, \
    application/ld+json;q=0.8, application/trig;q=0.7, application/n-quads;q=0.7, */*;q=0.1";

/// A write, for the request's own task to make. The worker outlives a dropped request by a moment,
/// and a write from there could land in an open transaction that has already undone the request.
type Errand = BoxFuture<'static, ()>;

pub async fn update(dataset: &Dataset, request: Request) -> Result<()> {
    update_with(dataset, request, Parameters::new()).await
}

pub async fn update_with(
    dataset: &Dataset,
    request: Request,
    parameters: Parameters,
) -> Result<()> {
    let (own, limits) = (dataset.clone(), *dataset.transaction.limits());
    let work = move |errands: &Outlet<Errand>| {
        let (scope, used_labels) = (BlankNodeScope::new(), HashSet::new());
        let (request, parameters) = (&request, &parameters);
        let mut updater =
            Updater { dataset: own, limits, request, parameters, errands, scope, used_labels };
        let mut parser = Parser::new(&request.text, limits);
        while let Some(operation) = parser.operation()? {
            meter::check()?;
            updater.run(operation)?;
        }
        Ok(())
    };
    let mut worker = Worker::start(&dataset.transaction, work).await?;
    while let Some(errand) = worker.next().await? {
        errand.await;
    }
    Ok(())
}

/// Where a graph is optional, `None` stands for every named graph.
enum Change {
    Insert(Vec<EncodedQuad>),
    Delete(Vec<EncodedQuad>),
    Create(GraphName),
    Clear(Option<GraphName>),
    Drop(Option<GraphName>),
}

struct Updater<'a> {
    dataset: Dataset,
    limits: Limits,
    request: &'a Request,
    parameters: &'a Parameters,
    errands: &'a Outlet<Errand>,
    scope: BlankNodeScope,
    /// The blank nodes of earlier INSERT DATA operations.
    used_labels: HashSet<BlankNode>,
}

impl Updater<'_> {
    fn run(&mut self, Operation { mut update, transfer_is_silent }: Operation) -> Result<()> {
        let transfer =
            transfer_is_silent.zip(update.operations.iter().find_map(transferred_graphs));
        if let Some((silent, (from, _))) = &transfer
            && !self.require_graph(from, *silent)?
        {
            return Ok(());
        }
        for operation in std::mem::take(&mut update.operations) {
            self.step(operation, &update, transfer.is_some())?;
        }
        // The destination exists afterwards, even if the source was empty.
        transfer.map_or(Ok(()), |(_, (_, to))| self.write(Change::Create(to)))
    }

    fn step(
        &mut self,
        operation: GraphUpdateOperation,
        update: &Update,
        is_transfer: bool,
    ) -> Result<()> {
        match operation {
            GraphUpdateOperation::InsertData { data } => self.insert_data(data),
            GraphUpdateOperation::DeleteData { data } => {
                let quads = data.into_iter().map(|quad| {
                    let graph = graph_name(quad.graph_name);
                    self.encode(&Quad::new(quad.subject, quad.predicate, quad.object, graph))
                });
                self.write(Change::Delete(quads.collect::<Result<_>>()?))
            }
            GraphUpdateOperation::DeleteInsert { delete, insert, using, pattern } => {
                let using = match (using, self.request.graphs.as_dataset().filter(|_| !is_transfer))
                {
                    (Some(_), Some(_)) => {
                        return Err(Error::bad_request(
                            "using-graph-uri and using-named-graph-uri cannot go with USING or WITH",
                        ));
                    }
                    (written, given) => written.or(given),
                };
                // The variables of ADD, MOVE and COPY are the parser's own.
                let mut pattern =
                    if is_transfer { *pattern } else { bind(*pattern, self.parameters) };
                rewrite::prepare(&mut pattern)?;
                let delete = delete.into_iter().map(with_blank_nodes_allowed).collect();
                self.modify([delete, insert], &pattern, using.as_ref(), update, is_transfer)
            }
            GraphUpdateOperation::Create { silent, graph } => {
                if !silent && wait(self.dataset.has_graph(graph.as_ref().into()))? {
                    return Err(Error::duplicate_key(format!("the graph {graph} exists already")));
                }
                self.write(Change::Create(graph.into()))
            }
            GraphUpdateOperation::Clear { silent, graph } => {
                let targets = self.targets(graph, silent)?;
                targets.into_iter().try_for_each(|graph| self.write(Change::Clear(graph)))
            }
            GraphUpdateOperation::Drop { graph: GraphTarget::AllGraphs, .. } => {
                self.dataset = self.have_done(self.dataset.clone().drop_all())?;
                Ok(())
            }
            GraphUpdateOperation::Drop { silent, graph } => {
                let targets = self.targets(graph, silent)?;
                targets.into_iter().try_for_each(|graph| self.write(Change::Drop(graph)))
            }
            GraphUpdateOperation::Load { silent, source, destination } => {
                let (graph, mut charge) = (graph_name(destination), Charge::default());
                match self.download(&source, &graph, &mut charge) {
                    Ok(quads) => {
                        self.write(Change::Create(graph))?;
                        self.write(Change::Insert(quads))
                    }
                    // The update's own limits are no failure of the source.
                    Err(_) if silent => meter::check(),
                    Err(error) => Err(error.at(format_args!("LOAD {source}"))),
                }
            }
        }
    }

    /// The whole file, so that a bad one changes nothing even under SILENT.
    fn download(
        &self,
        source: &NamedNode,
        graph: &GraphName,
        charge: &mut Charge,
    ) -> Result<Vec<EncodedQuad>> {
        let fetch = Fetch { url: source.as_str().into(), query: None, accept: LOADED_TYPES };
        let file = remote::fetch(&*self.request.remote, fetch, charge)?;
        let options = ReadOptions {
            // Web servers call a file that they do not know by all kinds of types.
            format: Format::from_media_type(&file.media_type).ok().flatten(),
            encoding: plait_input::Encoding::from_content_type(&file.content_type)?,
            base: NamedNode::new(file.url).ok(),
            graph: (!graph.is_default_graph()).then(|| graph.clone()),
        };
        // The file's faults are not those of the request's text.
        let unreadable = |error: Error| match error.kind {
            plait_core::ErrorKind::BadRequest => Error::query_failed(error.detail),
            _ => error,
        };
        let (mut quads, mut written_bytes) = (Vec::new(), 0);
        for quad in Reader::new(&file.body[..], options, self.limits).map_err(unreadable)? {
            let quad = quad.map_err(unreadable)?;
            written_bytes += quad.written_bytes();
            self.limits.check_transaction(written_bytes)?;
            charge.add(CHANGE_OVERHEAD_BYTES + quad.size_bytes())?;
            quads.push(quad);
        }
        Ok(quads)
    }

    fn have_done<T: Send + 'static>(
        &self,
        change: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (reply, outcome) = oneshot::channel();
        self.errands.send(Box::pin(async move { _ = reply.send(change.await) }))?;
        wait(async { outcome.await.map_err(|_| meter::abandoned())? })
    }

    fn write(&self, change: Change) -> Result<()> {
        let dataset = self.dataset.clone();
        self.have_done(async move {
            match change {
                Change::Insert(quads) => dataset.insert(&quads).await,
                Change::Delete(quads) => dataset.delete(&quads).await,
                Change::Create(graph) => dataset.create_graph(graph.as_ref()).await,
                Change::Clear(graph) => dataset.clear(graph.as_ref()).await,
                Change::Drop(graph) => dataset.drop_graph(graph.as_ref()).await,
            }
        })
    }

    fn encode(&self, quad: &Quad) -> Result<EncodedQuad> {
        let quad = EncodedQuad::new(quad.as_ref(), &self.limits)?;
        meter::work(quad.size_bytes())?;
        Ok(quad)
    }

    fn store(&self, quad: &source::Quad) -> Result<EncodedQuad> {
        let quad = EncodedQuad(quad.each_ref().map(|term| term.to_vec()));
        match quad.size_bytes() {
            size_bytes if size_bytes > self.limits.max_value_bytes => self.encode(&quad.decode()?),
            size_bytes => meter::work(size_bytes).map(|()| quad),
        }
    }

    fn insert_data(&mut self, data: Vec<syntax::Quad>) -> Result<()> {
        let mut labels = HashSet::new();
        let mut quads = Vec::with_capacity(data.len());
        for quad in data {
            let graph = graph_name(quad.graph_name);
            let mut quad = Quad::new(quad.subject, quad.predicate, quad.object, graph);
            labels.extend(blank_nodes(&mut quad).map(|node| node.clone()));
            self.scope.rename(&mut quad);
            quads.push(self.encode(&quad)?);
        }
        if let Some(label) = labels.intersection(&self.used_labels).next() {
            return Err(Error::bad_request(format!("two operations share the blank node {label}")));
        }
        self.used_labels.extend(labels);
        self.write(Change::Insert(quads))
    }

    /// The pattern is evaluated to its end before anything is deleted, and then inserted.
    fn modify(
        &self,
        templates: [Vec<QuadPattern>; 2],
        pattern: &GraphPattern,
        using: Option<&QueryDataset>,
        update: &Update,
        is_transfer: bool,
    ) -> Result<()> {
        let (inference, remote) = (self.request.inference, &*self.request.remote);
        let source = Source::new(&self.dataset, using, inference.filter(|_| !is_transfer));
        let plan = plan::plan(pattern, update.base_iri.clone(), &source, remote, false)?;
        let templates = templates.map(|template| Template::new(template, &plan));
        let (mut changes, mut charge) = ([HashSet::new(), HashSet::new()], Charge::default());
        run::run(&plan, &source, remote, Want::All(0), &mut |row| {
            for (template, change) in templates.iter().zip(&mut changes) {
                for quad in template.quads(&row) {
                    let quad = self.store(&quad)?;
                    let size_bytes = CHANGE_OVERHEAD_BYTES + quad.size_bytes();
                    charge.add(usize::from(change.insert(quad)) * size_bytes)?;
                }
            }
            Ok(())
        })?;
        let [deleted, inserted] = changes;
        self.write(Change::Delete(Vec::from_iter(deleted)))?;
        if inserted.is_empty() {
            return Ok(());
        }
        self.write(Change::Insert(Vec::from_iter(inserted)))
    }

    /// Whether the graph exists; if not, an error unless `silent`.
    fn require_graph(&self, graph: &GraphName, silent: bool) -> Result<bool> {
        match wait(self.dataset.has_graph(graph.as_ref()))? {
            false if !silent => Err(Error::not_found(format!("there is no graph {graph}"))),
            exists => Ok(exists),
        }
    }

    fn targets(&self, target: GraphTarget, silent: bool) -> Result<Vec<Option<GraphName>>> {
        Ok(match target {
            GraphTarget::NamedNode(name) => {
                let graph = name.into();
                if self.require_graph(&graph, silent)? { vec![Some(graph)] } else { Vec::new() }
            }
            GraphTarget::DefaultGraph => vec![Some(GraphName::DefaultGraph)],
            GraphTarget::NamedGraphs => vec![None],
            GraphTarget::AllGraphs => vec![Some(GraphName::DefaultGraph), None],
        })
    }
}

fn with_blank_nodes_allowed(quad: GroundQuadPattern) -> QuadPattern {
    let GroundQuadPattern { subject, predicate, object, graph_name } = quad;
    QuadPattern { subject: subject.into(), predicate, object: object.into(), graph_name }
}

fn graph_name(name: syntax::GraphName) -> GraphName {
    match name {
        syntax::GraphName::NamedNode(name) => name.into(),
        syntax::GraphName::DefaultGraph => GraphName::DefaultGraph,
    }
}

/// The source and the destination, from the step of ADD, MOVE or COPY that copies.
fn transferred_graphs(step: &GraphUpdateOperation) -> Option<(GraphName, GraphName)> {
    let GraphUpdateOperation::DeleteInsert { insert, pattern, .. } = step else { return None };
    let from = match &**pattern {
        GraphPattern::Graph { name: NamedNodePattern::NamedNode(name), .. } => name.clone().into(),
        _ => GraphName::DefaultGraph,
    };
    let to = match &insert.first()?.graph_name {
        GraphNamePattern::NamedNode(name) => name.clone().into(),
        _ => GraphName::DefaultGraph,
    };
    Some((from, to))
}
