//! Fills a declared index from the records that were there before it, while writes go on.
//!
//! Each step is a transaction that reads the next records, puts the entries that they lack, and
//! stores how far it got. So any node can go on after a crash. The last step makes the index ready.
//!
//! A step's read of the records is not validated, or steady writes would starve it. It need not
//! be: a writer that changes a record's tuple deletes the old entry, whether or not that is there
//! yet, and so conflicts with a step that puts it.
//!
//! ```text
//! step at 10: reads r = "a"; puts "a" r        writer at 11: r = "b"; deletes "a" r; puts "b" r
//! The writer commits first: the step conflicts, runs again, and finds "b" r in place.
//! The step commits first: the writer conflicts, runs again, and deletes "a" r.
//! ```

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use plait_cluster::{Direction, Key, Range, Transaction};
use plait_core::{Error, Result};
use tokio::task::coop::consume_budget;

use crate::{Index, Indexes, Model, Records, Row, State};

const FIRST_STEP_RECORDS: usize = 512;
const MOST_STEP_RECORDS: usize = 8192;
const MOST_STEP_BYTES: usize = 8 << 20;

#[derive(Debug)]
pub enum Progress {
    Unfinished,
    Ready,
    /// Unless the build is awaited, the index stays in [`State::Failed`] to say why.
    Failed(Error),
    /// It has been dropped.
    Gone,
}

/// The driver of one index's build. Several may run at once, and only waste work.
pub struct Build {
    model: &'static Model,
    object: String,
    index: String,
    /// Somebody will hear of a failure, so the index need not stay to tell of it.
    is_awaited: bool,
    /// Where the last step began, and how many records it was to take.
    last_step: Mutex<Option<(Option<Bytes>, usize)>>,
}

impl Build {
    pub fn new(model: &'static Model, object: &str, index: &str) -> Self {
        let (object, index) = (object.to_owned(), index.to_owned());
        Self { model, object, index, is_awaited: false, last_step: Mutex::new(None) }
    }

    /// For a request that has declared the index: builds it, and leaves none if that fails. `run`
    /// commits one [`Self::step`].
    pub async fn complete<Step: Future<Output = Result<Progress>>>(
        model: &'static Model,
        object: &str,
        index: &str,
        mut run: impl FnMut(Arc<Self>) -> Step,
    ) -> Result<()> {
        let build = Arc::new(Self { is_awaited: true, ..Self::new(model, object, index) });
        loop {
            match run(build.clone()).await.map_err(interrupted)? {
                Progress::Unfinished => {}
                Progress::Ready => return Ok(()),
                Progress::Failed(error) => return Err(error),
                Progress::Gone => {
                    return Err(Error::conflict("the index was dropped while it was being built"));
                }
            }
        }
    }

    /// Needs a transaction of its own, begun after the one that declared the index has committed.
    pub fn step(&self, transaction: Transaction) -> BoxFuture<'_, Result<Progress>> {
        Box::pin(async move {
            let mut indexes = Indexes::open(self.model, &transaction, &self.object).await?;
            let Some(index) = indexes.get(&self.index).cloned() else { return Ok(Progress::Gone) };
            if let Some(error) = index.state.error() {
                return self.fail(indexes, &index, error).await;
            }
            if index.is_ready() {
                return Ok(Progress::Ready);
            }
            let after = indexes.built_through(&index).await?;
            let (reader, count) = (transaction.advisory(), self.pace(&after));
            match indexes.fill(&index, &reader, after.as_deref(), count).await {
                Ok(Some(last)) => {
                    transaction.put(indexes.bookmark(&index), last)?;
                    Ok(Progress::Unfinished)
                }
                Ok(None) => indexes.finish(&index).await.map(|()| Progress::Ready),
                Err(error) => self.fail(indexes, &index, error).await,
            }
        })
    }

    async fn fail(&self, mut indexes: Indexes, index: &Index, error: Error) -> Result<Progress> {
        let Some(failed) = State::failed_by(&error) else { return Err(error) };
        if self.is_awaited {
            indexes.remove(index.name()).await?;
        } else {
            indexes.amend(index.slot, |index| index.state = failed).await?;
        }
        Ok(Progress::Failed(error))
    }

    /// Steps grow while they commit, and shrink while they lose to writers.
    fn pace(&self, after: &Option<Bytes>) -> usize {
        let mut last_step = self.last_step.lock();
        let count = match &*last_step {
            None => FIRST_STEP_RECORDS,
            Some((began, count)) if began == after => count.div_ceil(4),
            Some((_, count)) => MOST_STEP_RECORDS.min(2 * count),
        };
        *last_step = Some((after.clone(), count));
        count
    }
}

/// The index is declared, so no code that means "nothing has happened" would be true.
fn interrupted(cause: Error) -> Error {
    Error::outcome_unknown(format!(
        "the index is declared, and its build goes on in the background: send this request again \
         to wait for it. This one was interrupted: {cause}"
    ))
}

impl Indexes {
    /// Builds a declared index inside this transaction, which then conflicts with every concurrent
    /// write of a record and must have room for all the entries.
    pub fn build_at_once<'a>(&'a mut self, name: &'a str) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let index = self.get(name).filter(|index| index.state == State::Building);
            let Some(index) = index.cloned() else { return Ok(()) };
            let (reader, mut after) = (self.transaction().guarded(), None);
            loop {
                after = self.fill(&index, &reader, after.as_deref(), MOST_STEP_RECORDS).await?;
                if after.is_none() {
                    return self.finish(&index).await;
                }
            }
        })
    }

    /// The suffix of the last record that the build has passed.
    pub async fn built_through(&self, index: &Index) -> Result<Option<Bytes>> {
        Ok(self.transaction().get(&self.bookmark(index)).await?.map(|entry| entry.value))
    }

    /// No entry has an empty key, and this one is gone before anybody reads the index.
    fn bookmark(&self, index: &Index) -> Key {
        self.space(index).key(&[], &[])
    }

    /// Indexes up to `count` records. Returns the suffix of the last, unless there are no more.
    async fn fill(
        &self,
        index: &Index,
        reader: &Transaction,
        after: Option<&[u8]>,
        count: usize,
    ) -> Result<Option<Bytes>> {
        let Records { range, row } = (self.model.records)(self, index)?;
        let mut scan = reader.scan(after.into_iter().fold(range, Range::after), Direction::Forward);
        let most_entry_bytes = MOST_STEP_BYTES.min(reader.limits().max_transaction_bytes) / 8;
        let (mut changes, mut records, mut read_bytes) = (self.changes(), 0, 0);
        let last = loop {
            consume_budget().await;
            let Some(entry) = scan.next().await? else { break None };
            changes.add(index, &Row::default(), &row(&entry)?)?;
            (records, read_bytes) = (records + 1, read_bytes + entry.value.len());
            if records >= count
                || read_bytes >= MOST_STEP_BYTES
                || changes.size_bytes() >= most_entry_bytes
            {
                break Some(Bytes::copy_from_slice(entry.key.suffix()));
            }
        };
        changes.apply_checking(reader, |_| true).await?;
        Ok(last)
    }

    async fn finish(&mut self, index: &Index) -> Result<()> {
        self.transaction().delete(self.bookmark(index))?;
        self.amend(index.slot, |index| index.state = State::Ready).await
    }
}
