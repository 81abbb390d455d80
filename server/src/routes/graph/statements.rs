//! Runs Cypher statements, and remembers those that come again.
//!
//! A short read takes less time than handing it to a thread and back. So one that has come before
//! is first tried in place, and starts over on a thread if it has to wait or turns out long.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

use plait_cluster::Transaction;
use plait_core::{Limits, Result};
use plait_cypher::{Budget, Outcome, Statement};
use plait_graph::Graph;
use plait_property::{Map, Store};
use quick_cache::sync::Cache;

use crate::api::off_thread;

const REMEMBERED: usize = 256;
/// A longer statement most likely has its values written into it, and will not come again.
const LONGEST_REMEMBERED_BYTES: usize = 2048;
const TIME_IN_PLACE: Duration = Duration::from_millis(2);
/// Bounds the steps that do not look at the clock, such as writing the reply.
const MEMORY_IN_PLACE_BYTES: usize = 4 << 20;
/// After a try in vain, so many runs go straight to a thread.
const RUNS_UNTIL_NEXT_TRY: u8 = 8;

pub struct Statements(Cache<String, Arc<Prepared>>);

pub struct Prepared {
    pub statement: Statement,
    runs_until_try: AtomicU8,
}

impl Default for Statements {
    fn default() -> Self {
        Self(Cache::new(REMEMBERED))
    }
}

impl Statements {
    pub fn prepare(&self, text: String, limits: &Limits) -> Result<Arc<Prepared>> {
        if let Some(known) = self.0.get(&text) {
            return Ok(known);
        }
        let prepared =
            Prepared::new(off_thread(text.len(), || plait_cypher::prepare(&text, limits))?);
        if text.len() <= LONGEST_REMEMBERED_BYTES {
            self.0.insert(text, prepared.clone());
        }
        Ok(prepared)
    }
}

impl Prepared {
    pub fn new(statement: Statement) -> Arc<Self> {
        Arc::new(Self { statement, runs_until_try: AtomicU8::new(1) })
    }

    /// `finish` runs wherever the statement does.
    pub async fn run<T: Send + 'static>(
        self: Arc<Self>,
        transaction: &Transaction,
        graph: Graph,
        parameters: Map,
        finish: impl Fn(Outcome, &Limits) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (limits, deadline) = (*transaction.limits(), transaction.deadline());
        let count_down = |runs: u8| runs.checked_sub(1);
        // In any other transaction, a try in vain would leave its reads on record.
        if self.statement.is_read_only()
            && transaction.is_read_only()
            && self.runs_until_try.fetch_update(Relaxed, Relaxed, count_down).is_err()
        {
            let deadline = deadline.min(Instant::now() + TIME_IN_PLACE);
            let max_query_memory_bytes = limits.max_query_memory_bytes.min(MEMORY_IN_PLACE_BYTES);
            let limits = Limits { max_query_memory_bytes, ..limits };
            let budget = Budget { limits, deadline, cancelled: None };
            let run = |store: &mut dyn Store| self.statement.run(store, &parameters, budget);
            match graph.run_in_place(run).and_then(|outcome| finish(outcome, &limits)) {
                Ok(result) => return Ok(result),
                Err(_) => self.runs_until_try.store(RUNS_UNTIL_NEXT_TRY, Relaxed),
            }
        }
        let work = graph.run(move |store, cancelled| {
            let budget = Budget { limits, deadline, cancelled: Some(cancelled) };
            finish(self.statement.run(store, &parameters, budget)?, &limits)
        });
        work.await
    }
}
