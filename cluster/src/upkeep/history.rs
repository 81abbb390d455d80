//! Lets go of old versions, and of dropped collections and their kin.

use std::sync::Arc;
use std::time::{Duration, Instant};

use plait_core::{ErrorKind, Result};
use plait_storage::ShardId;

use crate::local::Local;
use crate::shard::Refusal;
use crate::tasks::blocking;
use crate::transaction::dropped_spaces;

const TICK: Duration = Duration::from_millis(250);
/// Time for news of a snapshot that another node has opened to get here.
const GOSSIP_MARGIN: Duration = Duration::from_secs(2);

/// Keeps the horizon behind the retention window and every snapshot known to be open. One that
/// is not known in time gets `expired`, never a wrong answer.
pub async fn move_horizon(local: Arc<Local>) -> Result<()> {
    let (clock, store) = (&local.clock, &local.disk.store);
    let window = local.config.limits.history.max(GOSSIP_MARGIN);
    let (started, stored) = (Instant::now(), store.horizon());
    loop {
        let now = Instant::now();
        clock.timeline.note(now, clock.latest(), window);
        // Until the node has run for a whole window, the horizon goes on from where it was.
        let resumed = || stored.plus(now - started).min(clock.latest().minus(window));
        let old_enough = clock.timeline.reached(now, window).unwrap_or_else(resumed);
        if now - started >= GOSSIP_MARGIN {
            let open = [local.pins.oldest(), local.gossip.oldest_snapshot()].into_iter().flatten();
            store.raise_horizon(open.fold(old_enough, Ord::min));
        }
        tokio::time::sleep(TICK).await;
    }
}

pub async fn reclaim(local: Arc<Local>) -> Result<()> {
    let interval =
        (local.config.limits.history / 10).clamp(Duration::from_secs(1), Duration::from_secs(60));
    loop {
        tokio::time::sleep(interval).await;
        let (disk, meta) = (local.disk.clone(), local.replica(ShardId::META));
        blocking(move || {
            let horizon = disk.store.horizon();
            disk.reclaim_before(horizon)?;
            // A replica that lags knows of fewer drops, and never of one that did not happen.
            match meta.map(|meta| meta.state.read(|store| dropped_spaces(store, horizon))) {
                Some(Ok(dropped)) => dropped
                    .into_iter()
                    .try_for_each(|spaces| disk.store.erase_spaces(spaces.start, spaces.end)),
                Some(Err(Refusal::Failed(error))) if error.kind != ErrorKind::Expired => Err(error),
                _ => Ok(()),
            }
        })
        .await?;
    }
}
