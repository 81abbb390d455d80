//! The steps at which a pattern starts: scans, and look-ups by id, by index or by a table of our own.

use std::rc::Rc;

use plait_core::Result;
use plait_property::{Cursor, EdgeId, Index, Name, NodeId, Store, Value};

use super::batch::Output;
use super::operators::items;
use super::pipeline::Operator;
use super::{Batch, Context, Lease, Meter};
use crate::expr::{Expr, Slot};
use crate::plan::{Relation, Source, Term, seeks};
use crate::{HashMap, HashSet};

pub(super) fn operator<'p>(
    slot: Slot,
    source: &'p Source<'p>,
    meter: &Rc<Meter>,
) -> Box<dyn Operator + 'p> {
    let scan = |of_edges, name| Scan {
        slot,
        of_edges,
        name,
        row: 0,
        reading: Reading::Nothing,
        remembered: Some((Vec::new(), meter.lease())),
        is_complete: false,
    };
    let lookup = |target, terms| {
        Box::new(Lookup {
            slot,
            target,
            terms,
            values: Vec::new(),
            row: 0,
            found: None,
            seen: HashSet::default(),
        })
    };
    match source {
        Source::Nodes { label } => Box::new(scan(false, *label)),
        Source::Edges { kind } => Box::new(scan(true, *kind)),
        Source::NodesById(term) => lookup(Target::Nodes, std::slice::from_ref(term)),
        Source::EdgesById(term) => lookup(Target::Edges, std::slice::from_ref(term)),
        Source::Index(index, terms) => lookup(Target::Index(index), terms),
        Source::Table { label, keys, values } => Box::new(Table {
            scan: scan(false, *label),
            keys,
            values,
            rows_seen: 0,
            table: None,
            wanted: Vec::new(),
            given: 0,
        }),
    }
}

/// Every node or edge, for each row. A short scan is read once and then repeated from memory.
struct Scan<'p> {
    slot: Slot,
    of_edges: bool,
    /// The label or the type.
    name: Option<&'p str>,
    row: usize,
    reading: Reading,
    /// What the first scan has found, until that is too much.
    remembered: Option<(Vec<Value>, Lease)>,
    is_complete: bool,
}

enum Reading {
    Nothing,
    Nodes(Cursor<NodeId>),
    Edges(Cursor<plait_property::Edge>),
    Memory { next: usize },
}

impl Scan<'_> {
    /// The next values for the present row.
    fn page(&mut self, context: &mut Context, at_most: usize) -> Result<Vec<Value>> {
        let store = &mut *context.records.store;
        let page: Vec<Value> = match &mut self.reading {
            Reading::Nothing => {
                self.reading = match (self.is_complete, self.of_edges) {
                    (true, _) => Reading::Memory { next: 0 },
                    (_, true) => Reading::Edges(store.scan_edges(self.name)?),
                    (_, false) => Reading::Nodes(store.scan_nodes(self.name)?),
                };
                return self.page(context, at_most);
            }
            Reading::Memory { next } => {
                let rest = self.remembered.as_ref().map_or(&[][..], |(all, _)| &all[*next..]);
                *next += rest.len().min(at_most);
                return Ok(rest.iter().take(at_most).cloned().collect());
            }
            Reading::Nodes(cursor) => cursor.next(at_most)?.into_iter().map(Value::from).collect(),
            Reading::Edges(cursor) => cursor.next(at_most)?.into_iter().map(Value::from).collect(),
        };
        self.remembered.take_if(|(_, lease)| lease.bytes() > context.meter.cache_bytes() / 8);
        if let Some((all, lease)) = &mut self.remembered {
            lease.add(page.iter().map(Value::memory_bytes).sum())?;
            all.extend_from_slice(&page);
            self.is_complete = page.is_empty();
        }
        Ok(page)
    }
}

