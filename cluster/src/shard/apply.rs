//! Turns committed entries into writes to the store.
//!
//! Every batch carries the index of the last entry that is whole in it. A batch can end inside an
//! entry, so a restart may apply some commands twice, and each is harmless to repeat.

use std::collections::HashSet;
use std::time::Instant;

use plait_core::{Result, Timestamp};
use plait_storage::{Batch, Position, ShardId, ShardRecord, Span};

use super::command::{Command, Decision, Ending, Mutation, Write};
use super::split;
use super::state::{ShardState, Summary};
use crate::codec::{self, encode};
use crate::consensus::Entry;
use crate::faults::{self, Bug, Step};

pub fn apply(state: &ShardState, entries: &[Entry]) -> Result<()> {
    let mut applier = Applier {
        state,
        shard: state.shard,
        span: state.span(),
        cuts: Vec::new(),
        batch: state.disk.store.batch(),
        summary: state.summary.borrow().clone(),
        resolved: HashSet::new(),
        index: 0,
    };
    for entry in entries {
        applier.index = entry.id.index;
        let mut body = &entry.body[..];
        while !body.is_empty() {
            let (command, rest) = codec::take(body)?;
            applier.run(command)?;
            body = rest;
        }
        applier.summary.applied.progress.advance(entry);
        if !applier.cuts.is_empty() {
            applier.split()?;
        }
    }
    applier.end_batch()
}

struct Applier<'a> {
    state: &'a ShardState,
    shard: ShardId,
    span: Span,
    /// Those that the present entry asks for.
    cuts: Vec<Position>,
    batch: Batch<'a>,
    summary: Summary,
    /// Intents that this batch resolves. Their waiters wake only once it is written.
    resolved: HashSet<Timestamp>,
    index: u64,
}

impl Applier<'_> {
    fn run(&mut self, command: Command) -> Result<()> {
        match command {
            Command::Commit { transaction, committed, writes } => {
                self.write(&writes, committed)?;
                self.record_ending(transaction, Some(committed));
            }
            Command::Prepare { transaction, intents } => {
                if self.resolved.contains(&transaction) {
                    self.end_batch()?;
                }
                self.batch.set_record(
                    self.shard,
                    ShardRecord::Intents(transaction),
                    &encode(&intents),
                );
                self.state.locks.add_intent(transaction, intents);
            }
            Command::Decide { transaction, committed, others } => {
                // Someone who does not know the anchor asks every shard to abort. Only the
                // anchor's answer counts, so the intents on any other shard must stay.
                let intent = self.state.locks.intent(transaction);
                if intent.is_some_and(|intent| intent.record.anchor == self.shard) {
                    self.resolve(transaction, committed)?;
                }
                self.record_ending(transaction, committed);
                if committed.is_none() {
                    self.summary.applied.aborted = transaction.max(self.summary.applied.aborted);
                }
                if let Some(committed) = committed.filter(|_| !others.is_empty()) {
                    let decision = Decision { committed, others };
                    self.batch.set_record(
                        self.shard,
                        ShardRecord::Decision(transaction),
                        &encode(&decision),
                    );
                    self.state.decisions.lock().insert(transaction, (decision, Instant::now()));
                }
            }
            Command::Resolve { transaction, committed } => {
                self.resolve(transaction, committed)?;
                if committed.is_none() {
                    self.record_ending(transaction, None);
                }
            }
            Command::Forget { transactions } => {
                for transaction in transactions {
                    self.batch.remove_record(self.shard, ShardRecord::Decision(transaction));
                    self.state.decisions.lock().remove(&transaction);
                }
            }
            Command::Seal { through } => {
                self.summary.applied.sealed = through.max(self.summary.applied.sealed);
            }
            Command::Reserve { through } => {
                self.summary.applied.reserved = through.max(self.summary.applied.reserved);
            }
            Command::Split { cuts } => self.cuts = cuts,
        }
        Ok(())
    }

    fn split(&mut self) -> Result<()> {
        let parts = self.span.cut(&std::mem::take(&mut self.cuts));
        if parts.len() == 1 {
            return Ok(());
        }
        split::record(&mut self.batch, &parts, &self.summary.applied);
        self.span = parts[0];
        self.end_batch()?;
        faults::reach(Step::SplitApplied);
        // A new shard's log will build on this state, and cannot bring it back after a crash.
        self.state.disk.store.flush()?;
        faults::reach(Step::SplitFlushed);
        self.state.narrow(self.span.end);
        Ok(())
    }

    fn record_ending(&mut self, transaction: Timestamp, ending: Ending) {
        self.batch.set_record(self.shard, ShardRecord::Outcome(transaction), &encode(&ending));
    }

    fn resolve(&mut self, transaction: Timestamp, committed: Ending) -> Result<()> {
        let intent = self.state.locks.intent(transaction);
        let Some(intent) = intent.filter(|_| !self.resolved.contains(&transaction)) else {
            return Ok(());
        };
        if let Some(committed) = committed {
            self.write(&intent.record.writes, committed)?;
        }
        self.batch.remove_record(self.shard, ShardRecord::Intents(transaction));
        self.resolved.insert(transaction);
        Ok(())
    }

    fn write(&mut self, writes: &[Write], committed: Timestamp) -> Result<()> {
        // A replica that was added after a split may replay entries from before it.
        let is_own = |write: &&Write| self.span.contains(write.key.position());
        let own: Vec<Write>;
        let writes = if writes.iter().all(|write| is_own(&write)) {
            writes
        } else {
            own = writes.iter().filter(is_own).cloned().collect();
            &own
        };
        if writes.iter().any(|write| self.batch.has_written(&write.key)) {
            self.end_batch()?;
        }
        let mut sets = Vec::with_capacity(writes.len());
        for Write { key, mutation } in writes {
            match mutation {
                Mutation::Put(value) => sets.push((key, Some(&value[..]))),
                Mutation::Delete => sets.push((key, None)),
                Mutation::Ensure(value) => self.batch.ensure(key, value, committed)?,
            }
        }
        self.batch.set_all(&sets, committed)?;
        self.state.note_writes(writes, committed);
        if !faults::has(Bug::SkipChanges) {
            self.batch.record_changes(writes.iter().map(|write| &write.key), committed);
            self.state.watchers.wake(writes);
        }
        self.summary.applied.newest_commit = committed.max(self.summary.applied.newest_commit);
        self.summary.changed_index = self.index;
        Ok(())
    }

    fn end_batch(&mut self) -> Result<()> {
        let mut batch = std::mem::replace(&mut self.batch, self.state.disk.store.batch());
        batch.set_record(self.shard, ShardRecord::Applied, &encode(&self.summary.applied));
        batch.commit()?;
        // In this order: whoever finds no intent must also find the summary that includes it.
        self.state.summary.send_replace(self.summary.clone());
        self.resolved.drain().for_each(|transaction| self.state.locks.remove_intent(transaction));
        Ok(())
    }
}
