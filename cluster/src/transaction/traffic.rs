//! What a transaction's reads have cost, for `explain`. The catalog is left out.

use std::collections::BTreeMap;

use plait_storage::ShardId;

use crate::shard::Cost;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// The calls to each shard that was visited.
    pub shards: BTreeMap<ShardId, u64>,
    pub calls: u64,
    pub records_examined: u64,
    /// Keys, values and programs, in both directions, also where the shard is on this node.
    pub bytes_moved: u64,
}

impl Traffic {
    /// What has been added since the same transaction gave `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let added = |(&shard, calls): (&ShardId, &u64)| {
            (shard, calls - earlier.shards.get(&shard).unwrap_or(&0))
        };
        Self {
            shards: self.shards.iter().map(added).filter(|&(_, calls)| calls > 0).collect(),
            calls: self.calls - earlier.calls,
            records_examined: self.records_examined - earlier.records_examined,
            bytes_moved: self.bytes_moved - earlier.bytes_moved,
        }
    }

    pub(super) fn add(&mut self, shard: ShardId, request_bytes: usize, cost: Cost) {
        *self.shards.entry(shard).or_default() += 1;
        self.calls += 1;
        self.records_examined += cost.records_examined as u64;
        self.bytes_moved += (request_bytes + cost.reply_bytes) as u64;
    }
}
