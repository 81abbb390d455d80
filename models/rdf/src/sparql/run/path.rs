//! Follows a property path from many starts at once.
//!
//! It is a breadth-first search over pairs of a node and a state of the path's automaton. Each round
//! reads the edges of the whole frontier together, so the calls follow the length of the longest
//! path, and no pair is visited twice from one start, so cycles end.

use std::cell::OnceCell;

use plait_core::Result;

use super::{Runner, Sink, extend};
use crate::layout::{OBJECT, PREDICATE, SUBJECT};
use crate::sparql::grouped::Grouped;
use crate::sparql::meter::{self, Charge};
use crate::sparql::plan::{Automaton, Edge, Label, Path};
use crate::sparql::row::{Flow, Row, Term, finished};
use crate::sparql::source::{Probe, Quad, Want};
use crate::sparql::{HashSet, IndexSet};

/// What a visited pair takes in its set and in the frontier.
const VISIT_BYTES: usize = 96;
/// Stands in the place of a state for an end that has been given.
const GIVEN: usize = usize::MAX;
const FIRST_STARTS_OF_FEW: usize = 64;

/// A graph and a node in it.
type Start = (Term, Term);
/// Takes the number of a start, and a node that the path leads to from there.
type Reached<'a> = &'a mut dyn FnMut(usize, &Term) -> Flow;

