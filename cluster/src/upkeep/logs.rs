//! Cuts each shard's log behind what the store has flushed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use plait_core::Result;
use plait_storage::ShardId;

use crate::local::Local;
use crate::shard::{Replica, ShardState};
use crate::tasks::blocking;

const TICK: Duration = Duration::from_secs(1);
/// A quiet store never fills its buffers, and its log would grow without end.
const FLUSH_AT_LEAST_EVERY: Duration = Duration::from_secs(600);
/// How long a follower that answers, but lags, can keep the log from being cut.
const WAIT_FOR_FOLLOWERS: Duration = Duration::from_secs(600);

struct Cut {
    /// Cutting stays one flush behind, so that a follower that was away briefly needs no snapshot.
    previous_flush: Option<u64>,
    latest_flush: Option<u64>,
    done: Option<u64>,
    done_at: Instant,
}

pub async fn cut_logs(local: Arc<Local>) -> Result<()> {
    let mut cuts: HashMap<ShardId, Cut> = HashMap::new();
    let mut flushed_at = Instant::now();
    loop {
        let replicas = local.all_replicas();
        cuts.retain(|shard, _| replicas.iter().any(|replica| replica.span().shard == *shard));
        let disk = local.disk.clone();
        let shards: Vec<_> = replicas.iter().map(|replica| replica.span().shard).collect();
        let read =
            move || shards.iter().map(|&shard| ShardState::flushed_index(&disk, shard)).collect();
        let indexes: Vec<_> = blocking(read).await?;
        for (replica, flushed) in replicas.into_iter().zip(indexes) {
            let cut = cuts.entry(replica.span().shard).or_insert(Cut {
                previous_flush: flushed,
                latest_flush: flushed,
                done: None,
                done_at: Instant::now(),
            });
            if flushed != cut.latest_flush {
                cut.previous_flush = std::mem::replace(&mut cut.latest_flush, flushed).min(flushed);
                flushed_at = Instant::now();
            }
            // A throttled move can take longer, and would start over for ever.
            let may_wait = cut.done_at.elapsed() < WAIT_FOR_FOLLOWERS
                || local.network.transfers.of(replica.span().shard).is_some();
            if cut.previous_flush == cut.done {
                cut.done_at = Instant::now();
            } else if let Some(index) = cut.previous_flush
                && !(may_wait && (is_needed(&replica, index) || has_newborn(&local)))
            {
                replica.group.cut_log(index).await;
                cut.done = Some(index);
            }
        }
        if flushed_at.elapsed() > FLUSH_AT_LEAST_EVERY {
            let disk = local.disk.clone();
            blocking(move || disk.store.flush()).await?;
            flushed_at = Instant::now();
        }
        tokio::time::sleep(TICK).await;
    }
}

/// A follower that is loading a snapshot needs the log after it, or it would never catch up.
fn is_needed(replica: &Replica, index: u64) -> bool {
    let group = &replica.group;
    let mut followers =
        group.standing().members.nodes.into_iter().filter(|&node| node != group.node());
    followers.any(|node| {
        (group.hears(node) || group.is_loading(node)) && group.matched(node) < Some(index)
    })
}

/// A follower gets its copy of a new shard by applying the split. With a snapshot from after the
/// split it would get none, and the new shard could be left with a single copy.
fn has_newborn(local: &Local) -> bool {
    let is_newborn =
        |replica: &Replica| replica.state.summary.borrow().applied.progress.is_newborn();
    local.all_replicas().iter().any(|replica| is_newborn(replica))
}