impl Operator for Scan<'_> {
    fn start(&mut self, _: &mut Context, _: &mut Batch) -> Result<()> {
        self.row = 0;
        Ok(())
    }

    fn fill(&mut self, context: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        while self.row < input.len() && output.room() > 0 {
            let page = self.page(context, output.room())?;
            if page.is_empty() {
                (self.row, self.reading) = (self.row + 1, Reading::Nothing);
            }
            page.into_iter().for_each(|value| emit(context, output, self.row, self.slot, value));
        }
        Ok(self.row < input.len())
    }
}

/// A deleted node may still be in the store, waiting for its edges to go.
fn emit(context: &Context, output: &mut Output, row: usize, slot: Slot, value: Value) {
    if !matches!(value, Value::Node(id) if context.records.is_deleted(id)) {
        output.push(row).put(slot, || value);
    }
}

#[derive(Clone, Copy)]
enum Target<'p> {
    Nodes,
    Edges,
    Index(&'p Index),
}

/// Gives up to so many hits, each with its row, and none at the end.
type Hits = Box<dyn FnMut(usize) -> Result<Vec<(usize, Value)>>>;

/// Asks for the values of many rows in one call.
struct Lookup<'p> {
    slot: Slot,
    target: Target<'p>,
    terms: &'p [Term<'p>],
    /// A column for each term.
    values: Vec<Vec<Value>>,
    /// The first row that has not been asked for.
    row: usize,
    found: Option<Hits>,
    /// Two values of a list may find one node, since an index can give too many.
    seen: HashSet<(usize, Value)>,
}

impl Lookup<'_> {
    fn ask(&mut self, store: &mut dyn Store, at_least: usize) -> Result<Hits> {
        let (mut rows, mut all) = (Vec::new(), Vec::new());
        while self.row < self.values[0].len() && all.len() < at_least {
            let values: Vec<&Value> = self.values.iter().map(|column| &column[self.row]).collect();
            for (_, list) in
                self.terms.iter().zip(&values).filter(|it| it.0.relation == Relation::In)
            {
                items(list)?;
            }
            all.extend(seeks(self.terms, &values));
            rows.resize(all.len(), self.row);
            self.row += 1;
        }
        self.seen.clear();
        if let Target::Index(index) = self.target {
            let mut cursor = store.seek(index, &all)?;
            let hit = move |(place, id): (usize, NodeId)| (rows[place], Value::Node(id));
            return Ok(Box::new(move |at_most| {
                Ok(cursor.next(at_most)?.into_iter().map(&hit).collect())
            }));
        }
        let ids =
            rows.into_iter().zip(&all).filter_map(|(row, seek)| Some((row, id(&seek.equal[0])?)));
        let (rows, ids): (Vec<usize>, Vec<u64>) = ids.unzip();
        let found: Vec<Option<Value>> = if let Target::Edges = self.target {
            let ids: Vec<EdgeId> = ids.into_iter().map(EdgeId).collect();
            store.find_edges(&ids)?.into_iter().map(|edge| edge.map(Value::from)).collect()
        } else {
            let ids: Vec<NodeId> = ids.into_iter().map(NodeId).collect();
            let nodes = store.nodes(&ids, Some(&[]))?;
            ids.into_iter().zip(nodes).map(|(id, node)| node.map(|_| id.into())).collect()
        };
        let mut hits = rows.into_iter().zip(found).filter_map(|(row, found)| Some((row, found?)));
        Ok(Box::new(move |at_most| Ok(hits.by_ref().take(at_most).collect())))
    }
}

/// What a value of `id()` or of `elementId()` could stand for. The condition is tested again.
fn id(value: &Value) -> Option<u64> {
    match value {
        Value::Integer(number) => u64::try_from(*number).ok(),
        Value::Float(number) => Some(*number as u64),
        Value::String(text) => text.parse().ok(),
        _ => None,
    }
}

