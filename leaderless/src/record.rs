//! What a replica holds for one key, and how two such states merge.
//!
//! A merge keeps the newest delete, the newest versions that are later than it, and the counter's
//! runs that are later than both:
//!
//! ```text
//! A: "x" @ 10, "y" @ 30      B: deleted @ 20, +5 by node 2 @ 40
//! merged: deleted @ 20, "y" @ 30, +5 by node 2 @ 40
//! ```
//!
//! Equal states have equal bytes, which is what lets replicas compare digests.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use bytes::Bytes;
use plait_cluster::{Key, NodeId};
use plait_core::Timestamp;
use serde::{Deserialize, Serialize};

use crate::gap::Gaps;

/// A record travels whole, so older versions are dropped past this size.
const VERSIONS_BYTES: usize = 64 << 20;
/// About what a record takes in memory beyond its values.
const OVERHEAD_BYTES: usize = 160;

/// The greatest wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// What readers are shown: the client's choice, or else `written`.
    pub time: Timestamp,
    /// The coordinator's clock, or just after the newest stamp that it found if that is later.
    pub written: Timestamp,
    /// Random for each request, and rising within it.
    pub nonce: u64,
}

impl Stamp {
    /// A stamp that is written after this wins over it.
    pub fn latest(self) -> Timestamp {
        self.time.max(self.written)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Put {
    pub stamp: Stamp,
    /// How many versions stay while this one is the newest.
    pub keep: u32,
    pub expires: Option<Timestamp>,
    pub value: Bytes,
}

impl Put {
    fn dead_from(&self) -> Option<Timestamp> {
        Some(self.expires?.max(self.stamp.latest()))
    }
}

/// One copy of a shard. A node that was given the shard twice has forgotten its first copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Actor {
    pub node: NodeId,
    pub tenure: u64,
}

/// What one replica has added to a counter. Only that replica advances it, so of two copies the
/// one with more steps includes the other.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub actor: Actor,
    /// A put or a delete that is later than this ends the whole run.
    pub born: Stamp,
    pub steps: u64,
    pub sum: i128,
    pub updated: Timestamp,
}

/// A cell, or under the key of a row itself, that row's range tombstones.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub deleted: Option<Stamp>,
    /// Newest first, and one for each time.
    pub puts: Vec<Put>,
    pub runs: Vec<Run>,
    pub gaps: Gaps,
}

pub type Records = BTreeMap<Key, Record>;

impl Record {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn size_bytes(&self) -> usize {
        let values: usize = self.puts.iter().map(|put| size_of::<Put>() + put.value.len()).sum();
        OVERHEAD_BYTES + values + self.runs.len() * size_of::<Run>() + self.gaps.size_bytes()
    }

    pub fn merge(&mut self, other: Self) {
        self.deleted = self.deleted.max(other.deleted);
        self.puts.extend(other.puts);
        self.puts.sort_by_key(|put| Reverse(put.stamp));
        self.puts.dedup_by_key(|put| put.stamp.time);
        let keep = self.puts.first().map_or(0, |newest| newest.keep.max(1) as usize);
        let mut size_bytes = 0;
        let fits = |put: &&Put| {
            size_bytes += put.value.len();
            size_bytes <= VERSIONS_BYTES
        };
        let fitting = self.puts.iter().take(keep).take_while(fits).count();
        self.puts.truncate(fitting.max(1));

        self.runs.extend(other.runs);
        self.runs.sort_by_key(|run| (run.actor, run.born, Reverse(run.steps)));
        self.runs.dedup_by_key(|run| (run.actor, run.born));
        self.gaps.merge(other.gaps);

        let deleted = self.deleted;
        self.puts.retain(|put| Some(put.stamp) > deleted);
        let reset = deleted.max(self.puts.first().map(|put| put.stamp));
        self.runs.retain(|run| Some(run.born) > reset);
    }

    /// Drops what a range tombstone with this stamp makes needless.
    pub fn hide(&mut self, cover: Option<Stamp>) {
        self.deleted = self.deleted.filter(|&deleted| Some(deleted) > cover);
        self.puts.retain(|put| Some(put.stamp) > cover);
        self.runs.retain(|run| Some(run.born) > cover);
    }

    /// A write that is stamped after this wins over all that is here.
    pub fn latest(&self) -> Timestamp {
        let puts = self.puts.iter().map(|put| put.stamp);
        let stamps = puts.chain(self.runs.iter().map(|run| run.born)).chain(self.deleted);
        stamps.chain(self.gaps.stamps()).map(Stamp::latest).max().unwrap_or_default()
    }

    /// Advances the actor's run, or begins one at `stamp`.
    pub fn add(&mut self, actor: Actor, by: i64, stamp: Stamp) {
        let run = match self.runs.iter().find(|run| run.actor == actor) {
            Some(run) => Run {
                steps: run.steps + 1,
                sum: run.sum.saturating_add(by.into()),
                updated: stamp.time.max(Timestamp(run.updated.0 + 1)),
                ..*run
            },
            None => Run { actor, born: stamp, steps: 1, sum: by.into(), updated: stamp.time },
        };
        self.merge(Self { runs: vec![run], ..Self::default() });
    }

