//! Increments under an `Idempotency-Key`, repeated at other nodes after, and even during, the first
//! attempt. Each must count once, and every reply to one key must be the same.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use fastrand::Rng;
use serde::Serialize;
use serde_json::json;

use super::visitor::member;
use super::{Visitor, Workload, insist};
use crate::history::{Failure, History, Journal, Outcome};
use crate::{Api, Call};

const COUNTERS: u64 = 6;
const MOST_ATTEMPTS: usize = 4;

#[derive(Clone, Debug, Serialize)]
struct Increment {
    key: u64,
    counter: u64,
    /// The counter's new value, according to each attempt that succeeded.
    replies: Vec<u64>,
}

pub struct Increments {
    table: String,
    keys_made: AtomicU64,
    history: History<Increment>,
}

impl Increments {
    pub fn new(suffix: &str) -> Self {
        let table = format!("counters_{suffix}");
        Self { table, keys_made: AtomicU64::new(0), history: History::default() }
    }

    fn call(&self, api: &Api, increment: &Increment) -> Call {
        let path = format!("{}/increment", self.path(increment.counter));
        api.post(&path, json!({"family": "data", "column": "count", "by": 1}))
            .header("idempotency-key", format!("{}-{}", self.table, increment.key))
    }

    fn path(&self, counter: u64) -> String {
        format!("/v1/tables/{}/rows/c{counter}", self.table)
    }
}

#[async_trait]
impl Workload for Increments {
    fn name(&self) -> &'static str {
        "idempotent-retries"
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let (key, counter) = (self.keys_made.fetch_add(1, Relaxed), random.u64(..COUNTERS));
        let mut increment = Increment { key, counter, replies: Vec::new() };
        let start = self.history.start();
        let send = |api| visitor.demand(self.call(api, &increment));
        let mut attempts = if random.u8(..4) == 0 {
            futures::future::join_all([send(&visitor.home), send(&visitor.anywhere)]).await
        } else {
            vec![send(&visitor.home).await]
        };
        while attempts.len() < MOST_ATTEMPTS
            && (attempts.iter().all(Result::is_err) || random.u8(..3) == 0)
        {
            attempts.push(send(&visitor.anywhere).await);
        }
        let values = attempts.into_iter().map(|attempt| member(&attempt?, "/value"));
        let values: Vec<Outcome<u64>> = values.collect();
        increment.replies = values.iter().flatten().copied().collect();
        let weightiest = values.into_iter().max_by_key(|outcome| match outcome {
            Err(Failure::Refused(_)) => 0,
            Err(Failure::Unknown(_)) => 1,
            Ok(_) => 2,
            Err(Failure::Wrong(_)) => 3,
        });
        let outcome = weightiest.expect("an attempt").map(drop);
        self.history.record_write(start, increment, &outcome);
        outcome
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let (visitor, records) = (Visitor::patient(api), self.history.records());
        for counter in 0..COUNTERS {
            let path = self.path(counter);
            let count = insist(|| visitor.read(&path, "/cells/data/count")).await?.unwrap_or(0);
            let (mut values, mut possible) = (HashSet::new(), 0);
            for record in records.iter().filter(|record| record.operation.counter == counter) {
                possible += u64::from(!record.is_refused());
                let Some((&value, repeats)) = record.operation.replies.split_first() else {
                    continue;
                };
                if repeats.iter().any(|&repeat| repeat != value) {
                    return Err(format!("one key got different replies: {record:?}"));
                }
                if value > count || !values.insert(value) {
                    return Err(format!("an acknowledged increment is lost: {record:?}"));
                }
            }
            if count > possible {
                return Err(format!("counter {counter} is {count} after {possible} increments"));
            }
        }
        Ok(())
    }
}
