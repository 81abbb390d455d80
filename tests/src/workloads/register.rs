//! Single requests on single documents or leaderless cells, checked for linearizability.
//!
//! Every value written is unique. Clients move on to fresh registers now and then, because the
//! check's cost grows steeply with the length of one register's history.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use fastrand::Rng;
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use serde::Serialize;
use serde_json::{Value, json};

use super::visitor::member;
use super::{Visitor, Workload, declare_leaderless, insist};
use crate::history::{History, Journal, Outcome, Record};
use crate::{Api, Reply};

const REGISTERS_IN_USE: u64 = 3;
const WRITES_PER_REGISTER: u64 = 40;
const CHECK_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
enum Access {
    Read(Option<u64>),
    Write(u64),
    Delete,
    /// A write under `If-Match` or `If-None-Match`.
    Swap {
        old: Option<u64>,
        new: u64,
    },
}

pub struct Registers {
    /// The path of the collection or the table.
    home: String,
    is_leaderless: bool,
    values_made: AtomicU64,
    history: History<(u64, Access)>,
}

impl Registers {
    pub fn new(suffix: &str) -> Self {
        Self::in_home(format!("/v1/collections/registers_{suffix}"), false)
    }

    /// Cells at `quorum`, which are also deleted and scanned, but have no conditional writes.
    pub fn leaderless(suffix: &str) -> Self {
        Self::in_home(format!("/v1/tables/registers_{suffix}"), true)
    }

    fn in_home(home: String, is_leaderless: bool) -> Self {
        Self { home, is_leaderless, values_made: AtomicU64::new(0), history: History::default() }
    }

    /// The value and its ETag.
    pub async fn read(&self, visitor: &Visitor, register: u64) -> Outcome<Option<(u64, String)>> {
        let start = self.history.start();
        let found = |reply: &Reply| match self.is_leaderless {
            true => Ok((member(reply, "/cells/data/value")?, String::new())),
            false => Ok((member(reply, "/value")?, reply.header("etag"))),
        };
        let reply = visitor.send(visitor.home.get(&self.path(register))).await;
        let outcome = reply.and_then(|reply| reply.is_ok().then(|| found(&reply)).transpose());
        let value = outcome.iter().flatten().map(|(value, _)| *value).next();
        self.history.record_read(start, (register, Access::Read(value)), &outcome);
        outcome
    }

    pub async fn write(&self, visitor: &Visitor, register: u64) -> Outcome {
        let value = self.values_made.fetch_add(1, Relaxed);
        let start = self.history.start();
        let call = match self.is_leaderless {
            true => visitor.home.patch(&self.path(register), json!({"data": {"value": value}})),
            false => visitor.home.put(&self.path(register), json!({"value": value})),
        };
        let outcome = visitor.demand(call).await.map(drop);
        self.history.record_write(start, (register, Access::Write(value)), &outcome);
        outcome
    }

    /// With the tombstone of a cell, or with that of its row.
    async fn delete(&self, visitor: &Visitor, register: u64, whole_row: bool) -> Outcome {
        let call = match whole_row {
            true => visitor.home.delete(&self.path(register)),
            false => visitor.home.patch(&self.path(register), json!({"data": {"value": null}})),
        };
        let start = self.history.start();
        let outcome = visitor.demand(call).await.map(drop);
        self.history.record_write(start, (register, Access::Delete), &outcome);
        outcome
    }

    async fn scan(&self, visitor: &Visitor, register: u64) -> Outcome {
        let call = visitor.home.get(&format!("{}/rows", self.home));
        let call =
            call.query("start", format!("r{register}")).query("end", format!("r{register}!"));
        let start = self.history.start();
        let outcome = visitor.demand(call).await.and_then(|reply| {
            let rows: Vec<Value> = member(&reply, "/rows")?;
            rows.first().map(|_| member(&reply, "/rows/0/cells/data/value")).transpose()
        });
        let value = outcome.clone().ok().flatten();
        self.history.record_read(start, (register, Access::Read(value)), &outcome);
        outcome.map(drop)
    }

    async fn swap(&self, visitor: &Visitor, register: u64) -> Outcome {
        let seen = self.read(visitor, register).await?;
        let new = self.values_made.fetch_add(1, Relaxed);
        let call = visitor.home.put(&self.path(register), json!({"value": new}));
        let call = match &seen {
            Some((_, etag)) => call.header("if-match", etag),
            None => call.header("if-none-match", "*"),
        };
        let start = self.history.start();
        let outcome = visitor.demand(call).await.map(drop);
        let old = seen.map(|(value, _)| value);
        self.history.record_write(start, (register, Access::Swap { old, new }), &outcome);
        outcome
    }

