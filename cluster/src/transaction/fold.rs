//! Map and reduce: the shards fold their records, all at once, and the caller merges the results.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{BoxFuture, try_join_all};
use plait_core::Result;
use plait_storage::{Direction, Key, Range, Span};

use super::{Entry, Transaction};
use crate::Program;
use crate::shard::{FoldRanges, Folded};
use crate::tasks::blocking;

const RANGES_PER_CALL: usize = 4096;
const OWN_WRITES_PER_FOLD: usize = 1024;
/// With fewer shards than this, each runs several folds at once, to use more of its cores.
const LANES: usize = 4;
/// A shard that has no more records than this is asked only once.
const RECORDS_BEFORE_LANES: usize = 16_384;

/// What the folds finish with. A fold that met no record gives nothing.
pub struct Partials {
    transaction: Transaction,
    program: Program,
    shards: Vec<Remainder>,
    /// The transaction's own writes as they were when this began.
    own: Vec<Entry>,
    ready: Vec<Bytes>,
}

/// What one shard has still to fold.
struct Remainder {
    span: Span,
    ranges: VecDeque<Range>,
    overwritten: Arc<[Key]>,
    /// Into how many it is divided if its first call does not finish it.
    lanes: usize,
}

enum Turn {
    Folded(Option<Bytes>),
    /// The shard has split, and these take its place.
    Split(Vec<Remainder>),
}

impl Transaction {
    /// Every record of each range goes into exactly one fold, in no promised order. The ranges
    /// count as read in full.
    pub fn fold(&self, ranges: &[Range], program: &Program) -> Result<Partials> {
        let (mut own, mut overwritten) = (Vec::new(), Vec::new());
        for range in ranges {
            self.record_range(range)?;
            let progress = self.0.progress.lock();
            for (key, mutation) in progress.buffer.written_in(range, Direction::Forward, usize::MAX)
            {
                own.extend(Entry::own(key, mutation));
                overwritten.push(key.clone());
            }
        }
        overwritten.sort();
        let spans = self.0.local.topology().spans().collect();
        let mut shards = Remainder::of(spans, ranges, &overwritten);
        shards.retain(|shard| !shard.ranges.is_empty());
        let lanes = LANES.div_ceil(shards.len().max(1));
        shards.iter_mut().for_each(|shard| shard.lanes = lanes);
        let (transaction, program) = (self.clone(), program.clone());
        Ok(Partials { transaction, program, shards, own, ready: Vec::new() })
    }
}

impl Partials {
    #[expect(clippy::should_implement_trait, reason = "it is asynchronous")]
    pub fn next(&mut self) -> BoxFuture<'_, Result<Option<Bytes>>> {
        Box::pin(async move {
            while self.ready.is_empty() {
                self.shards.retain(|shard| !shard.ranges.is_empty());
                if self.shards.is_empty() {
                    return self.fold_own().await;
                }
                let turns = self.shards.iter_mut();
                let turns = turns.map(|shard| shard.fold(&self.transaction, &self.program));
                let turns = try_join_all(turns).await?;
                for turn in turns {
                    match turn {
                        Turn::Folded(partial) => self.ready.extend(partial),
                        Turn::Split(parts) => self.shards.extend(parts),
                    }
                }
                let shards = std::mem::take(&mut self.shards).into_iter();
                self.shards = shards.flat_map(Remainder::into_lanes).collect();
            }
            Ok(self.ready.pop())
        })
    }

    async fn fold_own(&mut self) -> Result<Option<Bytes>> {
        if self.own.is_empty() {
            return Ok(None);
        }
        self.transaction.check_deadline()?;
        let entries = self.own.split_off(self.own.len().saturating_sub(OWN_WRITES_PER_FOLD));
        let (local, program) = (self.transaction.0.local.clone(), self.program.clone());
        blocking(move || {
            let mut fold = program.load_fold(&local.config)?;
            entries.iter().try_for_each(|entry| fold.add(entry.into()))?;
            fold.finish().map(Some)
        })
        .await
    }
}

impl Remainder {
    fn of(spans: Vec<Span>, ranges: &[Range], overwritten: &[Key]) -> Vec<Self> {
        let remainder = |span: Span| Self {
            span,
            lanes: 1,
            ranges: ranges.iter().filter(|range| range.touches(span)).cloned().collect(),
            overwritten: overwritten
                .iter()
                .filter(|key| span.contains(key.position()))
                .cloned()
                .collect(),
        };
        spans.into_iter().map(remainder).collect()
    }

    /// Shares its partitions out. Reading them one by one also spares the shard their merge.
    fn into_lanes(mut self) -> Vec<Self> {
        let lanes = std::mem::replace(&mut self.lanes, 1);
        if lanes == 1 {
            return vec![self];
        }
        let Self { span, ranges, overwritten, .. } = &self;
        let parts = ranges.iter().flat_map(|it| it.positions(*span).map(|at| it.narrowed_to(at)));
        let parts: Vec<Range> = parts.take(RANGES_PER_CALL + 1).collect();
        if !(1..=RANGES_PER_CALL).contains(&parts.len()) {
            return vec![self];
        }
        let lane = |ranges: &[Range]| Self {
            span: *span,
            lanes: 1,
            ranges: ranges.iter().cloned().collect(),
            overwritten: overwritten.clone(),
        };
        parts.chunks(parts.len().div_ceil(lanes)).map(lane).collect()
    }

    async fn fold(&mut self, transaction: &Transaction, program: &Program) -> Result<Turn> {
        let ranges: Arc<[Range]> = self.ranges.iter().take(RANGES_PER_CALL).cloned().collect();
        let step = |at| FoldRanges {
            at,
            ranges: ranges.clone(),
            skipped: self.overwritten.clone(),
            most_records: if self.lanes > 1 { RECORDS_BEFORE_LANES } else { usize::MAX },
            program: program.clone(),
        };
        let Folded { partial, ranges_finished, stopped_at, .. } =
            match transaction.read_shard(self.span, step).await {
                Ok(folded) => folded,
                Err(error) => {
                    let parts = transaction.0.local.parts_of(self.span).ok_or(error)?;
                    let ranges = Vec::from(std::mem::take(&mut self.ranges));
                    return Ok(Turn::Split(Self::of(parts, &ranges, &self.overwritten)));
                }
            };
        self.ranges.drain(..ranges_finished);
        if let Some((range, key)) = self.ranges.front_mut().zip(stopped_at) {
            *range = range.clone().after(key.suffix());
        }
        Ok(Turn::Folded(partial))
    }
}
