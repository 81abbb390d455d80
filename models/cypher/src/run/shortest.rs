//! Shortest paths, searched from both ends.
//!
//! Each round widens the side with the smaller frontier by one level. The first level that touches
//! the other side holds a node of every shortest path. Tests of single edges and nodes are part of
//! the search. If any other condition rejects all shortest paths, the trails of each greater length
//! are tried in turn, which can take very long.

use std::rc::Rc;

use plait_core::Result;
use plait_cypher_syntax::ast::Shortest;
use plait_property::{Direction, Edge, NodeId, Value};

use super::batch::Output;
use super::neighbours::{Neighbours, Request, nodes_in};
use super::pipeline::Operator;
use super::trails::{VISIT_BYTES, Walk, edge_list};
use super::{Batch, Context, Lease, Meter};
use crate::HashMap;
use crate::expr::{Expr, Slot};
use crate::plan::Traversal;

pub(super) fn operator<'p>(
    traversal: &'p Traversal<'p>,
    path: Option<&'p (Slot, Expr)>,
    conditions: &'p [&'p Expr],
    meter: &Rc<Meter>,
) -> Box<dyn Operator + 'p> {
    let backward = match traversal.direction {
        Direction::Outgoing => Direction::Incoming,
        Direction::Incoming => Direction::Outgoing,
        Direction::Both => Direction::Both,
    };
    let neighbours =
        [traversal.direction, backward].map(|it| Neighbours::new(traversal, it, meter));
    let wants_all = traversal.hop.shortest == Some(Shortest::All);
    let found = (Vec::new(), meter.lease());
    Box::new(ShortestPaths {
        traversal,
        path,
        conditions,
        wants_all,
        neighbours,
        next_row: 0,
        found,
    })
}

struct ShortestPaths<'p> {
    traversal: &'p Traversal<'p>,
    path: Option<&'p (Slot, Expr)>,
    conditions: &'p [&'p Expr],
    wants_all: bool,
    /// From the start, and from the end.
    neighbours: [Neighbours<'p>; 2],
    next_row: usize,
    /// The edges of the paths of the row before `next_row` that are yet to be given out.
    found: (Vec<Value>, Lease),
}

/// One side of the search.
struct Side {
    /// For each node, its distance and the last of the arrivals at it.
    visits: HashMap<NodeId, (usize, Option<usize>)>,
    /// An edge by which a node is reached at its distance, and the arrival at that node before it.
    arrivals: Vec<(Edge, Option<usize>)>,
    frontier: Vec<NodeId>,
    distance: usize,
}

impl Side {
    fn new(node: NodeId) -> Self {
        let visits = [(node, (0, None))].into_iter().collect();
        Self { visits, arrivals: Vec::new(), frontier: vec![node], distance: 0 }
    }

    /// The shortest ways from a node back to this side's end.
    fn ways(&self, node: NodeId, lease: &mut Lease, meter: &Meter) -> Result<Vec<Vec<Edge>>> {
        let mut ways = Vec::new();
        // The nodes of a way, each with the arrival that is taken from it.
        let mut stack = vec![(node, self.visits[&node].1)];
        while let Some(&(node, arrival)) = stack.last() {
            meter.tick()?;
            if let Some(arrival) = arrival {
                let before = self.arrivals[arrival].0.other(node);
                stack.push((before, self.visits[&before].1));
                continue;
            }
            stack.pop();
            if self.visits[&node].0 == 0 {
                lease.add((1 + stack.len()) * size_of::<Edge>())?;
                ways.push(
                    stack.iter().filter_map(|it| Some(self.arrivals[it.1?].0.clone())).collect(),
                );
            }
            if let Some((_, arrival)) = stack.last_mut() {
                *arrival = arrival.and_then(|arrival| self.arrivals[arrival].1);
            }
        }
        Ok(ways)
    }
}

