//! Computes a view anew from one snapshot, whatever its size, while readers keep the old one.
//!
//! One half reads the source and cuts the result into batches. The other writes each batch to the
//! staged spaces, and with the last swaps them in. The claim that it keeps there does three things:
//!
//! - It counts the batches, so one whose outcome is unknown can be sent again.
//! - It names its rebuild, so one that has been superseded writes no more.
//! - Until it expires it keeps rivals from starting over each other for ever.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use plait_aggregate::Incremental;
use plait_cluster::{Node, Options, Transaction};
use plait_core::{Error, ErrorKind, Result, Timestamp};
use plait_document::{Collection, Document, MODEL, RowKey, View, ViewDefinition, context_of};
use plait_query::Sort;
use tokio::sync::{Semaphore, mpsc};

use crate::catalog::{check_sources, require};
use crate::delta::{Delta, budget_bytes, pipeline_of};
use crate::notes::{CLAIM, Claim, RECORD, Record, claim_on};
use crate::refresh::{is_passing, write_options};

/// Each may hold a query's memory.
static RUNNING: Semaphore = Semaphore::const_new(4);

/// No request waits this long, but the work goes on for the next.
const LONGEST: Duration = Duration::from_secs(24 * 3600);
const ATTEMPTS_PER_BATCH: usize = 5;
/// By how much batches shrink if their index entries make them too large for a transaction.
const SHRINK: usize = 64;

/// What became of a batch, or of a whole rebuild.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Written,
    /// Another refresh is in the way or has got further, or an index has been added.
    Superseded,
}

struct Rebuild<'a> {
    node: &'a Node,
    name: &'a str,
    definition: &'a ViewDefinition,
    source: &'a Transaction,
    plan: Option<&'a Incremental>,
    budget_bytes: usize,
}

/// A delta, and whether it is the last.
type Batch = (Delta, bool);

pub async fn rebuild(node: &Node, name: &str) -> Result<Outcome> {
    let _turn = RUNNING.acquire().await;
    let (mut is_incremental, mut budget_bytes) = (true, budget_bytes(node.limits()));
    loop {
        let source = node.begin(Options { read_only: true, ..write_options(node) }).await?;
        source.set_deadline(Instant::now() + LONGEST);
        let view = require(&source, name).await?;
        let definition = view.definition();
        check_sources(&source, name, definition).await?;
        let plan = pipeline_of(definition, context_of(&source))?.incremental();
        let plan = plan.as_ref().filter(|_| is_incremental);
        let rebuild = Rebuild { node, name, definition, source: &source, plan, budget_bytes };

        let (sender, receiver) = mpsc::channel(1);
        let (read, written) = tokio::join!(rebuild.read(sender), rebuild.write(receiver));
        let (error, is_in_writing) = match (written, read) {
            (Ok(Some(outcome)), _) => return Ok(outcome),
            (Err(error), _) => (error, true),
            (Ok(None), read) => {
                (read.err().unwrap_or_else(|| Error::internal("a rebuild broke off")), false)
            }
        };
        // If this fails too, the claim expires.
        _ = node.run(write_options(node), |transaction| rebuild.abandon(transaction)).await;
        match error.kind {
            ErrorKind::TooLarge if is_in_writing && budget_bytes > 0 => budget_bytes /= SHRINK,
            // Only the pipeline itself can tell what it makes of data that ledgers refuse.
            ErrorKind::QueryFailed | ErrorKind::LimitExceeded if plan.is_some() => {
                is_incremental = false
            }
            _ => return Err(error),
        }
    }
}

fn stopped<T>(_: T) -> Error {
    Error::unavailable("the rebuild has stopped")
}

