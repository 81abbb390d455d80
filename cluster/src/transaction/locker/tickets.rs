//! The tickets that a transaction has out, and how it answers those who wait for them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use plait_storage::{ShardId, Span};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::task::JoinHandle;

use crate::local::Local;
use crate::locking::{Claims, Owner, Ticket};
use crate::shard::Release;
use crate::tasks;

/// A waiter presses again long before this, unless it has stopped waiting.
const WOUND_HEALS_AFTER: Duration = Duration::from_secs(1);
/// After this the shard finds out by itself.
const RELEASE_PATIENCE: Duration = Duration::from_secs(2);

/// Tells a holder that another transaction, which has locks of its own, waits for its ticket.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Press {
    pub holder: Ticket,
    /// The waiter, and the number from which its tickets are tentative.
    waiter: Ticket,
}

/// Dropping it releases them.
pub struct Tickets {
    local: Arc<Local>,
    pub owner: Owner,
    out: BTreeMap<u64, ShardId>,
    next_number: u64,
    first_tentative: u64,
    /// The tentative ones that are granted.
    granted: Vec<(Span, Arc<Claims>)>,
    /// Whom it waits for; none unless it does.
    pub blockers: Vec<Ticket>,
    wounded: Option<Instant>,
    must_yield: bool,
    /// Tells a wait to look again.
    pub news: Arc<Notify>,
    /// The last release that was sent. A reply may wait for it.
    pub releasing: Option<JoinHandle<()>>,
}

impl Tickets {
    pub(super) fn new(local: Arc<Local>, owner: Owner) -> Self {
        Self {
            local,
            owner,
            out: BTreeMap::new(),
            next_number: 0,
            first_tentative: 0,
            granted: Vec::new(),
            blockers: Vec::new(),
            wounded: None,
            must_yield: false,
            news: Arc::default(),
            releasing: None,
        }
    }

    pub fn has(&self, number: u64) -> bool {
        self.out.contains_key(&number)
    }

    /// Whether it has any but the one that it is waiting for.
    pub(super) fn holds_any(&self) -> bool {
        self.out.len() > 1
    }

    /// What the running request still has to ask of one shard.
    pub(super) fn missing(&self, claims: &Claims, span: Span) -> Claims {
        let granted = self.granted.iter().filter(|(on, _)| *on == span);
        claims.missing_in(span, |target, mode| {
            granted.clone().any(|(_, granted)| granted.covers(target, mode))
        })
    }

    pub(super) fn issue(&mut self, shard: ShardId) -> Ticket {
        let number = self.next_number;
        self.next_number += 1;
        self.out.insert(number, shard);
        Ticket { owner: self.owner, number }
    }

    pub(super) fn note_granted(&mut self, span: Span, claims: Arc<Claims>) {
        self.granted.push((span, claims));
        self.blockers.clear();
    }

    pub(super) fn make_firm(&mut self) {
        (self.first_tentative, self.must_yield) = (self.next_number, false);
        self.granted.clear();
    }

    pub(super) fn press(&self, holder: Ticket) -> Press {
        Press { holder, waiter: Ticket { owner: self.owner, number: self.first_tentative } }
    }

    /// Returns whether the waiter is stuck behind this one: it waits too, and will not give way.
    pub fn answer(&mut self, Press { holder, waiter }: Press) -> bool {
        if !self.has(holder.number) {
            return false;
        }
        let is_older = waiter.owner < self.owner;
        let is_firmly_in_the_way =
            |blocker: &Ticket| blocker.owner == waiter.owner && blocker.number < waiter.number;
        if holder.number >= self.first_tentative
            && (is_older || self.blockers.iter().any(is_firmly_in_the_way))
        {
            self.must_yield = true;
            self.news.notify_one();
            return false;
        }
        if is_older {
            self.wounded = Some(Instant::now());
            self.news.notify_one();
        }
        !self.blockers.is_empty()
    }

    /// Whether an older transaction is waiting for a firm lock of this one.
    pub(super) fn is_wounded(&self) -> bool {
        self.wounded.is_some_and(|when| when.elapsed() < WOUND_HEALS_AFTER)
    }

    /// Gives up its tentative locks if it was asked to, but not its place in the queue: coming back
    /// for them at once, it would only be in the way again.
    pub(super) fn yield_if_asked(&mut self, waiting: Ticket) {
        if std::mem::take(&mut self.must_yield) {
            self.granted.clear();
            self.release(self.first_tentative..waiting.number);
        }
    }

    pub(super) fn release_tentative(&mut self) {
        self.release(self.first_tentative..self.next_number);
        self.blockers.clear();
        self.make_firm();
    }

    pub fn release_all(&mut self) {
        self.first_tentative = 0;
        self.release_tentative();
    }

    fn release(&mut self, numbers: std::ops::Range<u64>) {
        let mut shards: BTreeMap<ShardId, Vec<Ticket>> = BTreeMap::new();
        for (number, shard) in self.out.extract_if(numbers, |_, _| true) {
            shards.entry(shard).or_default().push(Ticket { owner: self.owner, number });
        }
        if shards.is_empty() {
            return;
        }
        let local = self.local.clone();
        self.releasing = Some(self.local.tasks.requests.spawn(async move {
            let (local, deadline) = (&local, tasks::within(RELEASE_PATIENCE));
            let released = join_all(shards.into_iter().map(|(shard, tickets)| async move {
                local.ask_shard(shard, &Release(tickets), deadline).await
            }));
            local.tasks.stopping.run_until_cancelled(released).await;
        }));
    }
}

impl Drop for Tickets {
    fn drop(&mut self) {
        self.release_all();
    }
}
