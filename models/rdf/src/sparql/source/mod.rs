//! The dataset as a query sees it: many patterns in, their statements out.
//!
//! This module applies FROM, FROM NAMED and inference. Below it, `cache` avoids reads, `stored`
//! makes them, and `estimates` says how large they would be.

mod cache;
mod estimates;
mod pack;
mod stored;

use std::cell::{OnceCell, RefCell};

use oxrdf::NamedNode;
use plait_core::Result;
use spargebra::algebra::QueryDataset;

use self::cache::Cache;
pub(super) use self::estimates::Estimates;
pub(crate) use self::pack::PACK;
use super::grouped::Grouped;
use super::inference::Reasoner;
use super::meter::{self, Charge};
use super::row::{Flow, Term};
use super::{HashSet, IndexSet, Inference};
use crate::layout::{GRAPH, OBJECT, PREDICATE, SUBJECT};
use crate::{Dataset, term};

/// Bounds a batch whose probes are repeated for each of many graphs.
const MAX_SPREAD_PROBES: usize = 8192;

/// A statement: its subject, predicate, object and graph.
pub(super) type Quad = [Term; 4];
/// A pattern. `None` matches any term, and for the graph any named graph.
pub(super) type Probe = [Option<Term>; 4];
/// Takes a match, after the number of its probe. It may itself ask the source.
pub(super) type Found<'a> = &'a mut dyn FnMut(usize, &Quad) -> Flow;

/// How much of an answer will be used. It changes what is read ahead, and how.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Want {
    /// Everything, and about this many probes of the kind are expected in all.
    All(usize),
    /// Probably only the start.
    Few,
    /// One match of each probe, if it has any. More may come.
    Any,
}

pub(super) struct Source {
    dataset: Dataset,
    pub estimates: Estimates,
    cache: Cache,
    /// The graphs whose merge is the default graph, if the query names them.
    default_graphs: Option<IndexSet<Term>>,
    lists_named_graphs: bool,
    named_graphs: OnceCell<IndexSet<Term>>,
    reasoner: Option<RefCell<Reasoner>>,
}

impl Source {
    pub fn new(
        dataset: &Dataset,
        graphs: Option<&QueryDataset>,
        inference: Option<Inference>,
    ) -> Self {
        let encode = |names: &Vec<NamedNode>| names.iter().map(Term::of).collect();
        let named_graphs = graphs.and_then(|graphs| graphs.named.as_ref()).map(encode);
        Self {
            dataset: dataset.clone(),
            estimates: Estimates::new(dataset),
            cache: Cache::new(dataset),
            default_graphs: graphs.map(|graphs| encode(&graphs.default)),
            lists_named_graphs: named_graphs.is_some(),
            named_graphs: named_graphs.map_or_else(OnceCell::new, OnceCell::from),
            reasoner: inference.map(|inference| Reasoner::new(inference).into()),
        }
    }

    /// Whether its default graph consists of named ones.
    pub fn has_named_default(&self) -> bool {
        self.default_graphs.is_some()
    }

    /// The probes must differ from each other. Matches come in no particular order.
    pub fn find(&self, probes: &[&Probe], want: Want, found: Found<'_>) -> Flow {
        let Some(reasoner) = &self.reasoner else { return self.find_stated(probes, want, found) };
        let has_open_graph = probes.iter().any(|probe| probe[GRAPH].is_none());
        let named = has_open_graph.then(|| self.named_graphs()).transpose()?;
        spread(probes, [None, named], found, &mut |probes, found| {
            let stated =
                |probes: &[&Probe], want, found: Found<'_>| self.find_stated(probes, want, found);
            // The borrow ends before `found` can ask again.
            let (matches, _charge) = reasoner.borrow_mut().entail(probes, want, &stated)?;
            matches.iter().try_for_each(|(probe, quad)| found(*probe, quad))
        })
    }

    fn find_stated(&self, probes: &[&Probe], want: Want, found: Found<'_>) -> Flow {
        let Some(default_graphs) = &self.default_graphs else {
            return self.cache.find(&self.estimates, probes, want, found);
        };
        let named = self.named_graphs.get().filter(|_| self.lists_named_graphs);
        let (mut given, mut charge) = (HashSet::default(), Charge::default());
        let mut once = |probe: usize, quad: &Quad| {
            let is_default = probes[probe][GRAPH].as_ref().is_some_and(|graph| graph.is_empty());
            if is_default && default_graphs.len() > 1 {
                let triple = [SUBJECT, PREDICATE, OBJECT].map(|position| quad[position].clone());
                charge.add(2 * size_of_val(&triple))?;
                if !given.insert((probe, triple)) {
                    return Ok(());
                }
            }
            found(probe, quad)
        };
        spread(probes, [Some(default_graphs), named], &mut once, &mut |probes, found| {
            self.cache.find(&self.estimates, probes, want, found)
        })
    }

    pub fn named_graphs(&self) -> Result<&IndexSet<Term>> {
        if let Some(names) = self.named_graphs.get() {
            return Ok(names);
        }
        let (mut stored, mut names) = (self.dataset.graph_names(), IndexSet::default());
        while let Some(name) = meter::wait(stored.next())? {
            names.insert(Term::new(&name));
        }
        Ok(self.named_graphs.get_or_init(|| names))
    }

    /// Whether each of these is a named graph.
    pub fn has_graphs(&self, names: &IndexSet<Term>) -> Result<Vec<bool>> {
        if let Some(all) = self.named_graphs.get() {
            return Ok(names.iter().map(|name| all.contains(name)).collect());
        }
        let keys: Vec<_> = names.iter().map(|name| self.dataset.graph_key(name)).collect();
        let entries = meter::wait(self.dataset.transaction.multi_get(&keys))?;
        Ok(entries.iter().map(Option::is_some).collect())
    }
}

/// Whether a statement could have these terms.
pub(super) fn can_match(probe: &Probe) -> bool {
    !probe[SUBJECT].as_deref().is_some_and(term::is_literal)
        && probe[PREDICATE].as_deref().is_none_or(term::is_iri)
}

/// Has `find` answer each probe in the graphs that it stands for: the default graph for `default`,
/// and the named graphs for `named`. Where these are `None`, the probe stays as it is.
fn spread(
    probes: &[&Probe],
    [default, named]: [Option<&IndexSet<Term>>; 2],
    found: Found<'_>,
    find: &mut dyn FnMut(&[&Probe], Found<'_>) -> Flow,
) -> Flow {
    let mut spread = probes.iter().enumerate().flat_map(|(number, &probe)| {
        let (all, own) = match (&probe[GRAPH], default, named) {
            (Some(graph), Some(_), _) if graph.is_empty() => (default, None),
            (Some(graph), _, Some(named)) if !graph.is_empty() && !named.contains(graph) => {
                (None, None)
            }
            (None, _, Some(_)) => (named, None),
            (graph, ..) => (None, Some(graph.clone())),
        };
        let graphs = all.into_iter().flatten().cloned().map(Some).chain(own);
        let [subject, predicate, object, _] = probe;
        graphs
            .map(move |graph| (number, [subject.clone(), predicate.clone(), object.clone(), graph]))
    });
    loop {
        let (numbers, batch): (Vec<usize>, Vec<Probe>) =
            spread.by_ref().take(MAX_SPREAD_PROBES).unzip();
        if batch.is_empty() {
            return Ok(());
        }
        let batch = Grouped::from_iter(batch);
        find(&Vec::from_iter(batch.keys()), &mut |probe, quad| {
            batch.members(probe).try_for_each(|member| found(numbers[member], quad))
        })?;
    }
}
