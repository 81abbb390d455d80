//! Steps along one edge.

use std::rc::Rc;

use plait_core::Result;
use plait_property::{Cursor, Direction, Edge, NodeId, Value};

use super::batch::Output;
use super::neighbours::{Edges, Neighbours, Reader, Request, nodes_in};
use super::operators::{as_list, expected};
use super::pipeline::Operator;
use super::{Batch, Context, Meter};
use crate::HashSet;
use crate::plan::Traversal;

pub(super) fn operator<'p>(
    traversal: &'p Traversal<'p>,
    meter: &Rc<Meter>,
) -> Box<dyn Operator + 'p> {
    if traversal.to_is_bound && !traversal.hop.kinds.is_empty() {
        return Box::new(Between { traversal, rows: Vec::new(), cursor: None });
    }
    Box::new(Expand {
        traversal,
        neighbours: Neighbours::new(traversal, traversal.direction, meter),
        reader: None,
        next_row: 0,
        request: Request::default(),
        edges: (Edges::default(), 0),
        has_more_edges: false,
    })
}

/// One cursor serves all the rows of a batch. A node that comes again is answered from memory, but
/// one with more edges than a batch holds is only ever streamed.
struct Expand<'p> {
    traversal: &'p Traversal<'p>,
    neighbours: Neighbours<'p>,
    reader: Option<Reader>,
    next_row: usize,
    /// Of the row before `next_row`.
    request: Request,
    /// Edges of that row, and how many have been looked at.
    edges: (Edges, usize),
    /// The reader has further edges for that row.
    has_more_edges: bool,
}

impl Expand<'_> {
    fn next_edges(
        &mut self,
        context: &mut Context,
        input: &Batch,
        page_size: usize,
    ) -> Result<Edges> {
        let is_first = !self.has_more_edges;
        if is_first {
            self.request.read(self.traversal, input, self.next_row)?;
            self.next_row += 1;
        }
        let Some(node) = self.request.from else { return Ok(Edges::default()) };
        if let Some(edges) = self.neighbours.known(node) {
            return Ok(edges);
        }
        if is_first && self.neighbours.is_full(&context.meter) {
            self.neighbours.forget();
        }
        let reader = match self.reader.take().filter(|reader| reader.next_node() == Some(node)) {
            Some(reader) => reader,
            None => {
                let Traversal { from, to, to_is_bound, .. } = *self.traversal;
                let rows = (self.next_row - 1..input.len())
                    .filter(|&row| !to_is_bound || !input.get(to, row).is_null());
                let nodes = rows.filter_map(|row| nodes_in(input, from, row..row + 1).next());
                self.neighbours.read(context, nodes)?
            }
        };
        let (edges, is_last) =
            self.reader.insert(reader).take(context.meter.batch_rows(), page_size)?;
        let edges = Rc::new(edges);
        self.has_more_edges = !is_last;
        if is_first && is_last {
            self.neighbours.remember(node, edges.clone())?;
        }
        Ok(edges)
    }
}

impl Operator for Expand<'_> {
    fn start(&mut self, _: &mut Context, _: &mut Batch) -> Result<()> {
        self.next_row = 0;
        Ok(())
    }

    fn fill(&mut self, context: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        let (edge_slot, node_slot) = (self.traversal.hop.slot, self.traversal.to);
        let page_size = output.room().max(256);
        while output.room() > 0 {
            context.meter.tick()?;
            let (edges, next) = &mut self.edges;
            let Some(from) = self.request.from.filter(|_| *next < edges.len()) else {
                if !self.has_more_edges && self.next_row == input.len() {
                    self.reader = None;
                    return Ok(false);
                }
                self.edges = (self.next_edges(context, input, page_size)?, 0);
                continue;
            };
            let some = &edges[*next..edges.len().min(*next + output.room())];
            *next += some.len();
            let fits =
                |it: &&Edge| self.request.may_use(it) && self.request.may_end_at(it.other(from));
            output.extend(
                self.next_row - 1,
                some.iter().filter(fits),
                (edge_slot, |edge: &Edge| edge.clone().into()),
                (node_slot, |edge: &Edge| edge.other(from).into()),
            );
        }
        Ok(true)
    }
}

