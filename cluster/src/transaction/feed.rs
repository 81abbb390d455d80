//! The committed changes of one object, in commit order across its shards.
//!
//! A reader takes a timestamp and asks each shard for its changes up to there. A primary answers
//! only when no commit through that timestamp can still appear, so the merge of the answers is
//! complete. All that a reader has to remember is its [`Place`].
//!
//! ```text
//! shard 0      a@10  c@14 | next: e@19        the page ends where the first answer does, at e@19
//! shard 2048   b@10  d@17   f@21              f@21 is asked for again
//! ```
//!
//! A page never spans a change of the object's definition, so one schema explains all of it.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, try_join_all};
use plait_core::{Error, Result, Timestamp};
use plait_storage::{Change, Changes, PageSize, Place, ShardId, Space, Span};
use tokio::task::JoinSet;

use super::{Consistency, Kind, Object, Options, Scope, Transaction, View, read};
use crate::local::Local;
use crate::shard::{AwaitChanges, LONGEST_WAIT, ReadChanges, wall_clock};
use crate::{Node, tasks};

const PAGE_BYTES: usize = 1 << 20;
const LEAST_SHARD_BYTES: usize = 64 << 10;
const LEAST_SHARD_KEYS: usize = 64;
const MOST_SHARD_KEYS: usize = 1024;
/// A busy object is read this often at most, so that many commits share one round to the shards.
const PACE: Duration = Duration::from_millis(10);

/// What lies between two places.
pub struct FeedPage {
    pub start: Place,
    pub end: Place,
    /// As it was when all of the page committed.
    pub object: Object,
    /// What it was before, if the page's commit changed its definition. That is a page of its own,
    /// ahead of the commit's records.
    pub former: Option<Object>,
    pub changes: Vec<Change>,
}

impl FeedPage {
    pub fn is_drop(&self) -> bool {
        self.former.as_ref().is_some_and(|former| former.generation() != self.object.generation())
    }

    /// Whether no other page has changes of this commit.
    pub fn has_all_of(&self, committed: Timestamp) -> bool {
        let is_cut = |place: &Place| place.committed() == committed && place.is_among_records();
        !is_cut(&self.start) && !is_cut(&self.end)
    }
}

/// It holds no snapshot, so a reader that falls behind the history kept gets `expired`.
pub struct Feed {
    local: Arc<Local>,
    kind: Kind,
    name: String,
    place: Place,
    /// The commits still ahead that changed the definition, as far as `defined_through`.
    redefinitions: VecDeque<Timestamp>,
    defined_through: Timestamp,
    /// Those of the last page.
    spaces: Arc<[Space]>,
    /// How many of each shard's changes the last page took.
    taken: HashMap<ShardId, usize>,
    /// On tasks of their own, so that a reader that stands still holds nothing half-done.
    waits: JoinSet<(Span, bool)>,
    awaited: Vec<Span>,
    woken: Instant,
}

impl Feed {
    pub fn new(node: &Node, kind: Kind, name: &str, place: Place) -> Self {
        Self {
            local: node.local.clone(),
            kind,
            name: name.to_owned(),
            redefinitions: VecDeque::new(),
            defined_through: place.settled(),
            place,
            spaces: Arc::default(),
            taken: HashMap::new(),
            waits: JoinSet::new(),
            awaited: Vec::new(),
            woken: Instant::now(),
        }
    }

    pub fn place(&self) -> &Place {
        &self.place
    }

