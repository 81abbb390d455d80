//! Reads of keys and of short ranges, and the choice of the replica that answers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, try_join_all};
use plait_core::Result;
use plait_storage::{Direction, Key, Page, PageSize, Position, Range, Span, Version};

use super::{Buffer, Consistency, Entry, Isolation, Scan, Transaction, Validated, View, commit};
use crate::local::Local;
use crate::membership::Topology;
use crate::shard::{Get, GetMapped, Read, ReadAt, Refusal, ScanPages};
use crate::{Map, Program, tasks};

/// A read may outlast the deadline by this much. A slow query then ends as past its limit, and
/// not as if a shard were unavailable.
const GRACE: Duration = Duration::from_millis(250);
const KEYS_PER_CALL: usize = 4096;
const FIRST_PAGE_BYTES: usize = 256 << 10;

/// A shard that is silent for as long as a write may take is down, however patient the query is.
pub fn wait_until(local: &Local, deadline: Instant) -> Instant {
    deadline.min(tasks::within(local.config.limits.write_timeout)).max(tasks::within(GRACE))
}

impl Transaction {
    pub async fn get(&self, key: &Key) -> Result<Option<Entry>> {
        let (own, counts_as_read) = own_write(&self.0.progress.lock().buffer, key);
        if counts_as_read {
            self.depend_on(key)?;
        }
        match own {
            Some(entry) => Ok(entry),
            None => Ok(self.fetch_one(key).await?.map(|it| Entry::stored(key.clone(), it))),
        }
    }

    /// Asks all shards at once, and answers in the order of `keys`.
    pub fn multi_get<'a>(&'a self, keys: &'a [Key]) -> BoxFuture<'a, Result<Vec<Option<Entry>>>> {
        Box::pin(async move {
            if let [key] = keys {
                return Ok(vec![self.get(key).await?]);
            }
            let (own, unwritten) = self.sort_out_own(keys)?;
            let versions = self.fetch(&unwritten).await?;
            Ok(interleave(own, unwritten, versions))
        })
    }

