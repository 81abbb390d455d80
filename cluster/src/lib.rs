//! Shards, consensus, timestamps and transactions: the interface that models are written against.
#![allow(unused_variables, dead_code, clippy::new_without_default)]

use std::path::PathBuf;
use std::time::{Duration, Instant};

use bytes::Bytes;
use plait_core::{Error, Limits, Result, Timestamp};
use serde::{Deserialize, Serialize};

// ---- Keys ----

/// One ordered set of keys, split into partitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space;

impl Space {
    /// Replies kept for `Idempotency-Key`. Its entries vanish once older than `Limits::history`.
    pub const REPLIES: Self = Self;
    pub const DEFAULT_PARTITIONS: u16 = 16;

    /// `partition_key` picks the partition and must follow from `suffix`, so that a suffix is
    /// unique in its space. Equal partition keys share a shard, whatever the space.
    pub fn key(self, partition_key: &[u8], suffix: &[u8]) -> Key {
        todo!()
    }
    /// Every key of the space, in suffix order across all partitions.
    pub fn all(self) -> Range {
        todo!()
    }
    /// Only the partition of `partition_key`. Other partition keys hash there too: narrow it.
    pub fn partition(self, partition_key: &[u8]) -> Range {
        todo!()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key;

impl Key {
    pub fn suffix(&self) -> &[u8] {
        todo!()
    }
}

/// A range of suffixes. Each method narrows it.
#[derive(Clone, Debug)]
pub struct Range;

impl Range {
    pub fn prefix(self, prefix: &[u8]) -> Self {
        todo!()
    }
    /// Inclusive.
    pub fn start(self, start: &[u8]) -> Self {
        todo!()
    }
    /// Exclusive lower bound.
    pub fn after(self, suffix: &[u8]) -> Self {
        todo!()
    }
    /// Exclusive.
    pub fn end(self, end: &[u8]) -> Self {
        todo!()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Reverse,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub key: Key,
    pub value: Bytes,
    /// When it was committed; `None` for this transaction's own write.
    pub committed: Option<Timestamp>,
}

// ---- The transaction handle ----

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Isolation {
    #[default]
    Serializable,
    Snapshot,
    ReadCommitted,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Consistency {
    One,
    #[default]
    Quorum,
    All,
}

#[derive(Clone, Debug)]
pub struct Options {
    pub isolation: Isolation,
    /// Records no reads, never conflicts, refuses writes (`bad_request`).
    pub read_only: bool,
    /// `One` reads the nearest replica only if `read_only`.
    pub consistency: Consistency,
    /// Reads the past (also how a cursor resumes); implies `read_only`. `expired` if too old.
    pub as_of: Option<Timestamp>,
    /// `Plait-After`.
    pub after: Option<Timestamp>,
    pub max_staleness: Option<Duration>,
    pub deadline: Instant,
}

impl Options {
    /// Serializable, writable, quorum.
    pub fn new(deadline: Instant) -> Self {
        todo!()
    }
}

/// Cheap to clone, `Send + Sync + 'static`. Reads see the snapshot and the transaction's own
/// writes, which are buffered until commit. Every read is recorded for validation as the
/// isolation level asks; a key that is written conflicts if it changed after the snapshot.
#[derive(Clone)]
pub struct Transaction;

impl Transaction {
    pub fn limits(&self) -> &Limits {
        todo!()
    }
    /// The timestamp that reads see: what a cursor carries, and `Plait-Timestamp` of a read.
    pub fn snapshot(&self) -> Timestamp {
        todo!()
    }
    pub fn deadline(&self) -> Instant {
        todo!()
    }
    /// `limit_exceeded` past the deadline. Call it in long loops.
    pub fn check_deadline(&self) -> Result<()> {
        todo!()
    }
    /// The same transaction under another deadline, for exports that outlive the usual one.
    pub fn set_deadline(&self, deadline: Instant) {
        todo!()
    }
    /// For the next page of a listing: makes the rest of this request read at `snapshot`.
    /// A no-op if that is the snapshot already. Otherwise allowed in a `read_committed` or a
    /// single-request transaction, and `bad_request` in any other. `expired` if too old.
    pub async fn resume_at(&self, snapshot: Timestamp) -> Result<()> {
        todo!()
    }

    pub async fn get(&self, key: &Key) -> Result<Option<Entry>> {
        todo!()
    }
    /// One round trip per shard; results in the order of `keys`.
    pub async fn multi_get(&self, keys: &[Key]) -> Result<Vec<Option<Entry>>> {
        todo!()
    }
    /// A read that guards a constraint: validated at every isolation level.
    pub async fn get_guarded(&self, key: &Key) -> Result<Option<Entry>> {
        todo!()
    }
    /// Lazy and paged. Only the part that `next` has passed counts as read. It sees the
    /// transaction's writes as they are when it reaches them, so do not write ahead of it.
    pub fn scan(&self, range: Range, direction: Direction) -> Scan {
        todo!()
    }
    /// Reads many short ranges whole, in one round trip per shard.
    pub async fn multi_scan(&self, ranges: &[Range]) -> Result<Vec<Vec<Entry>>> {
        todo!()
    }

    /// `too_large` past `max_transaction_bytes`; `bad_request` if read-only.
    pub fn put(&self, key: Key, value: Bytes) -> Result<()> {
        todo!()
    }
    pub fn delete(&self, key: Key) -> Result<()> {
        todo!()
    }
    /// Makes a marker exist: puts `value` unless the key is there. Transactions that ensure the
    /// same key do not conflict, but one that deletes it conflicts with them.
    pub async fn ensure(&self, key: Key, value: Bytes) -> Result<()> {
        todo!()
    }
    pub fn written_bytes(&self) -> usize {
        todo!()
    }

    /// `conflict`, `unavailable` or `outcome_unknown` on failure. Without writes it is free and
    /// returns the snapshot. Not for a `Statement`'s transaction.
    pub async fn commit(&self) -> Result<Timestamp> {
        todo!()
    }

    // ---- The catalog ----

    /// Never `not_found`: an object that nobody has written is empty, with default partitions.
    /// Checks the name (not empty, `max_key_bytes`). Needs no network round trip.
    pub async fn object(&self, kind: Kind, name: &str) -> Result<Object> {
        todo!()
    }
    /// Call before writing to an object. Cheap if it exists; concurrent creators do not conflict.
    pub async fn create(&self, object: &Object) -> Result<()> {
        todo!()
    }
    /// If this finds nothing it conflicts with a concurrent creator, so keep it off data paths.
    pub async fn exists(&self, object: &Object) -> Result<bool> {
        todo!()
    }
    /// Creates the object if need be, and stores its schema, which is the model's own bytes.
    /// `partitions`: a power of two up to 4,096, fixed once the object exists; `None` keeps it.
    /// Conflicts with every concurrent writer of the object.
    pub async fn define(
        &self,
        object: &Object,
        partitions: Option<u16>,
        schema: Bytes,
    ) -> Result<Object> {
        todo!()
    }
    /// Drops all its spaces at once, whatever their size. Returns whether it existed.
    pub async fn drop_object(&self, object: &Object) -> Result<bool> {
        todo!()
    }
    /// Names in byte order.
    pub async fn list(&self, kind: Kind, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        todo!()
    }
}

pub struct Scan;

impl Scan {
    /// Also checks the deadline.
    pub async fn next(&mut self) -> Result<Option<Entry>> {
        todo!()
    }
}

/// A namespace of the catalog, one per model. Stored on disk:
/// `b'c'` collections, `b't'` tables, `b'r'` RDF datasets, `b'g'` graphs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(pub u8);

/// A collection, a table or a dataset, as of the snapshot.
#[derive(Clone, Debug)]
pub struct Object;

impl Object {
    pub fn name(&self) -> &str {
        todo!()
    }
    pub fn partitions(&self) -> u16 {
        todo!()
    }
    /// What `define` stored.
    pub fn schema(&self) -> Option<&Bytes> {
        todo!()
    }
    /// One of the object's spaces. The model numbers them: 0 for its records, more for indexes.
    pub fn space(&self, slot: u16) -> Space {
        todo!()
    }
}

// ---- The node ----

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(pub u16);

#[derive(Clone, Debug)]
pub struct Config {
    pub data: PathBuf,
    /// `HOST:PORT` at which peers reach this node; by default the peer listener's address.
    pub advertise: Option<String>,
    /// Where clients reach this node, for `/v1/cluster`.
    pub url: String,
    /// Peer addresses; empty starts a new cluster if `data` is empty.
    pub join: Vec<String>,
    pub zone: Option<String>,
    /// Primaries go to the replicas with the highest priority. Default 1.
    pub election_priority: u8,
    /// These two count only when the cluster is created.
    pub replicas: usize,
    pub shards: usize,
    /// RocksDB's block cache. Default 256 MiB.
    pub cache_bytes: usize,
    /// Writes are refused (`unavailable`) below this much free disk. Default 64 MiB.
    pub min_free_disk_bytes: u64,
    pub limits: Limits,
}

impl Config {
    /// The defaults: a new cluster with one shard and three replicas wanted.
    pub fn new(data: PathBuf) -> Self {
        todo!()
    }
}

/// Cheap to clone.
#[derive(Clone)]
pub struct Node;

impl Node {
    /// Opens the data directory and creates or joins the cluster. Errors are fit to print.
    pub async fn start(config: Config, peer_listener: std::net::TcpListener) -> Result<Self> {
        todo!()
    }
    pub fn id(&self) -> NodeId {
        todo!()
    }
    pub fn peer_address(&self) -> &str {
        todo!()
    }
    pub fn limits(&self) -> &Limits {
        todo!()
    }
    /// Whether every shard can serve quorum requests now: `/ready`.
    pub async fn ready(&self, deadline: Instant) -> Result<()> {
        todo!()
    }
    pub async fn status(&self) -> Status {
        todo!()
    }
    /// Resolves if the node cannot go on, as after a failed sync. Print it and exit 1.
    pub async fn failed(&self) -> Error {
        todo!()
    }
    /// Hands its primaries over, flushes and stops. Call it after the HTTP server has drained.
    pub async fn shutdown(&self) -> Result<()> {
        todo!()
    }

    /// A transaction that lives for one request. Dropping it rolls it back.
    pub async fn begin(&self, options: Options) -> Result<Transaction> {
        todo!()
    }
    /// Begins, runs `work`, commits; and runs it again on `conflict` until the deadline.
    pub async fn run<T, F, Work>(&self, options: Options, work: F) -> Result<(T, Timestamp)>
    where
        F: FnMut(Transaction) -> Work,
        Work: Future<Output = Result<T>>,
    {
        todo!()
    }

    /// Opens an interactive transaction. The calls below must be made on its `coordinator()`,
    /// except `commit`, `state` and `rollback`, which also work elsewhere (from the durable
    /// record) when the coordinator cannot be reached.
    pub async fn open(&self, options: Options) -> Result<TransactionId> {
        todo!()
    }
    /// One request inside it; requests take turns. `expired` if it is unknown, idle or finished.
    pub async fn statement(&self, id: TransactionId, deadline: Instant) -> Result<Statement> {
        todo!()
    }
    /// Safe to repeat. `consistency: None` keeps the level that `open` was given.
    pub async fn commit(
        &self,
        id: TransactionId,
        consistency: Option<Consistency>,
        deadline: Instant,
    ) -> Result<Timestamp> {
        todo!()
    }
    /// Safe to repeat. Returns `Committed` if it is too late.
    pub async fn rollback(&self, id: TransactionId, deadline: Instant) -> Result<State> {
        todo!()
    }
    pub async fn state(&self, id: TransactionId, deadline: Instant) -> Result<State> {
        todo!()
    }

    /// A byte stream to another node, over the peer port: for relaying HTTP to a coordinator.
    pub async fn open_tunnel(&self, to: NodeId) -> Result<tokio::net::TcpStream> {
        todo!()
    }
    /// The far ends of `open_tunnel`; serve HTTP/1 on each.
    pub async fn accept_tunnel(&self) -> tokio::net::TcpStream {
        todo!()
    }
}

/// Dropped without `keep`, it undoes the writes of this request and leaves the transaction open.
pub struct Statement;

impl Statement {
    pub fn transaction(&self) -> &Transaction {
        todo!()
    }
    pub fn keep(self) {
        todo!()
    }
}

/// Text form by `Display` and `FromStr` (`not_found` if malformed).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TransactionId;

impl TransactionId {
    pub fn coordinator(self) -> NodeId {
        todo!()
    }
}

impl std::fmt::Display for TransactionId {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        todo!()
    }
}

impl std::str::FromStr for TransactionId {
    type Err = Error;
    fn from_str(text: &str) -> Result<Self> {
        todo!()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Open,
    Committed(Timestamp),
    Aborted,
}

#[derive(Clone, Debug)]
pub struct Status {
    pub node: NodeId,
    pub settled: bool,
    pub meta_primary: Option<NodeId>,
    pub meta_term: u64,
    pub nodes: Vec<NodeStatus>,
    pub shards: Vec<ShardStatus>,
}

#[derive(Clone, Debug)]
pub struct NodeStatus {
    pub id: NodeId,
    pub url: String,
    pub peer_address: String,
    pub zone: Option<String>,
    pub state: NodeState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeState {
    Up,
    Down,
    Joining,
    Leaving,
}

#[derive(Clone, Debug)]
pub struct ShardStatus {
    pub id: ShardId,
    pub primary: Option<NodeId>,
    /// Rises with every election.
    pub term: u64,
    pub replicas: Vec<NodeId>,
}

/// Fault hooks, in debug builds and with the feature `faults`; absent from a release build.
#[cfg(any(debug_assertions, feature = "faults"))]
pub mod faults {
    use serde::{Deserialize, Serialize};

    /// The faults in force in this process. The server takes it as JSON at `PUT /debug/faults`.
    #[derive(Clone, Debug, Default, Serialize, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    pub struct Faults {
        /// Messages to these nodes vanish (one way; requests and replies alike).
        pub cut: Vec<u64>,
        /// Each outgoing message waits up to this long, so messages also overtake each other.
        pub delay_ms: u64,
        /// The share of outgoing messages that vanish, 0 to 1.
        pub drop_rate: f64,
        pub clock_offset_ms: i64,
        /// The disk reports no free space.
        pub disk_full: bool,
        /// The process kills itself when it next reaches this step of a commit.
        pub crash_at: Option<Step>,
        pub bug: Option<Bug>,
    }

    #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum Step {
        /// At the coordinator of a two-phase commit.
        PartlyPrepared,
        Prepared,
        Stamped,
        Validated,
        Decided,
        PartlyResolved,
        /// At a shard's primary: before proposing, and between applying and replying.
        BeforePropose,
        BeforeReply,
    }

    /// A planted bug, to prove that the checkers can fail.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub enum Bug {
        SkipValidation,
        SkipReadIndex,
        ReplyBeforeQuorum,
    }

    pub fn set(faults: Faults) {
        todo!()
    }
}
