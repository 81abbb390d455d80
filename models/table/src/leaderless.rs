//! Cells in the leaderless store, which merges versions, deletions and counters by itself.
//!
//! Each of its versions holds a [record](crate::record) of that one version. A write reads nothing,
//! unless it deletes columns without saying of which families.

use std::collections::BTreeSet;

use plait_cluster::Direction;
use plait_core::{Result, Timestamp};
use plait_leaderless::{Leaderless, Write};

use crate::record::{self, Content, Lifetime, Version, seconds_after};
use crate::row::Cell;
use crate::schema::Schema;
use crate::write::{Deletion, Edit, Plan};
use crate::{Selection, Table, Timing, layout};

/// A counter's sum becomes the newest version, unless a concurrent write has left no integer to
/// add it to.
pub(crate) fn cell(stored: plait_leaderless::Cell, schema: &Schema) -> Result<Cell> {
    let mut versions = versions(&stored)?;
    for (version, written) in versions.iter_mut().zip(&stored.versions) {
        // The store frees it by the TTL that its family had then, which may since have been raised.
        if let Some(freed) = written.expires {
            let family = schema.rules(&layout::Names::parse(stored.key.suffix())?.family).family;
            let end = version.expires(family).map_or(freed, |end| end.min(freed));
            version.lifetime = Lifetime::Until(end);
        }
    }
    if let Some((counter, sum)) = stored.counter.as_ref().zip(sum(&stored, &versions)) {
        let newest = versions.first().and_then(|version| version.timestamp);
        let total = Version {
            timestamp: newest.max(Some(counter.timestamp)),
            lifetime: Lifetime::Until(Timestamp::MAX),
            content: Content::Json(sum.to_string().into()),
        };
        versions.insert(0, total);
    }
    Ok(Cell { key: stored.key, versions })
}

fn versions(stored: &plait_leaderless::Cell) -> Result<Vec<Version>> {
    let mut versions = Vec::with_capacity(stored.versions.len());
    for plait_leaderless::Version { timestamp, value, .. } in &stored.versions {
        versions.append(&mut record::decode(value, Some(*timestamp))?);
    }
    Ok(versions)
}

/// `None` if the newest version is not an integer.
fn sum(stored: &plait_leaderless::Cell, versions: &[Version]) -> Option<i128> {
    let base = versions.first().map_or(Some(0), |version| version.content.as_integer())?;
    Some(i128::from(base) + stored.counter.as_ref().map_or(0, |counter| counter.sum))
}

/// The cell's newest value, with what has been added to it.
pub(crate) fn newest(stored: &plait_leaderless::Cell) -> Result<Content> {
    let mut versions = versions(stored)?;
    Ok(match sum(stored, &versions) {
        Some(sum) => Content::Json(sum.to_string().into()),
        None => versions.swap_remove(0).content,
    })
}

impl Table {
    pub(crate) async fn write_leaderless(
        &self,
        store: &Leaderless,
        plans: Vec<Plan<'_>>,
    ) -> Result<()> {
        let (mut writes, now) = (Vec::new(), store.now());
        // The families that this very call has written so far, which a read would not find.
        let mut written = BTreeSet::new();
        for Plan { row, timing, deletions, edits } in plans {
            for deletion in deletions {
                self.add_deletion(row, deletion, &written, &mut writes).await?;
            }
            for edit in edits {
                if self.schema.has_undeclared() {
                    let family = layout::Names::parse(edit.key.suffix())?.family;
                    if !written.contains(&*family) {
                        written.insert(family.into_owned());
                    }
                }
                writes.push(write(edit, timing, now));
            }
        }
        if !writes.is_empty() {
            store.write(writes).await?;
        }
        Ok(())
    }

    async fn add_deletion(
        &self,
        row: &str,
        Deletion { selection, through: timestamp }: Deletion,
        written: &BTreeSet<String>,
        writes: &mut Vec<Write>,
    ) -> Result<()> {
        if selection.is_whole_row() {
            writes.push(Write::DeleteRange { range: self.cells_of(row), timestamp });
            return Ok(());
        }
        for family in self.families_meant(row, &selection, written).await? {
            let scope = selection.scope(row, &family, &self.schema);
            let Some(columns) = selection.listed_in(&family) else {
                let range = selection.slice.narrow(self.cells_of(row), &scope);
                writes
                    .extend((!range.is_empty()).then_some(Write::DeleteRange { range, timestamp }));
                continue;
            };
            for name in columns.into_iter().map(|column| layout::named(&scope, column)) {
                writes.push(match selection.names_cells_of(&family, &self.schema) {
                    true => Write::Delete { key: self.cell_key(row, &name), timestamp },
                    false => {
                        Write::DeleteRange { range: self.cells_of(row).prefix(&name), timestamp }
                    }
                });
                self.limits().check_transaction(writes.len() * name.len())?;
            }
        }
        Ok(())
    }

    async fn families_meant(
        &self,
        row: &str,
        selection: &Selection,
        written: &BTreeSet<String>,
    ) -> Result<BTreeSet<String>> {
        if let Some(family) = &selection.family {
            return Ok([family.clone()].into());
        }
        let mut families = written.clone();
        families.extend(self.schema.families().map(|(name, _)| name.to_owned()));
        if self.schema.has_undeclared() {
            let sieve = self.sieve(selection.clone().into())?;
            let mut cursor = self.row_cursor(row, &sieve, Direction::Forward, None).await?;
            while let Some(cell) = cursor.next_stored().await? {
                families.insert(cell.names()?.family.into_owned());
            }
        }
        Ok(families)
    }
}

fn write(Edit { key, rules, content }: Edit, timing: Timing, now: Timestamp) -> Write {
    let Timing { timestamp, ttl_seconds } = timing;
    let Some(content) = content else { return Write::Delete { key, timestamp } };
    let own = ttl_seconds.map(|seconds| seconds_after(now, seconds));
    let of_family =
        rules.family.ttl_seconds.map(|seconds| seconds_after(timestamp.unwrap_or(now), seconds));
    let lifetime = own.map_or(Lifetime::OfFamily, Lifetime::Until);
    let value = record::encode(&[Version { timestamp: None, lifetime, content }]);
    Write::Put {
        key,
        value,
        keep: rules.family.max_versions,
        timestamp,
        expires: own.or(of_family),
    }
}