    /// [`Self::multi_get`] through a [`crate::Map`], which runs on the shards.
    pub fn multi_get_mapped<'a>(
        &'a self,
        keys: &'a [Key],
        program: &'a Program,
    ) -> BoxFuture<'a, Result<Vec<Option<Entry>>>> {
        Box::pin(async move {
            let (mut own, unwritten) = self.sort_out_own(keys)?;
            if unwritten.len() < keys.len() {
                let (local, program) = (self.0.local.clone(), program.clone());
                own = tasks::blocking(move || {
                    let mut map = program.load_map(&local.config)?;
                    for written in own.iter_mut().flatten() {
                        *written = mapped(&mut *map, written.take())?;
                    }
                    Ok(own)
                })
                .await?;
            }
            let step = |at, keys| GetMapped { at, keys, program: program.clone() };
            let versions = self.fetch_with(&unwritten, step).await?;
            Ok(interleave(own, unwritten, versions.into_iter().map(Option::flatten).collect()))
        })
    }

    /// For each key what this transaction wrote there, if it did; and the keys left to fetch.
    fn sort_out_own(&self, keys: &[Key]) -> Result<(Vec<OwnWrite>, Vec<Key>)> {
        let (mut own, mut unwritten, mut read) = (Vec::new(), Vec::new(), Vec::new());
        let progress = self.0.progress.lock();
        for key in keys {
            let (written, counts_as_read) = own_write(&progress.buffer, key);
            unwritten.extend(written.is_none().then(|| key.clone()));
            read.extend(counts_as_read.then_some(key));
            own.push(written);
        }
        drop(progress);
        self.record_keys(read)?;
        Ok((own, unwritten))
    }

    fn is_recording(&self) -> bool {
        match self.1 {
            _ if self.0.read_only => false,
            Validated::IfSerializable => self.0.isolation == Isolation::Serializable,
            Validated::Always => true,
            Validated::Never => false,
        }
    }

    /// Whether reads go to the trail of a pessimistic transaction, whatever its isolation level.
    fn is_trailing(&self) -> bool {
        self.is_pessimistic() && !self.0.read_only && !matches!(self.1, Validated::Never)
    }

    /// Counts a key as read through this handle. It is for a caller that has looked at several
    /// through [`Self::advisory`], and only then knows which of them its answer depends on.
    pub fn depend_on(&self, key: &Key) -> Result<()> {
        self.record_keys([key])
    }

    pub(super) fn record_keys<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) -> Result<()> {
        if self.is_trailing()
            && let Some(locker) = &mut self.0.progress.lock().locker
        {
            let (trail, is_validated) = (&mut locker.trail, self.is_recording());
            return keys
                .into_iter()
                .try_for_each(|key| trail.read_key(key, is_validated, self.limits()));
        }
        if !self.is_recording() {
            return Ok(());
        }
        let mut progress = self.0.progress.lock();
        let View { snapshot, catalog, .. } = progress.view;
        keys.into_iter()
            .try_for_each(|key| progress.buffer.read_key(key, snapshot, catalog, self.limits()))
    }

    /// Returns where the range is recorded, if reads are.
    pub(super) fn record_range(&self, range: &Range) -> Result<Option<usize>> {
        if self.is_trailing()
            && let Some(locker) = &mut self.0.progress.lock().locker
        {
            return locker.trail.read_range(range, self.is_recording(), self.limits()).map(Some);
        }
        if !self.is_recording() {
            return Ok(None);
        }
        let mut progress = self.0.progress.lock();
        let View { snapshot, catalog, .. } = progress.view;
        progress.buffer.read_range(range, snapshot, catalog, self.limits()).map(Some)
    }

    /// What the snapshot holds, leaving no record and ignoring this transaction's writes.
    pub(super) async fn fetch_one(&self, key: &Key) -> Result<Option<Version>> {
        match self.at_hand(key) {
            Some(version) => Ok(version),
            None => Ok(self.fetch(std::slice::from_ref(key)).await?.pop().flatten()),
        }
    }

    /// The same, if that takes no message and no wait. Whatever is amiss is left for the long way
    /// to report.
    fn at_hand(&self, key: &Key) -> Option<Option<Version>> {
        let (local, position) = (&self.0.local, key.position());
        let (view, consistency) = {
            let progress = self.0.progress.lock();
            (progress.view, progress.consistency)
        };
        if position == Position::META {
            return local.cached(key, view.catalog?, view.granted?);
        }
        if consistency == Consistency::All || view.nearest.is_some() || self.0.detached.is_some() {
            return None;
        }
        self.check_deadline().ok()?;
        let replica = local.replica_at(position)?;
        let version = replica.get_at_once(key, view.snapshot)?;
        let cost = Get::cost_of(std::slice::from_ref(&version));
        self.0.progress.lock().traffic.add(replica.state.shard, key.as_bytes().len(), cost);
        Some(version)
    }

    fn fetch<'a>(&'a self, keys: &'a [Key]) -> BoxFuture<'a, Result<Vec<Option<Version>>>> {
        Box::pin(self.fetch_with(keys, |at, keys| Get { at, keys }))
    }

    async fn fetch_with<Answer: Clone, S: Read<Reply = Vec<Option<Answer>>>>(
        &self,
        keys: &[Key],
        step: impl Fn(ReadAt, Arc<[Key]>) -> S,
    ) -> Result<Vec<Option<Answer>>> {
        loop {
            let topology = self.0.local.topology();
            let answers = self.fetch_under(&topology, keys, &step).await;
            if answers.is_ok() || !self.0.local.topology().has_split_since(&topology) {
                return answers;
            }
        }
    }

    async fn fetch_under<Answer: Clone, S: Read<Reply = Vec<Option<Answer>>>>(
        &self,
        topology: &Topology,
        keys: &[Key],
        step: impl Fn(ReadAt, Arc<[Key]>) -> S,
    ) -> Result<Vec<Option<Answer>>> {
        if let [key] = keys {
            let keys: Arc<[Key]> = [key.clone()].into();
            return self
                .read_shard(topology.span_at(key.position()), |at| step(at, keys.clone()))
                .await;
        }
        let mut shards = BTreeMap::new();
        for (index, key) in keys.iter().enumerate() {
            let span = topology.span_at(key.position());
            shards.entry(span.shard).or_insert((span, Vec::new())).1.push(index);
        }
        let replies = try_join_all(shards.values().map(|(span, indexes)| async {
            let wanted: Vec<Key> = indexes.iter().map(|&index| keys[index].clone()).collect();
            self.read_all(*span, &wanted, &step).await
        }));
        let mut answers = vec![None; keys.len()];
        for ((_, indexes), reply) in shards.values().zip(replies.await?) {
            indexes.iter().zip(reply).for_each(|(&index, answer)| answers[index] = answer);
        }
        Ok(answers)
    }

    /// Scans whose first pages have been fetched together, in one call to each shard. Each then
    /// goes on by itself.
    pub fn scan_many<'a>(
        &'a self,
        ranges: &'a [Range],
        first_page_keys: usize,
    ) -> BoxFuture<'a, Result<Vec<Scan>>> {
        Box::pin(async move {
            let mut scans: Vec<_> =
                ranges.iter().map(|range| self.scan(range.clone(), Direction::Forward)).collect();
            let spans: Vec<Span> = self.0.local.topology().spans().collect();
            let size = PageSize { keys: first_page_keys, bytes: FIRST_PAGE_BYTES };
            let held_bytes = &AtomicUsize::new(0);
            let first_pages = try_join_all(spans.iter().map(|&span| async move {
                let wanted: Vec<Range> =
                    ranges.iter().filter(|range| range.touches(span)).cloned().collect();
                let step =
                    |at, ranges| ScanPages { at, ranges, direction: Direction::Forward, size };
                let pages = self.read_while(span, &wanted, step, |reply_bytes| {
                    let held_bytes = held_bytes.fetch_add(reply_bytes, Relaxed) + reply_bytes;
                    held_bytes < self.limits().max_query_memory_bytes / 4
                });
                match pages.await {
                    // Each scan then fetches its own.
                    Err(_) if self.0.local.parts_of(span).is_some() => Ok(Vec::new()),
                    pages => pages,
                }
            }));
            for (&span, pages) in spans.iter().zip(first_pages.await?) {
                let touching =
                    scans.iter_mut().zip(ranges).filter(|(_, range)| range.touches(span));
                touching
                    .zip::<Vec<Page>>(pages)
                    .for_each(|((scan, _), page)| scan.take_page(span, page));
            }
            Ok(scans)
        })
    }

    async fn read_all<Answer, S: Read<Reply = Vec<Answer>>>(
        &self,
        span: Span,
        keys: &[Key],
        step: impl Fn(ReadAt, Arc<[Key]>) -> S,
    ) -> Result<Vec<Answer>> {
        let held_bytes = AtomicUsize::new(0);
        let has_room = |reply_bytes| {
            let held_bytes = held_bytes.fetch_add(reply_bytes, Relaxed) + reply_bytes;
            held_bytes <= self.limits().max_query_memory_bytes
        };
        let answers = self.read_while(span, keys, step, has_room).await?;
        if answers.len() < keys.len() {
            self.limits().check_query_memory(held_bytes.into_inner())?;
        }
        Ok(answers)
    }

    /// A reply is bounded in size, so this asks one shard until it has answered every question, or
    /// until `has_room`, which is told the size of each reply, says no.
    async fn read_while<Question: Clone, Answer, S: Read<Reply = Vec<Answer>>>(
        &self,
        span: Span,
        questions: &[Question],
        step: impl Fn(ReadAt, Arc<[Question]>) -> S,
        has_room: impl Fn(usize) -> bool,
    ) -> Result<Vec<Answer>> {
        let mut answers = Vec::with_capacity(questions.len());
        let mut count = KEYS_PER_CALL;
        while answers.len() < questions.len() {
            let next: Arc<[Question]> =
                questions[answers.len()..].iter().take(count).cloned().collect();
            let reply = self.read_shard(span, |at| step(at, next.clone())).await?;
            count = KEYS_PER_CALL.min(2 * reply.len());
            let reply_bytes = S::cost(&reply).reply_bytes;
            answers.extend(reply);
            if !has_room(reply_bytes) {
                break;
            }
        }
        Ok(answers)
    }

    pub(super) async fn read_shard<S: Read>(
        &self,
        span: Span,
        step: impl Fn(ReadAt) -> S,
    ) -> Result<S::Reply> {
        let request_bytes = AtomicUsize::new(0);
        let step = |at| {
            let step = step(at);
            request_bytes.store(step.size_bytes(), Relaxed);
            step
        };
        let reply = self.ask_a_replica(span, step).await?;
        if span != Span::META {
            let (request_bytes, cost) = (request_bytes.load(Relaxed), S::cost(&reply));
            self.0.progress.lock().traffic.add(span.shard, request_bytes, cost);
        }
        Ok(reply)
    }

    async fn ask_a_replica<S: Read>(
        &self,
        span: Span,
        step: impl Fn(ReadAt) -> S,
    ) -> Result<S::Reply> {
        self.check_deadline()?;
        self.check_attached()?;
        let local = &self.0.local;
        let (view, deadline, wants_all) = {
            let progress = self.0.progress.lock();
            let wants_all = progress.consistency == Consistency::All
                && !progress.held_by_all.contains(&span.shard);
            (progress.view, wait_until(local, progress.deadline), wants_all && span != Span::META)
        };
        if wants_all {
            commit::await_all_replicas(local, span, view.snapshot, deadline).await?;
            self.0.progress.lock().held_by_all.push(span.shard);
        }
        let step = |at_primary| step(ReadAt { snapshot: view.snapshot, at_primary });
        if view.nearest.is_some_and(|bounds| bounds.are_met(None)) {
            return Ok(local.ask_nearest(span, &step(false), deadline).await?);
        }
        // What is known of this node's replica says nothing of the others, so if it turns out to
        // be closed, only the primary will do.
        if is_answerable_here(local, span, view) {
            match step(false).run_here(local, span, deadline).await {
                Ok(reply) => return Ok(reply),
                Err(Refusal::Failed(error)) => return Err(error),
                Err(Refusal::NotPrimary(_) | Refusal::Unknown) => {}
            }
        }
        Ok(local.ask(span, &step(true), deadline).await?)
    }
}

