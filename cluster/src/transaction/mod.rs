//! The transaction handle: what a model is written against, on the node that the client reached.
//!
//! A transaction reads one snapshot, named by a timestamp from the oracle, and buffers its writes.
//! It remembers what it read, absences and ranges included. At commit the shards check that none
//! of it has changed, so it could have run all at once at its commit timestamp.
//!
//! ```text
//! T1 at 10: reads a, b; writes a        T2 at 11: reads a, b; writes b
//! T1 commits at 12                      T2 finds a written after 11: conflict
//! ```
//!
//! Under `snapshot` only the keys written and guarded reads are checked, so both would commit.
//! `read_committed` checks the same, but takes a new snapshot for each request.

mod buffer;
mod catalog;
mod commit;
mod copies;
mod detached;
mod dump;
mod editions;
mod feed;
mod fold;
mod hasty;
mod locker;
mod options;
mod pins;
mod read;
mod registry;
mod retry;
mod rewrite;
mod rights;
mod scan;
mod sessions;
mod standing;
mod tokens;
mod traffic;
mod turns;
mod two_phase;

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use plait_core::{Error, Limits, Result, Timestamp};
use plait_storage::{Key, ObjectId, ShardId, Version};

use buffer::Buffer;
pub use catalog::{CatalogCache, Incarnation, Kind, Object, dropped_spaces};
pub use catalog::{Moment, Reactor, RecordChange};
pub use copies::CopyRead;
pub use detached::{keep_catalog_through, watch_catalog};
pub use dump::Dump;
pub use editions::{Edition, Editions};
pub use feed::{Feed, FeedPage};
pub use fold::Partials;
pub use locker::Wanted;
pub use options::{Consistency, Isolation, Options};
use pins::Pin;
pub use pins::Pins;
pub use registry::{Activity, Inquiry, Listed, Listing, Registry, list, vouched_for};
pub use retry::run;
pub use scan::Scan;
pub use sessions::{Sessions, State, Statement, TransactionId};
pub use traffic::Traffic;
pub use turns::{Aim, Turns};

use crate::Caller;
use crate::local::Local;
use crate::shard::{Freshness, Grant, Mutation};

#[derive(Clone, Debug)]
pub struct Entry {
    pub key: Key,
    pub value: Bytes,
    /// When it was committed; `None` for this transaction's own write.
    pub committed: Option<Timestamp>,
}

impl Entry {
    pub(crate) fn stored(key: Key, version: Version) -> Self {
        Self { key, value: version.value, committed: Some(version.committed) }
    }

    pub(crate) fn own(key: &Key, mutation: &Mutation) -> Option<Self> {
        Some(Self { key: key.clone(), value: mutation.value()?.clone(), committed: None })
    }
}

/// Reads see the snapshot and the transaction's own writes. It is cheap to clone, and dropping
/// the last clone rolls it back.
#[derive(Clone)]
pub struct Transaction(Arc<Shared>, Validated, Caller);

/// When the reads through one handle are validated at commit.
#[derive(Clone, Copy)]
enum Validated {
    IfSerializable,
    Always,
    Never,
}

struct Shared {
    local: Arc<Local>,
    /// When it began. It is unique, unless the transaction reads the nearest replica.
    id: Timestamp,
    isolation: Isolation,
    read_only: bool,
    /// It serves one request, and so nobody has seen its snapshot yet.
    is_single: bool,
    /// See `hasty`.
    is_hasty: bool,
    options: Options,
    /// The leaderless object that it serves, without a snapshot.
    detached: Option<Object>,
    progress: Mutex<Progress>,
}

/// What a transaction is begun for.
enum Scope {
    Session,
    Request,
    Hasty,
    Detached(Object),
}