    /// Refuses a place that is past the history kept or still to come, and a leaderless object.
    pub fn check<'a>(&'a self, present: &'a Transaction) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            check_consensus(&present.object(self.kind, &self.name).await?)?;
            let (position, history) = (self.place.settled(), present.limits().history);
            super::check_issued("the position", position, present.snapshot())?;
            // A node that has just started cannot tell age from a jump of the oracle's clock, and a
            // reader that is turned away has to start over. So it takes the earlier of two guesses.
            let timeline = &self.local.clock.timeline;
            let started = || timeline.first().unwrap_or(present.snapshot()).min(wall_clock());
            let oldest = timeline.reached(Instant::now(), history);
            let oldest = oldest.unwrap_or_else(|| started().minus(history));
            if position >= oldest.max(self.local.disk.store.horizon()).min(present.snapshot()) {
                return Ok(());
            }
            Err(Error::expired(format!(
                "the position {position} is older than the history kept: the limit history_ms is {}",
                history.as_millis()
            )))
        })
    }

    /// The next page, or `None` if the reader has seen all through the transaction's snapshot.
    /// Nothing counts as read in that transaction. The same comes again until [`Self::advance`].
    pub fn read<'a>(
        &'a mut self,
        until: &'a Transaction,
    ) -> BoxFuture<'a, Result<Option<FeedPage>>> {
        Box::pin(async move {
            let (start, committed) = (self.place.clone(), self.place.committed());
            if committed > until.snapshot() {
                return Ok(None);
            }
            self.find_redefinitions(until).await?;
            let object = until.at(committed)?.object(self.kind, &self.name).await?;
            check_consensus(&object)?;
            let spaces = Space::RECORD_SLOTS.map(|slot| object.space(slot));
            if *self.spaces != spaces {
                (self.spaces, self.waits, self.awaited) =
                    (spaces.into(), JoinSet::new(), Vec::new());
            }
            if self.redefinitions.front() == Some(&committed) && start.within().is_empty() {
                let former = until.at(start.settled())?.object(self.kind, &self.name).await?;
                let (end, former) = (start.successor(), Some(former));
                return Ok(Some(FeedPage { start, end, object, former, changes: Vec::new() }));
            }
            let redefined = self.redefinitions.iter().find(|&&redefined| redefined > committed);
            let through = redefined.map_or(Timestamp::MAX, |redefined| Timestamp(redefined.0 - 1));
            let (changes, end) =
                self.merge(through.min(until.snapshot()), until.deadline()).await?;
            Ok(Some(FeedPage { start, end, object, former: None, changes }))
        })
    }

    pub fn advance(&mut self, page: &FeedPage) {
        self.place = page.end.clone();
        while self.redefinitions.pop_front_if(|next| *next < self.place.committed()).is_some() {}
    }

    /// Each version of a definition says when it began, and so where to look for the one before.
    async fn find_redefinitions(&mut self, until: &Transaction) -> Result<()> {
        let (mut found, mut at) = (Vec::new(), until.snapshot());
        while at > self.defined_through
            && let Some(defined) = until.at(at)?.defined_at(self.kind, &self.name).await?
            && defined > self.defined_through
        {
            found.push(defined);
            at = Timestamp(defined.0 - 1);
        }
        self.redefinitions.extend(found.into_iter().rev());
        self.defined_through = self.defined_through.max(until.snapshot());
        Ok(())
    }

    async fn merge(
        &mut self,
        through: Timestamp,
        deadline: Instant,
    ) -> Result<(Vec<Change>, Place)> {
        let deadline = read::wait_until(&self.local, deadline);
        let (spans, answers) = loop {
            let spans = self.spans();
            match self.ask(&spans, through, deadline).await {
                Ok(answers) => break (spans, answers),
                // A shard has split, so its parts are asked.
                Err(_) if self.spans() != spans => {}
                Err(error) => return Err(error),
            }
        };
        let first_left_out = answers.iter().filter_map(|answer| answer.next.clone()).min();
        let end = first_left_out.unwrap_or(Place::after(through));
        let mut merged = Vec::new();
        self.taken.clear();
        for (span, Changes { mut changes, .. }) in spans.iter().zip(answers) {
            changes.truncate(changes.partition_point(|change| change.place() < end));
            self.taken.insert(span.shard, changes.len());
            merged.append(&mut changes);
        }
        merged.sort_by_cached_key(Change::place);
        Ok((merged, end))
    }

    async fn ask(
        &self,
        spans: &[Span],
        through: Timestamp,
        deadline: Instant,
    ) -> Result<Vec<Changes>> {
        let bytes = LEAST_SHARD_BYTES.max(PAGE_BYTES / spans.len().max(1));
        let answers = try_join_all(spans.iter().map(|&span| async move {
            // What a shard sends beyond the page's end is wasted, so a quiet one is asked for little.
            let taken = self.taken.get(&span.shard).copied().unwrap_or(0);
            let size =
                PageSize { keys: (2 * taken).clamp(LEAST_SHARD_KEYS, MOST_SHARD_KEYS), bytes };
            let (spaces, from) = (self.spaces.clone(), self.place.clone());
            self.local.ask(span, &ReadChanges { spaces, from, through, size }, deadline).await
        }));
        Ok(answers.await?)
    }

    fn spans(&self) -> Vec<Span> {
        let touches = |span: &Span| self.spaces.iter().any(|space| space.all().touches(*span));
        self.local.topology().spans().filter(touches).collect()
    }

    /// Returns when there may be more to read, and in any case often enough for an idle reader's
    /// place to stay within the history kept. Dropping it loses nothing.
    pub fn wait(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let patience = LONGEST_WAIT.min(self.local.config.limits.history / 4);
            tasks::before(tasks::within(patience), self.news()).await;
            tokio::time::sleep_until((self.woken + PACE).into()).await;
            self.woken = Instant::now();
        })
    }

    /// A shard's wait outlives the rounds that other shards set off, so none piles up.
    async fn news(&mut self) {
        // What these have to say may have been read since. If not, their successors say it again.
        while let Some(Ok((span, _))) = self.waits.try_join_next() {
            self.awaited.retain(|&awaited| awaited != span);
        }
        while !self.spaces.is_empty() {
            for span in self.spans().into_iter().chain([Span::META]) {
                if !self.awaited.contains(&span) {
                    self.start_waiting(span);
                }
            }
            let Some(Ok((span, has_news))) = self.waits.join_next().await else { return };
            self.awaited.retain(|&awaited| awaited != span);
            if has_news {
                return;
            }
        }
    }

    fn start_waiting(&mut self, span: Span) {
        let spaces =
            if span == Span::META { [Space::DEFINITIONS].into() } else { self.spaces.clone() };
        let (local, step) =
            (self.local.clone(), AwaitChanges { spaces, since: self.place.settled() });
        self.awaited.push(span);
        self.waits.spawn(async move {
            (span, local.ask(span, &step, tasks::within(2 * LONGEST_WAIT)).await.unwrap_or(true))
        });
    }
}

fn check_consensus(object: &Object) -> Result<()> {
    if !object.is_leaderless() {
        return Ok(());
    }
    Err(Error::unsupported(format!(
        "a change feed needs \"replication\": \"consensus\": {:?} is leaderless, so its writes have no commit order",
        object.name()
    )))
}

impl Transaction {
    /// A read-only transaction at this one's snapshot or an earlier one, without a call to the
    /// oracle. It sees none of this one's writes.
    pub fn at(&self, snapshot: Timestamp) -> Result<Self> {
        self.check_attached()?;
        let view = self.0.progress.lock().view;
        super::check_issued("the timestamp", snapshot, view.snapshot)?;
        let options = Options {
            caller: self.caller().clone(),
            read_only: true,
            consistency: Consistency::Quorum,
            deadline: self.deadline(),
            ..self.0.options.clone()
        };
        let view = View { snapshot, granted: None, nearest: None, ..view };
        Ok(Self::assemble(&self.0.local, &options, view, Scope::Request))
    }
}
