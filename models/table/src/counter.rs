//! Counters: cells that hold an integer.
//!
//! | Where | How | The sum in the reply |
//! |---|---|---|
//! | with a bound, in an open transaction, without triggers | escrow: added again at commit, to the value of that moment | that of the snapshot |
//! | elsewhere in a consensus table | read and written, like any cell | the one committed |
//! | in a leaderless table | the store merges what each node has added | what the replicas asked know |
//!
//! An escrow counter's bound is checked at both times. So two transactions that add to it never
//! conflict, and one that would cross the bound is refused, at the latest by its commit.

use bytes::Bytes;
use plait_cluster::{Entry, Fragment, Key, Level, Loader};
use plait_core::{Error, Limits, Result, Timestamp};
use plait_leaderless::Leaderless;
use serde::{Deserialize, Serialize};

use crate::record::{self, Content, Lifetime, Version};
use crate::sieve::{decode_code, encode_code};
use crate::{Address, Family, Table, Timing, leaderless};

pub(crate) const ADD: Fragment = Fragment { name: "table.add", loader: Loader::Rewrite(rewrite) };

/// Adds to an integer cell, which starts from 0. The sum must lie within `min` and `max`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Increment {
    pub by: i64,
    pub min: Option<i64>,
    pub max: Option<i64>,
}

#[derive(Serialize, Deserialize)]
struct Addition {
    increment: Increment,
    family: Family,
    now: Timestamp,
}

impl Table {
    /// Returns the sum.
    pub async fn increment(&self, row: &str, cell: &Address, increment: Increment) -> Result<i64> {
        self.require(Some(&cell.family), Level::Write)?;
        self.check_row_key(row)?;
        let key = self.cell_key(row, &cell.key(row, &self.schema, self.limits())?);
        let family = self.schema.writable(&cell.family)?.family;
        let Increment { by, min, max } = increment;
        if min.zip(max).is_some_and(|(min, max)| min > max) {
            return Err(Error::bad_request("min is greater than max"));
        }
        let is_bounded = min.or(max).is_some();
        if is_bounded {
            self.require_consensus("a counter with min or max")?;
        }
        if family.ttl_seconds.is_some() {
            self.require_consensus("a counter in a family with ttl_seconds")?;
        }
        if let Some(store) = &self.leaderless {
            return add_leaderless(store, key, by).await;
        }
        self.create().await?;
        let (transaction, addition) =
            (&self.transaction, Addition { increment, family, now: self.now() });
        let watched = match self.has_triggers() {
            true => Some(self.watch(vec![(row, Timing::default())]).await?),
            false => None,
        };
        // A lone request promises the sum that it commits, and the server reruns it if need be.
        let record = if is_bounded && !transaction.is_single() && watched.is_none() {
            transaction.rewrite(key, &ADD.program(encode_code(&addition))).await?
        } else {
            let record = addition.apply(transaction.guarded().get(&key).await?.as_ref())?;
            transaction.put(key, record.clone())?;
            record
        };
        if let Some(watched) = watched {
            watched.react().await?;
        }
        integer(&record::decode(&record, None)?[0].content)
    }
}

async fn add_leaderless(store: &Leaderless, key: Key, by: i64) -> Result<i64> {
    let check = |present: Option<&plait_leaderless::Cell>, by| {
        // What is added would outlive what it was added to.
        if present.and_then(|cell| cell.versions.first()?.expires).is_some() {
            let detail = "the cell has a TTL, and a counter in a leaderless table cannot have one";
            return Err(Error::unsupported(detail));
        }
        let present = present.map(leaderless::newest).transpose()?;
        Increment { by, min: None, max: None }.sum(present.as_ref()).map(drop)
    };
    let cell = store.add(key, by, check).await?;
    // The addition has been stored, so this must not read as a refusal.
    integer(&leaderless::newest(&cell)?).map_err(|error| {
        Error::outcome_unknown(format!("the increment met a concurrent write: {}", error.detail))
    })
}

fn rewrite(code: &[u8], current: Option<&Entry>, _: &Limits) -> Result<Bytes> {
    decode_code::<Addition>(code)?.apply(current)
}

impl Addition {
    /// The sum keeps the expiry that the cell was given, if any.
    fn apply(&self, current: Option<&Entry>) -> Result<Bytes> {
        let now = current.and_then(|entry| entry.committed).map_or(self.now, |at| at.max(self.now));
        let stored = record::versions_of(current)?;
        let mut versions = stored.clone();
        record::prune(&mut versions, self.family, now);
        let sum = self.increment.sum(versions.first().map(|newest| &newest.content))?;
        let lifetime = versions.first().map_or(Lifetime::OfFamily, |newest| newest.lifetime);
        let content = Content::Json(sum.to_string().into());
        record::insert(&mut versions, Version { timestamp: None, lifetime, content }, now);
        versions.truncate(self.family.max_versions as usize);
        // This writes one key, so what is kept apart stays listed, as expired, for the next write
        // of another kind to remove.
        let kept = record::kept_apart(&versions);
        let is_dropped = |old: &Version| {
            old.content.is_apart() && kept.binary_search_by(|at| old.time(now).cmp(at)).is_err()
        };
        let expired = |old| Version { lifetime: Lifetime::Until(Timestamp::ZERO), ..old };
        versions.extend(stored.into_iter().filter(is_dropped).map(expired));
        versions[1..].sort_by_key(|version| std::cmp::Reverse(version.timestamp));
        Ok(record::encode(&versions))
    }
}

impl Increment {
    fn sum(self, present: Option<&Content>) -> Result<i64> {
        let (Self { by, min, max }, present) = (self, present.map_or(Ok(0), integer)?);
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

fn integer(content: &Content) -> Result<i64> {
    content.as_integer().ok_or_else(|| {
        let held = match content {
            Content::Json(json) => String::from_utf8_lossy(&json[..json.len().min(40)]),
            other => format!("a value of {} bytes", other.size_bytes()).into(),
        };
        Error::query_failed(format!("the cell holds {held}, which is not an integer"))
    })
}

#[cfg(test)]
mod tests {
    use plait_cluster::Space;

    use super::*;

    #[test]
    fn a_sum_builds_on_a_commit_after_its_snapshot_and_loses_track_of_no_version() {
        let version = |timestamp: Option<u64>, content| Version {
            timestamp: timestamp.map(Timestamp),
            lifetime: Lifetime::OfFamily,
            content,
        };
        let apart = version(Some(3), Content::Apart { size_bytes: 99 });
        let value = record::encode(&[version(None, Content::Json("5".into())), apart.clone()]);
        let entry =
            Entry { key: Space::REPLIES.key(b"", b""), value, committed: Some(Timestamp(20)) };
        let addition = Addition {
            increment: Increment { by: -1, min: Some(0), max: None },
            family: Family { max_versions: 2, ..Family::default() },
            now: Timestamp(10),
        };
        let expected = [
            version(None, Content::Json("4".into())),
            version(Some(20), Content::Json("5".into())),
            Version { lifetime: Lifetime::Until(Timestamp::ZERO), ..apart },
        ];
        assert_eq!(record::decode(&addition.apply(Some(&entry)).unwrap(), None).unwrap(), expected);
    }
}
