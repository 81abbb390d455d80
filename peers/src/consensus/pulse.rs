//! Heartbeats: one message to each peer, for all the groups that this node leads there.
//!
//! The library would keep a timer for each replica and send heartbeats for each group. Its timers
//! are off instead, and it hears nothing of a group at rest. Two things wake it:
//!
//! - On a follower that has had no beat for an election timeout, its timers run, and it campaigns.
//! - On a primary that is writing, or whose follower is out of step, it sends its own heartbeat
//!   with each pulse. That carries the commit point, and brings back news of a later term.
//!
//! No promise of Raft rests on this. A beat only puts elections off.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use plait_storage::ShardId;
use serde::{Deserialize, Serialize};

use super::vitals::LEASE;
use super::{Group, Members};
use crate::NodeId;
use crate::net::{Lane, Network};

const INTERVAL: Duration = Duration::from_millis(100);

/// Whatever owns a group.
pub type Hosted = Arc<dyn AsRef<Group> + Send + Sync>;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Beat {
    pub shard: ShardId,
    term: u64,
    /// A primary that can send but not hear must not keep its followers from replacing it.
    is_backed: bool,
}

/// The last entry that the follower has applied, or `None` if it does not follow the sender.
pub type Echo = Option<u64>;

/// Encodes beats as the call that makes the other node reply with each one's [`Group::echo`].
pub type PulseEnvelope = fn(Vec<Beat>) -> Vec<u8>;

/// Runs for as long as the node does.
pub async fn pulse(
    network: Arc<Network>,
    hosted: impl Fn() -> Vec<Hosted>,
    envelope: PulseEnvelope,
) -> ! {
    let mut next_pulse = Instant::now();
    loop {
        let (now, groups) = (Instant::now(), hosted());
        if now >= next_pulse {
            next_pulse = now + INTERVAL;
            for (peer, beats) in gather(&groups, now).await {
                tokio::spawn(exchange(network.clone(), peer, beats, envelope));
            }
        }
        let timeouts = groups.iter().filter_map(|hosted| (**hosted).as_ref().set_timers(now));
        let next = timeouts.fold(next_pulse, Ord::min);
        drop(groups);
        tokio::time::sleep_until(next.into()).await;
    }
}

async fn gather(groups: &[Hosted], now: Instant) -> BTreeMap<NodeId, Vec<(Hosted, Beat)>> {
    let mut beats = BTreeMap::<_, Vec<_>>::new();
    for hosted in groups {
        let group = (**hosted).as_ref();
        let Some((beat, members)) = group.beat(now) else { continue };
        for &peer in members.nodes.iter().filter(|&&peer| peer != group.id) {
            beats.entry(peer).or_default().push((hosted.clone(), beat));
        }
        if members.nodes.len() > 1 && group.vitals.lock().take_unrest(now, beat.is_backed) {
            let _ = group.raft.trigger().heartbeat().await;
        }
    }
    beats
}

async fn exchange(
    network: Arc<Network>,
    peer: NodeId,
    beats: Vec<(Hosted, Beat)>,
    envelope: PulseEnvelope,
) {
    let (sent, request) = (Instant::now(), envelope(beats.iter().map(|(_, beat)| *beat).collect()));
    let call =
        async { network.connect(peer, Lane::Control).await?.call::<Vec<Echo>>(request).await };
    let Ok(Ok(echoes)) = tokio::time::timeout(2 * LEASE, call).await else { return };
    for ((hosted, beat), echo) in beats.into_iter().zip(echoes) {
        let group = (*hosted).as_ref();
        let is_in_step = echo.is_some_and(|applied| applied >= group.applied());
        let mut vitals = group.vitals.lock();
        if echo.is_some() {
            vitals.note_echo(peer, beat.term, sent);
        }
        if !is_in_step {
            vitals.stir();
        }
    }
}

impl Group {
    pub fn echo(&self, from: NodeId, beat: Beat) -> Echo {
        let follows = {
            let metrics = self.metrics.borrow_watched();
            metrics.current_leader == Some(from.0) && metrics.current_term == beat.term
        };
        if follows && beat.is_backed {
            self.vitals.lock().note_beat(Instant::now());
        }
        follows.then(|| self.applied())
    }

    /// Whether this replica would take an election now as a disturbance.
    pub(super) fn has_primary(&self) -> bool {
        let now = Instant::now();
        match self.beat(now) {
            Some((beat, _)) => beat.is_backed,
            None => self.vitals.lock().has_fresh_beat(now),
        }
    }

    fn beat(&self, now: Instant) -> Option<(Beat, Members)> {
        let (term, members) = (self.leading_term()?, self.standing().members);
        let vitals = self.vitals.lock();
        let is_backed = !vitals.has_yielded(term)
            && members.is_quorum(|node| node == self.id || vitals.hears(node, term, now));
        Some((Beat { shard: self.log.shard, term, is_backed }, members))
    }

    /// Returns when the timers will have to start, if no beat comes before then.
    fn set_timers(&self, now: Instant) -> Option<Instant> {
        let timeout = self.vitals.lock().election_timeout().filter(|&timeout| now < timeout);
        self.raft.runtime_config().tick(timeout.is_none() && self.leading_term().is_none());
        timeout
    }

    fn applied(&self) -> u64 {
        self.metrics.borrow_watched().last_applied.map_or(0, |id| id.index)
    }
}
