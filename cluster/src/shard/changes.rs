//! What a change feed asks of a shard: the changes between two places, and word of new ones.
//!
//! A shard keeps nothing for a reader, so any primary can answer, before or after a split.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::select_all;
use parking_lot::Mutex;
use plait_core::Timestamp;
use plait_storage::{Changes, PageSize, Place, Space, Store};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::command::Write;
use super::footprint::range_meets;
use super::{Outcome, ReadAt, Replica, ShardState, Step};
use crate::local::Local;
use crate::net::Lane;

/// Short, because a shard does not learn that a reader has left.
pub const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// A read at `through` like any other, so no commit through that timestamp can still appear.
#[derive(Clone, Serialize, Deserialize)]
pub struct ReadChanges {
    pub spaces: Arc<[Space]>,
    pub from: Place,
    pub through: Timestamp,
    pub size: PageSize,
}

impl Step for ReadChanges {
    type Reply = Changes;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Changes> {
        let Self { spaces, from, through, size } = self.clone();
        let at = ReadAt { snapshot: through, at_primary: true };
        let meets =
            |writes: &[Write]| self.spaces.iter().any(|space| range_meets(&space.all(), writes));
        let (state, since, span) = (replica.state.clone(), from.settled(), replica.span());
        let written = move |_: &Store| Ok(written_after(&state, &spaces, since));
        let written = replica.read(local, at, meets, false, written).await?;
        if written.is_empty() {
            return Ok(Changes::default());
        }
        let read = move |store: &Store| store.changes(&written, span, &from, through, size);
        replica.read(local, at, meets, true, read).await
    }
}

fn written_after(state: &ShardState, spaces: &[Space], since: Timestamp) -> Vec<Space> {
    spaces.iter().copied().filter(|space| state.last_write(space.id()) > since).collect()
}

/// Replies true once one of the spaces may have been written after `since`, and false after
/// [`LONGEST_WAIT`]. It is only a hint: a reader that misses one is late, and misses nothing.
#[derive(Clone, Serialize, Deserialize)]
pub struct AwaitChanges {
    pub spaces: Arc<[Space]>,
    pub since: Timestamp,
}

impl Step for AwaitChanges {
    type Reply = bool;

    /// A connection takes only so many calls at once, and writes must not queue behind these.
    const LANE: Lane = Lane::Repair;

    async fn run(&self, _: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<bool> {
        replica.reign()?;
        let state = &replica.state;
        let mut watches: Vec<_> =
            self.spaces.iter().map(|space| state.watchers.watch(*space.id())).collect();
        let written = async {
            while written_after(state, &self.spaces, self.since).is_empty() {
                let _ = select_all(watches.iter_mut().map(|watch| Box::pin(watch.news.changed())))
                    .await;
            }
        };
        Ok(tokio::time::timeout(LONGEST_WAIT, written).await.is_ok())
    }

    fn may_queue(&self) -> bool {
        true
    }
}

/// Who waits for which space. A write wakes only the readers of its own.
#[derive(Default)]
pub struct Watchers(Mutex<HashMap<[u8; 16], Watched>>);

#[derive(Default)]
struct Watched {
    news: watch::Sender<()>,
    watches: usize,
}

struct Watch<'a> {
    watchers: &'a Watchers,
    space: [u8; 16],
    news: watch::Receiver<()>,
}

impl Watchers {
    fn watch(&self, space: [u8; 16]) -> Watch<'_> {
        let mut spaces = self.0.lock();
        let watched = spaces.entry(space).or_default();
        watched.watches += 1;
        Watch { watchers: self, space, news: watched.news.subscribe() }
    }

    /// The writes need not be in the store yet: a reader waits for their latch or intent.
    pub(super) fn wake(&self, writes: &[Write]) {
        let spaces = self.0.lock();
        if spaces.is_empty() {
            return;
        }
        for run in writes.chunk_by(|left, right| left.key.space_id() == right.key.space_id()) {
            if let Some(watched) = spaces.get(run[0].key.space_id()) {
                watched.news.send_replace(());
            }
        }
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let mut spaces = self.watchers.0.lock();
        if let Some(watched) = spaces.get_mut(&self.space) {
            watched.watches -= 1;
            if watched.watches == 0 {
                spaces.remove(&self.space);
            }
        }
    }
}
