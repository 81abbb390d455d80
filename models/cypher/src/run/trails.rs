//! Paths of variable length. A trail is a path that takes no edge twice.

use std::rc::Rc;

use plait_core::Result;
use plait_property::{Direction, Edge, EdgeId, NodeId, Value};

use super::batch::Output;
use super::neighbours::{Edges, Neighbours, Request, nodes_in};
use super::pipeline::Operator;
use super::{Batch, Context, Lease, Meter};
use crate::plan::Traversal;
use crate::{HashMap, HashSet};

/// What a search keeps for each node that it has come to.
pub(super) const VISIT_BYTES: usize = 96;

/// Goes through the trails from one node, depth first, on a stack of its own.
pub(super) struct Walk {
    /// The nodes of the trail but its last, each with its edges and how many have been tried.
    stack: Vec<(NodeId, Edges, usize)>,
    /// The end of the trail, if the search has yet to go on from there.
    end: Option<NodeId>,
    /// The edges that lead to the nodes on the stack.
    used: HashSet<EdgeId>,
    max_length: usize,
    /// For the greatest depth so far.
    lease: Lease,
}

impl Walk {
    /// It stands at the trail of no edges.
    pub fn new(start: NodeId, max_length: usize, meter: &Rc<Meter>) -> Self {
        Self {
            stack: Vec::new(),
            end: Some(start),
            used: HashSet::default(),
            max_length,
            lease: meter.lease(),
        }
    }

    pub fn length(&self) -> usize {
        self.stack.len()
    }

    pub fn edges(&self) -> impl DoubleEndedIterator<Item = &Edge> {
        self.stack.iter().map(|(_, edges, tried)| &edges[tried - 1])
    }

    fn last_edge(&self) -> Option<EdgeId> {
        self.edges().next_back().map(|edge| edge.id)
    }

    /// Moves to the next trail, and returns its end.
    pub fn advance(
        &mut self,
        context: &mut Context,
        neighbours: &mut Neighbours,
        request: &Request,
    ) -> Result<Option<NodeId>> {
        if let Some(end) = self.end.take().filter(|_| self.length() < self.max_length) {
            let edges = neighbours.of_first(context, &[end], self.max_length - self.length())?;
            self.lease.add((self.length() * VISIT_BYTES).saturating_sub(self.lease.bytes()))?;
            self.used.extend(self.last_edge());
            self.stack.push((end, edges, 0));
        }
        while let Some((node, edges, tried)) = self.stack.last_mut() {
            context.meter.tick()?;
            let Some(edge) = edges.get(*tried) else {
                self.stack.pop();
                self.last_edge().map(|edge| self.used.remove(&edge));
                continue;
            };
            *tried += 1;
            if request.may_use(edge) && !self.used.contains(&edge.id) {
                self.end = Some(edge.other(*node));
                break;
            }
        }
        Ok(self.end)
    }
}

/// The value of a hop's variable: its edges from left to right.
pub(super) fn edge_list<'e>(traversal: &Traversal, edges: impl Iterator<Item = &'e Edge>) -> Value {
    let mut edges: Vec<Value> = edges.map(|edge| edge.clone().into()).collect();
    if traversal.is_reversed {
        edges.reverse();
    }
    if traversal.hop.length.is_some() { edges.into() } else { edges.pop().unwrap_or_default() }
}

pub(super) fn trails<'p>(
    traversal: &'p Traversal<'p>,
    meter: &Rc<Meter>,
) -> Box<dyn Operator + 'p> {
    let neighbours = Neighbours::new(traversal, traversal.direction, meter);
    Box::new(Trails { traversal, neighbours, next_row: 0, request: Request::default(), walk: None })
}

struct Trails<'p> {
    traversal: &'p Traversal<'p>,
    neighbours: Neighbours<'p>,
    next_row: usize,
    /// This and the walk are of the row before `next_row`.
    request: Request,
    walk: Option<Walk>,
}

impl Operator for Trails<'_> {
    fn start(&mut self, _: &mut Context, input: &mut Batch) -> Result<()> {
        let Traversal { from, length, .. } = self.traversal;
        self.neighbours.expect(nodes_in(input, *from, 0..input.len()), length.max);
        self.next_row = 0;
        Ok(())
    }

    fn fill(&mut self, context: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        let Traversal { hop, to, length, .. } = self.traversal;
        let mut edges_left = if output.wants(hop.slot) { 16 * output.room() } else { usize::MAX };
        while output.room() > 0 && edges_left > 0 {
            let end = match &mut self.walk {
                Some(walk) => walk.advance(context, &mut self.neighbours, &self.request)?,
                None if self.next_row == input.len() => return Ok(false),
                None => {
                    self.request.read(self.traversal, input, self.next_row)?;
                    self.walk =
                        self.request.from.map(|from| Walk::new(from, length.max, &context.meter));
                    self.next_row += 1;
                    self.request.from
                }
            };
            match end.zip(self.walk.as_ref()) {
                Some((end, walk))
                    if walk.length() >= length.min && self.request.may_end_at(end) =>
                {
                    output.push(self.next_row - 1).put(*to, || end.into());
                    output.put(hop.slot, || edge_list(self.traversal, walk.edges()));
                    edges_left = edges_left.saturating_sub(walk.length());
                }
                Some(_) => {}
                None => self.walk = None,
            }
        }
        Ok(true)
    }
}

