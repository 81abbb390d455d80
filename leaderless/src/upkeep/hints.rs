//! Hinted hand-off: the writes that a replica missed, kept by their coordinator until it is back.
//!
//! A hint only saves time. It counts toward no quorum, and whatever is lost with one that is
//! dropped, anti-entropy brings.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use plait_cluster::host::Lane;
use plait_cluster::{Direction, NodeId};
use plait_core::Result;
use plait_peers::tasks;
use plait_storage::{Claim, Disk};

use super::note;
use crate::layout;
use crate::member::Member;
use crate::message::{BATCH_BYTES, Found, Refusal};

const INTERVAL: Duration = Duration::from_millis(250);
/// For each MiB sent.
const PATIENCE: Duration = Duration::from_secs(2);
const HINTS_PER_BATCH: usize = 1024;

pub struct Hints {
    /// By the node that they are for.
    stored_bytes: Mutex<BTreeMap<NodeId, u64>>,
    next_number: AtomicU64,
}

impl Hints {
    pub fn load(disk: &Disk) -> Result<Self> {
        let (mut stored_bytes, mut next_number) = (BTreeMap::new(), 0);
        for pair in disk.synced.view().scan(layout::all_hints(), Direction::Forward) {
            let (key, call) = pair?;
            let (node, number) = layout::split_hint(&key)?;
            *stored_bytes.entry(node).or_default() += call.len() as u64;
            next_number = next_number.max(number + 1);
        }
        Ok(Self { stored_bytes: stored_bytes.into(), next_number: next_number.into() })
    }

    pub fn size_bytes(&self) -> u64 {
        self.stored_bytes.lock().values().sum()
    }

    fn reserve(&self, node: NodeId, size_bytes: u64, limit_bytes: u64) -> bool {
        let mut stored = self.stored_bytes.lock();
        let stored = stored.entry(node).or_default();
        let fits = *stored + size_bytes <= limit_bytes;
        *stored += if fits { size_bytes } else { 0 };
        fits
    }

    fn release(&self, node: NodeId, size_bytes: u64) {
        self.stored_bytes
            .lock()
            .entry(node)
            .and_modify(|stored| *stored = stored.saturating_sub(size_bytes));
    }

    fn debts(&self) -> Vec<NodeId> {
        let stored = self.stored_bytes.lock();
        stored.iter().filter(|(_, size_bytes)| **size_bytes > 0).map(|(&node, _)| node).collect()
    }
}

impl Member {
    pub async fn leave_hints(&self, nodes: impl IntoIterator<Item = NodeId>, call: Bytes) {
        let size_bytes = call.len() as u64;
        let leave = |node| {
            let call = call.clone();
            async move {
                let has_room = self.host.disk().claim_space(Claim::New, call.len()).is_ok();
                if has_room && self.hints.reserve(node, size_bytes, self.settings.max_hint_bytes) {
                    let key = layout::hint_key(node, self.hints.next_number.fetch_add(1, Relaxed));
                    if self.writer.write_raw(vec![(key, Some(call))]).await.is_ok() {
                        return;
                    }
                    self.hints.release(node, size_bytes);
                }
                self.counters.hints_dropped.fetch_add(1, Relaxed);
            }
        };
        join_all(nodes.into_iter().map(leave)).await;
    }
}

/// Does not wait for gossip to say that a node is back: a try at one that is not costs little.
pub async fn deliver(member: Arc<Member>) -> Result<()> {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let deliveries = member.hints.debts().into_iter().map(|node| deliver_to(&member, node));
        join_all(deliveries)
            .await
            .into_iter()
            .filter_map(Result::err)
            .for_each(|error| note("the delivery of hints", &error));
    }
}

/// Tries one hint, and sends whole batches only to a node that has taken it.
async fn deliver_to(member: &Arc<Member>, node: NodeId) -> Result<()> {
    let (mut first, mut count) = (0, 1);
    loop {
        let disk = member.host.disk().clone();
        let hints = tasks::blocking(move || batch(&disk, node, first, count)).await?;
        let Some((last, _)) = hints.last() else { return Ok(()) };
        (first, count) = (layout::split_hint(last)?.1 + 1, HINTS_PER_BATCH);

        let size_bytes: usize = hints.iter().map(|(_, call)| call.len()).sum();
        let deadline = tasks::within(PATIENCE * (1 + (size_bytes / BATCH_BYTES) as u32));
        let mut calls: FuturesUnordered<_> = (hints.iter())
            .map(|(key, call)| async move {
                (key, call.len(), member.call::<Found>(node, Lane::Repair, call.clone()).await)
            })
            .collect();
        let (mut settled, mut settled_bytes) = (Vec::new(), 0);
        while let Some((key, size_bytes, outcome)) =
            tasks::before(deadline, calls.next()).await.flatten()
        {
            let counter = match outcome {
                Ok(_) => &member.counters.hints_delivered,
                Err(Refusal::Moved(_) | Refusal::Fenced) => &member.counters.hints_dropped,
                Err(_) if member.host.topology().is_removed(node) => &member.counters.hints_dropped,
                Err(_) => continue,
            };
            counter.fetch_add(1, Relaxed);
            settled.push((key.to_vec(), None));
            settled_bytes += size_bytes as u64;
        }
        if settled.is_empty() {
            return Ok(());
        }
        member.writer.write_raw(settled).await?;
        member.hints.release(node, settled_bytes);
    }
}

fn batch(disk: &Disk, node: NodeId, first: u64, count: usize) -> Result<Vec<(Bytes, Bytes)>> {
    let (view, mut hints, mut size_bytes) = (disk.synced.view(), Vec::new(), 0);
    let keys = layout::hint_key(node, first)..layout::hint_key(node, u64::MAX);
    for pair in view.scan(keys, Direction::Forward).take(count) {
        let (key, call) = pair?;
        size_bytes += call.len();
        hints.push((key, call));
        if size_bytes >= BATCH_BYTES {
            break;
        }
    }
    Ok(hints)
}
