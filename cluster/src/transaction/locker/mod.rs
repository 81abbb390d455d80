//! The coordinator's side of pessimistic transactions.
//!
//! A request first runs as any other, which shows what it needs. Then that is locked. If any of it
//! has changed since the snapshot, the request is undone, the snapshot moves on, and the request
//! runs again with its locks held. So no model knows of locks, and index entries and ranges are
//! locked like any key.
//!
//! ```text
//! T2 at 11: reads n = 5, writes 6, waits for n        T1 commits n = 6 at 12, and releases n
//! T2 is granted n, which has changed
//! T2 at 13: reads n = 6, writes 7, has n already; the client is answered
//! ```
//!
//! The snapshot moves only if all that earlier requests read is unchanged. So whatever the client
//! has seen is always one snapshot, and the commit is validated as without locks.
//!
//! A lock is *tentative* until its request has all that it needs. Nobody has seen what it guards,
//! so it can be given up at no cost to the client. After that it is *firm* until the end.

mod tickets;
mod trail;
mod wait;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, join_all};
use plait_core::{Error, ErrorKind, Limits, Result, Timestamp};
use plait_storage::{ObjectId, Span};

pub use tickets::{Press, Tickets};
use trail::Trail;

use super::buffer::{Buffer, CatalogReads};
use super::{Isolation, Object, Progress, Transaction, TransactionId, View, fresh_view, read};
use crate::locking::{Claims, LockMode, Owner, Target};
use crate::shard::{Footprint, Validate};

/// What a request wants locked, beside what it writes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wanted {
    /// All that it read, in this mode.
    pub reads: Option<LockMode>,
    /// It is a write, so those of its reads that the commit validates are locked as shared.
    pub is_write: bool,
    /// In place of the transaction's own lock timeout.
    pub timeout: Option<Duration>,
}

pub struct Locker {
    pub trail: Trail,
    pub tickets: Tickets,
    /// What the firm tickets are known to cover.
    pub firm: Claims,
    /// Under `snapshot`, the reads that no commit validates. They still must not go out of date
    /// when the snapshot moves.
    unvalidated: Buffer,
    /// The snapshots that it has moved on from. Their cursors stay good.
    pub former_snapshots: Vec<Timestamp>,
    request: Request,
}

/// What lasts from one run of a request to the next.
#[derive(Default)]
struct Request {
    first_asked: Option<Instant>,
    /// An earlier snapshot lacks the newest values under the tentative locks.
    fresh_from: Option<Timestamp>,
}

impl Locker {
    pub(super) fn new(transaction: &Transaction, age: Timestamp) -> Self {
        let owner =
            Owner { age, id: TransactionId::of(transaction), is_single: transaction.0.is_single };
        Self {
            trail: Trail::default(),
            tickets: Tickets::new(transaction.0.local.clone(), owner),
            firm: Claims::default(),
            unvalidated: Buffer::default(),
            former_snapshots: Vec::new(),
            request: Request::default(),
        }
    }

    /// A lock keeps writers out, so only one who may write an object can take one there.
    fn claims(
        &self,
        buffer: &Buffer,
        wanted: Wanted,
        unwritable: &HashMap<ObjectId, Error>,
    ) -> Result<Claims> {
        let mut claims = Claims::default();
        let mut want = |target, mode| claims.want(target, mode, &self.firm);
        self.trail.objects.iter().for_each(|&(object, mode)| want(Target::Whole(object), mode));
        for (target, is_validated) in self.trail.data_read() {
            let for_write = (wanted.is_write && is_validated).then_some(LockMode::Shared);
            match (wanted.reads.or(for_write), unwritable.get(&target.object())) {
                (Some(mode), None) => want(target, mode),
                (_, Some(refusal)) if wanted.reads.is_some() => return Err(refusal.clone()),
                _ => {}
            }
        }
        buffer.changed_by_request().for_each(|key| want(Target::Key(key), LockMode::Exclusive));
        Ok(claims)
    }

