//! Taking and releasing [locks](crate::locking) at the primary.
//!
//! A commit takes its latch and then looks at the table; a ticket enters the table and then looks
//! at the latches and intents. So either the commit is refused, or the new holder waits for it and
//! learns of its writes. No commit waits for a lock, which keeps locks out of any cycle with intents.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use plait_core::{Error, ErrorKind, Timestamp};
use serde::{Deserialize, Serialize};

use super::command::Write;
use super::{Footprint, Outcome, Refusal, Reign, Replica, Step};
use crate::NodeId;
use crate::local::Local;
use crate::locking::{Claims, LockMode, Owner, Table, Target, Ticket};
use crate::transaction::vouched_for;

/// A ticket's coordinator is asked this often whether it still wants it.
const VOUCH_INTERVAL: Duration = Duration::from_millis(500);
/// A coordinator that does not answer for this long loses its locks.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);
/// A deadlock shows as long as each waiter knows some of its blockers.
const BLOCKERS_REPORTED: usize = 16;

/// The table and the reign that it counts in. It exists only while there are locks.
#[derive(Default)]
pub struct LockTable(Mutex<Option<(Reign, Table)>>);

/// Queues a ticket, and answers when it is granted or `wait` has passed. Harmless to repeat.
#[derive(Clone, Serialize, Deserialize)]
pub struct Acquire {
    pub ticket: Ticket,
    /// Left out once the ticket is known to be queued.
    pub claims: Option<Arc<Claims>>,
    pub snapshot: Timestamp,
    pub wait: Duration,
}

#[derive(Serialize, Deserialize)]
pub enum Acquired {
    /// With whether anything under the locks may have changed since the snapshot.
    Granted {
        has_changed: bool,
    },
    Waiting {
        blockers: Vec<Ticket>,
    },
    /// This primary does not know the ticket.
    Lost,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Release(pub Vec<Ticket>);

impl Step for Acquire {
    type Reply = Acquired;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Acquired> {
        let (reign, tables) = (replica.reign()?, &replica.lock_table);
        if let Some(claims) = &self.claims {
            let mut slot = tables.0.lock();
            match &*slot {
                None => drop(tokio::spawn(watch(local.clone(), replica.clone()))),
                Some((newest, _)) if *newest > reign => return Err(replica.not_primary()),
                Some(_) => {}
            }
            slot.take_if(|(known, _)| *known < reign);
            slot.get_or_insert_with(|| (reign, Table::default())).1.request(self.ticket, claims)?;
        }
        let settled = tables.with(reign, |table| Some(table.get(self.ticket)?.settled.clone()));
        if let Some(settled) = settled.flatten().filter(|_| !self.wait.is_zero()) {
            let _ = tokio::time::timeout(self.wait, settled.cancelled()).await;
        }
        let standing = tables.with(reign, |table| {
            let request = table.get(self.ticket)?;
            let blockers = request.blockers.iter().take(BLOCKERS_REPORTED).copied();
            Some((request.claims.clone(), Vec::from_iter(blockers)))
        });
        Ok(match standing.flatten() {
            None => Acquired::Lost,
            Some((_, blockers)) if !blockers.is_empty() => Acquired::Waiting { blockers },
            Some((claims, _)) => Acquired::Granted {
                has_changed: replica.has_changed(&claims, self.snapshot).await?,
            },
        })
    }

    fn size_bytes(&self) -> usize {
        self.claims.as_ref().map_or(0, |claims| claims.size_bytes())
    }
}

impl Step for Release {
    type Reply = ();

    async fn run(&self, _: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<()> {
        replica.lock_table.with(replica.reign()?, |table| table.release(&self.0));
        Ok(())
    }
}

impl LockTable {
    fn with<T>(&self, reign: Reign, work: impl FnOnce(&mut Table) -> T) -> Option<T> {
        self.0.lock().as_mut().filter(|(known, _)| *known == reign).map(|(_, table)| work(table))
    }

    /// Refuses writes to what another transaction has locked. Call it with them latched.
    pub(super) fn admit(
        &self,
        reign: Reign,
        transaction: Timestamp,
        footprint: &Footprint,
    ) -> Outcome<()> {
        let passes = |owner: Owner| {
            owner.id.began() == transaction || owner.is_single && !footprint.would_queue
        };
        let is_admitted = |table: &mut Table| {
            footprint
                .writes
                .iter()
                .all(|write| write.mutation.is_ensure() || table.lets_write(&write.key, passes))
        };
        if self.with(reign, is_admitted) == Some(false) {
            let detail =
                "another transaction has locked a record that this one writes; run it again";
            return Err(Error::conflict(detail).into());
        }
        Ok(())
    }
}

impl Replica {
    /// Waits for the commits that got past the table before these locks were granted.
    async fn has_changed(&self, claims: &Claims, since: Timestamp) -> Outcome<bool> {
        let is_locked = |write: &Write| {
            !write.mutation.is_ensure()
                && claims.exclude_one(Target::Key(&write.key), LockMode::Exclusive)
        };
        self.state.locks.await_in_flight(|writes| writes.iter().any(is_locked)).await;
        let mut footprint = Footprint::default();
        for (target, _) in claims.iter() {
            match target {
                Target::Key(key) => footprint.reads.keys.push((key.clone(), since)),
                Target::Range(range) => footprint.reads.ranges.push((range.clone(), since)),
                // A new snapshot costs less than a look at all that the object holds.
                Target::Whole(_) => return Ok(true),
            }
        }
        match self.check_unchanged(&Arc::new(footprint)).await {
            Err(Refusal::Failed(Error { kind: ErrorKind::Conflict, .. })) => Ok(true),
            outcome => outcome.map(|()| false),
        }
    }
}

/// Frees the locks that nobody will release: their coordinator is gone, or its message was lost.
/// It ends, and takes the table with it, once that is empty or its reign is over.
async fn watch(local: Arc<Local>, replica: Arc<Replica>) {
    let pause = || replica.stopping.run_until_cancelled(tokio::time::sleep(VOUCH_INTERVAL / 2));
    while pause().await.is_some() {
        let mut overdue: BTreeMap<NodeId, Vec<Ticket>> = BTreeMap::new();
        let reign = {
            let mut slot = replica.lock_table.0.lock();
            slot.take_if(|(reign, table)| table.is_empty() || replica.reign().ok() != Some(*reign));
            let Some((reign, table)) = &*slot else { return };
            for (ticket, request) in table.iter() {
                if request.vouched.elapsed() > VOUCH_INTERVAL {
                    overdue.entry(ticket.owner.id.coordinator()).or_default().push(ticket);
                }
            }
            *reign
        };
        let (local, replica) = (&local, &replica);
        join_all(overdue.into_iter().map(|(coordinator, mut tickets)| async move {
            let wanted = vouched_for(local, coordinator, tickets.clone()).await;
            replica.lock_table.with(reign, |table| {
                wanted.iter().flatten().for_each(|&ticket| table.vouch(ticket));
                let patience = if wanted.is_some() { VOUCH_INTERVAL } else { LONGEST_SILENCE };
                tickets.retain(|&ticket| {
                    table.get(ticket).is_some_and(|request| request.vouched.elapsed() > patience)
                });
                table.release(&tickets);
            });
        }))
        .await;
    }
}
