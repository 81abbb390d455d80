//! The edges of nodes, read for many nodes at once and kept while there is room.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use plait_core::Result;
use plait_property::{Cursor, Direction, Edge, EdgeId, NodeId, Value};

use super::operators::{as_list, truth};
use super::{Batch, Context, Lease, Meter};
use crate::expr::Slot;
use crate::plan::Traversal;
use crate::{HashMap, HashSet};

/// How many nodes are read on the chance that a search comes to them, and how many wait for that.
const GUESSED_NODES: usize = 2048;
const MAX_EXPECTED_NODES: usize = 65_536;

pub(super) type Edges = Rc<Vec<Edge>>;

/// Reads the edges of a list of nodes, node by node, through one cursor.
pub(super) struct Reader {
    nodes: Vec<NodeId>,
    /// The node whose edges come next.
    place: usize,
    cursor: Option<Cursor<(usize, Edge)>>,
    page: VecDeque<(usize, Edge)>,
}

impl Reader {
    pub fn next_node(&self) -> Option<NodeId> {
        self.nodes.get(self.place).copied()
    }

    /// Edges of the next node, and whether they are its last. It stops after about `at_most`.
    pub fn take(&mut self, at_most: usize, page_size: usize) -> Result<(Vec<Edge>, bool)> {
        let mut edges = Vec::new();
        loop {
            let own = self.page.partition_point(|(place, _)| *place == self.place);
            edges.extend(self.page.drain(..own).map(|(_, edge)| edge));
            let Some(cursor) = self.cursor.as_mut().filter(|_| self.page.is_empty()) else {
                self.place += 1;
                return Ok((edges, true));
            };
            if edges.len() >= at_most {
                return Ok((edges, false));
            }
            self.page = cursor.next(page_size)?.into();
            self.cursor.take_if(|_| self.page.is_empty());
        }
    }
}

/// The edges that a traversal may take, in one direction.
pub(super) struct Neighbours<'p> {
    traversal: &'p Traversal<'p>,
    direction: Direction,
    lists: HashMap<NodeId, Edges>,
    lease: Lease,
    /// Nodes that a search will probably come to, each with the steps that it has left there.
    expected: VecDeque<(NodeId, usize)>,
}

impl<'p> Neighbours<'p> {
    pub fn new(traversal: &'p Traversal<'p>, direction: Direction, meter: &Rc<Meter>) -> Self {
        Self {
            traversal,
            direction,
            lists: HashMap::default(),
            lease: meter.lease(),
            expected: VecDeque::new(),
        }
    }

    pub fn known(&self, node: NodeId) -> Option<Edges> {
        self.lists.get(&node).cloned()
    }

    /// A reader for those of the nodes that are not known, each once.
    pub fn read(
        &mut self,
        context: &mut Context,
        nodes: impl Iterator<Item = NodeId>,
    ) -> Result<Reader> {
        let mut seen = HashSet::default();
        let nodes: Vec<_> =
            nodes.filter(|it| !self.lists.contains_key(it) && seen.insert(*it)).collect();
        let cursor =
            context.records.store.expand(&nodes, self.direction, &self.traversal.hop.kinds)?;
        Ok(Reader { nodes, place: 0, cursor: Some(cursor), page: VecDeque::new() })
    }

    pub fn is_full(&self, meter: &Meter) -> bool {
        self.lease.bytes() > meter.cache_bytes()
    }

    pub fn forget(&mut self) {
        self.lists.clear();
        self.lease.release();
    }

    pub fn remember(&mut self, node: NodeId, edges: Edges) -> Result<()> {
        self.lease.add(2 * size_of::<Edge>() + size_of_val(&edges[..]))?;
        self.lists.insert(node, edges);
        Ok(())
    }

    /// Says that a search of up to `steps` will start from each of these nodes.
    pub fn expect(&mut self, nodes: impl Iterator<Item = NodeId>, steps: usize) {
        let unknown = nodes.filter(|node| steps > 0 && !self.lists.contains_key(node));
        let room = MAX_EXPECTED_NODES.saturating_sub(self.expected.len());
        self.expected.extend(unknown.take(room).map(|node| (node, steps)));
    }