impl Rebuild<'_> {
    async fn read(&self, batches: mpsc::Sender<Batch>) -> Result<()> {
        let all_but_last = async {
            match self.plan {
                Some(plan) => self.read_documents(plan, &batches).await,
                None => self.read_results(batches.clone()).await,
            }
        };
        tokio::select! {
            last = all_but_last => batches.send((last?, true)).await.map_err(stopped),
            () = batches.closed() => Ok(()),
        }
    }

    /// As if every document had just been inserted.
    async fn read_documents(
        &self,
        plan: &Incremental,
        batches: &mpsc::Sender<Batch>,
    ) -> Result<Delta> {
        let collection = Collection::open(self.source.clone(), &self.definition.source).await?;
        let (filter, mut delta) = (plan.filter(), Delta::default());
        let chosen = collection.choose(&filter, &Sort::default(), None).await?;
        let mut matches = collection.matches(&chosen, &filter, &context_of(self.source));
        while let Some(document) = matches.next().await? {
            delta.add(plan, [None, Some(&document)], self.node.limits())?;
            if delta.size_bytes() > self.budget_bytes {
                batches.send((std::mem::take(&mut delta), false)).await.map_err(stopped)?;
            }
        }
        Ok(delta)
    }

    /// Numbers the results, so that the view keeps their order.
    async fn read_results(&self, batches: mpsc::Sender<Batch>) -> Result<Delta> {
        let (limits, budget_bytes) = (*self.node.limits(), self.budget_bytes);
        let has_cells = self.definition.reads.iter().any(|(kind, _)| *kind != MODEL.kind);
        let (rest, mut number) = (Arc::new(Mutex::new(Delta::default())), 0);
        let delta = rest.clone();
        let take = move |result| {
            let document = Document::encode(&result, &limits)?;
            // A cell is plain JSON, which may misuse the names that Extended JSON reserves.
            if has_cells && document.parse().is_err() {
                return Err(Error::query_failed("a result is not valid Extended JSON"));
            }
            let mut delta = delta.lock();
            number += 1;
            delta.put(RowKey::numbered(number), Some(document));
            if delta.size_bytes() > budget_bytes {
                batches.blocking_send((std::mem::take(&mut delta), false)).map_err(stopped)?;
            }
            Ok(())
        };
        let pipeline = pipeline_of(self.definition, context_of(self.source))?;
        pipeline.for_each(self.source, self.definition.source.clone(), Box::new(take)).await?;
        Ok(std::mem::take(&mut rest.lock()))
    }

    /// `None` if the batches end before the last.
    async fn write(&self, mut batches: mpsc::Receiver<Batch>) -> Result<Option<Outcome>> {
        let renewal = self.node.limits().write_timeout / 4;
        for number in 0.. {
            // An empty batch takes or renews the claim.
            let next = tokio::time::timeout(renewal, batches.recv()).await;
            let Some(batch) = next.unwrap_or_else(|_| Some(Batch::default())) else { break };
            let outcome = self.commit(number, &batch).await?;
            if batch.1 || outcome == Outcome::Superseded {
                return Ok(Some(outcome));
            }
        }
        Ok(None)
    }

    async fn commit(&self, number: u64, batch: &Batch) -> Result<Outcome> {
        let mut attempts = 1;
        loop {
            let work = |transaction| self.write_batch(transaction, number, batch);
            match self.node.run(write_options(self.node), work).await {
                Err(error) if is_passing(error.kind) && attempts < ATTEMPTS_PER_BATCH => {
                    attempts += 1
                }
                outcome => return outcome.map(|(outcome, _)| outcome),
            }
        }
    }

    async fn write_batch(
        &self,
        transaction: Transaction,
        number: u64,
        (delta, is_last): &Batch,
    ) -> Result<Outcome> {
        let view = require(&transaction, self.name).await?;
        let (snapshot, index_slots) = (self.source.snapshot(), view.indexes().maintained_slots());
        let (own, rival) = match claim_on(&view).await? {
            Some(claim) if claim.snapshot == snapshot => (Some(claim), None),
            rival => (None, rival),
        };
        let lacks_an_index =
            |claim: &Claim| index_slots.iter().any(|slot| !claim.index_slots.contains(slot));
        let is_superseded = view.definition().created != self.definition.created
            || view.timestamp().await? >= Some(snapshot)
            || own.as_ref().map_or(number > 0, lacks_an_index)
            || rival.is_some_and(|claim| claim.expires > transaction.snapshot());
        if is_superseded {
            own.iter().try_for_each(|_| view.stage().map(drop))?;
            return Ok(Outcome::Superseded);
        }
        let staged = match (own, view.staged()?) {
            (Some(claim), _) if claim.batches > number => return Ok(Outcome::Written),
            (Some(_), Some(staged)) => staged,
            _ => view.stage()?,
        };
        delta.write(&staged, self.plan).await?;
        if *is_last {
            self.swap_in(&view, &staged, snapshot).await?;
        } else {
            let expires = transaction.snapshot().plus(self.node.limits().write_timeout);
            CLAIM.put(&staged, &Claim { snapshot, batches: number + 1, index_slots, expires })?;
        }
        Ok(Outcome::Written)
    }

    async fn swap_in(&self, view: &View, staged: &View, snapshot: Timestamp) -> Result<()> {
        let rebuilds = RECORD.get(view).await?.unwrap_or_default().rebuilds + 1;
        RECORD.put(staged, &Record { is_incremental: self.plan.is_some(), rebuilds })?;
        CLAIM.delete(staged)?;
        staged.set_timestamp(snapshot)?;
        view.indexes().clone().promote().await
    }

    /// Frees what it has written, and makes way for the next.
    async fn abandon(&self, transaction: Transaction) -> Result<()> {
        let view = require(&transaction, self.name).await?;
        let own = claim_on(&view).await?.filter(|claim| claim.snapshot == self.source.snapshot());
        own.iter().try_for_each(|_| view.stage().map(drop))
    }
}
