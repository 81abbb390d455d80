//! Frees the space of what no read shows any more: expired and surplus versions, dropped families.
//!
//! One node goes through the tables that may hold such things, in short steps with pauses between
//! them. In a consensus table the shards find the cells, and each step is a transaction, so it
//! cannot undo a write. A leaderless table frees expired versions by itself, and is swept only of
//! dropped families. No read depends on the sweep, and running it twice does no harm.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_cluster::{Direction, Entry, Fragment, Loader, Map, Node, Options, Range};
use plait_core::{Error, Limits, Result, Timestamp};
use plait_leaderless::{Leaderless, Write};

use crate::definition::KIND;
use crate::layout::{self, Names};
use crate::record::{self, Version};
use crate::row::Cell;
use crate::schema::Schema;
use crate::sieve::{decode_code, encode_code};
use crate::{Definition, Table};

pub(crate) const FIND: Fragment = Fragment { name: "table.sweep", loader: Loader::Map(load) };

const STEP: Duration = Duration::from_millis(100);
const STEP_WRITTEN_BYTES: usize = 1 << 20;
/// A step is followed by a pause this many times as long.
const PAUSE_FACTOR: u32 = 9;

/// For each table, the generation and the declaration under which it was last swept.
type Swept = HashMap<String, (u32, Option<Bytes>)>;

/// Remembers what it has done, so that a drop or a lower `max_versions` costs only one sweep.
#[derive(Default)]
pub struct Sweeper(Swept);

impl Sweeper {
    /// Goes through the whole table, if it may hold anything to free.
    pub fn sweep<'a>(&'a mut self, node: &'a Node, table: &'a str) -> BoxFuture<'a, Result<()>> {
        Box::pin(sweep_table(node, table, &mut self.0))
    }

    /// Forgets the tables that are not among these names, which are in order.
    pub fn keep_only(&mut self, tables: &[String]) {
        self.0.retain(|name, _| tables.binary_search(name).is_ok());
    }
}

fn options(node: &Node) -> Options {
    Options::new(Instant::now() + node.limits().write_timeout)
}

async fn sweep_table(node: &Node, name: &str, swept: &mut Swept) -> Result<()> {
    let definition = Definition::open(&node.begin(options(node)).await?, name).await?;
    let (object, schema) = (definition.object.clone(), &definition.schema);
    let state = (object.generation(), object.schema().cloned());
    let is_consensus = !object.is_leaderless();
    let may_have_hidden = swept.get(name) != Some(&state)
        && schema.any(|rules| rules.epoch > 0 || is_consensus && rules.ever_versioned);
    if !(may_have_hidden || is_consensus && has_expiring_cells(&definition).await?) {
        return Ok(());
    }
    drop(definition);
    let mut from = Some(Vec::new());
    while let Some(start) = &from {
        let began = Instant::now();
        from = match is_consensus {
            true => {
                let step = |transaction| async move {
                    Table::open(&transaction, name).await?.sweep_consensus(start).await
                };
                node.run(options(node), step).await?.0
            }
            false => step_leaderless(node, name, start).await?,
        };
        tokio::time::sleep(began.elapsed().min(2 * STEP) * PAUSE_FACTOR).await;
    }
    swept.insert(name.to_owned(), state);
    Ok(())
}

async fn has_expiring_cells(definition: &Definition) -> Result<bool> {
    let Definition { transaction, object, schema } = definition;
    if schema.any(|rules| rules.family.ttl_seconds.is_some()) {
        return Ok(true);
    }
    let mut markers = transaction.scan(object.space(layout::EXPIRING).all(), Direction::Forward);
    Ok(markers.next().await?.is_some())
}

async fn step_leaderless(node: &Node, name: &str, start: &[u8]) -> Result<Option<Vec<u8>>> {
    let unknown = || Error::unavailable("this node does not know it as leaderless");
    let transaction = node.detach(KIND, name, &options(node)).ok_or_else(unknown)?;
    let table = Table::open(&transaction, name).await?;
    table.sweep_leaderless(table.leaderless.as_ref().ok_or_else(unknown)?, start).await
}

/// Each step takes the key at which to start, and returns that for the next one.
impl Table {
    async fn sweep_consensus(&self, start: &[u8]) -> Result<Option<Vec<u8>>> {
        let (now, ends) = (self.now(), Instant::now() + STEP);
        let program = FIND.program(encode_code(&(&self.schema, now)));
        // Only the cells that it writes need to be unchanged.
        let reader = self.transaction.advisory();
        let mut scan = reader.scan_mapped(self.cells_from(start), Direction::Forward, &program)?;
        while let Some(entry) = scan.next().await? {
            let key = entry.key.clone();
            if !entry.value.is_empty() {
                let mut cell = Cell::of(entry)?;
                let was_apart = record::kept_apart(&cell.versions);
                remove_hidden(key.suffix(), &mut cell.versions, &self.schema, now)?;
                self.save(&mut cell, was_apart)?;
            }
            if Instant::now() >= ends || self.transaction.written_bytes() >= STEP_WRITTEN_BYTES {
                return Ok(Some(plait_core::ordered::successor(key.suffix())));
            }
        }
        Ok(None)
    }

    async fn sweep_leaderless(&self, store: &Leaderless, start: &[u8]) -> Result<Option<Vec<u8>>> {
        let (mut writes, ends) = (Vec::new(), Instant::now() + STEP);
        let mut scan = store.scan(self.cells_from(start), Direction::Forward);
        let (mut dropped, mut next) = (Vec::new(), None);
        while next.is_none()
            && let Some(cell) = scan.next().await?
        {
            let names = Names::parse(cell.key.suffix())?;
            let family = layout::family(&names.row, &names.family, names.epoch);
            // A declaration that this node has yet to hear of may have a later epoch.
            if names.epoch < self.schema.rules(&names.family).epoch && family != dropped {
                let range = self.cells_of(&names.row).prefix(&family);
                writes.push(Write::DeleteRange { range, timestamp: None });
                dropped.clone_from(&family);
            }
            next = (Instant::now() >= ends).then(|| layout::after(&family));
        }
        if !writes.is_empty() {
            store.write(writes).await?;
        }
        Ok(next)
    }

    fn cells_from(&self, start: &[u8]) -> Range {
        self.all_cells().start(start)
    }
}

/// Returns whether it removed any.
fn remove_hidden(
    key: &[u8],
    versions: &mut Vec<Version>,
    schema: &Schema,
    now: Timestamp,
) -> Result<bool> {
    let (cell, count) = (Names::parse(key)?, versions.len());
    match schema.is_dropped(&cell) {
        true => versions.clear(),
        false => record::prune(versions, schema.rules(&cell.family).family, now),
    }
    Ok(versions.len() < count)
}

struct Finder {
    schema: Arc<Schema>,
    now: Timestamp,
    has_reported: bool,
}

fn load(code: &[u8], _: &Limits) -> Result<Box<dyn Map>> {
    let (schema, now) = decode_code(code)?;
    Ok(Box::new(Finder { schema, now, has_reported: false }))
}

impl Map for Finder {
    /// Each page gives at least one key, with an empty value if need be, so that a step can end
    /// where there is nothing to free.
    fn map(&mut self, entry: &Entry) -> Result<Option<Bytes>> {
        let is_first = !std::mem::replace(&mut self.has_reported, true);
        let mut versions = record::versions_of(Some(entry))?;
        if remove_hidden(entry.key.suffix(), &mut versions, &self.schema, self.now)? {
            return Ok(Some(entry.value.clone()));
        }
        Ok(is_first.then(Bytes::new))
    }
}