impl Runner<'_> {
    pub(super) fn path(&self, path: &Path, rows: &[Row], want: Want, sink: Sink<'_>) -> Flow {
        // Forwards is the narrow way in a hierarchy, and a constant subject is one start for all.
        let side_of = |row: &Row| (0..2).find(|&side| path.ends[side].get(row).is_some());
        let graph = |row: &Row| path.graph.get(row).cloned().expect("the plan binds the graph");
        for side in [0, 1] {
            let rows: Vec<&Row> = rows.iter().filter(|row| side_of(row) == Some(side)).collect();
            let start = |row: &&Row| Some((graph(row), path.ends[side].get(row)?.clone()));
            let starts = Grouped::from_iter(rows.iter().filter_map(start));
            self.follow_rows(path, side, &rows, &starts, want, sink)?;
        }
        let open: Vec<&Row> = rows.iter().filter(|row| side_of(row).is_none()).collect();
        let by_graph = Grouped::from_iter(open.iter().map(|row| graph(row)));
        let (starts, _charge) = self.all_starts(&path.automata[0], by_graph.keys())?;
        let (starts, mut passed) = (Vec::from_iter(&starts), 0);
        while passed < starts.len() {
            let count =
                if want == Want::Few { passed.max(FIRST_STARTS_OF_FEW) } else { usize::MAX };
            let batch = &starts[passed..][..count.min(self.batch_rows).min(starts.len() - passed)];
            passed += batch.len();
            self.follow(&path.automata[0], batch, want, &mut |start, end| {
                let (graph, start) = batch[start];
                by_graph
                    .get(graph)
                    .try_for_each(|member| bind(path, open[member], [start, end], sink))
            })?;
        }
        Ok(())
    }

    /// For rows that bind the end `side`, grouped by it.
    fn follow_rows(
        &self,
        path: &Path,
        side: usize,
        rows: &[&Row],
        by_start: &Grouped<Start>,
        want: Want,
        sink: Sink<'_>,
    ) -> Flow {
        let (automaton, mut starts) = (&path.automata[side], Vec::from_iter(by_start.keys()));
        if starts.is_empty() {
            return Ok(());
        }
        if path.needs_node && automaton.choices(Automaton::START).1 {
            let nodes = self.nodes_among(&starts)?;
            starts.retain(|start| nodes.contains(start));
        }
        let pair = |row: &&Row| [side, 1 - side].map(|end| path.ends[end].get(row).cloned());
        let by_ends =
            Grouped::from_iter(rows.iter().map(|row| (path.graph.get(row).cloned(), pair(row))));
        let has_targets = rows.iter().any(|row| path.ends[1 - side].get(row).is_some());
        self.follow(automaton, &starts, want, &mut |start, end| {
            let (graph, start) = starts[start];
            let ends = if side == 0 { [start, end] } else { [end, start] };
            for target in [None].into_iter().chain(has_targets.then(|| Some(end.clone()))) {
                let key = (Some(graph.clone()), [Some(start.clone()), target]);
                by_ends.get(&key).try_for_each(|member| bind(path, rows[member], ends, sink))?;
            }
            Ok(())
        })
    }

    fn follow(
        &self,
        automaton: &Automaton,
        starts: &[&Start],
        want: Want,
        reached: Reached<'_>,
    ) -> Flow {
        let choices = vec![OnceCell::new(); automaton.state_count()];
        let choices = |state: usize| choices[state].get_or_init(|| automaton.choices(state));
        let (mut visited, mut charge) = (HashSet::default(), Charge::default());
        let mut arrive = |start: usize, node: &Term, state: usize, frontier: &mut Vec<_>| -> Flow {
            meter::step()?;
            if !visited.insert((start, node.clone(), state)) {
                return Ok(());
            }
            let (edges, may_end) = choices(state);
            charge.add(VISIT_BYTES * (1 + edges.len()))?;
            frontier.extend(edges.iter().map(|&edge| (start, node.clone(), edge)));
            match *may_end && visited.insert((start, node.clone(), GIVEN)) {
                true => reached(start, node),
                false => Ok(()),
            }
        };
        let mut frontier: Vec<(usize, Term, &Edge)> = Vec::new();
        for (number, (_, node)) in starts.iter().enumerate() {
            arrive(number, node, Automaton::START, &mut frontier)?;
        }
        while !frontier.is_empty() {
            for moves in std::mem::take(&mut frontier).chunks(4 * self.batch_rows) {
                let probes = moves
                    .iter()
                    .map(|(start, node, edge)| probe(&starts[*start].0, Some(node), edge));
                let probes = Grouped::from_iter(probes);
                self.source.find(&Vec::from_iter(probes.keys()), want, &mut |probe, quad| {
                    for &(start, _, edge) in probes.members(probe).map(|member| &moves[member]) {
                        if let Some([_, node]) = cross(edge, quad) {
                            arrive(start, node, edge.target, &mut frontier)?;
                        }
                    }
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    /// Every node of these graphs at which the path may begin.
    fn all_starts(
        &self,
        automaton: &Automaton,
        graphs: &IndexSet<Term>,
    ) -> Result<(IndexSet<Start>, Charge)> {
        let (mut starts, mut charge) = (IndexSet::default(), Charge::default());
        let (edges, may_be_empty) = automaton.choices(Automaton::START);
        let edges = if may_be_empty { vec![None] } else { edges.into_iter().map(Some).collect() };
        for edge in edges.into_iter().filter(|_| !graphs.is_empty()) {
            let probes = Vec::from_iter(graphs.iter().map(|graph| match edge {
                Some(edge) => probe(graph, None, edge),
                None => [None, None, None, Some(graph.clone())],
            }));
            finished(self.source.find(
                &Vec::from_iter(&probes),
                Want::All(0),
                &mut |probe, quad| {
                    let nodes = match edge {
                        Some(edge) => [cross(edge, quad).map(|[from, _]| from), None],
                        None => [Some(&quad[SUBJECT]), Some(&quad[OBJECT])],
                    };
                    for node in nodes.into_iter().flatten() {
                        let is_new = starts.insert((graphs[probe].clone(), node.clone()));
                        charge.add(usize::from(is_new) * VISIT_BYTES)?;
                    }
                    Ok(())
                },
            ))?;
        }
        Ok((starts, charge))
    }

    /// Those that are the subject or the object of a statement.
    fn nodes_among<'a>(&self, starts: &[&'a Start]) -> Result<HashSet<&'a Start>> {
        let mut nodes = HashSet::default();
        for position in [SUBJECT, OBJECT] {
            let open =
                Vec::from_iter(starts.iter().copied().filter(|start| !nodes.contains(start)));
            let probes = Vec::from_iter(open.iter().map(|(graph, node)| {
                let mut probe = [None, None, None, Some(graph.clone())];
                probe[position] = Some(node.clone());
                probe
            }));
            finished(self.source.find(&Vec::from_iter(&probes), Want::Any, &mut |probe, _| {
                nodes.insert(open[probe]);
                Ok(())
            }))?;
        }
        Ok(nodes)
    }
}

fn probe(graph: &Term, from: Option<&Term>, edge: &Edge) -> Probe {
    let predicate =
        if let Label::Predicate(term) = &edge.label { Some(term.clone()) } else { None };
    let mut probe = [None, predicate, None, Some(graph.clone())];
    probe[if edge.is_reversed { OBJECT } else { SUBJECT }] = from.cloned();
    probe
}

/// Where the edge leads from and to, if a match of its probe is one of its statements.
fn cross<'a>(edge: &Edge, quad: &'a Quad) -> Option<[&'a Term; 2]> {
    if matches!(&edge.label, Label::AnyBut(excluded) if excluded.contains(&quad[PREDICATE])) {
        return None;
    }
    Some(if edge.is_reversed { [OBJECT, SUBJECT] } else { [SUBJECT, OBJECT] }.map(|at| &quad[at]))
}

fn bind(path: &Path, row: &Row, ends: [&Term; 2], sink: Sink<'_>) -> Flow {
    let ends = ends.map(|end| Some(end.clone()));
    extend(
        row,
        path.ends.iter().zip(&ends).filter_map(|(end, term)| Some((end.slot()?, term))),
        sink,
    )
}