    fn path(&self, register: u64) -> String {
        format!("{}/{}/r{register}", self.home, if self.is_leaderless { "rows" } else { "docs" })
    }
}

#[async_trait]
impl Workload for Registers {
    fn name(&self) -> &'static str {
        if self.is_leaderless { "leaderless-registers" } else { "registers" }
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn set_up(&self, api: &Api) {
        if self.is_leaderless {
            declare_leaderless(api, &self.home).await;
        }
    }

    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let oldest = self.history.writes_done() as u64 / WRITES_PER_REGISTER;
        let register = oldest + random.u64(..REGISTERS_IN_USE);
        match (self.is_leaderless, random.u8(..8)) {
            (_, 0 | 1) => self.write(visitor, register).await,
            (false, 2 | 3) => self.swap(visitor, register).await,
            (true, 2) => self.delete(visitor, register, random.bool()).await,
            (true, 3) => self.scan(visitor, register).await,
            _ => self.read(visitor, register).await.map(drop),
        }
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let visitor = Visitor::patient(api);
        for register in by_register(self.history.records()).into_keys() {
            insist(|| self.read(&visitor, register)).await?;
        }
        for (register, records) in by_register(self.history.records()) {
            match check_operations_timeout(&operations(&records), CHECK_TIMEOUT) {
                CheckResult::Ok => {}
                CheckResult::Illegal => {
                    return Err(format!("register {register} is not linearizable"));
                }
                CheckResult::Unknown => {
                    return Err(format!("register {register} is too hard to check"));
                }
            }
        }
        Ok(())
    }
}

type Entry = Record<(u64, Access)>;

fn by_register(records: Vec<Entry>) -> BTreeMap<u64, Vec<Entry>> {
    let mut registers = BTreeMap::<_, Vec<_>>::new();
    for record in records {
        registers.entry(record.operation.0).or_default().push(record);
    }
    registers
}

/// A write in doubt whose value was read did happen, at any time after it began. One whose value
/// nobody read can be left out, since no other operation can depend on it. A delete in doubt
/// stays, and is free to happen after all else.
fn operations(records: &[Entry]) -> Vec<Operation<Register>> {
    let value_read = |record: &Entry| match record.operation.1 {
        Access::Read(value) => value,
        _ => None,
    };
    let seen: HashSet<u64> = records.iter().filter_map(value_read).collect();
    let happened = |record: &&Entry| match record.operation.1 {
        _ if record.is_done() => true,
        Access::Write(new) | Access::Swap { new, .. } => {
            !record.is_refused() && seen.contains(&new)
        }
        Access::Delete => !record.is_refused(),
        Access::Read(_) => false,
    };
    let operation = |record: &Entry| Operation {
        client_id: None,
        call_time: record.start_ns,
        return_time: if record.is_done() { record.end_ns } else { i64::MAX },
        op: record.operation.1,
        metadata: None,
    };
    records.iter().filter(happened).map(operation).collect()
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Option<u64>;
    type Op = Access;
    type Metadata = ();

    fn init() -> Option<u64> {
        None
    }

    fn step(state: &Option<u64>, access: &Access) -> (bool, Option<u64>) {
        match *access {
            Access::Read(value) => (value == *state, *state),
            Access::Write(new) => (true, Some(new)),
            Access::Delete => (true, None),
            Access::Swap { old, new } => (old == *state, Some(new)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::Failure;

    fn is_linearizable(accesses: &[(Access, Option<Failure>)]) -> bool {
        let record = |(turn, (access, failure)): (i64, &(Access, Option<Failure>))| Record {
            start_ns: turn * 2,
            end_ns: turn * 2 + 1,
            operation: (0, *access),
            failure: failure.clone(),
        };
        let records: Vec<_> = (0..).zip(accesses).map(record).collect();
        porcupine_rs::check_operations(&operations(&records))
    }

    #[test]
    fn only_a_write_in_doubt_may_appear_late() {
        let (absent, present) = ((Access::Read(None), None), (Access::Read(Some(1)), None));
        let late = |failure| [(Access::Write(1), failure), absent.clone(), present.clone()];
        assert!(is_linearizable(&late(Some(Failure::Unknown(String::new())))));
        assert!(!is_linearizable(&late(Some(Failure::Refused(String::new())))));
        assert!(!is_linearizable(&late(None)));
    }
}
