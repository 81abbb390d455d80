//! Gives one peer all that this node's copy has and its copy lacks.
//!
//! The two Merkle trees are compared from the root, and only branches that differ are followed.
//! At a small branch the digests are offered, and the records that the peer does not have are sent.
//! So `d` differences among `n` records cost about `d log n`, and equal copies cost one call.
//!
//! It blocks, since it works from one view of the store: a record that is replaced meanwhile, by
//! a tombstone in a branch already passed, would otherwise be sent in neither form.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use plait_cluster::host::Lane;
use plait_cluster::{Key, NodeId};
use serde::de::DeserializeOwned;

use crate::layout::{Partition, Purges, Sum};
use crate::member::Member;
use crate::message::{Address, Ask, BATCH_BYTES, Change, Compare, Found, Outcome, Refusal};
use crate::record::Records;
use crate::replica::{Branch, Children, Reader, total};

/// For each MiB of a call.
const PATIENCE: Duration = Duration::from_secs(5);
/// Offering this many digests costs about as much as comparing a branch's children.
const SMALL_BRANCH: u64 = 8;
const BRANCHES_PER_CALL: usize = 64;
const OFFERS_PER_CALL: usize = 2048;

pub struct Push<'a> {
    member: &'a Arc<Member>,
    copy: &'a Reader<'a>,
    address: Address,
    peer: NodeId,
    forks: Vec<Branch>,
    offers: Vec<(Key, u128)>,
    outgoing: Records,
    outgoing_bytes: usize,
}

impl<'a> Push<'a> {
    pub fn new(
        member: &'a Arc<Member>,
        copy: &'a Reader<'a>,
        address: Address,
        peer: NodeId,
    ) -> Self {
        let (forks, offers, outgoing) = Default::default();
        Self { member, copy, address, peer, forks, offers, outgoing, outgoing_bytes: 0 }
    }

    /// Once this succeeds, the peer has synced all that the copy holds.
    pub fn differences(mut self) -> Outcome<()> {
        let own = self.copy.partitions()?;
        if own.is_empty() && self.copy.purges == Purges::default() {
            return Ok(());
        }
        let (purges, theirs): (Purges, Option<Vec<(Partition, Sum)>>) =
            self.compare(Compare::Root(total(&own)))?;
        if purges.join(self.copy.purges) != purges {
            change(self.member, self.peer, self.address, Change::Raise(self.copy.purges))?;
        }
        let Some(theirs) = theirs.map(BTreeMap::from_iter) else { return Ok(()) };
        for (partition, sum) in own {
            self.follow(
                Branch::root(partition),
                sum,
                theirs.get(&partition).copied().unwrap_or_default(),
            )?;
        }
        while !self.forks.is_empty() {
            let branches = self.forks.split_off(self.forks.len().saturating_sub(BRANCHES_PER_CALL));
            let theirs: Vec<Children> = self.compare(Compare::Children(branches.clone()))?;
            for (branch, theirs) in branches.into_iter().zip(theirs) {
                for (way, own) in self.copy.children(branch)?.into_iter().enumerate() {
                    self.follow(branch.child(way), own, theirs[way])?;
                }
            }
        }
        self.finish()
    }

    /// Once this succeeds, the peer has synced what the copy holds under these keys.
    pub fn records(mut self, keys: impl Iterator<Item = &'a Key>) -> Outcome<()> {
        for key in keys {
            if let Some(digest) = self.copy.digest(key)? {
                self.offer(key.clone(), digest)?;
            }
        }
        self.finish()
    }

    fn follow(&mut self, branch: Branch, own: Sum, theirs: Sum) -> Outcome<()> {
        if own == theirs || own.count == 0 {
            return Ok(());
        }
        if theirs.count > 0 && own.count > SMALL_BRANCH && branch.can_fork() {
            self.forks.push(branch);
            return Ok(());
        }
        for pair in self.copy.digests(branch) {
            let (key, digest) = pair?;
            if theirs.count == 0 { self.send(key)? } else { self.offer(key, digest)? }
        }
        Ok(())
    }

    fn offer(&mut self, key: Key, digest: u128) -> Outcome<()> {
        self.offers.push((key, digest));
        if self.offers.len() < OFFERS_PER_CALL { Ok(()) } else { self.flush_offers() }
    }

    fn flush_offers(&mut self) -> Outcome<()> {
        let offers = std::mem::take(&mut self.offers);
        if offers.is_empty() {
            return Ok(());
        }
        let has: Vec<bool> = self.compare(Compare::Has(offers.clone()))?;
        offers
            .into_iter()
            .zip(has)
            .filter(|(_, has)| !has)
            .try_for_each(|((key, _), _)| self.send(key))
    }

    fn send(&mut self, key: Key) -> Outcome<()> {
        if let Some(record) = self.copy.record(&key)? {
            self.outgoing_bytes += key.as_bytes().len() + record.size_bytes();
            self.outgoing.insert(key, record);
        }
        if self.outgoing_bytes < BATCH_BYTES { Ok(()) } else { self.flush_records() }
    }

    fn flush_records(&mut self) -> Outcome<()> {
        let (records, era) = (std::mem::take(&mut self.outgoing), self.copy.purges.era);
        let count = records.len() as u64;
        let size_bytes = std::mem::take(&mut self.outgoing_bytes);
        if count > 0 {
            let host = &self.member.host;
            unless_stopped(self.member, host.pace(self.address.shard, self.peer, size_bytes))?;
            change(self.member, self.peer, self.address, Change::Merge { era, records })?;
            self.member.counters.records_sent.fetch_add(count, Relaxed);
        }
        Ok(())
    }

    fn finish(mut self) -> Outcome<()> {
        self.flush_offers()?;
        self.flush_records()
    }

    fn compare<T: DeserializeOwned>(&self, compare: Compare) -> Outcome<T> {
        call(self.member, self.peer, self.address, &Ask::Compare(compare))
    }
}

pub fn change(member: &Arc<Member>, peer: NodeId, address: Address, change: Change) -> Outcome<()> {
    call::<Found>(member, peer, address, &Ask::Change(change)).map(drop)
}

/// Blocks until the reply, the timeout or the node's stop.
pub fn call<T: DeserializeOwned>(
    member: &Arc<Member>,
    peer: NodeId,
    address: Address,
    ask: &Ask,
) -> Outcome<T> {
    let call = address.call(ask);
    let patience = PATIENCE * (1 + (call.len() / BATCH_BYTES) as u32);
    let reply =
        async { tokio::time::timeout(patience, member.call(peer, Lane::Repair, call)).await };
    unless_stopped(member, reply)?
        .unwrap_or_else(|_| Err(Refusal::Lost(format!("node {peer} is silent"))))
}

fn unless_stopped<T>(member: &Member, work: impl Future<Output = T>) -> Outcome<T> {
    let tasks = member.host.tasks();
    tasks.requests.block_on(async {
        tokio::select! {
            // First, since the runtime's timers end soon after the node does.
            biased;
            () = tasks.stopping.cancelled() => Err(Refusal::Lost("the node is stopping".into())),
            done = work => Ok(done),
        }
    })
}
