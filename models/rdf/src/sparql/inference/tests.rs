//! Compares the reasoner with the rules of OWL 2 RL as they are published, applied forwards.

use std::cell::Cell;
use std::collections::BTreeSet;

use oxrdf::{Literal, NamedNodeRef};
use proptest::prelude::*;

use super::*;

/// Terms are numbers: first `VOCABULARY`, then one literal, then nodes.
type Graph = BTreeSet<[usize; 3]>;

const SAME: usize = 0;
const TYPE: usize = 1;
const SUBCLASS: usize = 2;
const SUBPROPERTY: usize = 3;
const DOMAIN: usize = 4;
const RANGE: usize = 5;
const INVERSE: usize = 6;
const EQUAL_CLASS: usize = 7;
const EQUAL_PROPERTY: usize = 8;
const SYMMETRIC: usize = 9;
const TRANSITIVE: usize = 10;
const FUNCTIONAL: usize = 11;
const INVERSE_FUNCTIONAL: usize = 12;
const LITERAL: usize = 13;
const NODE: usize = 14;

fn term(number: usize) -> Term {
    match number {
        ..LITERAL => Term::of(NamedNodeRef::new_unchecked(VOCABULARY[number])),
        LITERAL => Term::of(&Literal::from("text")),
        _ => Term::of(NamedNodeRef::new_unchecked(&format!("urn:{number}"))),
    }
}

fn consequences(graph: &Graph, is_owl: bool) -> Vec<[usize; 3]> {
    let is = |p, class| is_owl && graph.contains(&[p, TYPE, class]);
    let mut new = Vec::new();
    let mut add = |holds: bool, triple| new.extend(holds.then_some(triple));
    let are_nodes = |x, y| x != LITERAL && y != LITERAL;
    for &[s, p, o] in graph {
        add(is(p, SYMMETRIC) || (is_owl && p == SAME && are_nodes(s, o)), [o, p, s]);
        for (equal, below) in [(EQUAL_CLASS, SUBCLASS), (EQUAL_PROPERTY, SUBPROPERTY)] {
            add(is_owl && p == equal, [s, below, o]);
            add(is_owl && p == equal, [o, below, s]);
            add(is_owl && p == below && graph.contains(&[o, p, s]), [s, equal, o]);
        }
        for &[x, q, y] in graph {
            let is_transitive = p == SUBCLASS || p == SUBPROPERTY || is(p, TRANSITIVE);
            add(is_transitive && q == p && x == o, [s, p, y]);
            add(p == TYPE && q == SUBCLASS && x == o, [s, TYPE, y]);
            add(q == SUBPROPERTY && x == p, [s, y, o]);
            add(q == DOMAIN && x == p, [s, TYPE, y]);
            add(q == RANGE && x == p, [o, TYPE, y]);
            add(is_owl && q == INVERSE && x == p, [o, y, s]);
            add(is_owl && q == INVERSE && y == p, [o, x, s]);
            add(is(p, FUNCTIONAL) && [x, q] == [s, p] && o != y && are_nodes(o, y), [o, SAME, y]);
            let shares_object = [q, y] == [p, o] && s != x && are_nodes(s, x);
            add(is(p, INVERSE_FUNCTIONAL) && shares_object, [s, SAME, x]);
            let is_same = is_owl && q == SAME && are_nodes(x, y);
            add(is_same && x == s, [y, p, o]);
            add(is_same && x == p, [s, y, o]);
            add(is_same && x == o, [s, p, y]);
        }
    }
    new
}

fn closure(mut graph: Graph, inference: Inference) -> Graph {
    loop {
        let before = graph.len();
        graph.extend(consequences(&graph, inference == Inference::Owl));
        if graph.len() == before {
            return graph;
        }
    }
}

