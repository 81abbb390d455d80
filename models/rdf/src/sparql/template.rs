//! The statements that CONSTRUCT, INSERT and DELETE make of each solution.

use oxrdf::{BlankNode, Variable};
use spargebra::term::{GraphNamePattern, QuadPattern, TermPattern};

use super::plan::Plan;
use super::row::{Row, Slot, Term};
use super::source::Quad;
use super::{HashMap, IndexSet};
use crate::layout::{GRAPH, PREDICATE, SUBJECT};
use crate::term;

enum Place {
    Constant(Term),
    /// `None` for a variable that the pattern never binds.
    Variable(Option<Slot>),
    /// The number of a blank node, which is new for each solution.
    Blank(usize),
}

pub(super) struct Template {
    quads: Vec<[Place; 4]>,
    blank_node_count: usize,
}

impl Template {
    pub fn new(patterns: impl IntoIterator<Item = QuadPattern>, plan: &Plan) -> Self {
        let slots: HashMap<&Variable, Slot> =
            plan.variables.iter().map(|(name, slot)| (name, *slot)).collect();
        let mut labels = IndexSet::default();
        let mut place = |term: TermPattern| match term {
            TermPattern::NamedNode(node) => Place::Constant(Term::of(&node)),
            TermPattern::Literal(literal) => Place::Constant(Term::of(&literal)),
            TermPattern::Variable(variable) => Place::Variable(slots.get(&variable).copied()),
            TermPattern::BlankNode(label) => Place::Blank(labels.insert_full(label).0),
        };
        let quads = patterns.into_iter().map(|quad| {
            let graph = match quad.graph_name {
                GraphNamePattern::DefaultGraph => Place::Constant(Term::default_graph()),
                GraphNamePattern::NamedNode(name) => place(name.into()),
                GraphNamePattern::Variable(name) => place(name.into()),
            };
            [place(quad.subject), place(quad.predicate.into()), place(quad.object), graph]
        });
        Self { quads: quads.collect(), blank_node_count: labels.len() }
    }

    /// Leaves out what has an unbound variable or is no statement of RDF.
    pub fn quads<'a>(&'a self, row: &'a Row) -> impl Iterator<Item = Quad> + 'a {
        let fresh = (0..self.blank_node_count).map(|_| Term::of(&BlankNode::default()));
        let fresh: Vec<Term> = fresh.collect();
        self.quads.iter().filter_map(move |places| {
            let [subject, predicate, object, graph] = places.each_ref().map(|place| match place {
                Place::Constant(term) => Some(term.clone()),
                Place::Variable(slot) => row[(*slot)?].clone(),
                Place::Blank(number) => Some(fresh[*number].clone()),
            });
            Some([subject?, predicate?, object?, graph?]).filter(|quad| {
                !term::is_literal(&quad[SUBJECT])
                    && term::is_iri(&quad[PREDICATE])
                    && !term::is_literal(&quad[GRAPH])
            })
        })
    }
}