    fn keep_reads(
        &mut self,
        buffer: &mut Buffer,
        view: View,
        isolation: Isolation,
        limits: &Limits,
    ) -> Result<()> {
        let (View { snapshot, catalog, .. }, trail) = (view, self.trail.take());
        let keeps_all = isolation == Isolation::Snapshot;
        for (key, is_validated) in trail.keys.into_iter().filter(|read| read.1 || keeps_all) {
            let buffer = if is_validated { &mut *buffer } else { &mut self.unvalidated };
            buffer.read_key(&key, snapshot, catalog, limits)?;
        }
        for (range, is_validated) in trail.ranges.into_iter().filter(|read| read.1 || keeps_all) {
            let buffer = if is_validated { &mut *buffer } else { &mut self.unvalidated };
            buffer.read_range(&range, snapshot, catalog, limits)?;
        }
        Ok(())
    }
}

impl Transaction {
    pub fn is_pessimistic(&self) -> bool {
        self.0.options.age.is_some()
    }

    /// Refuses `what`, such as "for_update", unless the client can hold locks in this transaction.
    pub fn check_can_lock(&self, what: &str) -> Result<()> {
        if self.0.is_single || !self.is_pessimistic() {
            return Err(Error::bad_request(format!(
                "{what} needs a transaction that was opened with \"locking\": \"pessimistic\""
            )));
        }
        self.check_writable().map_err(|error| error.at(what))
    }

    /// Makes the running request want a lock on the whole object.
    pub fn want_whole(&self, object: &Object, mode: LockMode) -> Result<()> {
        self.check_can_lock("a lock")?;
        if object.is_leaderless() {
            let detail = format!("{:?} is leaderless, and cannot be locked", object.name());
            return Err(Error::unsupported(detail));
        }
        let object = object.space(0).all().object();
        self.with_locker(|locker| locker.trail.objects.push((object, mode)));
        Ok(())
    }

