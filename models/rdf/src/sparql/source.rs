//! The dataset as the evaluator reads it: one pattern at a time, blocking.

use std::cell::RefCell;
use std::collections::HashSet;
use std::convert::Infallible;

use oxrdf::{GraphName, Term};
use spareval::{ExpressionTerm, InternalQuad, QueryDatasetSpecification, QueryableDataset};

use super::meter::{self, MeteredTerm, or_stop};
use crate::layout::Lookup;
use crate::pattern::Matches;
use crate::{Dataset, term};

thread_local! {
    static LAST_OPERAND: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// The literal that an expression last read from a variable, as it is stored. The evaluator hands
/// functions only its value, in which `"01"^^xsd:int` has become the integer 1.
pub(super) fn last_operand() -> Term {
    or_stop(LAST_OPERAND.with_borrow(|bytes| term::decode(bytes)))
}

pub(super) struct Source {
    dataset: Dataset,
    /// The encoded graphs whose merge is the query's default graph.
    default_graphs: Vec<Vec<u8>>,
}

impl Source {
    /// Takes over the default graph, because the evaluator repeats what several graphs share.
    pub fn new(dataset: &Dataset, specification: &mut QueryDatasetSpecification) -> Self {
        let graphs = specification.default_graph_graphs().unwrap_or_default();
        let graphs: HashSet<_> =
            graphs.iter().map(|name| term::encode_graph(name.into())).collect();
        specification.set_default_graph(vec![GraphName::DefaultGraph]);
        if let Some(named) = specification.available_named_graphs() {
            let mut seen = HashSet::new();
            let distinct = named.iter().filter(|name| seen.insert(*name)).cloned().collect();
            specification.set_available_named_graphs(distinct);
        }
        Self { dataset: dataset.clone(), default_graphs: graphs.into_iter().collect() }
    }
}

impl QueryableDataset<'static> for Source {
    type InternalTerm = MeteredTerm;
    type Error = Infallible;

    fn internal_quads_for_pattern(
        &self,
        subject: Option<&MeteredTerm>,
        predicate: Option<&MeteredTerm>,
        object: Option<&MeteredTerm>,
        graph: Option<Option<&MeteredTerm>>,
    ) -> impl Iterator<Item = Result<InternalQuad<MeteredTerm>, Infallible>> + use<> {
        let [s, p, o] = [subject, predicate, object].map(|term| term.map(MeteredTerm::bytes));
        let lookup = |graph| Lookup::new([s, p, o, graph]);
        let lookups: Vec<_> = match graph {
            _ if s.is_some_and(term::is_literal) => Vec::new(),
            Some(None) => self.default_graphs.iter().map(|graph| lookup(Some(graph))).collect(),
            Some(Some(graph)) => vec![lookup(Some(graph.bytes()))],
            None => vec![lookup(None)],
        };
        let is_default = matches!(graph, Some(None));
        let mut merged = (lookups.len() > 1).then(HashSet::new);
        let mut matches = Matches::of_lookups(&self.dataset, lookups);
        std::iter::from_fn(move || or_stop(meter::wait(matches.next()))).filter_map(move |quad| {
            let [subject, predicate, object, graph] = quad.0;
            let triple = [subject, predicate, object].map(MeteredTerm::new);
            if merged.as_mut().is_some_and(|seen| !seen.insert(triple.clone())) {
                return None;
            }
            let [subject, predicate, object] = triple;
            let graph_name = (!is_default).then(|| MeteredTerm::new(graph));
            Some(Ok(InternalQuad { subject, predicate, object, graph_name }))
        })
    }

    fn internal_named_graphs(
        &self,
    ) -> impl Iterator<Item = Result<MeteredTerm, Infallible>> + use<> {
        let mut names = self.dataset.graph_names();
        std::iter::from_fn(move || or_stop(meter::wait(names.next())))
            .map(|name| Ok(MeteredTerm::new(name)))
    }

    fn contains_internal_graph_name(&self, graph: &MeteredTerm) -> Result<bool, Infallible> {
        Ok(or_stop(meter::wait(self.dataset.has_encoded_graph(graph.bytes()))))
    }

    fn internalize_term(&self, term: Term) -> Result<MeteredTerm, Infallible> {
        Ok(MeteredTerm::new(term::encode(term.as_ref())))
    }

    fn externalize_term(&self, term: MeteredTerm) -> Result<Term, Infallible> {
        meter::step(term.bytes().len());
        Ok(or_stop(term::decode(term.bytes())))
    }

    fn externalize_expression_term(&self, term: MeteredTerm) -> Result<ExpressionTerm, Infallible> {
        if term::is_literal(term.bytes()) {
            LAST_OPERAND.with_borrow_mut(|bytes| term.bytes().clone_into(bytes));
        }
        Ok(self.externalize_term(term)?.into())
    }
}