struct Progress {
    view: View,
    consistency: Consistency,
    deadline: Instant,
    buffer: Buffer,
    /// The shards whose every replica is known to have the snapshot.
    held_by_all: Vec<ShardId>,
    pins: Vec<Pin>,
    traffic: Traffic,
    copies: Vec<CopyRead>,
    /// It changes a leaderless object or a token, which all nodes should know before the reply.
    announces: bool,
    /// The objects that its caller has opened and may only read, with what a write is told.
    unwritable: HashMap<ObjectId, Error>,
    standing: standing::Standing,
    /// Set if it is pessimistic.
    locker: Option<Box<locker::Locker>>,
}

#[derive(Clone, Copy)]
struct View {
    snapshot: Timestamp,
    /// See [`Grant::catalog`].
    catalog: Option<u64>,
    /// The timestamp that `catalog` came with, unless the snapshot has gone into the past.
    granted: Option<Timestamp>,
    /// Reads may go to the nearest replica, if it meets these bounds.
    nearest: Option<Bounds>,
}

#[derive(Clone, Copy)]
struct Bounds {
    after: Option<Timestamp>,
    max_staleness: Option<Duration>,
}

impl Bounds {
    fn are_met(self, freshness: Option<Freshness>) -> bool {
        self.after.is_none_or(|after| freshness.is_some_and(|fresh| fresh.through >= after))
            && self
                .max_staleness
                .is_none_or(|most| freshness.is_some_and(|fresh| fresh.as_of.elapsed() <= most))
    }
}

impl From<Grant> for View {
    fn from(grant: Grant) -> Self {
        let Grant { timestamp, catalog } = grant;
        Self { snapshot: timestamp, catalog, granted: Some(timestamp), nearest: None }
    }
}