    /// Since when it has held a tombstone or an expired version, or from when it will.
    pub fn dead_from(&self) -> Option<Timestamp> {
        let tombstones = self.gaps.stamps().chain(self.deleted).map(Stamp::latest);
        tombstones.chain(self.puts.iter().filter_map(Put::dead_from)).min()
    }

    /// The parts that were dead before `cutoff`, without their values.
    pub fn dead_before(mut self, cutoff: Timestamp) -> Self {
        self.deleted = self.deleted.filter(|stamp| stamp.latest() < cutoff);
        self.puts.retain(|put| put.dead_from().is_some_and(|dead| dead < cutoff));
        self.puts.iter_mut().for_each(|put| put.value = Bytes::new());
        self.gaps.retain(|gap| gap.stamp.latest() < cutoff);
        Self { runs: Vec::new(), ..self }
    }

    /// Removes what [`Self::dead_before`] found, and nothing that came since.
    pub fn purge(&mut self, dead: &Self) {
        self.deleted = self.deleted.filter(|&stamp| Some(stamp) > dead.deleted);
        let find = |put: &Put| dead.puts.binary_search_by(|dead| put.stamp.cmp(&dead.stamp));
        self.puts.retain(|put| find(put).is_err());
        self.gaps.retain(|gap| !dead.gaps.includes(gap));
    }
}

pub fn size_bytes(records: &Records) -> usize {
    records.iter().map(|(key, record)| key.as_bytes().len() + record.size_bytes()).sum()
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::*;

    pub fn stamp(time: u64) -> Stamp {
        Stamp { time: Timestamp(time), written: Timestamp(time), nonce: 0 }
    }

    pub fn put(stamp: Stamp, keep: u32, value: &str) -> Record {
        let put = Put { stamp, keep, expires: None, value: value.to_owned().into() };
        Record { puts: vec![put], ..Record::default() }
    }

    fn actor(node: u64) -> Actor {
        Actor { node: NodeId(node), tenure: 1 }
    }

    fn merged<'a>(records: impl IntoIterator<Item = &'a Record>) -> Record {
        let mut merged = Record::default();
        records.into_iter().for_each(|record| merged.merge(record.clone()));
        merged
    }

    /// Few times, so that they collide.
    fn writes() -> impl Strategy<Value = Vec<Record>> {
        let write = |(nonce, (kind, time)): (usize, (u8, u64))| {
            let stamp = Stamp { nonce: nonce as u64, ..stamp(time) };
            let mut record = Record::default();
            match kind {
                0 => record.deleted = Some(stamp),
                1 => record.add(actor(time % 2), 1, stamp),
                _ => record = put(stamp, 2, &nonce.to_string()),
            }
            record
        };
        prop::collection::vec((0..4u8, 0..6u64), 1..10)
            .prop_map(move |writes| writes.into_iter().enumerate().map(write).collect())
    }

    proptest! {
        #[test]
        fn a_merge_ignores_order_grouping_and_repeats(
            (writes, shuffled) in writes().prop_flat_map(|writes| (Just(writes.clone()), Just(writes).prop_shuffle())),
            cut: prop::sample::Index,
        ) {
            let (left, right) = shuffled.split_at(cut.index(shuffled.len()));
            let (left, right) = (merged(left), merged(right));
            prop_assert_eq!(merged([&left, &right, &left]), merged(&writes));
        }

        #[test]
        fn replicas_that_add_apart_lose_no_increment(steps: Vec<(u8, u8, i64)>) {
            let mut replicas: [Record; 3] = Default::default();
            for (time, &(node, peer, by)) in (1..).zip(&steps) {
                let (node, heard) = (node % 3, replicas[usize::from(peer % 3)].clone());
                replicas[usize::from(node)].merge(heard);
                replicas[usize::from(node)].add(actor(node.into()), by, stamp(time));
            }
            let sum: i128 = merged(&replicas).runs.iter().map(|run| run.sum).sum();
            prop_assert_eq!(sum, steps.iter().map(|step| i128::from(step.2)).sum::<i128>());
        }
    }

    #[test]
    fn a_purge_spares_what_lives_and_what_came_since() {
        let mut expiring = put(stamp(3), 3, "expires");
        expiring.puts[0].expires = Some(Timestamp(6));
        let tombstone = |time| Record { deleted: Some(stamp(time)), ..Record::default() };
        let record = merged([&tombstone(1), &expiring, &put(stamp(4), 3, "lives")]);
        assert_eq!(record.dead_from(), Some(Timestamp(1)));
        assert!(record.clone().dead_before(Timestamp(6)).puts.is_empty());

        let dead = record.clone().dead_before(Timestamp(7));
        let (mut same, mut later) = (record.clone(), merged([&record, &tombstone(2)]));
        same.purge(&dead);
        later.purge(&dead);
        assert_eq!(same, put(stamp(4), 3, "lives"));
        assert_eq!(later, merged([&same, &tombstone(2)]));
    }
}