/// With both ends and the type known, the store finds the edges without reading the others.
struct Between<'p> {
    traversal: &'p Traversal<'p>,
    /// The row of each pair that was asked for.
    rows: Vec<usize>,
    cursor: Option<Cursor<(usize, Edge)>>,
}

impl Operator for Between<'_> {
    fn start(&mut self, context: &mut Context, input: &mut Batch) -> Result<()> {
        let Traversal { hop, from, to, direction, .. } = self.traversal;
        let mut pairs = Vec::new();
        self.rows.clear();
        for row in 0..input.len() {
            if let Some(pair) = input.node(*from, row)?.zip(input.node(*to, row)?) {
                pairs.push(pair);
                self.rows.push(row);
            }
        }
        self.cursor = Some(context.records.store.edges_between(&pairs, *direction, &hop.kinds)?);
        Ok(())
    }

    fn fill(&mut self, _: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        let mut request = Request::default();
        while let Some(cursor) = self.cursor.as_mut().filter(|_| output.room() > 0) {
            let page = cursor.next(output.room())?;
            self.cursor.take_if(|_| page.is_empty());
            for (place, edge) in page {
                request.read(self.traversal, input, self.rows[place])?;
                if request.may_use(&edge) {
                    output.push(self.rows[place]).put(self.traversal.hop.slot, || edge.into());
                }
            }
        }
        Ok(self.cursor.is_some())
    }
}

pub(super) fn endpoints<'p>(
    traversal: &'p Traversal<'p>,
    from_is_bound: bool,
) -> Box<dyn Operator + 'p> {
    Box::new(Endpoints { traversal, from_is_bound })
}

/// Matches an edge, or a list of edges, that the row has already. It reads nothing.
struct Endpoints<'p> {
    traversal: &'p Traversal<'p>,
    from_is_bound: bool,
}

impl Endpoints<'_> {
    /// `None` if the value cannot match.
    fn edges<'v>(&self, value: &'v Value, request: &Request) -> Result<Option<Vec<&'v Edge>>> {
        let Traversal { hop, length, .. } = self.traversal;
        let (mut edges, mut seen) = (Vec::new(), HashSet::default());
        for item in if hop.length.is_some() { as_list(value) } else { std::slice::from_ref(value) }
        {
            match item {
                Value::Edge(edge) if hop.length.is_none() || seen.insert(edge.id) => {
                    edges.push(&**edge)
                }
                Value::Edge(_) | Value::Null => return Ok(None),
                _ => return Err(expected("a Relationship", item)),
            }
        }
        let fits = |it: &&Edge| {
            request.may_use(it) && (hop.kinds.is_empty() || hop.kinds.contains(&it.kind))
        };
        Ok(((length.min..=length.max).contains(&edges.len()) && edges.iter().all(fits))
            .then_some(edges))
    }

    /// Where the edges lead from `start`, if they can be walked from there.
    fn walk(&self, start: NodeId, edges: &[&Edge]) -> Option<NodeId> {
        edges.iter().try_fold(start, |node, edge| {
            let forward = edge.start == node && self.traversal.direction != Direction::Incoming;
            let backward = edge.end == node && self.traversal.direction != Direction::Outgoing;
            (forward || backward).then(|| edge.other(node))
        })
    }
}

impl Operator for Endpoints<'_> {
    fn start(&mut self, _: &mut Context, _: &mut Batch) -> Result<()> {
        Ok(())
    }

    /// A row gives at most two, so all are done at once.
    fn fill(&mut self, context: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        let Traversal { hop, from, to, to_is_bound, .. } = *self.traversal;
        let mut request = Request::default();
        for row in 0..input.len() {
            context.meter.tick()?;
            request.read(self.traversal, input, row)?;
            let Some(edges) = self.edges(input.get(hop.slot, row), &request)? else { continue };
            let starts = match edges.first() {
                _ if self.from_is_bound => [input.node(from, row)?, None],
                Some(first) => [Some(first.start), (first.start != first.end).then_some(first.end)],
                None => [request.to, None],
            };
            for start in starts.into_iter().flatten() {
                let wanted = if from == to { Some(start) } else { request.to };
                if let Some(end) =
                    self.walk(start, &edges).filter(|end| !to_is_bound || Some(*end) == wanted)
                {
                    output.push(row).put(from, || start.into());
                    if !to_is_bound {
                        output.put(to, || end.into());
                    }
                }
            }
        }
        Ok(false)
    }
}