pub(super) fn reach<'p>(traversal: &'p Traversal<'p>, meter: &Rc<Meter>) -> Box<dyn Operator + 'p> {
    let neighbours = Neighbours::new(traversal, traversal.direction, meter);
    Box::new(Reach {
        traversal,
        neighbours,
        next_row: 0,
        request: Request::default(),
        search: None,
    })
}

/// The ends of the trails, each once, by a search that is breadth first. The shortest way to a node
/// is a trail, so this is exact if the least length is 0 or 1.
struct Reach<'p> {
    traversal: &'p Traversal<'p>,
    neighbours: Neighbours<'p>,
    next_row: usize,
    request: Request,
    search: Option<Search>,
}

struct Search {
    start: NodeId,
    /// Each node's distance, and the first edge of the way to it.
    visits: HashMap<NodeId, (usize, Option<EdgeId>)>,
    /// The nodes in the order in which they were reached.
    queue: Vec<NodeId>,
    expanded: usize,
    /// The nodes before this one in the queue have been given out, but for the start.
    given: usize,
    /// Whether a trail is known to end at the start, and whether that has been given out.
    returns: (bool, bool),
    lease: Lease,
}

impl Search {
    fn new(start: NodeId, min_length: usize, meter: &Rc<Meter>) -> Self {
        Self {
            start,
            visits: [(start, (0, None))].into_iter().collect(),
            queue: vec![start],
            expanded: 0,
            given: 1,
            returns: (min_length == 0, false),
            lease: meter.lease(),
        }
    }

    fn next_end(&mut self) -> Option<NodeId> {
        if self.returns == (true, false) {
            self.returns.1 = true;
            return Some(self.start);
        }
        self.queue.get(self.given).copied().inspect(|_| self.given += 1)
    }
}

impl Reach<'_> {
    /// Follows the edges of one more node. False if there is none.
    fn expand(&mut self, context: &mut Context) -> Result<bool> {
        let Some(search) = &mut self.search else { return Ok(false) };
        let Some(&node) = search.queue.get(search.expanded) else { return Ok(false) };
        let (max_length, (distance, first)) = (self.traversal.length.max, search.visits[&node]);
        if distance == max_length {
            return Ok(false);
        }
        let rest = &search.queue[search.expanded..];
        let level = match self.neighbours.known(node) {
            Some(_) => 1,
            None => rest.partition_point(|other| search.visits[other].0 == distance),
        };
        let edges = self.neighbours.of_first(context, &rest[..level], 1)?;
        let known = search.queue.len();
        for edge in edges.iter().filter(|edge| self.request.may_use(edge)) {
            let (other, branch) = (edge.other(node), first.or(Some(edge.id)));
            let &mut (other_distance, other_branch) =
                search.visits.entry(other).or_insert_with(|| {
                    search.queue.push(other);
                    (distance + 1, branch)
                });
            // Without a direction, a way back closes where two branches of the search meet.
            search.returns.0 |= match self.traversal.direction {
                _ if other == search.start => first != Some(edge.id),
                Direction::Both => other_branch != branch && distance + other_distance < max_length,
                _ => false,
            };
        }
        search.expanded += 1;
        search.lease.add((search.queue.len() - known) * VISIT_BYTES).map(|()| true)
    }
}

impl Operator for Reach<'_> {
    fn start(&mut self, _: &mut Context, input: &mut Batch) -> Result<()> {
        let Traversal { from, length, .. } = self.traversal;
        if input.len() > 1 {
            self.neighbours.expect(nodes_in(input, *from, 0..input.len()), length.max);
        }
        self.next_row = 0;
        Ok(())
    }

    fn fill(&mut self, context: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        let Traversal { to, to_is_bound, length, .. } = self.traversal;
        while output.room() > 0 {
            context.meter.tick()?;
            if let Some(end) = self.search.as_mut().and_then(Search::next_end) {
                if self.request.may_end_at(end) {
                    output.push(self.next_row - 1).put(*to, || end.into());
                    self.search.take_if(|_| *to_is_bound);
                }
            } else if !self.expand(context)? {
                self.search = None;
                if self.next_row == input.len() {
                    return Ok(false);
                }
                self.request.read(self.traversal, input, self.next_row)?;
                self.search =
                    self.request.from.map(|it| Search::new(it, length.min, &context.meter));
                self.next_row += 1;
            }
        }
        Ok(true)
    }
}
