//! Splits, as the topology sees them.
//!
//! A split is first written down as a placement's `cuts`. The shard's primary, whoever that is by
//! then, carries it out in its log, and only then replaces the placement by its parts. So the
//! topology never names a shard that does not exist, and a crash at any point leaves the order
//! standing.

use plait_core::{Error, Result};
use plait_storage::{Position, ShardId, Span};
use serde::{Deserialize, Serialize};

use super::{Placement, Topology};

/// Each replica is a Raft group, with a log, tasks and buffers of its own.
const MAX_REPLICAS_PER_NODE: usize = 256;

/// When shards split by themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Splitting {
    /// Keeps more shards than there are nodes.
    pub on_join: bool,
    /// Splits a shard that holds more than `max_shard_bytes`.
    pub on_size: bool,
    pub max_shard_bytes: u64,
}

impl Splitting {
    /// Below this, a size that is estimated from files says little.
    pub const LEAST_SHARD_BYTES: u64 = 64 << 10;

    pub(super) fn new(on_join: bool) -> Self {
        Self { on_join, on_size: true, max_shard_bytes: 4 << 30 }
    }
}

impl Topology {
    /// The shards that `span` has been split into, if it has been.
    pub fn parts_of(&self, span: Span) -> Option<Vec<Span>> {
        let parts = || self.spans().filter(|part| span.contains(part.start())).collect();
        (self.span_at(span.start()).end < span.end).then(parts)
    }

    pub fn has_split_since(&self, earlier: &Self) -> bool {
        self.placements.len() > earlier.placements.len()
    }

    /// Orders equal arcs: the first power of two above the number of nodes.
    pub(crate) fn split_for_members(&mut self) {
        let nodes = self.eligible().len();
        if !self.splitting.on_join || nodes < 2 {
            return;
        }
        let ring = usize::from(Position::RING_SIZE);
        let width = (ring / (nodes + 1).next_power_of_two().min(ring)) as u16;
        // An order that is under way stays as it is. Its parts get their turn when it is done.
        for Placement { span, cuts, .. } in &mut self.placements {
            if cuts.is_empty() {
                let first = (span.shard.0 + 1).next_multiple_of(width);
                *cuts = (first..span.end.0).step_by(width.into()).map(Position).collect();
            }
        }
    }

    /// Orders a split at `at`, or in the middle, and returns where. Ordering one that has been
    /// ordered or done before changes nothing.
    pub(crate) fn order_split(&mut self, shard: ShardId, at: Option<Position>) -> Result<Position> {
        let placement = self.placement(shard).filter(|_| shard != ShardId::META);
        let Placement { span, cuts, .. } =
            placement.ok_or_else(|| Error::not_found(format!("there is no shard {}", shard.0)))?;
        let (start, end) = (span.shard.0, span.end.0);
        // The roundest position is a boundary between the partitions of the most spaces.
        let middle = || (start + 1..end).max_by_key(|at| at.trailing_zeros()).map(Position);
        let Some(at) = at.or_else(middle) else {
            let detail = format!("{shard} is a single position of the ring, and cannot be split");
            return Err(Error::limit_exceeded(detail));
        };
        if cuts.contains(&at) || at > span.start() && at < Position::META && self.starts_at(at) {
            return Ok(at);
        }
        if at <= span.start() || at >= span.end {
            return Err(Error::bad_request(format!(
                "{shard} can be split only above {start} and below {end}, not at {}",
                at.0
            )));
        }
        if !cuts.is_empty() {
            return Err(Error::unavailable(format!("{shard} is being split already")));
        }
        self.check_room_for_a_shard()?;
        let placement = self.placements.iter_mut().find(|placement| placement.span.shard == shard);
        placement.into_iter().for_each(|placement| placement.cuts = vec![at]);
        Ok(at)
    }

    pub(crate) fn starts_at(&self, position: Position) -> bool {
        self.span_at(position).start() == position
    }

    pub(crate) fn check_room_for_a_shard(&self) -> Result<()> {
        let shards = self.placements.iter().filter(|placement| placement.span != Span::META);
        let shards: usize = shards.map(|placement| 1 + placement.cuts.len()).sum();
        let nodes = self.eligible().len();
        if (shards + 1) * self.replication_factor.min(nodes) <= MAX_REPLICAS_PER_NODE * nodes {
            return Ok(());
        }
        Err(Error::limit_exceeded(format!(
            "a node may hold {MAX_REPLICAS_PER_NODE} replicas: add nodes before splitting further"
        )))
    }

    /// Replaces a placement by its parts, once the shard's log has the split.
    pub(crate) fn finish_split(&mut self, span: Span) {
        let is_it = |placement: &Placement| placement.span == span && !placement.cuts.is_empty();
        let Some(index) = self.placements.iter().position(is_it) else { return };
        let whole = self.placements[index].clone();
        // Under a new epoch, so that a leaderless call that means the whole span is refused.
        let changed_epoch = self.epoch + 1;
        let part = |span| Placement { span, cuts: Vec::new(), changed_epoch, ..whole.clone() };
        self.placements.splice(index..=index, span.cut(&whole.cuts).into_iter().map(part));
        self.split_for_members();
        self.place();
    }
}
