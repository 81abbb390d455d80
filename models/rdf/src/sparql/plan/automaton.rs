//! A property path as a nondeterministic automaton over the edges of a graph.

use spargebra::algebra::PropertyPathExpression;

use super::Excluded;
use crate::sparql::row::Term;

pub(in crate::sparql) enum Label {
    Predicate(Term),
    AnyBut(Excluded),
}

pub(in crate::sparql) struct Edge {
    pub label: Label,
    /// It leads from the object of a statement to its subject.
    pub is_reversed: bool,
    pub target: usize,
}

#[derive(Default)]
struct State {
    edges: Vec<Edge>,
    /// The states that it reaches without an edge.
    jumps: Vec<usize>,
}

pub(in crate::sparql) struct Automaton {
    states: Vec<State>,
}

impl Automaton {
    pub const START: usize = 0;
    const END: usize = 1;

    pub fn new(path: &PropertyPathExpression, is_reversed: bool) -> Self {
        let mut automaton = Self { states: vec![State::default(), State::default()] };
        automaton.connect(Self::START, Self::END, path, is_reversed);
        automaton
    }

    fn add_state(&mut self) -> usize {
        self.states.push(State::default());
        self.states.len() - 1
    }

    /// Adds nothing that leads into `from` or out of `to`, so paths may share them.
    fn connect(
        &mut self,
        from: usize,
        to: usize,
        path: &PropertyPathExpression,
        is_reversed: bool,
    ) {
        use PropertyPathExpression::*;
        let mut add_edge =
            |label| self.states[from].edges.push(Edge { label, is_reversed, target: to });
        match path {
            NamedNode(predicate) => add_edge(Label::Predicate(Term::of(predicate))),
            NegatedPropertySet(all) => add_edge(Label::AnyBut(all.iter().map(Term::of).collect())),
            Reverse(inner) => self.connect(from, to, inner, !is_reversed),
            Sequence(left, right) => {
                let middle = self.add_state();
                let (first, second) = if is_reversed { (right, left) } else { (left, right) };
                self.connect(from, middle, first, is_reversed);
                self.connect(middle, to, second, is_reversed);
            }
            Alternative(left, right) => {
                self.connect(from, to, left, is_reversed);
                self.connect(from, to, right, is_reversed);
            }
            ZeroOrOne(inner) => {
                self.states[from].jumps.push(to);
                self.connect(from, to, inner, is_reversed);
            }
            ZeroOrMore(inner) | OneOrMore(inner) => {
                let (before, after) = (self.add_state(), self.add_state());
                self.states[from].jumps.push(before);
                self.connect(before, after, inner, is_reversed);
                self.states[after].jumps.extend([before, to]);
                if matches!(path, ZeroOrMore(_)) {
                    self.states[from].jumps.push(to);
                }
            }
        }
    }

    pub fn state_count(&self) -> usize {
        self.states.len()
    }

    /// The edges that may come next in a state, and whether the path may end there.
    pub fn choices(&self, state: usize) -> (Vec<&Edge>, bool) {
        let (mut is_reached, mut pending) = (vec![false; self.states.len()], vec![state]);
        let mut edges = Vec::new();
        while let Some(state) = pending.pop() {
            if !std::mem::replace(&mut is_reached[state], true) {
                edges.extend(&self.states[state].edges);
                pending.extend(&self.states[state].jumps);
            }
        }
        (edges, is_reached[Self::END])
    }
}