impl ShortestPaths<'_> {
    /// Widens one side by a level, and returns the nodes at which it meets the other.
    fn widen(
        &mut self,
        context: &mut Context,
        sides: &mut [Side; 2],
        lease: &mut Lease,
    ) -> Result<Vec<NodeId>> {
        let which = usize::from(sides[1].frontier.len() < sides[0].frontier.len());
        let [side, other] = sides.get_disjoint_mut([which, 1 - which]).expect("two sides");
        let (frontier, mut meetings) = (std::mem::take(&mut side.frontier), Vec::new());
        side.distance += 1;
        for (place, &node) in frontier.iter().enumerate() {
            context.meter.tick()?;
            let known = side.arrivals.len();
            for edge in self.neighbours[which].of_first(context, &frontier[place..], 1)?.iter() {
                let reached = edge.other(node);
                let (distance, last) = side.visits.entry(reached).or_insert((side.distance, None));
                if *distance < side.distance || last.is_some() && !self.wants_all {
                    continue;
                }
                if last.is_none() {
                    side.frontier.push(reached);
                    meetings.extend(other.visits.contains_key(&reached).then_some(reached));
                }
                side.arrivals.push((edge.clone(), last.replace(side.arrivals.len())));
                if !meetings.is_empty() && !self.wants_all {
                    return Ok(meetings);
                }
            }
            lease.add((side.arrivals.len() - known) * VISIT_BYTES)?;
        }
        Ok(meetings)
    }

    /// The shortest paths whatever the conditions, and their length.
    fn search(
        &mut self,
        context: &mut Context,
        from: NodeId,
        to: NodeId,
    ) -> Result<(Vec<Value>, usize)> {
        let (mut sides, mut lease) = ([Side::new(from), Side::new(to)], context.meter.lease());
        let mut meetings = if from == to { vec![from] } else { Vec::new() };
        let length = |sides: &[Side; 2]| sides[0].distance + sides[1].distance;
        while meetings.is_empty()
            && length(&sides) < self.traversal.length.max
            && sides.iter().all(|side| !side.frontier.is_empty())
        {
            meetings = self.widen(context, &mut sides, &mut lease)?;
        }
        let mut paths = Vec::new();
        for node in meetings {
            let onward = sides[1].ways(node, &mut lease, &context.meter)?;
            for back in sides[0].ways(node, &mut lease, &context.meter)? {
                for onward in &onward {
                    context.meter.tick()?;
                    let edges = edge_list(self.traversal, back.iter().rev().chain(onward));
                    self.found.1.hold(&edges)?;
                    paths.push(edges);
                }
            }
        }
        Ok((paths, length(&sides)))
    }

    fn paths(&mut self, context: &mut Context, input: &Batch, row: usize) -> Result<Vec<Value>> {
        let mut request = Request::default();
        request.read(self.traversal, input, row)?;
        let (Some(from), Some(to)) = (request.from, request.to) else { return Ok(Vec::new()) };
        for (index, _) in self.traversal.tests.iter().enumerate().filter(|it| it.1.is_of_nodes) {
            let ends = [from, to].into_iter().map(Value::Node);
            if context.element_test(self.traversal, index, ends)?.contains(&false) {
                return Ok(Vec::new());
            }
        }
        let bounds = self.traversal.length;
        let (shortest, least) = self.search(context, from, to)?;
        // As in Neo4j, the shortest path from a node to itself is the empty one or none.
        if shortest.is_empty() || least == 0 && bounds.min > 0 {
            return Ok(Vec::new());
        }
        let mut paths = if least < bounds.min {
            Vec::new()
        } else {
            self.passing(context, input, row, shortest)?
        };
        // All of the least length have been tried only if all were wanted.
        let mut length = bounds.min.max(least + usize::from(self.wants_all || least == 0));
        while paths.is_empty() && length <= bounds.max {
            let Some(longer) = self.of_length(context, input, row, &request, length)? else {
                break;
            };
            (paths, length) = (longer, length + 1);
        }
        Ok(paths)
    }

    /// The passing paths of this length, or `None` if no trail from the start is that long.
    fn of_length(
        &mut self,
        context: &mut Context,
        input: &Batch,
        row: usize,
        request: &Request,
        length: usize,
    ) -> Result<Option<Vec<Value>>> {
        let Some(from) = request.from else { return Ok(None) };
        let (mut walk, mut paths) = (Walk::new(from, length, &context.meter), None);
        while let Some(end) = walk.advance(context, &mut self.neighbours[0], request)? {
            if walk.length() < length {
                continue;
            }
            let paths: &mut Vec<Value> = paths.get_or_insert_default();
            if request.may_end_at(end) {
                let edges = vec![edge_list(self.traversal, walk.edges())];
                for path in self.passing(context, input, row, edges)? {
                    self.found.1.hold(&path)?;
                    paths.push(path);
                }
            }
            if !paths.is_empty() && !self.wants_all {
                break;
            }
        }
        Ok(paths)
    }

    fn passing(
        &self,
        context: &mut Context,
        input: &Batch,
        row: usize,
        paths: Vec<Value>,
    ) -> Result<Vec<Value>> {
        if self.conditions.is_empty() {
            return Ok(paths);
        }
        let edges = self.traversal.hop.slot;
        let mut batch = input.select(&vec![row; paths.len()], &[]);
        batch.set(edges, paths);
        if let Some((slot, path)) = self.path {
            context.column(path, &mut batch).map(|values| batch.set(*slot, values))?;
        }
        for condition in self.conditions {
            let rows = context.passing(condition, &mut batch)?;
            batch = batch.select(&rows, &[]);
        }
        Ok(batch.column(edges).unwrap_or_default().to_vec())
    }
}

impl Operator for ShortestPaths<'_> {
    fn start(&mut self, _: &mut Context, input: &mut Batch) -> Result<()> {
        let ends = [self.traversal.from, self.traversal.to];
        for (neighbours, end) in self.neighbours.iter_mut().zip(ends) {
            neighbours.expect(nodes_in(input, end, 1..input.len()), 1);
        }
        self.next_row = 0;
        Ok(())
    }

    fn fill(&mut self, context: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        while output.room() > 0 {
            if let Some(edges) = self.found.0.pop() {
                output.push(self.next_row - 1).put(self.traversal.hop.slot, || edges);
                continue;
            }
            self.found.1.release();
            if self.next_row == input.len() {
                return Ok(false);
            }
            self.found.0 = self.paths(context, input, self.next_row)?;
            self.next_row += 1;
        }
        Ok(true)
    }
}
