//! How nodes keep out one that has been removed, or whose disk has gone back in time.
//!
//! Each start of a node is a *run*, with a number and a random id. Its disk keeps a [`Lineage`]:
//! its latest runs, and how many writes each had synced when it ended. Every reply says how many
//! the node has synced by then, so whoever gets a vote or an acknowledgement also gets a
//! [`Sighting`] that covers it. A disk whose lineage lacks a sighting has forgotten a promise.
//!
//! ```text
//! run 4 (id 9c) syncs 700 writes; its directory is copied
//! run 4 goes on, and a peer sees it at 950
//! the copy starts as run 5, with "run 4 (id 9c) ended at 700": that peer refuses it
//! ```
//!
//! However much the copy writes or restarts, it never gets a run 4 that reached 950.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};

use crate::NodeId;

/// A sighting from before these runs proves nothing either way.
const RUNS_KEPT: usize = 64;
const TRAILER_BYTES: usize = 16;

/// The writes synced to each of a disk's two journals.
pub type Writes = [u64; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Run {
    number: u64,
    id: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sighting {
    run: Run,
    writes: Writes,
}

pub type Sightings = BTreeMap<NodeId, Sighting>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lineage {
    /// Oldest first, each as it ended.
    past: Vec<Sighting>,
    pub(super) present: Run,
}

impl Lineage {
    pub fn first(id: u64) -> Self {
        Self { past: Vec::new(), present: Run { number: 1, id } }
    }

    /// For the next run, which found `writes` on the disk.
    pub fn next(mut self, id: u64, writes: Writes) -> Self {
        self.past.push(Sighting { run: self.present, writes });
        self.past.drain(..self.past.len().saturating_sub(RUNS_KEPT));
        Self { past: self.past, present: Run { number: self.present.number + 1, id } }
    }

    pub(super) fn includes(&self, seen: Sighting) -> bool {
        let covers = |end: &Sighting| {
            end.run == seen.run && end.writes.iter().zip(seen.writes).all(|(&end, at)| end >= at)
        };
        seen.run == self.present
            || self.past.iter().any(covers)
            || self.past.first().is_some_and(|oldest| seen.run.number < oldest.run.number)
    }
}

/// Why a node may take no further part.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Expulsion {
    #[error("it has been removed from its cluster")]
    Removed,
    #[error(
        "its data directory is an old copy, which lacks writes that node {witness} saw it make"
    )]
    OldCopy { witness: NodeId },
}

pub struct Witness {
    pub lineage: Lineage,
    sightings: Mutex<Sightings>,
    /// The members, and the first id that has not been given out.
    roll: Mutex<(BTreeSet<NodeId>, NodeId)>,
    /// Some node has been seen in a new run.
    pub news: Notify,
    expulsion: watch::Sender<Option<Expulsion>>,
}

impl Witness {
    pub fn new(lineage: Lineage, sightings: Sightings) -> Self {
        Self {
            lineage,
            sightings: sightings.into(),
            roll: (BTreeSet::new(), NodeId(0)).into(),
            news: Notify::new(),
            expulsion: watch::Sender::new(None),
        }
    }

    pub fn sightings(&self) -> Sightings {
        self.sightings.lock().clone()
    }

    pub(super) fn sighting(&self, node: NodeId) -> Option<Sighting> {
        self.sightings.lock().get(&node).copied()
    }

    pub(super) fn set_members(&self, members: BTreeSet<NodeId>, next_node: NodeId) {
        *self.roll.lock() = (members, next_node);
        self.sightings.lock().retain(|&node, _| !self.is_removed(node));
    }

    pub(super) fn is_removed(&self, node: NodeId) -> bool {
        let (members, next_node) = &*self.roll.lock();
        node < *next_node && !members.contains(&node)
    }

    /// What this node, `own`, holds against another.
    pub(super) fn judge(&self, own: NodeId, node: NodeId, lineage: &Lineage) -> Option<Expulsion> {
        if self.is_removed(node) {
            return Some(Expulsion::Removed);
        }
        let is_old = self.sighting(node).is_some_and(|seen| !lineage.includes(seen));
        is_old.then_some(Expulsion::OldCopy { witness: own })
    }

    /// Takes the trailer off a reply from a node that has been judged in this run.
    pub(super) fn note_reply(&self, node: NodeId, run: Run, reply: &mut Vec<u8>) {
        let Some(&trailer) = reply.last_chunk::<TRAILER_BYTES>() else { return };
        reply.truncate(reply.len() - TRAILER_BYTES);
        let both = u128::from_be_bytes(trailer);
        self.note(node, Sighting { run, writes: [(both >> 64) as u64, both as u64] });
    }

    fn note(&self, node: NodeId, seen: Sighting) {
        let mut sightings = self.sightings.lock();
        let known = sightings.get(&node).copied();
        if known < Some(seen) {
            sightings.insert(node, seen);
            if known.is_none_or(|known| known.run != seen.run) {
                self.news.notify_one();
            }
        }
    }

    /// From now on this node makes and takes no connection.
    pub fn expel(&self, why: Expulsion) {
        self.expulsion.send_modify(|expulsion| _ = expulsion.get_or_insert(why));
    }

    pub fn expulsion(&self) -> Option<Expulsion> {
        *self.expulsion.borrow()
    }

    pub async fn expelled(&self) -> Expulsion {
        let _ = self.expulsion.subscribe().wait_for(Option::is_some).await;
        self.expulsion().expect("the sender is held here, so the wait ends only with a value")
    }
}

/// Ends a reply. `writes` must have been read after the reply was made.
pub fn add_trailer(reply: &mut Vec<u8>, writes: Writes) {
    reply.reserve_exact(TRAILER_BYTES);
    reply.extend(writes.into_iter().flat_map(u64::to_be_bytes));
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: NodeId = NodeId(2);

    /// A disk, and the node that runs on it.
    #[derive(Clone)]
    struct Life(Lineage, Writes);

    impl Life {
        fn step(&mut self, random: &mut fastrand::Rng) {
            match random.usize(..3) {
                2 => self.restart(random),
                journal => self.1[journal] += random.u64(1..10),
            }
        }

        fn restart(&mut self, random: &mut fastrand::Rng) {
            self.0 = self.0.clone().next(random.u64(..), self.1);
        }

        fn reply_to(&self, witness: &Witness) {
            let mut reply = vec![7];
            add_trailer(&mut reply, self.1);
            witness.note_reply(PEER, self.0.present, &mut reply);
            assert_eq!(reply, [7]);
        }
    }

    #[test]
    fn a_copy_is_refused_exactly_if_the_original_was_seen_to_go_on() {
        let random = &mut fastrand::Rng::with_seed(7420);
        for _ in 0..500 {
            let witness = Witness::new(Lineage::first(1), Sightings::new());
            let is_refused = |life: &Life| witness.judge(NodeId(1), PEER, &life.0).is_some();
            let mut original = Life(Lineage::first(random.u64(..)), [0, 0]);
            (0..random.usize(..300)).for_each(|_| original.step(random));
            let (mut copy, further_steps) = (original.clone(), random.usize(..4));
            (0..further_steps).for_each(|_| original.step(random));
            original.reply_to(&witness);

            copy.restart(random);
            for _ in 0..40 {
                assert_eq!(is_refused(&copy), further_steps > 0);
                copy.step(random);
            }
            for _ in 0..300 {
                assert!(!is_refused(&original));
                original.step(random);
            }
        }
    }
}
