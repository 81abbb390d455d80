//! One shard's tickets: which are granted, and which wait for whom.
//!
//! A ticket waits for the holders that exclude it. If there are none, it still stays behind an
//! older waiter that it would exclude, and so waits for that one's holders: otherwise a stream of
//! readers could starve a writer. The exception is a waiter that is waiting for the ticket's own
//! transaction, and so loses nothing by being passed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use plait_core::{Error, Result};
use plait_storage::Key;
use tokio_util::sync::CancellationToken;

use super::held::Held;
use super::{Claims, LockMode, Owner, Target, Ticket};

pub(super) const MAX_TABLE_BYTES: usize = 128 << 20;
const TICKET_OVERHEAD_BYTES: usize = 1024;

#[derive(Default)]
pub struct Table {
    requests: BTreeMap<Ticket, Request>,
    waiting: BTreeSet<Ticket>,
    held: Held,
    size_bytes: usize,
}

pub struct Request {
    pub claims: Arc<Claims>,
    /// For each transaction that it waits for, the first ticket in its way. None once granted.
    pub blockers: Vec<Ticket>,
    /// Fires when it no longer waits: it is granted, or gone.
    pub settled: CancellationToken,
    /// When its coordinator was last known to want it.
    pub vouched: Instant,
    size_bytes: usize,
}

impl Drop for Request {
    fn drop(&mut self) {
        self.settled.cancel();
    }
}

impl Table {
    /// Harmless to repeat.
    pub fn request(&mut self, ticket: Ticket, claims: &Arc<Claims>) -> Result<()> {
        if self.requests.contains_key(&ticket) {
            return Ok(());
        }
        let size_bytes = claims.size_bytes() + TICKET_OVERHEAD_BYTES;
        if self.size_bytes + size_bytes > MAX_TABLE_BYTES {
            return Err(Error::unavailable(format!(
                "a shard's lock table is full: it holds at most {MAX_TABLE_BYTES} bytes"
            )));
        }
        self.size_bytes += size_bytes;
        let request = Request {
            claims: claims.clone(),
            blockers: Vec::new(),
            settled: CancellationToken::new(),
            vouched: Instant::now(),
            size_bytes,
        };
        self.requests.insert(ticket, request);
        self.waiting.insert(ticket);
        self.grant();
        Ok(())
    }

    /// Gives up tickets, whether they are granted, waiting or unknown.
    pub fn release(&mut self, tickets: &[Ticket]) {
        for ticket in tickets {
            let Some(request) = self.requests.remove(ticket) else { continue };
            self.size_bytes -= request.size_bytes;
            if !self.waiting.remove(ticket) {
                self.held.remove(*ticket, &request.claims);
            }
        }
        self.grant();
    }

    pub fn get(&self, ticket: Ticket) -> Option<&Request> {
        self.requests.get(&ticket)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ticket, &Request)> {
        self.requests.iter().map(|(&ticket, request)| (ticket, request))
    }

    pub fn vouch(&mut self, ticket: Ticket) {
        if let Some(request) = self.requests.get_mut(&ticket) {
            request.vouched = Instant::now();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.size_bytes == 0 && self.held.is_empty()
    }

    /// Whether the writer `passes` all who hold a lock on the key.
    pub fn lets_write(&self, key: &Key, passes: impl Fn(Owner) -> bool) -> bool {
        let mut is_free = true;
        self.held.in_the_way(Target::Key(key), LockMode::Exclusive, |holder| {
            is_free &= passes(holder.owner);
        });
        is_free
    }

    fn grant(&mut self) {
        for ticket in self.waiting.clone() {
            let blockers = self.blockers_of(ticket);
            let request = self.requests.get_mut(&ticket).expect("a waiter has a request");
            request.blockers = blockers;
            if request.blockers.is_empty() {
                self.waiting.remove(&ticket);
                self.held.insert(ticket, &request.claims);
                request.settled.cancel();
            }
        }
    }

    /// The blockers of older waiters must be up to date.
    fn blockers_of(&self, ticket: Ticket) -> Vec<Ticket> {
        let claims = &self.requests[&ticket].claims;
        let mut holders: BTreeMap<Owner, Ticket> = BTreeMap::new();
        for (target, mode) in claims.iter() {
            self.held.in_the_way(target, mode, |holder| {
                let first = holders.entry(holder.owner).or_insert(holder);
                *first = holder.min(*first);
            });
        }
        holders.remove(&ticket.owner);
        if !holders.is_empty() {
            return holders.into_values().collect();
        }
        let older = self.waiting.range(..Ticket { number: 0, ..ticket });
        let ahead = older.map(|older| &self.requests[older]).find(|older| {
            older.blockers.iter().all(|blocker| blocker.owner != ticket.owner)
                && claims.exclude(&older.claims)
        });
        ahead.map(|older| older.blockers.clone()).unwrap_or_default()
    }
}