    /// Locks what the request has used, after it has run. Returns false if some of that was out of
    /// date: the request is then undone and must run again, after which this is called again.
    pub fn lock(&self, wanted: Wanted) -> BoxFuture<'_, Result<bool>> {
        Box::pin(async move {
            let is_fresh = async {
                let (claims, has_changed) = self.take_locks(wanted).await?;
                match has_changed {
                    true => self.move_on().await?,
                    false => self.make_firm(&claims),
                }
                Ok(!has_changed)
            };
            is_fresh.await.inspect_err(|_| self.forget_reads())
        })
    }

    /// The client learns nothing of what a request has read if it does not get its locks.
    fn forget_reads(&self) {
        self.with_locker(|locker| locker.trail.take());
    }

    /// [`Self::lock`], for a write that cannot run again. If it was out of date, the commit fails.
    pub fn lock_once(&self, timeout: Option<Duration>) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let (claims, _) = self
                .take_locks(Wanted { reads: None, is_write: true, timeout })
                .await
                .inspect_err(|_| self.forget_reads())?;
            self.make_firm(&claims);
            Ok(())
        })
    }

    /// Goes through the shards in ring order, so that two requests seldom hold each other up.
    async fn take_locks(&self, wanted: Wanted) -> Result<(Claims, bool)> {
        let (claims, first_asked, is_behind) = {
            let Progress { locker, buffer, view, unwritable, .. } = &mut *self.0.progress.lock();
            let Some(locker) = locker else { return Ok(Default::default()) };
            let first_asked = *locker.request.first_asked.get_or_insert_with(Instant::now);
            (
                locker.claims(buffer, wanted, unwritable)?,
                first_asked,
                locker.request.fresh_from > Some(view.snapshot),
            )
        };
        if is_behind {
            return Err(self.roll_back(
                "the page has changed since its cursor was made, and cannot be locked as it was",
            ));
        }
        let timeout = wanted.timeout.or(self.0.options.lock_timeout);
        let mut has_changed = false;
        loop {
            let topology = self.0.local.topology();
            let missing = |locker: &mut Locker| {
                let on = |span| (span, locker.tickets.missing(&claims, span));
                topology.spans().map(on).filter(|(_, claims)| !claims.is_empty()).collect()
            };
            let missing: Vec<(Span, Claims)> = self.with_locker(missing).unwrap_or_default();
            if missing.is_empty() {
                return Ok((claims, has_changed));
            }
            // A wait may give up the locks before it, or see its shard split.
            for (span, claims) in missing {
                has_changed |= self.acquire(span, Arc::new(claims), first_asked, timeout).await?;
            }
        }
    }

    fn make_firm(&self, claims: &Claims) {
        self.with_locker(|locker| {
            claims.iter().for_each(|(target, mode)| locker.firm.insert(target, mode));
            locker.tickets.make_firm();
        });
    }

    /// Takes a new snapshot, and undoes the running request.
    async fn move_on(&self) -> Result<()> {
        let view = fresh_view(&self.0.local, self.deadline()).await?;
        if self.0.isolation != Isolation::ReadCommitted {
            self.check_earlier_reads(view).await?;
        }
        let Progress { locker, buffer, view: present, held_by_all, .. } =
            &mut *self.0.progress.lock();
        buffer.end_request(false);
        buffer.start_request();
        if let Some(locker) = locker {
            locker.trail.take();
            locker.former_snapshots.push(present.snapshot);
            locker.request.fresh_from = Some(view.snapshot);
        }
        (*present, *held_by_all) = (view, Vec::new());
        Ok(())
    }

    /// Those under locks are checked too, since a lock may have been lost.
    async fn check_earlier_reads(&self, view: View) -> Result<()> {
        let local = &self.0.local;
        let (topology, mut shards) = (local.topology(), Vec::new());
        {
            let progress = self.0.progress.lock();
            let unvalidated = progress.locker.iter().map(|locker| &locker.unvalidated);
            for buffer in unvalidated.chain([&progress.buffer]) {
                let has_catalog = view.catalog.map(CatalogReads::Version) == Some(buffer.catalog());
                let spans = topology.spans().filter(|&span| !(span == Span::META && has_catalog));
                shards.extend(spans.map(|span| (span, buffer.reads_in(span))));
            }
        }
        let deadline = read::wait_until(local, self.deadline());
        let read = shards.into_iter().filter(|(_, reads)| !reads.is_empty());
        let checks = join_all(read.map(|(span, reads)| async move {
            let footprint = Arc::new(Footprint { reads, ..Footprint::default() });
            // It has no intents that anyone could be waiting for, so it can wait for any.
            let (transaction, age) = (self.0.id, Timestamp::MAX);
            let validate = Validate { transaction, age, committed: view.snapshot, footprint };
            local.ask(span, &validate, deadline).await.map_err(Error::from)
        }));
        let checked: Result<()> = checks.await.into_iter().collect();
        match checked {
            Err(Error { kind: ErrorKind::Conflict, .. }) => Err(self.roll_back(
                "another transaction has changed what this one read earlier without a lock (see for_update)",
            )),
            Err(_) if local.topology().has_split_since(&topology) => Box::pin(self.check_earlier_reads(view)).await,
            outcome => outcome,
        }
    }

    /// Adds the request's reads to the transaction's, and gives up its locks unless they are firm.
    pub(super) fn end_locking_request(&self) {
        let recorded = {
            let Progress { locker, buffer, view, .. } = &mut *self.0.progress.lock();
            let Some(locker) = locker else { return };
            locker.tickets.release_tentative();
            locker.request = Request::default();
            locker.keep_reads(buffer, *view, self.0.isolation, self.limits())
        };
        if let Err(error) = recorded {
            self.abort(Error::expired(format!("the transaction was rolled back: {error}")));
        }
    }

    fn roll_back(&self, cause: &str) -> Error {
        let error = Error::conflict(format!("{cause}, so it was rolled back; run it again"));
        self.abort(error.clone());
        error
    }

    pub(super) fn with_locker<T>(&self, work: impl FnOnce(&mut Locker) -> T) -> Option<T> {
        self.0.progress.lock().locker.as_deref_mut().map(work)
    }
}
