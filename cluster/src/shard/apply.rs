//! Turns committed entries into writes to the store.
//!
//! Every batch carries the index of the last entry that is whole in it. A batch can end inside an
//! entry, so a restart may apply some commands twice, and each is harmless to repeat.

use std::collections::HashSet;
use std::time::Instant;

use plait_core::{Result, Timestamp};
use plait_storage::{Batch, ShardId, ShardRecord};

use super::command::{Command, Decision, Ending, Mutation, Write};
use super::state::{ShardState, Summary};
use crate::codec::{self, encode};
use crate::consensus::Entry;

pub fn apply(state: &ShardState, entries: &[Entry]) -> Result<()> {
    let mut applier = Applier {
        state,
        shard: state.span.shard,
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
    }
    applier.end_batch()
}

struct Applier<'a> {
    state: &'a ShardState,
    shard: ShardId,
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
        }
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
        if writes.iter().any(|write| self.batch.has_written(&write.key)) {
            self.end_batch()?;
        }
        for Write { key, mutation } in writes {
            match mutation {
                Mutation::Put(value) => self.batch.set(key, Some(value), committed)?,
                Mutation::Delete => self.batch.set(key, None, committed)?,
                Mutation::Ensure(value) => self.batch.ensure(key, value, committed)?,
            }
        }
        self.batch.record_changes(writes.iter().map(|write| &write.key), committed);
        self.state.note_writes(writes, committed);
        self.state.watchers.wake(writes);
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
