//! Writing cells.
//!
//! In a family that has only ever kept one version, a write reads nothing. In any other it moves
//! the version that it replaces among the older ones, and removes those that no read would show.

use std::collections::HashMap;

use plait_cluster::{Entry, Key};
use plait_core::{Error, Result};
use plait_value::Value;
use tokio::task::coop::consume_budget;

use crate::layout::{self, Older, Stored};
use crate::mutation::Change;
use crate::{Mutation, Selection, Table};

/// An error, and the index of the mutation that caused it if one did.
#[derive(Debug)]
pub struct Rejected {
    pub error: Error,
    pub index: Option<usize>,
}

impl From<Error> for Rejected {
    fn from(error: Error) -> Self {
        Self { error, index: None }
    }
}

/// Adds to an integer cell, which starts from 0. The sum must lie within `min` and `max`.
#[derive(Clone, Debug)]
pub struct Increment {
    pub family: String,
    pub column: String,
    pub by: i64,
    pub min: Option<i64>,
    pub max: Option<i64>,
}

/// The present entries of the cells that may have older versions, by suffix.
type Replaced<'a> = HashMap<&'a [u8], Entry>;

impl Table {
    pub async fn mutate(&self, mutation: &Mutation) -> Result<()> {
        self.mutate_all(std::slice::from_ref(mutation)).await.map_err(|rejected| rejected.error)
    }

    /// Applies the mutations in order, with at most one call to read.
    pub async fn mutate_all(&self, mutations: &[Mutation]) -> Result<(), Rejected> {
        if mutations.iter().any(Mutation::sets_a_cell) {
            self.create().await?;
        }
        let mut replaced = self.read_replaced(mutations).await?;
        for (index, mutation) in mutations.iter().enumerate() {
            let applied = self.apply(mutation, &mut replaced).await;
            applied.map_err(|error| Rejected { error, index: Some(index) })?;
        }
        Ok(())
    }

    /// Deletes the selected cells with all their versions.
    pub async fn delete(&self, row: &str, selection: &Selection) -> Result<()> {
        let mut entries = self.entries(row, selection).await?;
        while let Some(entry) = entries.next().await? {
            self.delete_older(row, entry.key.suffix(), &Stored::decode(entry.value)?.older)?;
            self.transaction.delete(entry.key)?;
        }
        Ok(())
    }

    /// Returns the sum.
    pub async fn increment(&self, row: &str, increment: &Increment) -> Result<i64> {
        let Increment { family, column, .. } = increment;
        let mutation_to = |value: i64| {
            let limits = self.transaction.limits();
            let mut mutation = Mutation::new(row.to_owned(), limits)?;
            mutation.set(family, column, &Value::Integer(value), limits).map(|()| mutation)
        };
        // Checks the names before they become a key.
        mutation_to(0)?;
        self.schema.check_writable(family)?;
        let key = self.cell_key(row, &layout::key(&[row, family, column]));
        let entry = self.transaction.guarded().get(&key).await?;
        let cell = entry.map(|entry| self.decode(entry, 1)).transpose()?.and_then(|(_, cell)| cell);
        let sum = increment.sum(cell.as_ref().map_or(b"0", |cell| &cell.json))?;
        self.mutate(&mutation_to(sum)?).await?;
        Ok(sum)
    }

    async fn read_replaced<'a>(&self, mutations: &'a [Mutation]) -> Result<Replaced<'a>> {
        let (mut suffixes, mut keys): (Vec<&[u8]>, Vec<Key>) = Default::default();
        for mutation in mutations {
            let families = mutation.families.iter();
            let versioned = families.filter(|(family, _)| self.schema.has_older_versions(family));
            for change in versioned.flat_map(|(_, changes)| changes) {
                suffixes.push(&change.suffix);
                keys.push(self.cell_key(&mutation.row, &change.suffix));
            }
        }
        if keys.is_empty() {
            return Ok(Replaced::new());
        }
        let entries = suffixes.into_iter().zip(self.transaction.multi_get(&keys).await?);
        Ok(entries.filter_map(|(suffix, entry)| Some((suffix, entry?))).collect())
    }

    async fn apply<'a>(&self, mutation: &'a Mutation, replaced: &mut Replaced<'a>) -> Result<()> {
        let row = &mutation.row;
        mutation.families.iter().try_for_each(|(family, _)| self.schema.check_writable(family))?;
        for (family, Change { suffix, stored }) in mutation.changes() {
            // A million cells must not keep this thread from its other tasks.
            consume_budget().await;
            let key = self.cell_key(row, suffix);
            let previous = if replaced.is_empty() { None } else { replaced.remove(&suffix[..]) };
            let Some(stored) = stored else {
                if let Some(previous) = previous {
                    self.delete_older(row, suffix, &Stored::decode(previous.value)?.older)?;
                }
                self.transaction.delete(key)?;
                continue;
            };
            let mut value = stored.clone();
            if let Some(previous) = previous {
                let older = self.retire(row, family, previous)?;
                value = Stored { older, ..Stored::decode(value)? }.encode();
                // A later mutation may write this cell again.
                replaced.insert(
                    suffix,
                    Entry { key: key.clone(), value: value.clone(), committed: None },
                );
            }
            self.transaction.put(key, value)?;
        }
        Ok(())
    }

    /// Returns the versions that stay behind a new one.
    fn retire(&self, row: &str, family: &str, previous: Entry) -> Result<Vec<Older>> {
        let (rules, now) = (self.schema.family(family), self.transaction.snapshot());
        let room = rules.max_versions as usize - 1;
        let suffix = previous.key.suffix();
        let Stored { json, mut older } = Stored::decode(previous.value)?;
        // A version of this very transaction has no timestamp of its own, and is overwritten.
        if let Some(timestamp) =
            previous.committed.filter(|&at| room > 0 && rules.is_alive(at, now))
        {
            older.insert(
                0,
                Older { timestamp, size_bytes: json.len().try_into().unwrap_or(u32::MAX) },
            );
            let version = Stored { json, older: Vec::new() }.encode();
            self.transaction.put(self.older_key(row, suffix, timestamp), version)?;
        }
        let alive =
            older.iter().take(room).take_while(|older| rules.is_alive(older.timestamp, now));
        let removed = older.split_off(alive.count());
        self.delete_older(row, suffix, &removed)?;
        Ok(older)
    }

    fn delete_older(&self, row: &str, suffix: &[u8], versions: &[Older]) -> Result<()> {
        let mut keys = versions.iter().map(|older| self.older_key(row, suffix, older.timestamp));
        keys.try_for_each(|key| self.transaction.delete(key))
    }
}

impl Increment {
    fn sum(&self, json: &[u8]) -> Result<i64> {
        let Self { by, min, max, .. } = *self;
        if min.zip(max).is_some_and(|(min, max)| min > max) {
            return Err(Error::bad_request("min is greater than max"));
        }
        let Some(present) =
            std::str::from_utf8(json).ok().and_then(|text| text.parse::<i64>().ok())
        else {
            let start = String::from_utf8_lossy(&json[..json.len().min(40)]);
            return Err(Error::query_failed(format!(
                "the cell holds {start}, which is not an integer"
            )));
        };
        let sum = present.checked_add(by).ok_or_else(|| {
            Error::query_failed(format!("{present} + {by} overflows a 64-bit integer"))
        })?;
        let crossed = match (min, max) {
            (Some(min), _) if sum < min => format!("below the min {min}"),
            (_, Some(max)) if sum > max => format!("above the max {max}"),
            _ => return Ok(sum),
        };
        Err(Error::constraint_violated(format!("{present} + {by} would be {sum}, {crossed}")))
    }
}