impl Operator for Lookup<'_> {
    fn start(&mut self, context: &mut Context, input: &mut Batch) -> Result<()> {
        let columns = self.terms.iter().map(|term| context.column(term.value, input));
        (self.values, self.row) = (columns.collect::<Result<_>>()?, 0);
        Ok(())
    }

    fn fill(&mut self, context: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        let has_list = self.terms.iter().any(|term| term.relation == Relation::In);
        while output.room() > 0 {
            context.meter.check_clock()?;
            let hits = self.found.as_mut().map(|found| found(output.room())).transpose()?;
            match hits.filter(|hits| !hits.is_empty()) {
                Some(mut hits) => {
                    hits.retain(|hit| !has_list || self.seen.insert(hit.clone()));
                    context.meter.check_room(self.seen.len() * 2 * size_of::<(usize, Value)>())?;
                    hits.into_iter()
                        .for_each(|(row, it)| emit(context, output, row, self.slot, it));
                }
                None if self.row < input.len() => {
                    self.found = Some(self.ask(context.records.store, output.room())?);
                }
                None => {
                    self.found = None;
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

/// Joins rows with the nodes whose properties equal values of the row. For one row, and if the
/// nodes are too many to hold, it scans instead, and the condition after it does the rest.
struct Table<'p> {
    scan: Scan<'p>,
    keys: &'p [Name],
    values: &'p [&'p Expr],
    rows_seen: usize,
    table: Option<(NodesByValues, Lease)>,
    /// The values of each row.
    wanted: Vec<Vec<Value>>,
    /// How many nodes of the present row have been given out.
    given: usize,
}

type NodesByValues = HashMap<Vec<Value>, Vec<NodeId>>;

impl Table<'_> {
    fn build(&mut self, context: &mut Context) -> Result<()> {
        let (store, meter) = (&mut *context.records.store, &context.meter);
        let (mut table, mut lease) = (NodesByValues::default(), meter.lease());
        let mut cursor = store.scan_nodes(self.scan.name)?;
        while let ids = cursor.next(meter.batch_rows())?
            && !ids.is_empty()
        {
            meter.check_clock()?;
            for (&id, node) in ids.iter().zip(store.nodes(&ids, Some(self.keys))?) {
                let value = |key| node.as_ref()?.properties.get(key).cloned();
                if let Some(values) = self.keys.iter().map(value).collect::<Option<Vec<_>>>() {
                    let bytes: usize = values.iter().map(Value::memory_bytes).sum();
                    lease.add(bytes + 4 * size_of::<Vec<NodeId>>())?;
                    table.entry(values).or_default().push(id);
                }
                if lease.bytes() > 2 * meter.cache_bytes() {
                    return Ok(());
                }
            }
        }
        self.table = Some((table, lease));
        Ok(())
    }
}

impl Operator for Table<'_> {
    fn start(&mut self, context: &mut Context, input: &mut Batch) -> Result<()> {
        if self.rows_seen < 2 && self.rows_seen + input.len() >= 2 {
            self.build(context)?;
        }
        self.rows_seen += input.len();
        if self.table.is_some() {
            self.wanted = vec![Vec::new(); input.len()];
            for value in self.values {
                let column = context.column(value, input)?;
                self.wanted.iter_mut().zip(column).for_each(|(row, value)| row.push(value));
            }
        }
        self.scan.start(context, input)
    }

    fn fill(&mut self, context: &mut Context, input: &Batch, output: &mut Output) -> Result<bool> {
        let Some((table, _)) = &self.table else { return self.scan.fill(context, input, output) };
        let Scan { row, slot, .. } = &mut self.scan;
        while *row < input.len() && output.room() > 0 {
            match table.get(&self.wanted[*row]).and_then(|ids| ids.get(self.given)) {
                Some(&id) => {
                    emit(context, output, *row, *slot, id.into());
                    self.given += 1;
                }
                None => (*row, self.given) = (*row + 1, 0),
            }
        }
        Ok(*row < input.len())
    }
}
