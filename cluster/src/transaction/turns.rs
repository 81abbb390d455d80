//! Single requests that rewrite the same record take turns at their coordinator.
//!
//! Of those that run at once only one can commit, so the others' work would be lost. A turn
//! guarantees nothing: whoever has waited for too long goes ahead without.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use plait_storage::{Position, Space};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::tasks;

/// The record that a request is about. A wrong one costs only time.
#[derive(Clone, Copy, Debug)]
pub struct Aim {
    /// Where it lies if its object has the default partitions.
    pub(crate) position: Position,
    record: u64,
}

impl Aim {
    pub fn new(object: &str, partition_key: &str) -> Self {
        Self {
            position: Space::REPLIES.position(partition_key.as_bytes()),
            record: xxh3_64_with_seed(partition_key.as_bytes(), xxh3_64(object.as_bytes())),
        }
    }
}

#[derive(Default)]
pub struct Turns(Mutex<HashMap<u64, Line>>);

struct Line {
    front: Arc<Semaphore>,
    length: usize,
}

/// A place in a line, until it is dropped.
pub struct Turn<'a> {
    turns: &'a Turns,
    record: u64,
    _front: Option<OwnedSemaphorePermit>,
}

impl Turns {
    /// Waits for at most half of the time that is left.
    pub async fn take(&self, Aim { record, .. }: Aim, deadline: Instant) -> Turn<'_> {
        let front = {
            let mut lines = self.0.lock();
            let new = || Line { front: Semaphore::new(1).into(), length: 0 };
            let line = lines.entry(record).or_insert_with(new);
            line.length += 1;
            line.front.clone()
        };
        let mut turn = Turn { turns: self, record, _front: None };
        let give_up = deadline - deadline.saturating_duration_since(Instant::now()) / 2;
        turn._front = tasks::before(give_up, front.acquire_owned()).await.and_then(Result::ok);
        turn
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut line) = self.turns.0.lock().entry(self.record) {
            line.get_mut().length -= 1;
            if line.get().length == 0 {
                line.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_turn_holds_up_only_its_own_record_and_leaves_nothing_behind() {
        let (turns, deadline) = (Turns::default(), tasks::within(Duration::from_secs(600)));
        let take = |key| Box::pin(turns.take(Aim::new("people", key), deadline));
        let first = take("ada").await;
        let (mut leaver, mut second) = (take("ada"), take("ada"));
        assert!((&mut leaver).now_or_never().is_none() && (&mut second).now_or_never().is_none());
        assert!(take("grace").now_or_never().is_some());
        let late = turns.take(Aim::new("people", "ada"), Instant::now()).await;
        drop((late, leaver, first));
        drop(second.await);
        assert!(turns.0.lock().is_empty());
    }
}
