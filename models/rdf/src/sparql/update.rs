//! Runs the operations of an update in order, each seeing the writes of those before it.
//!
//! They share the request's transaction, so an operation that fails undoes the whole update.

use std::collections::HashSet;

use oxrdf::{BlankNode, GraphName, Quad};
use plait_core::{Error, Limits, Result};
use spareval::DeleteInsertQuad;
use spargebra::algebra::{GraphPattern, GraphTarget};
use spargebra::term::{self as syntax, GraphNamePattern, NamedNodePattern};
use spargebra::{GraphUpdateOperation, Update};

use super::meter::{self, wait};
use super::parse::{Operation, Parser};
use super::source::Source;
use super::{Graphs, evaluation_error, rewrite};
use crate::blank::{BlankNodeScope, blank_nodes};
use crate::{Dataset, EncodedQuad};

/// What a pending change takes beside its terms.
const CHANGE_OVERHEAD_BYTES: usize = 256;

pub async fn update(dataset: &Dataset, text: String, graphs: Graphs) -> Result<()> {
    let dataset = dataset.clone();
    let (limits, deadline) = (*dataset.transaction.limits(), dataset.transaction.deadline());
    meter::run(limits, deadline, move || {
        let (scope, used_labels) = (BlankNodeScope::new(), HashSet::new());
        let mut updater = Updater { dataset, limits, graphs, scope, used_labels };
        let mut parser = Parser::new(&text, limits);
        while let Some(parsed) = parser.operation()? {
            meter::begin(parsed.variable_count);
            updater.run(parsed.algebra)?;
        }
        Ok(())
    })
    .await
}

/// Where a graph is optional, `None` stands for every named graph.
enum Change {
    Insert(Vec<EncodedQuad>),
    Delete(Vec<EncodedQuad>),
    Create(GraphName),
    Clear(Option<GraphName>),
    Drop(Option<GraphName>),
}

struct Updater {
    dataset: Dataset,
    limits: Limits,
    graphs: Graphs,
    scope: BlankNodeScope,
    /// The blank nodes of earlier INSERT DATA operations.
    used_labels: HashSet<BlankNode>,
}

impl Updater {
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
            GraphUpdateOperation::DeleteInsert { delete, insert, using, mut pattern } => {
                let using = match (using, self.graphs.as_dataset().filter(|_| !is_transfer)) {
                    (Some(_), Some(_)) => {
                        return Err(Error::bad_request(
                            "using-graph-uri and using-named-graph-uri cannot go with USING or WITH",
                        ));
                    }
                    (written, given) => written.or(given),
                };
                let evaluator = rewrite::prepare(&mut pattern)?;
                let base = update.base_iri.clone();
                let mut prepared =
                    evaluator.prepare_delete_insert(delete, insert, base, using, &pattern);
                let source = Source::new(&self.dataset, prepared.dataset_mut());
                self.apply(prepared.execute(source).map_err(evaluation_error)?)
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
                self.dataset = meter::write(self.dataset.clone().drop_all())?;
                Ok(())
            }
            GraphUpdateOperation::Drop { silent, graph } => {
                let targets = self.targets(graph, silent)?;
                targets.into_iter().try_for_each(|graph| self.write(Change::Drop(graph)))
            }
            GraphUpdateOperation::Load { silent: true, .. } => Ok(()),
            GraphUpdateOperation::Load { .. } => Err(Error::unsupported(
                "LOAD is not supported: Plait fetches nothing. Send the file to /data or /import",
            )),
        }
    }

    fn write(&self, change: Change) -> Result<()> {
        let dataset = self.dataset.clone();
        meter::write(async move {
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
        meter::step(quad.size_bytes());
        Ok(quad)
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
    fn apply(&self, changes: spareval::DeleteInsertIter<'_>) -> Result<()> {
        let (mut deleted, mut inserted) = (HashSet::new(), HashSet::new());
        for change in changes {
            let (set, quad) = match change.map_err(evaluation_error)? {
                DeleteInsertQuad::Delete(quad) => (&mut deleted, self.encode(&quad)?),
                DeleteInsertQuad::Insert(quad) => (&mut inserted, self.encode(&quad)?),
            };
            let size_bytes = CHANGE_OVERHEAD_BYTES + quad.size_bytes();
            if set.insert(quad) {
                meter::charge(size_bytes);
            }
        }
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
