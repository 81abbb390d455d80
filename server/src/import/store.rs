//! The storing end of an import: commits batches in order, and accounts for what is stored.

use parking_lot::Mutex;
use plait_cluster::Transaction;
use plait_core::{Error, ErrorKind};
use plait_input::{at_line, line_of};

use super::parse::Batch;
use crate::api::{Batches, Problem, Reply};

/// Where a model puts the records of an import.
pub trait Destination: Sync {
    type Record: Send + Sync + 'static;
    /// One record, for messages: "row".
    const NOUN: &'static str;

    /// Writes all of `records`, in order. It runs again after a conflict, and after a refusal on
    /// the records before the bad one, each time in a new transaction. A file without records
    /// gets one call with none.
    fn store(
        &self,
        transaction: &Transaction,
        records: &[Self::Record],
    ) -> impl Future<Output = Result<(), Refusal>> + Send;
}

/// Why records were not stored. `?` makes one from an [`Error`].
pub struct Refusal {
    pub error: Error,
    /// The record at fault. Without it the pipeline finds the record by halving the batch, which
    /// it cannot do inside a transaction.
    pub index: Option<usize>,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { error, index: None }
    }
}

pub(super) struct Progress<'a, D> {
    batches: &'a Batches,
    destination: &'a D,
    stored: u64,
}

impl<'a, D: Destination> Progress<'a, D> {
    pub fn new(batches: &'a Batches, destination: &'a D) -> Self {
        Self { batches, destination, stored: 0 }
    }

    pub fn stored(&self) -> u64 {
        self.stored
    }

    /// Stores the whole batch, or all that comes before its first bad record.
    pub async fn store(&mut self, batch: &Batch<D::Record>) -> Reply<()> {
        let (mut start, mut end) = (0, batch.records.len());
        loop {
            let count = end - start;
            let Err(Refusal { error, index }) = self.commit(&batch.records[start..end]).await
            else {
                self.stored += count as u64;
                (start, end) = (end, batch.records.len());
                if start == end {
                    return Ok(());
                }
                continue;
            };
            let line = |index: usize| batch.lines.get(start + index).copied().flatten();
            if !is_about_a_record(error.kind) {
                return Err(self.failed_at(error, line(0), count));
            }
            let index = index.filter(|&index| index < count).or((count == 1).then_some(0));
            if self.batches.is_atomic() || index == Some(0) || count == 0 {
                let line = index.and_then(line);
                return Err(self.stopped_by(line.into_iter().fold(error, at_line)));
            }
            end = start + index.unwrap_or(count / 2);
        }
    }

    async fn commit(&self, records: &[D::Record]) -> Result<(), Refusal> {
        // `Batches::run` passes on only an `Error`, which has no room for the index.
        let index = &Mutex::new(None);
        let store = |transaction: Transaction| async move {
            let outcome = self.destination.store(&transaction, records).await;
            *index.lock() = outcome.as_ref().err().and_then(|refusal| refusal.index);
            outcome.map_err(|refusal| refusal.error)
        };
        self.batches.run(store).await.map_err(|error| Refusal { error, index: *index.lock() })
    }

    /// For a fault in the file, when everything before it has been stored.
    pub fn stopped_by(&self, error: Error) -> Problem {
        let line = line_of(&error);
        self.problem(error, line, 0)
    }

    /// For a batch of `count` sound records that the cluster did not take, or may not have.
    fn failed_at(&self, mut error: Error, line: Option<u64>, count: usize) -> Problem {
        let separate = !self.batches.is_atomic();
        let in_doubt = separate && error.kind == ErrorKind::OutcomeUnknown;
        // These codes invite a client to send the whole file again, as if nothing had happened.
        let harmless =
            matches!(error.kind, ErrorKind::Unavailable | ErrorKind::Conflict | ErrorKind::Locked);
        if harmless && separate && self.stored > 0 {
            error.kind = ErrorKind::OutcomeUnknown;
        }
        let error = line.into_iter().fold(error, at_line);
        self.problem(error, line, if in_doubt { count as u64 } else { 0 })
    }

    fn problem(&self, mut error: Error, line: Option<u64>, uncertain: u64) -> Problem {
        let stored = if self.batches.is_atomic() { 0 } else { self.stored };
        let perhaps =
            if self.batches.is_leaderless() { "any may be" } else { "either all or none were" };
        let account = account(D::NOUN, stored, uncertain, perhaps);
        error.detail = format!("{}. {account}", error.detail.trim_end_matches('.'));
        Problem::from(error)
            .with("imported", stored)
            .with("uncertain", uncertain)
            .with("line", line)
    }
}

fn is_about_a_record(kind: ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(kind, BadRequest | DuplicateKey | ConstraintViolated | TooLarge | QueryFailed)
}

fn account(noun: &str, stored: u64, uncertain: u64, perhaps: &str) -> String {
    let plural = |count: u64| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let were = if stored == 1 { "was" } else { "were" };
    match (stored, uncertain) {
        (0, 0) => format!("Nothing was stored: {} imported", plural(0)),
        (_, 0) => format!("The {} before this {were} stored, and none after", plural(stored)),
        _ => format!(
            "The {} before this {were} stored. Of the next {}, {perhaps}, and none after those",
            plural(stored),
            plural(uncertain)
        ),
    }
}
