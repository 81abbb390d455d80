//! This node's copies of its shards.
//!
//! - Every change goes through one [`Writer`], and can be read only once it is synced.
//! - Every read is of one moment, so a row's mutation is seen whole.
//! - A call is answered only under the placement that it names. Once a node has adopted a new one
//!   and its writer has finished a batch, nothing more is acknowledged under the old one.
//! - A cell never holds what its row's range tombstones delete.

mod draft;
mod reader;
mod seed;
mod tree;
mod writer;

use std::collections::BTreeMap;

use plait_cluster::NodeId;
use plait_cluster::host::{Placement, Topology};
use plait_core::Result;
use plait_peers::codec::decode;
use plait_storage::{Direction, ShardId, SyncedView};

pub use reader::Reader;
pub use seed::Seedlings;
pub use tree::{Branch, Children, total};
pub use writer::Writer;

use crate::layout::{self, Marks, Partition, Sum};
use crate::message::{Address, Outcome, Refusal};

/// The placement that `address` names and the node's tenure in it, if the node goes by that one.
fn admit(topology: &Topology, node: NodeId, address: Address) -> Outcome<(&Placement, u64)> {
    let placement = topology.placement(address.shard).ok_or(Refusal::Behind)?;
    match placement.custody.tenures.get(&node) {
        _ if placement.changed_epoch < address.epoch => Err(Refusal::Behind),
        Some(&tenure) if placement.changed_epoch == address.epoch => Ok((placement, tenure)),
        _ => Err(Refusal::Moved(topology.clone().into())),
    }
}

fn marks(view: &SyncedView, shard: ShardId) -> Result<Option<Marks>> {
    view.get(&layout::marks_key(shard))?.map(|stored| decode(&stored)).transpose()
}

fn all_marks(view: &SyncedView) -> Result<BTreeMap<ShardId, Marks>> {
    let marks = view.scan(layout::all_marks(), Direction::Forward);
    marks
        .map(|pair| {
            pair.and_then(|(key, marks)| Ok((layout::shard_of_marks(&key)?, decode(&marks)?)))
        })
        .collect()
}

/// Those that hold any record, of all shards.
fn partitions(view: &SyncedView) -> Result<Vec<(Partition, Sum)>> {
    let sums = view.scan(layout::partitions(), Direction::Forward);
    sums.map(|pair| {
        let (key, sum) = pair?;
        Ok((layout::split(&key)?.0, decode(&sum)?))
    })
    .collect()
}