impl Transaction {
    pub(crate) fn begin<'a>(
        local: &'a Arc<Local>,
        options: &'a Options,
        is_single: bool,
    ) -> BoxFuture<'a, Result<Self>> {
        Box::pin(async move {
            let read_only = options.read_only || options.as_of.is_some();
            let may_be_stale = is_single
                && read_only
                && options.consistency == Consistency::One
                && options.as_of.is_none();
            let bounds = may_be_stale
                .then_some(Bounds { after: options.after, max_staleness: options.max_staleness });
            let view = match bounds.and_then(|bounds| nearest_view(local, bounds)) {
                Some(view) => view,
                None => View { nearest: bounds, ..fresh_view(local, options.deadline).await? },
            };
            if let Some(after) = options.after {
                check_issued("Plait-After", after, view.snapshot)?;
            }
            let scope = if is_single { Scope::Request } else { Scope::Session };
            let transaction = Self::assemble(local, options, view, scope);
            if transaction.doubts_caller() {
                Box::pin(transaction.confirm_caller()).await?;
            }
            if let Some(as_of) = options.as_of {
                transaction.go_back("as_of", as_of)?;
            }
            Ok(transaction)
        })
    }

    fn assemble(local: &Arc<Local>, options: &Options, view: View, scope: Scope) -> Self {
        let (is_single, is_hasty) =
            (!matches!(scope, Scope::Session), matches!(scope, Scope::Hasty));
        let detached = if let Scope::Detached(object) = scope { Some(object) } else { None };
        let progress = Progress {
            view,
            consistency: options.consistency,
            deadline: options.deadline,
            buffer: Buffer::default(),
            held_by_all: Vec::new(),
            pins: Vec::from_iter(detached.is_none().then(|| local.pins.hold(view.snapshot))),
            traffic: Traffic::default(),
            copies: Vec::new(),
            announces: false,
            unwritable: HashMap::new(),
            standing: Default::default(),
            locker: None,
        };
        let shared = Shared {
            local: local.clone(),
            id: view.granted.unwrap_or(view.snapshot),
            // A snapshot in the past does not move on with each request.
            isolation: options.as_of.map_or(options.isolation, |_| Isolation::Snapshot),
            read_only: options.read_only || options.as_of.is_some(),
            is_single,
            is_hasty,
            options: options.clone(),
            detached,
            progress: Mutex::new(progress),
        };
        Self(Arc::new(shared), Validated::IfSerializable, options.caller.clone())
    }

    /// The same transaction, for reads that guard a constraint: they are validated at every
    /// isolation level.
    pub fn guarded(&self) -> Self {
        Self(self.0.clone(), Validated::Always, self.2.clone())
    }

    /// The same transaction, for reads that no answer depends on, such as statistics: they are
    /// never validated.
    pub fn advisory(&self) -> Self {
        Self(self.0.clone(), Validated::Never, self.2.clone())
    }

    /// Whether it serves one request, which the server runs again on a conflict.
    pub fn is_single(&self) -> bool {
        self.0.is_single
    }

    /// What its reads have cost so far.
    pub fn traffic(&self) -> Traffic {
        self.0.progress.lock().traffic.clone()
    }

    /// A file on the data disk for what does not fit in memory. It has no name, so it is gone once
    /// dropped, or after a crash.
    pub fn scratch_file(&self) -> Result<File> {
        tempfile::tempfile_in(&self.0.local.config.data)
            .map_err(|error| Error::unavailable(format!("cannot create a scratch file: {error}")))
    }

    /// Call before writing to a scratch file, which must leave the log its room.
    pub fn claim_scratch(&self, size_bytes: usize) -> Result<()> {
        self.0.local.has_room(size_bytes)
    }

    pub fn limits(&self) -> &Limits {
        &self.0.local.config.limits
    }

    /// The timestamp that reads see: what a cursor carries, and `Plait-Timestamp` of a read.
    pub fn snapshot(&self) -> Timestamp {
        self.0.progress.lock().view.snapshot
    }

    pub fn deadline(&self) -> Instant {
        self.0.progress.lock().deadline
    }

    pub fn set_deadline(&self, deadline: Instant) {
        self.0.progress.lock().deadline = deadline;
    }

    /// Call it in long loops.
    pub fn check_deadline(&self) -> Result<()> {
        let progress = self.0.progress.lock();
        progress.standing.check()?;
        if Instant::now() < progress.deadline {
            return Ok(());
        }
        Err(Error::limit_exceeded(
            "the request ran past its deadline: the limit is timeout_ms, by default query_timeout_ms or write_timeout_ms",
        ))
    }

    /// For the next page of a listing: makes the rest of this request read at `snapshot`.
    pub async fn resume_at(&self, snapshot: Timestamp) -> Result<()> {
        let Shared { local, isolation, read_only, is_single, .. } = &*self.0;
        let view = self.0.progress.lock().view;
        if snapshot == view.snapshot || self.0.detached.is_some() {
            return Ok(());
        }
        // What the earlier pages read was unchanged when the snapshot moved on.
        let has_moved_on = self.with_locker(|locker| locker.former_snapshots.contains(&snapshot));
        if has_moved_on == Some(true) && *isolation != Isolation::ReadCommitted {
            return Ok(());
        }
        if !((*is_single && *read_only) || *isolation == Isolation::ReadCommitted) {
            return Err(Error::bad_request(
                "the cursor belongs to another snapshot than this transaction's: start the listing again inside it",
            ));
        }
        if snapshot > view.snapshot && view.nearest.is_some() {
            // The first page came from a node that had heard of later timestamps than this one.
            let fresh = fresh_view(local, self.deadline()).await?;
            self.0.progress.lock().view = fresh;
        }
        self.go_back("the cursor's timestamp", snapshot)
    }

    fn go_back(&self, what: &str, snapshot: Timestamp) -> Result<()> {
        let local = &self.0.local;
        let mut progress = self.0.progress.lock();
        check_issued(
            what,
            snapshot,
            progress.view.snapshot.max(self.0.id).max(local.clock.latest()),
        )?;
        if snapshot > progress.view.snapshot {
            progress.view.catalog = None;
        }
        let (clock, history) = (&local.clock, self.limits().history);
        let before_start = || clock.timeline.first().unwrap_or(clock.latest()).minus(history);
        let oldest = clock.timeline.reached(Instant::now(), history).unwrap_or_else(before_start);
        let oldest = oldest.max(local.disk.store.horizon());
        if snapshot < oldest.min(self.0.id) {
            return Err(Error::expired(format!(
                "{what} {snapshot} is older than the history kept: the limit history_ms is {}",
                history.as_millis()
            )));
        }
        (progress.view.snapshot, progress.view.granted) = (snapshot, None);
        // The first pin is the transaction's own, and one more is all that a request needs.
        progress.pins.truncate(1);
        progress.pins.push(local.pins.hold(snapshot));
        Ok(())
    }

    pub fn put(&self, key: Key, value: Bytes) -> Result<()> {
        self.write(key, Mutation::Put(value))
    }

    /// Quicker than one by one. A key that comes twice must have the same value.
    pub fn put_all(&self, puts: Vec<(Key, Bytes)>) -> Result<()> {
        self.check_writable()?;
        puts.iter().try_for_each(|(key, _)| self.check_write_to(key))?;
        let mut progress = self.0.progress.lock();
        let snapshot = progress.view.snapshot;
        progress.buffer.put_all(puts, snapshot, self.limits())
    }

    pub fn delete(&self, key: Key) -> Result<()> {
        self.write(key, Mutation::Delete)
    }

    /// Makes a marker exist: puts `value` unless the key is there. Transactions that ensure the
    /// same key do not conflict, but one that deletes it conflicts with them.
    pub async fn ensure(&self, key: Key, value: Bytes) -> Result<()> {
        self.check_writable()?;
        let own = self.0.progress.lock().buffer.written(&key).cloned();
        match own {
            Some(Mutation::Delete) => self.put(key, value),
            Some(_) => Ok(()),
            None if self.fetch_one(&key).await?.is_some() => self.guarded().record_keys([&key]),
            None => self.write(key, Mutation::Ensure(value)),
        }
    }

    pub fn written_bytes(&self) -> usize {
        self.0.progress.lock().buffer.written_bytes()
    }

    fn write(&self, key: Key, mutation: Mutation) -> Result<()> {
        self.check_writable()?;
        self.check_write_to(&key)?;
        let mut progress = self.0.progress.lock();
        let snapshot = progress.view.snapshot;
        progress.buffer.write(key, mutation, snapshot, self.limits())
    }

    pub fn is_read_only(&self) -> bool {
        self.0.read_only
    }

    fn check_writable(&self) -> Result<()> {
        self.check_attached()?;
        match self.0.read_only {
            true => Err(Error::bad_request(
                "the transaction is read-only, or reads the past (as_of), and cannot write",
            )),
            false => Ok(()),
        }
    }
}

async fn fresh_view(local: &Local, deadline: Instant) -> Result<View> {
    Ok(local.grant_before(read::wait_until(local, deadline)).await?.into())
}

/// A view that needs no oracle, if this node has heard from it recently enough for the bounds.
fn nearest_view(local: &Local, bounds: Bounds) -> Option<View> {
    let meta = local.replica(ShardId::META)?;
    // A node on its own answers exactly at no extra cost.
    if meta.group.is_alone() || !bounds.are_met(*meta.freshness.lock()) {
        return None;
    }
    let applied = local.replicas.read().values().map(|replica| replica.state.newest_commit()).max();
    let snapshot = local.clock.latest().max(applied?).max(local.disk.store.horizon());
    Some(View { snapshot, catalog: None, granted: None, nearest: Some(bounds) })
}

/// Reads at a timestamp that is still to come would not be repeatable.
fn check_issued(what: &str, timestamp: Timestamp, latest: Timestamp) -> Result<()> {
    if timestamp <= latest {
        return Ok(());
    }
    Err(Error::bad_request(format!(
        "{what} {timestamp} is in the future: the cluster is at {latest}"
    )))
}