    /// The edges of the first of `nodes`. If those must be read, so are the others', and those of
    /// the expected nodes. Since what lies behind them is expected in turn, a search costs a round
    /// trip for each level rather than for each node.
    pub fn of_first(
        &mut self,
        context: &mut Context,
        nodes: &[NodeId],
        steps: usize,
    ) -> Result<Edges> {
        if let Some(edges) = self.known(nodes[0]) {
            return Ok(edges);
        }
        let meter = context.meter.clone();
        if self.is_full(&meter) {
            self.forget();
        }
        let guessed = self.expected.len().min(GUESSED_NODES);
        let sure = nodes.iter().take(meter.batch_rows()).map(|&node| (node, steps));
        let wanted: Vec<(NodeId, usize)> = sure.chain(self.expected.drain(..guessed)).collect();
        let mut reader = self.read(context, wanted.iter().map(|(node, _)| *node))?;
        let (mut lists, mut lease) = (Vec::new(), meter.lease());
        while let Some(node) = reader.next_node() {
            let mut all = Vec::new();
            let is_whole = loop {
                meter.tick()?;
                let (edges, is_last) = reader.take(meter.batch_rows(), meter.batch_rows())?;
                lease.add(size_of_val(&edges[..]))?;
                all.extend(edges);
                if is_last || !lists.is_empty() && lease.bytes() > meter.cache_bytes() / 4 {
                    break is_last;
                }
            };
            lists.extend(is_whole.then_some((node, all)));
            if lease.bytes() > meter.cache_bytes() / 4 {
                break;
            }
        }
        drop((reader, lease));
        self.keep_passing(context, &mut lists)?;
        lists.into_iter().try_for_each(|(node, edges)| self.remember(node, edges.into()))?;
        for (node, steps) in wanted.into_iter().filter(|(_, steps)| *steps > 1) {
            let edges = self.known(node).unwrap_or_default();
            self.expect(edges.iter().map(|edge| edge.other(node)), steps - 1);
        }
        Ok(self.lists[&nodes[0]].clone())
    }

    /// Drops the edges that fail a test of the traversal, or lead to a node that does.
    fn keep_passing(&self, context: &mut Context, lists: &mut [(NodeId, Vec<Edge>)]) -> Result<()> {
        for (index, test) in self.traversal.tests.iter().enumerate() {
            let subject = |node, edge: &Edge| match test.is_of_nodes {
                true => Value::Node(edge.other(node)),
                false => edge.clone().into(),
            };
            let subjects =
                lists.iter().flat_map(|(node, all)| all.iter().map(|it| subject(*node, it)));
            let mut passes = context.element_test(self.traversal, index, subjects)?.into_iter();
            lists.iter_mut().for_each(|(_, edges)| edges.retain(|_| passes.next() == Some(true)));
        }
        Ok(())
    }
}

impl Context<'_> {
    /// Whether each subject passes the traversal's test of this index.
    pub(super) fn element_test(
        &mut self,
        traversal: &Traversal,
        index: usize,
        mut subjects: impl Iterator<Item = Value>,
    ) -> Result<Vec<bool>> {
        let (test, mut passes) = (&traversal.tests[index], Vec::new());
        while let chunk = subjects.by_ref().take(self.meter.batch_rows()).collect::<Vec<_>>()
            && !chunk.is_empty()
        {
            for outcome in
                self.column(test.predicate, &mut Batch::of_column(test.variable, chunk))?
            {
                passes.push(truth(&outcome)? == Some(test.expected));
            }
        }
        Ok(passes)
    }
}

/// What one row asks of a traversal.
#[derive(Default)]
pub(super) struct Request {
    /// `None` if an end is null, so that nothing matches.
    pub from: Option<NodeId>,
    pub to: Option<NodeId>,
    /// The edges that the pattern has used, sorted.
    used: Vec<EdgeId>,
}

impl Request {
    pub fn read(&mut self, traversal: &Traversal, input: &Batch, row: usize) -> Result<()> {
        self.to = if traversal.to_is_bound { input.node(traversal.to, row)? } else { None };
        self.from =
            input.node(traversal.from, row)?.filter(|_| self.to.is_some() == traversal.to_is_bound);
        self.used.clear();
        for value in traversal.others.iter().flat_map(|&slot| as_list(input.get(slot, row))) {
            if let Value::Edge(edge) = value {
                self.used.push(edge.id);
            }
        }
        self.used.sort_unstable();
        Ok(())
    }

    #[inline]
    pub fn may_use(&self, edge: &Edge) -> bool {
        match self.used[..] {
            [] => true,
            [one] => one != edge.id,
            [one, other] => one != edge.id && other != edge.id,
            _ => self.used.binary_search(&edge.id).is_err(),
        }
    }

    #[inline]
    pub fn may_end_at(&self, node: NodeId) -> bool {
        self.to.is_none_or(|to| to == node)
    }
}

/// The nodes in some rows of a column.
pub(super) fn nodes_in(
    input: &Batch,
    slot: Slot,
    rows: Range<usize>,
) -> impl Iterator<Item = NodeId> {
    let values = input.column(slot).map_or(&[][..], |column| &column[rows]);
    values.iter().filter_map(|value| if let Value::Node(id) = value { Some(*id) } else { None })
}
