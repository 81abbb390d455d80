//! The transactions that are open on this node, and the questions that any node may ask of them.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::future::join_all;
use parking_lot::Mutex;
use plait_core::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::locker::Press;
use super::standing::Phase;
use super::{Isolation, Transaction, TransactionId, Validated};
use crate::codec::{decode, encode};
use crate::local::Local;
use crate::locking::Ticket;
use crate::net::Lane;
use crate::service::Request;
use crate::{NodeId, tasks};

const PATIENCE: Duration = Duration::from_secs(1);
const LISTING_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Default)]
pub struct Registry(Arc<Mutex<BTreeMap<Timestamp, Weak<super::Shared>>>>);

/// Dropping it takes the transaction off the list.
pub struct Registration {
    registry: Registry,
    began: Timestamp,
    opened: Instant,
}

impl Registration {
    pub fn of(transaction: &Transaction) -> Self {
        let (registry, began) = (transaction.0.local.registry.clone(), transaction.0.id);
        registry.0.lock().insert(began, Arc::downgrade(&transaction.0));
        Self { registry, began, opened: Instant::now() }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.registry.0.lock().remove(&self.began);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Activity {
    Idle(Duration),
    Running,
    Waiting,
    Committing,
}

/// An open transaction, as an operator sees it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listed {
    pub id: TransactionId,
    /// The name of the token that began it.
    pub token: Option<String>,
    pub activity: Activity,
    pub isolation: Isolation,
    pub read_only: bool,
    pub is_single: bool,
    /// When its first attempt began, if it is pessimistic.
    pub age: Option<Timestamp>,
    pub open_for: Duration,
    pub written_bytes: usize,
    pub locks: usize,
    pub waits_for: Vec<TransactionId>,
}

#[derive(Debug, Default)]
pub struct Listing {
    /// In the order in which they began.
    pub transactions: Vec<Listed>,
    /// The nodes whose transactions are missing.
    pub unreachable: Vec<NodeId>,
}

#[derive(Serialize, Deserialize)]
pub enum Inquiry {
    /// Replies with whether the waiter is stuck.
    Press(Press),
    /// Replies with those that are still wanted.
    Vouch(Vec<Ticket>),
    /// Replies with `Vec<Listed>`.
    List { after: Timestamp, limit: usize },
}

impl Registry {
    pub fn get(&self, id: TransactionId) -> Option<Transaction> {
        let shared = self.0.lock().get(&id.began()).cloned();
        open(&shared?).filter(|transaction| transaction.0.local.id == id.coordinator())
    }

    pub fn answer(&self, inquiry: Inquiry) -> Vec<u8> {
        match inquiry {
            Inquiry::Press(press) => {
                let holder = self.get(press.holder.owner.id);
                let is_stuck = holder
                    .and_then(|holder| holder.with_locker(|locker| locker.tickets.answer(press)));
                encode(&is_stuck.unwrap_or(false))
            }
            Inquiry::Vouch(mut tickets) => {
                tickets.retain(|ticket| {
                    self.get(ticket.owner.id).is_some_and(|owner| {
                        owner.with_locker(|locker| locker.tickets.has(ticket.number)) == Some(true)
                    })
                });
                encode(&tickets)
            }
            Inquiry::List { after, limit } => {
                // Copied first: dropping a transaction's last handle locks the registry.
                let later = (Bound::Excluded(after), Bound::Unbounded);
                let all: Vec<_> =
                    self.0.lock().range(later).map(|(_, weak)| weak.clone()).collect();
                let listed = all.iter().filter_map(|shared| open(shared)?.listed());
                encode(&listed.take(limit).collect::<Vec<_>>())
            }
        }
    }
}

fn open(shared: &Weak<super::Shared>) -> Option<Transaction> {
    let shared = shared.upgrade()?;
    let caller = shared.options.caller.clone();
    Some(Transaction(shared, Validated::IfSerializable, caller))
}

impl Transaction {
    fn listed(&self) -> Option<Listed> {
        let id = TransactionId::of(self);
        let progress = self.0.progress.lock();
        let locker = progress.locker.as_deref();
        let blockers = locker.map_or(&[][..], |locker| &locker.tickets.blockers);
        Some(Listed {
            id,
            token: self.caller().name().map(Into::into),
            activity: match progress.standing.phase {
                Phase::Running if blockers.is_empty() => Activity::Running,
                Phase::Running => Activity::Waiting,
                Phase::IdleSince(since) => Activity::Idle(since.elapsed()),
                Phase::Committing => Activity::Committing,
                Phase::Aborted(_) => return None,
            },
            isolation: self.0.isolation,
            read_only: self.0.read_only,
            is_single: self.0.is_single,
            age: locker.map(|locker| locker.tickets.owner.age),
            open_for: progress.standing.registration.as_ref()?.opened.elapsed(),
            written_bytes: progress.buffer.written_bytes(),
            locks: locker.map_or(0, |locker| locker.firm.count()),
            waits_for: blockers.iter().map(|blocker| blocker.owner.id).collect(),
        })
    }
}

/// `None` if the node does not answer in time.
async fn inquire<Reply: DeserializeOwned>(
    local: &Local,
    node: NodeId,
    inquiry: Inquiry,
    deadline: Instant,
) -> Option<Reply> {
    if node == local.id {
        return decode(&local.registry.answer(inquiry)).ok();
    }
    let lane = if matches!(inquiry, Inquiry::List { .. }) { Lane::Data } else { Lane::Clock };
    let request = Request::Transactions(inquiry);
    tasks::before(deadline, local.network.call(node, lane, &request)).await?.ok()
}

pub async fn is_stuck(local: &Local, press: Press) -> bool {
    let coordinator = press.holder.owner.id.coordinator();
    inquire(local, coordinator, Inquiry::Press(press), tasks::within(PATIENCE)).await == Some(true)
}

/// Those of its tickets that a coordinator still wants, if it answers.
pub async fn vouched_for(local: &Local, node: NodeId, tickets: Vec<Ticket>) -> Option<Vec<Ticket>> {
    inquire(local, node, Inquiry::Vouch(tickets), tasks::within(PATIENCE)).await
}

/// The first `limit` open transactions of the cluster that began after `after`.
pub async fn list(local: &Local, after: Timestamp, limit: usize, deadline: Instant) -> Listing {
    let deadline = deadline.min(tasks::within(LISTING_PATIENCE));
    let nodes: Vec<NodeId> = local.topology().members.keys().copied().collect();
    let ask = |&node| inquire::<Vec<Listed>>(local, node, Inquiry::List { after, limit }, deadline);
    let mut listing = Listing::default();
    for (&node, answer) in nodes.iter().zip(join_all(nodes.iter().map(ask)).await) {
        match answer {
            Some(listed) => listing.transactions.extend(listed),
            None => listing.unreachable.push(node),
        }
    }
    listing.transactions.sort_unstable_by_key(|listed| listed.id.began());
    listing.transactions.truncate(limit);
    listing
}
