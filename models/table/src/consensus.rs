//! Writing cells through a transaction.
//!
//! In a family that has only ever kept one version, a write without a timestamp reads nothing. Any
//! other write reads the cell's record, changes the list, and removes what no read would show.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use plait_cluster::Key;
use plait_core::{Result, Timestamp};
use tokio::task::coop::consume_budget;

use crate::cursor::ROWS_AT_ONCE;
use crate::record::{self, Lifetime, Version};
use crate::row::Cell;
use crate::sieve::Sieve;
use crate::write::{Deletion, Edit, Plan};
use crate::{Table, Timing, layout};

impl Table {
    pub(crate) async fn write_consensus(&self, mut plans: Vec<Plan<'_>>) -> Result<()> {
        self.mark_expiring(&plans).await?;
        let mut rest = &mut plans[..];
        while !rest.is_empty() {
            let wave;
            (wave, rest) = rest.split_at_mut(wave_length(rest));
            self.delete_selected(wave).await?;
            self.edit_cells(wave).await?;
        }
        Ok(())
    }

    /// Stores a cell's new versions. `was_apart` is what [`record::kept_apart`] said before.
    pub(crate) fn save(&self, cell: &mut Cell, was_apart: Vec<Timestamp>) -> Result<()> {
        let Cell { key, versions } = cell;
        let still_apart: BTreeSet<_> = record::kept_apart(versions).into_iter().collect();
        for gone in was_apart.into_iter().filter(|timestamp| !still_apart.contains(timestamp)) {
            self.transaction.delete(self.apart_key(key, gone)?)?;
        }
        for (timestamp, record) in record::set_apart(versions) {
            self.transaction.put(self.apart_key(key, timestamp)?, record)?;
        }
        match versions.is_empty() {
            true => self.transaction.delete(key.clone()),
            false => self.transaction.put(key.clone(), record::encode(versions)),
        }
    }

    /// Tells the sweep that the table has cells to free, without touching a further shard.
    async fn mark_expiring(&self, plans: &[Plan<'_>]) -> Result<()> {
        let (space, mut marked) = (self.object.space(layout::EXPIRING), HashSet::new());
        for plan in plans.iter().filter(|plan| plan.timing.ttl_seconds.is_some()) {
            let position = space.key(plan.row.as_bytes(), &[]).position();
            if marked.insert(position) {
                let marker = space.key(plan.row.as_bytes(), &position.0.to_be_bytes());
                self.transaction.ensure(marker, Default::default()).await?;
            }
        }
        Ok(())
    }

    async fn delete_selected(&self, wave: &mut [Plan<'_>]) -> Result<()> {
        let mut deletions: Vec<(&str, Arc<Sieve>, Option<Timestamp>)> = Vec::new();
        for plan in wave {
            for Deletion { selection, through } in plan.deletions.drain(..) {
                deletions.push((plan.row, self.sieve(selection.into())?, through));
            }
        }
        let now = self.now();
        for deletions in deletions.chunks(ROWS_AT_ONCE) {
            let rows: Vec<_> = deletions.iter().map(|(row, sieve, _)| (*row, sieve)).collect();
            for (mut cursor, (_, _, through)) in
                self.row_cursors(&rows).await?.into_iter().zip(deletions)
            {
                while let Some(mut cell) = cursor.next_stored().await? {
                    let was_apart = record::kept_apart(&cell.versions);
                    if delete_through(&mut cell.versions, *through, now) {
                        self.save(&mut cell, was_apart)?;
                    }
                }
            }
        }
        Ok(())
    }

    async fn edit_cells(&self, wave: &mut [Plan<'_>]) -> Result<()> {
        let (mut known, now) = (self.read_edited(wave).await?, self.now());
        for plan in wave {
            let Timing { timestamp, ttl_seconds } = plan.timing;
            let lifetime = ttl_seconds.map_or(Lifetime::OfFamily, Lifetime::Seconds);
            for Edit { key, rules, content } in plan.edits.drain(..) {
                consume_budget().await;
                let new = content.map(|content| Version { timestamp, lifetime, content });
                let Some(cell) = known.get_mut(&key) else {
                    match new {
                        Some(new) => self.transaction.put(key, record::encode(&[new]))?,
                        None => self.transaction.delete(key)?,
                    }
                    continue;
                };
                let was_apart = record::kept_apart(&cell.versions);
                record::prune(&mut cell.versions, rules.family, now);
                match new {
                    Some(new) => record::insert(&mut cell.versions, new, now),
                    None => _ = delete_through(&mut cell.versions, timestamp, now),
                }
                record::prune(&mut cell.versions, rules.family, now);
                self.save(cell, was_apart)?;
            }
        }
        Ok(())
    }

    /// The cells whose edits depend on what is there.
    async fn read_edited(&self, wave: &[Plan<'_>]) -> Result<HashMap<Key, Cell>> {
        let mut keys = Vec::new();
        for Plan { edits, timing, .. } in wave {
            let reads = |edit: &&Edit| edit.rules.ever_versioned || timing.timestamp.is_some();
            keys.extend(edits.iter().filter(reads).map(|edit| edit.key.clone()));
        }
        let cells = self.fetch(&keys).await?;
        let known = |(key, cell): (Key, Option<Cell>)| {
            (key.clone(), cell.unwrap_or(Cell { key, versions: Vec::new() }))
        };
        Ok(keys.into_iter().zip(cells).map(known).collect())
    }
}

/// How many plans can run as all their deletions and then all their edits, so sharing their reads.
fn wave_length(plans: &[Plan]) -> usize {
    if plans.iter().skip(1).all(|plan| plan.deletions.is_empty()) {
        return plans.len();
    }
    let mut rows = HashSet::new();
    plans.iter().take_while(|plan| rows.insert(plan.row) || plan.deletions.is_empty()).count()
}

/// Returns whether it deleted any.
fn delete_through(versions: &mut Vec<Version>, through: Option<Timestamp>, now: Timestamp) -> bool {
    let count = versions.len();
    versions.retain(|version| through.is_some_and(|through| version.time(now) > through));
    versions.len() < count
}