/// `None` if the transaction has not written the key, and `Some(None)` if it has deleted it.
type OwnWrite = Option<Option<Entry>>;

/// Also whether a read of the key depends on what is stored, as it does after a rewrite.
fn own_write(buffer: &Buffer, key: &Key) -> (OwnWrite, bool) {
    match buffer.written(key) {
        Some(mutation) => (Some(Entry::own(key, mutation)), buffer.is_rewritten(key)),
        None => (None, true),
    }
}

fn interleave(
    own: Vec<OwnWrite>,
    keys: Vec<Key>,
    versions: Vec<Option<Version>>,
) -> Vec<Option<Entry>> {
    let mut stored =
        keys.into_iter().zip(versions).map(|(key, version)| Some(Entry::stored(key, version?)));
    own.into_iter().map(|own| own.unwrap_or_else(|| stored.next().flatten())).collect()
}

pub(super) fn mapped(map: &mut dyn Map, entry: Option<Entry>) -> Result<Option<Entry>> {
    let Some(entry) = entry else { return Ok(None) };
    Ok(map.map(&entry)?.map(|value| Entry { value, ..entry }))
}

fn is_answerable_here(local: &Local, span: Span, view: View) -> bool {
    let Some(replica) = local.replica(span.shard) else { return false };
    let has_catalog = |version| span == Span::META && replica.state.applied_index() >= version;
    view.catalog.is_some_and(has_catalog)
        || view.nearest.is_some_and(|bounds| bounds.are_met(*replica.freshness.lock()))
}
