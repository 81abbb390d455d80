//! Writes to a table that has triggers, which see whole rows.
//!
//! What a mutation makes of a row depends on versions, timestamps and expiry, so it is applied
//! first and the row is read again. What the triggers before it set is one more mutation, with the
//! same timing: its versions take the place of the first's. A refusal undoes both.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_cluster::{Moment, RecordChange};
use plait_core::{Error, Result};
use plait_query::sized;
use plait_value::{Parser, Value};

use crate::mutation::ENVELOPE_LEVELS;
use crate::{Address, Mutation, Query, Row, Table, Timing};

/// A family, perhaps a super column, and a column.
type Name = (String, Option<String>, String);

/// The rows that an operation is about to change, each once.
pub(crate) struct Watched<'a> {
    table: Table,
    keys: Vec<&'a str>,
    timings: HashMap<&'a str, Timing>,
    old: Vec<Option<Bytes>>,
}

impl Table {
    pub(crate) fn has_triggers(&self) -> bool {
        self.object.triggers().is_some()
    }

    /// Two writers of one row conflict from here on, even if they change different cells.
    pub(crate) fn watch<'a>(
        &'a self,
        rows: Vec<(&'a str, Timing)>,
    ) -> BoxFuture<'a, Result<Watched<'a>>> {
        Box::pin(async move {
            let (table, mut timings) = (self.guarded("a trigger")?, HashMap::new());
            let firsts =
                rows.into_iter().filter(|&(key, when)| timings.insert(key, when).is_none());
            let keys: Vec<&str> = firsts.map(|(key, _)| key).collect();
            let old = table.texts(&keys).await?;
            Ok(Watched { table, keys, timings, old })
        })
    }

    async fn texts(&self, keys: &[&str]) -> Result<Vec<Option<Bytes>>> {
        let text = |row: Row| {
            let mut text = Vec::new();
            row.write_json(false, &mut text).map(|()| text.into())
        };
        let rows = self.rows(keys, Query::default()).await?;
        rows.into_iter().map(|row| row.map(text).transpose()).collect()
    }

    /// The mutation that turns the row `written` into `wanted`.
    fn amendment(
        &self,
        key: &str,
        timing: Timing,
        written: &[u8],
        wanted: &[u8],
    ) -> Result<Mutation> {
        let (mut written, wanted) = (self.cells_in(written)?, self.cells_in(wanted)?);
        let mut mutation = Mutation::new(key.to_owned(), timing, self.limits())?;
        let changed: Vec<_> = wanted
            .into_iter()
            .filter(|(name, value)| written.remove(name).as_ref() != Some(value))
            .collect();
        let removed = written.into_keys().map(|name| (name, Value::Null));
        for ((family, super_column, column), value) in changed.into_iter().chain(removed) {
            let cell = Address { family, super_column, column };
            mutation.set_value(cell, &value.to_json(), self.limits())?;
        }
        Ok(mutation)
    }

    fn cells_in(&self, row: &[u8]) -> Result<BTreeMap<Name, Value>> {
        let members = |value: Value, what: &str| match value {
            Value::Object(members) => Ok(members),
            other => Err(Error::query_failed(format!(
                "a trigger has set {what} to {}, and it must be an object",
                other.type_name()
            ))),
        };
        let row = Parser::plain(self.limits()).envelope(ENVELOPE_LEVELS + 2).parse(row)?;
        let families = members(row, "the row")?.remove("cells").unwrap_or_default();
        let mut cells = BTreeMap::new();
        for (family, columns) in members(families, "cells")? {
            let has_groups = self.schema.rules(&family).family.super_columns;
            for (name, value) in members(columns, "a family")? {
                if !has_groups {
                    cells.insert((family.clone(), None, name), value);
                    continue;
                }
                for (column, value) in members(value, "a super column")? {
                    cells.insert((family.clone(), Some(name.clone()), column), value);
                }
            }
        }
        Ok(cells)
    }
}

impl<'a> Watched<'a> {
    /// Call it once the operation has made its own writes.
    pub fn react(self) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let Self { table, keys, timings, old } = self;
            let written = table.texts(&keys).await?;
            let change = |(old, new)| RecordChange { old, new };
            let mut changes: Vec<_> = old.into_iter().zip(written.clone()).map(change).collect();
            table.transaction.react(&table.object, Moment::Before, &mut changes).await?;

            let mut amendments = Vec::new();
            for ((key, written), change) in keys.iter().zip(&written).zip(&changes) {
                if let (Some(written), Some(wanted)) = (written, &change.new)
                    && written != wanted
                {
                    let amend = || table.amendment(key, timings[key], written, wanted);
                    amendments.push(sized(wanted.len(), amend)?);
                }
            }
            if !amendments.is_empty() {
                let plans = table.plan_all(&amendments).await.map_err(|rejected| rejected.error)?;
                table.write_consensus(plans).await?;
                let amended = table.texts(&keys).await?;
                changes.iter_mut().zip(amended).for_each(|(change, new)| change.new = new);
            }
            table.transaction.react(&table.object, Moment::After, &mut changes).await
        })
    }
}
