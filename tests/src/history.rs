//! What clients asked for and what they were told, with the times of both.
//!
//! The checks take the server at its word. Only silence and `outcome_unknown` leave an operation in
//! doubt; after `unavailable`, `conflict` or any other refusal, a trace of it is an anomaly.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use serde::Serialize;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Failure {
    /// It certainly did not happen.
    Refused(String),
    /// It may have happened, or may yet.
    Unknown(String),
    /// A reply that no fault excuses.
    Wrong(String),
}

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Clone, Debug, Serialize)]
pub struct Record<Operation> {
    pub start_ns: i64,
    pub end_ns: i64,
    pub operation: Operation,
    /// `None` if it succeeded.
    pub failure: Option<Failure>,
}

impl<Operation> Record<Operation> {
    pub fn is_done(&self) -> bool {
        self.failure.is_none()
    }

    pub fn is_refused(&self) -> bool {
        matches!(self.failure, Some(Failure::Refused(_)))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub done: usize,
    pub refused: usize,
    pub unknown: usize,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.done += other.done;
        self.refused += other.refused;
        self.unknown += other.unknown;
    }
}

/// The moment at which an operation began.
#[derive(Clone, Copy)]
pub struct Start(i64);

pub struct History<Operation> {
    epoch: Instant,
    records: Mutex<Vec<Record<Operation>>>,
    writes_done: AtomicUsize,
}

impl<Operation> Default for History<Operation> {
    fn default() -> Self {
        Self { epoch: Instant::now(), records: Mutex::default(), writes_done: AtomicUsize::new(0) }
    }
}

impl<Operation: Clone> History<Operation> {
    pub fn start(&self) -> Start {
        Start(self.now_ns())
    }

    pub fn record_read<T>(&self, start: Start, operation: Operation, outcome: &Outcome<T>) {
        let failure = outcome.as_ref().err().cloned();
        let record = Record { start_ns: start.0, end_ns: self.now_ns(), operation, failure };
        self.records.lock().unwrap().push(record);
    }

    pub fn record_write<T>(&self, start: Start, operation: Operation, outcome: &Outcome<T>) {
        self.record_read(start, operation, outcome);
        self.writes_done.fetch_add(outcome.is_ok().into(), Relaxed);
    }

    pub fn records(&self) -> Vec<Record<Operation>> {
        self.records.lock().unwrap().clone()
    }

    fn now_ns(&self) -> i64 {
        self.epoch.elapsed().as_nanos() as i64
    }
}

/// What can be asked of a history without knowing its operations.
pub trait Journal {
    fn writes_done(&self) -> usize;
    fn counts(&self) -> Counts;
    fn first_wrong_reply(&self) -> Option<String>;
    fn json_lines(&self) -> String;
}

impl<Operation: Serialize> Journal for History<Operation> {
    fn writes_done(&self) -> usize {
        self.writes_done.load(Relaxed)
    }

    fn counts(&self) -> Counts {
        let records = self.records.lock().unwrap();
        let done = records.iter().filter(|record| record.is_done()).count();
        let refused = records.iter().filter(|record| record.is_refused()).count();
        Counts { done, refused, unknown: records.len() - done - refused }
    }

    fn first_wrong_reply(&self) -> Option<String> {
        self.records.lock().unwrap().iter().find_map(|record| match &record.failure {
            Some(Failure::Wrong(reply)) => Some(reply.clone()),
            _ => None,
        })
    }

    fn json_lines(&self) -> String {
        let records = self.records.lock().unwrap();
        records.iter().map(|record| format!("{}\n", serde_json::json!(record))).collect()
    }
}
