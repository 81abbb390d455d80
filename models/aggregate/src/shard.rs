//! The part of a pipeline that runs next to the data.
//!
//! A fragment's name stands for its code and for its results, so a change to either encoding needs
//! a new name.

use std::time::{Duration, Instant};

use bytes::Bytes;
use plait_cluster::{Entry, Fold, Fragment, Key, Loader, Map, Program, Record};
use plait_core::{Limits, Result, ordered};
use plait_document::Document;
use plait_query::{Context, Fields, Filter, Sort};
use plait_value::{Object, Value};

use crate::codec::{Decoder, Encoder, encode, malformed};
use crate::group::{Group, Table};
use crate::rows::{Row, Rows};
use crate::sort::{Leaders, SortStage};
use crate::step::{Flow, Step, ranked, through};

pub const FRAGMENTS: &[Fragment] = &[MAP, GROUP, SORT];

const MAP: Fragment = Fragment { name: "aggregate.map", loader: Loader::Map(load_map) };
const GROUP: Fragment = Fragment { name: "aggregate.group", loader: Loader::Fold(load_group) };
const SORT: Fragment = Fragment { name: "aggregate.sort", loader: Loader::Fold(load_sort) };

/// A mapped record is one of these, and then the rows or the stored document.
const ROWS: u8 = 0;
const UNTOUCHED: u8 = 1;
/// A document that unwinds into more than this is sent untouched, for the coordinator to stream.
const MAX_ROWS_BYTES: usize = 1 << 20;
/// Up to here, a second pass over a match costs more than parsing too much of the others.
const SMALL_DOCUMENT_BYTES: usize = 256;

/// The stages at the start of a pipeline that need one stored document at a time.
#[derive(Clone)]
pub struct Head {
    pub filter: Filter,
    /// What is parsed of a document that passes the filter.
    pub fields: Fields,
    pub steps: Vec<Step>,
    pub context: Context,
}

/// The place of a stored document's row.
pub fn place_of(key: &Key) -> Vec<u8> {
    let mut place = Vec::with_capacity(2 * key.suffix().len() + 2);
    ordered::push(&mut place, key.suffix());
    place
}

impl Head {
    pub fn map_program(&self) -> Program {
        self.program(MAP, |_| {})
    }

    pub fn group_program(&self, group: &Group) -> Program {
        self.program(GROUP, |out| out.object(group.specification()))
    }

    pub fn sort_program(&self, stage: &SortStage) -> Program {
        self.program(SORT, |out| {
            out.bytes(&stage.sort.to_bytes());
            out.count(stage.most as u64);
        })
    }

    /// The rows of a record that the map has sent.
    pub fn mapped_rows(&self, entry: &Entry) -> Result<Rows<'static>> {
        match entry.value.split_first() {
            Some((&ROWS, rows)) => {
                let mut input = Decoder(rows);
                let rows =
                    std::iter::from_fn(|| (!input.is_done()).then(|| Row::decode(&mut input)));
                Ok(Box::new(rows.collect::<Result<Vec<_>>>()?.into_iter().map(Ok)))
            }
            Some((&UNTOUCHED, _)) => {
                let row = self.row_of(&entry.key, &Document::from_stored(entry.value.slice(1..))?);
                Ok(through(self.steps.clone(), Box::new([row].into_iter()), &self.context))
            }
            _ => Err(malformed()),
        }
    }

    pub fn row_of(&self, key: &Key, document: &Document) -> Result<Row> {
        Ok(Row { place: place_of(key), fields: document.select(&self.fields)? })
    }

    fn program(&self, fragment: Fragment, rest: impl FnOnce(&mut Encoder)) -> Program {
        let code = encode(|out| {
            let time_left = self.context.deadline().saturating_duration_since(Instant::now());
            out.count(time_left.as_millis() as u64);
            out.bytes(&self.context.to_bytes());
            out.bytes(&self.filter.to_bytes());
            let names = self.fields.names().map(|names| names.map(Value::from).collect());
            out.value(&names.map_or(Value::Null, Value::Array));
            out.list(&self.steps, |out, step| step.encode(out));
            rest(out);
        });
        fragment.program(code.into())
    }

    fn decode(input: &mut Decoder, limits: &Limits) -> Result<Self> {
        let deadline = Instant::now() + Duration::from_millis(input.count()?);
        let context = Context::from_bytes(input.bytes()?, limits, deadline)?;
        let filter = Filter::from_bytes(input.bytes()?, &context)?;
        let fields = match input.value()? {
            Value::Array(names) => Fields::of(names.iter().filter_map(Value::as_str)),
            _ => Fields::all(),
        };
        let steps = input.list(|input| Step::decode(input, &context))?;
        Ok(Self { filter, fields, steps, context })
    }

    fn admit(&self, entry: &Entry) -> Result<Option<Document>> {
        let is_match = self.matches(&entry.value, &mut Object::new())?;
        is_match.then(|| Document::from_stored(entry.value.clone())).transpose()
    }

    fn matches(&self, stored: &[u8], filtered: &mut Object) -> Result<bool> {
        Document::select_stored(stored, self.filter.fields(), filtered)?;
        Ok(self.filter.is_empty() || self.filter.matches(filtered, &self.context)?)
    }

    fn for_each_row(
        &self,
        entry: &Entry,
        mut take: impl FnMut(Row) -> Result<usize>,
    ) -> Result<()> {
        let Some(document) = self.admit(entry)? else { return Ok(()) };
        let mut flow = Flow::of(self.row_of(&entry.key, &document)?);
        while let Some(row) = flow.next(&self.steps, &self.context)? {
            self.context.limits().check_query_memory(take(row)?)?;
        }
        Ok(())
    }

    /// A fold finishes early when it reports enough, which under a small memory limit is sooner.
    fn reported_bytes(&self, held_bytes: usize) -> usize {
        let is_full = held_bytes > self.context.limits().max_query_memory_bytes / 8;
        if is_full { usize::MAX } else { held_bytes }
    }
}

