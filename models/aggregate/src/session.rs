//! One run of a pipeline on the coordinator.
//!
//! It has a thread of its own, on which stages are plain iterators that block for the shards. That
//! thread only reads, so it does no harm in the moment by which it outlives a dropped request.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Instant;

use plait_cluster::{Traffic, Transaction};
use plait_core::{Error, Result};
use plait_document::Collection;
use plait_query::Context;
use plait_spill::Scratch;
use plait_value::{Object, Value};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::rows::Rows;

/// The shards' reads need blocking threads too, so waiting pipelines must not take them all.
static THREADS: Semaphore = Semaphore::const_new(128);

/// The most different reads that `explain` lists.
const MAX_NOTED_READS: usize = 256;

pub struct Session {
    pub transaction: Transaction,
    pub scratch: Scratch,
    /// What each stage that holds rows may hold.
    pub memory_bytes: usize,
    runtime: Handle,
    dropped: CancellationToken,
    deadline: Instant,
    traffic_before: Traffic,
    collections: RefCell<HashMap<String, Collection>>,
    /// Each kind of read of a collection, and how often it was made.
    reads: RefCell<Vec<(Read, i64)>>,
}

#[derive(PartialEq)]
pub struct Read {
    pub collection: String,
    pub plan: Object,
    pub on_shards: Vec<Value>,
}

pub fn check_deadline(context: &Context) -> Result<()> {
    if Instant::now() < context.deadline() { Ok(()) } else { Err(late()) }
}

fn late() -> Error {
    Error::limit_exceeded("the pipeline ran past its deadline: ask for less, or raise timeout_ms")
}

impl Session {
    /// `holders` stages share the query's memory.
    pub async fn run<T: Send + 'static>(
        transaction: &Transaction,
        holders: usize,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let deadline = transaction.deadline();
        let thread = tokio::time::timeout_at(deadline.into(), THREADS.acquire()).await;
        let thread = thread.map_err(|_| Error::unavailable("the node runs too many pipelines"))?;
        let session = Self {
            transaction: transaction.clone(),
            scratch: Scratch::new(
                transaction.clone(),
                Transaction::scratch_file,
                Transaction::claim_scratch,
                Transaction::check_deadline,
            ),
            memory_bytes: transaction.limits().max_query_memory_bytes / (holders + 1),
            runtime: Handle::current(),
            dropped: CancellationToken::new(),
            deadline,
            traffic_before: transaction.traffic(),
            collections: RefCell::default(),
            reads: RefCell::default(),
        };
        let _stop_on_drop = session.dropped.clone().drop_guard();
        let done = tokio::task::spawn_blocking(move || {
            let _thread = thread;
            work(&session)
        });
        done.await.map_err(|error| Error::internal(format!("the pipeline failed: {error}")))?
    }

    pub fn wait<T>(&self, read: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = self.runtime.block_on(self.dropped.run_until_cancelled(read));
        outcome.unwrap_or_else(|| Err(late()))
    }

    /// Call it in long loops.
    pub fn check(&self) -> Result<()> {
        if Instant::now() < self.deadline && !self.dropped.is_cancelled() {
            return Ok(());
        }
        Err(late())
    }

    /// For rows that come without any call to a shard, which would check the deadline.
    pub fn watched<'a>(&'a self, rows: Rows<'a>) -> Rows<'a> {
        Box::new(rows.map(|row| self.check().and(row)))
    }

    pub fn collection(&self, name: &str) -> Result<Collection> {
        if let Some(collection) = self.collections.borrow().get(name) {
            return Ok(collection.clone());
        }
        let collection = self.wait(Collection::open(self.transaction.clone(), name))?;
        self.collections.borrow_mut().insert(name.into(), collection.clone());
        Ok(collection)
    }

    pub fn note(&self, read: Read) {
        let mut reads = self.reads.borrow_mut();
        if let Some((_, times)) = reads.iter_mut().find(|(noted, _)| *noted == read) {
            *times += 1;
        } else if reads.len() < MAX_NOTED_READS {
            reads.push((read, 1));
        }
    }

    /// The plan of the first read, the costs of all so far, and a list of them.
    pub fn explain(&self) -> Object {
        let reads = self.reads.take();
        let first_plan = reads.first().map(|(read, _)| read.plan.clone()).unwrap_or_default();
        let traffic = self.transaction.traffic().since(&self.traffic_before);
        let entries = self.collections.borrow().values().map(Collection::index_entries_read).sum();
        let mut explained = plait_document::explain(first_plan, &traffic, entries);
        explained.push("bytes_spilled", Value::Integer(self.scratch.written_bytes() as i64));
        let reads = reads.into_iter().map(|(Read { collection, mut plan, on_shards }, times)| {
            plan.push_front("collection", Value::String(collection));
            plan.push("on_shards", Value::Array(on_shards));
            plan.push("times", Value::Integer(times));
            Value::Object(plan)
        });
        explained.push("reads", Value::Array(reads.collect()));
        explained
    }
}