/// The matches, in order, and how many batches were read for them.
fn entail(
    reasoner: &mut Reasoner,
    graph: &Graph,
    pattern: [Option<usize>; 3],
) -> (Vec<[Vec<u8>; 3]>, usize) {
    let quad = |&[s, p, o]: &[usize; 3]| [term(s), term(p), term(o), Term::default_graph()];
    let (quads, batches) = (Vec::from_iter(graph.iter().map(quad)), Cell::new(0));
    let stated = |probes: &[&Probe], _, found: Found<'_>| {
        batches.update(|count| count + usize::from(!probes.is_empty()));
        for (number, probe) in probes.iter().enumerate() {
            let matches = |quad: &&Quad| {
                (0..4).all(|at| probe[at].as_ref().is_none_or(|term| *term == quad[at]))
            };
            quads.iter().filter(matches).try_for_each(|quad| found(number, quad))?;
        }
        Ok(())
    };
    let [s, p, o] = pattern.map(|number| number.map(term));
    let probe = [s, p, o, Some(Term::default_graph())];
    let (matches, _) = reasoner.entail(&[&probe], Want::All(0), &stated).unwrap();
    let spelled = matches.iter().map(|(_, quad)| [0, 1, 2].map(|at| quad[at].to_vec()));
    let mut spelled = Vec::from_iter(spelled);
    spelled.sort();
    (spelled, batches.get())
}

/// Now and then a term of the vocabulary stands where only a schema's schema would have it.
fn any_triple() -> impl Strategy<Value = [usize; 3]> {
    let node = || prop_oneof![15 => NODE..NODE + 6, 1 => 0..LITERAL];
    let object = || prop_oneof![8 => node(), 1 => Just(LITERAL)];
    prop_oneof![
        4 => (node(), NODE..NODE + 3, object()),
        4 => (node(), 0..SYMMETRIC, node()),
        2 => (NODE..NODE + 3, Just(TYPE), SYMMETRIC..LITERAL),
    ]
    .prop_map(<[usize; 3]>::from)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(150))]

    #[test]
    fn every_pattern_agrees_with_the_published_rules(
        graph in prop::collection::btree_set(any_triple(), 1..9),
        inference in prop::sample::select(vec![Inference::Rdfs, Inference::Owl, Inference::Owl]),
        examples in prop::collection::vec((any::<prop::sample::Index>(), 0..8usize), 4),
    ) {
        let mut closure = Vec::from_iter(closure(graph.clone(), inference));
        closure.retain(|&[s, p, _]| s != LITERAL && p != LITERAL);
        let mut reasoner = Reasoner::new(inference);
        for (example, mask) in examples {
            let example = example.get(&closure);
            let pattern = [0, 1, 2].map(|at| (mask >> at & 1 == 1).then_some(example[at]));
            let matches = |triple: &&[usize; 3]| {
                (0..3).all(|at| pattern[at].is_none_or(|number| number == triple[at]))
            };
            let spell = |triple: &[usize; 3]| triple.map(|number| term(number).to_vec());
            let mut expected = Vec::from_iter(closure.iter().filter(matches).map(spell));
            expected.sort();
            prop_assert!(entail(&mut reasoner, &graph, pattern).0 == expected, "{pattern:?}");
        }
    }
}

#[test]
fn a_ring_is_closed_with_work_that_follows_its_size() {
    const NODES: usize = 300;
    for (property, marks) in [(NODE, &[SYMMETRIC, TRANSITIVE][..]), (SUBCLASS, &[])] {
        let ring = (0..NODES).map(|n| [NODE + 1 + n, property, NODE + 1 + (n + 1) % NODES]);
        let graph = ring.chain(marks.iter().map(|&mark| [property, TYPE, mark])).collect();
        for pattern in
            [[Some(NODE + 1), Some(property), None], [None, Some(property), Some(NODE + 1)]]
        {
            let mut reasoner = Reasoner::new(Inference::Owl);
            assert_eq!(entail(&mut reasoner, &graph, pattern).0.len(), NODES);
            assert!(reasoner.answered.len() < 20 * NODES, "{}", reasoner.answered.len());
        }
    }
}

#[test]
fn batches_follow_the_depth_of_the_schema_and_not_the_instances() {
    let batches = |instances| {
        let schema = [[NODE, DOMAIN, NODE + 1], [NODE + 1, SUBCLASS, NODE + 2]];
        let graph = (0..instances).map(|n| [NODE + 3 + n, NODE, LITERAL]).chain(schema).collect();
        let pattern = [None, Some(TYPE), Some(NODE + 2)];
        let (matches, batches) = entail(&mut Reasoner::new(Inference::Owl), &graph, pattern);
        assert_eq!(matches.len(), instances);
        batches
    };
    assert_eq!(batches(1), batches(500));
}