fn load_map(code: &[u8], limits: &Limits) -> Result<Box<dyn Map>> {
    Ok(Box::new(Head::decode(&mut Decoder(code), limits)?))
}

impl Map for Head {
    fn map(&mut self, entry: &Entry) -> Result<Option<Bytes>> {
        let Some(document) = self.admit(entry)? else { return Ok(None) };
        let untouched = || Ok(Some([&[UNTOUCHED], &entry.value[..]].concat().into()));
        if self.steps.is_empty() && self.fields.is_all() {
            return untouched();
        }
        let mut flow = Flow::of(self.row_of(&entry.key, &document)?);
        let mut out = Encoder(vec![ROWS]);
        while let Some(row) = flow.next(&self.steps, &self.context)? {
            if out.0.len() > MAX_ROWS_BYTES {
                return untouched();
            }
            row.encode(&mut out);
        }
        Ok((out.0.len() > 1).then(|| out.0.into()))
    }
}

struct GroupFold {
    head: Head,
    group: Group,
    table: Table,
    /// What the filter or the group reads.
    all_fields: Fields,
    /// What the filter and the group last saw, kept for their allocations.
    filtered: Object,
    row: Row,
}

fn load_group(code: &[u8], limits: &Limits) -> Result<Box<dyn Fold>> {
    let mut input = Decoder(code);
    let head = Head::decode(&mut input, limits)?;
    let group = Group::parse(input.object()?, &head.context)?;
    let (table, filtered, row) = Default::default();
    let all_fields = head.fields.union(head.filter.fields());
    Ok(Box::new(GroupFold { head, group, table, all_fields, filtered, row }))
}

impl Fold for GroupFold {
    fn add(&mut self, record: Record<'_>) -> Result<()> {
        let Self { head, group, table, all_fields, filtered, row } = self;
        if !head.steps.is_empty() {
            return head.for_each_row(&record.to_entry(), |row| {
                table.add(group, &row, &head.context)?;
                Ok(table.size_bytes())
            });
        }
        if record.value.len() <= SMALL_DOCUMENT_BYTES {
            Document::select_stored(record.value, all_fields, &mut row.fields)?;
            if !head.filter.matches(&row.fields, &head.context)? {
                return Ok(());
            }
        } else if head.matches(record.value, filtered)? {
            Document::select_stored(record.value, &head.fields, &mut row.fields)?;
        } else {
            return Ok(());
        }
        row.place.clear();
        if group.heeds_order() {
            ordered::push(&mut row.place, record.key.suffix());
        }
        table.add(group, row, &head.context)?;
        head.context.limits().check_query_memory(table.size_bytes())
    }

    fn size_bytes(&self) -> usize {
        self.head.reported_bytes(self.table.size_bytes())
    }

    fn finish(self: Box<Self>) -> Result<Bytes> {
        Ok(self.table.encode(&self.group).into())
    }
}

struct SortFold {
    head: Head,
    sort: Sort,
    leaders: Leaders,
}

fn load_sort(code: &[u8], limits: &Limits) -> Result<Box<dyn Fold>> {
    let mut input = Decoder(code);
    let head = Head::decode(&mut input, limits)?;
    let sort = Sort::from_bytes(input.bytes()?, &head.context)?;
    Ok(Box::new(SortFold { head, sort, leaders: Leaders::new(input.count()? as usize) }))
}

impl Fold for SortFold {
    fn add(&mut self, record: Record<'_>) -> Result<()> {
        let (Self { head, sort, leaders }, entry) = (self, &record.to_entry());
        if !head.steps.is_empty() || !leaders.is_full() {
            return head.for_each_row(entry, |row| {
                leaders.add(ranked(sort, &row, &head.context)?, &row.fields);
                Ok(leaders.size_bytes())
            });
        }
        // Most documents lose now, so the rest of one is parsed only if it does not.
        let Some(document) = head.admit(entry)? else { return Ok(()) };
        let row = Row { place: place_of(&entry.key), fields: document.select(sort.fields())? };
        let place = ranked(sort, &row, &head.context)?;
        if leaders.wants(&place) {
            leaders.add(place, &document.select(&head.fields)?);
        }
        Ok(())
    }

    fn size_bytes(&self) -> usize {
        self.head.reported_bytes(self.leaders.size_bytes())
    }

    fn finish(self: Box<Self>) -> Result<Bytes> {
        Ok(self.leaders.encode().into())
    }
}
