//! Reads of keys and of short ranges, and the choice of the replica that answers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{BoxFuture, try_join_all};
use plait_core::Result;
use plait_storage::{Direction, Key, Page, PageSize, Range, Span, Version};

use super::{Consistency, Entry, Isolation, Transaction, View, commit};
use crate::local::Local;
use crate::shard::{Get, ReadAt, Refusal, ScanPages, Step};
use crate::tasks;

/// A read may outlast the deadline by this much. A slow query then ends as past its limit, and
/// not as if a shard were unavailable.
const GRACE: Duration = Duration::from_millis(250);
const KEYS_PER_CALL: usize = 4096;

/// A shard that is silent for as long as a write may take is down, however patient the query is.
pub fn wait_until(local: &Local, deadline: Instant) -> Instant {
    deadline.min(tasks::within(local.config.limits.write_timeout)).max(tasks::within(GRACE))
}

impl Transaction {
    pub async fn get(&self, key: &Key) -> Result<Option<Entry>> {
        Ok(self.read_keys(std::slice::from_ref(key), false).await?.pop().flatten())
    }

    /// A read that guards a constraint: it is validated at every isolation level.
    pub async fn get_guarded(&self, key: &Key) -> Result<Option<Entry>> {
        Ok(self.read_keys(std::slice::from_ref(key), true).await?.pop().flatten())
    }

    /// Asks all shards at once, and answers in the order of `keys`.
    pub async fn multi_get(&self, keys: &[Key]) -> Result<Vec<Option<Entry>>> {
        self.read_keys(keys, false).await
    }

    fn read_keys<'a>(
        &'a self,
        keys: &'a [Key],
        is_guard: bool,
    ) -> BoxFuture<'a, Result<Vec<Option<Entry>>>> {
        Box::pin(async move {
            let own: Vec<_> = {
                let progress = self.0.progress.lock();
                keys.iter()
                    .map(|key| {
                        progress.buffer.written(key).map(|mutation| Entry::own(key, mutation))
                    })
                    .collect()
            };
            let unwritten = keys.iter().zip(&own).filter(|(_, own)| own.is_none());
            let unwritten: Vec<Key> = unwritten.map(|(key, _)| key.clone()).collect();
            self.record_keys(&unwritten, is_guard)?;
            let versions = self.fetch(&unwritten).await?;
            let mut stored = unwritten
                .into_iter()
                .zip(versions)
                .map(|(key, version)| Some(Entry::stored(key, version?)));
            Ok(own.into_iter().map(|own| own.unwrap_or_else(|| stored.next().flatten())).collect())
        })
    }

    pub(super) fn is_recording(&self, is_guard: bool) -> bool {
        !self.0.read_only && (is_guard || self.0.isolation == Isolation::Serializable)
    }

    pub(super) fn record_keys<'a>(
        &self,
        keys: impl IntoIterator<Item = &'a Key>,
        is_guard: bool,
    ) -> Result<()> {
        if !self.is_recording(is_guard) {
            return Ok(());
        }
        let mut progress = self.0.progress.lock();
        let View { snapshot, catalog, .. } = progress.view;
        keys.into_iter()
            .try_for_each(|key| progress.buffer.read_key(key, snapshot, catalog, self.limits()))
    }

    /// What the snapshot holds, leaving no record and ignoring this transaction's writes.
    pub(super) fn fetch<'a>(
        &'a self,
        keys: &'a [Key],
    ) -> BoxFuture<'a, Result<Vec<Option<Version>>>> {
        Box::pin(async move {
            let topology = self.0.local.topology();
            if let [key] = keys {
                let keys: Arc<[Key]> = [key.clone()].into();
                return self
                    .read_shard(topology.span_at(key.position()), |at| Get {
                        at,
                        keys: keys.clone(),
                    })
                    .await;
            }
            let mut shards = BTreeMap::new();
            for (index, key) in keys.iter().enumerate() {
                let span = topology.span_at(key.position());
                shards.entry(span.shard).or_insert((span, Vec::new())).1.push(index);
            }
            let answers = try_join_all(shards.values().map(|(span, indexes)| async {
                let wanted: Vec<Key> = indexes.iter().map(|&index| keys[index].clone()).collect();
                self.read_all(*span, &wanted, |at, keys| Get { at, keys }).await
            }));
            let mut versions = vec![None; keys.len()];
            for ((_, indexes), answer) in shards.values().zip(answers.await?) {
                indexes.iter().zip(answer).for_each(|(&index, version)| versions[index] = version);
            }
            Ok(versions)
        })
    }

    /// Reads many short ranges whole. A shard is asked once for all of them, and again only for
    /// those that turn out to be long.
    pub async fn multi_scan(&self, ranges: &[Range]) -> Result<Vec<Vec<Entry>>> {
        let mut scans: Vec<_> =
            ranges.iter().map(|range| self.scan(range.clone(), Direction::Forward)).collect();
        let spans: Vec<Span> = self.0.local.topology().spans().collect();
        let first_pages = try_join_all(spans.iter().map(|&span| async move {
            let wanted: Vec<Range> =
                ranges.iter().filter(|range| range.touches(span)).cloned().collect();
            let size = PageSize { keys: 256, bytes: 256 << 10 };
            self.read_all(span, &wanted, |at, ranges| ScanPages {
                at,
                ranges,
                direction: Direction::Forward,
                size,
            })
            .await
        }));
        for (&span, pages) in spans.iter().zip(first_pages.await?) {
            let touching = scans.iter_mut().zip(ranges).filter(|(_, range)| range.touches(span));
            touching
                .zip::<Vec<Page>>(pages)
                .for_each(|((scan, _), page)| scan.take_page(span, page));
        }
        let (mut results, mut size_bytes) = (Vec::new(), 0);
        for mut scan in scans {
            let mut entries = Vec::new();
            while let Some(entry) = scan.next().await? {
                size_bytes += size_of::<Entry>() + entry.key.as_bytes().len() + entry.value.len();
                self.limits().check_query_memory(size_bytes)?;
                entries.push(entry);
            }
            results.push(entries);
        }
        Ok(results)
    }

    /// Asks one shard until it has answered every question: a reply is bounded in size.
    async fn read_all<Question: Clone, Answer, S: Step<Reply = Vec<Answer>>>(
        &self,
        span: Span,
        questions: &[Question],
        step: impl Fn(ReadAt, Arc<[Question]>) -> S,
    ) -> Result<Vec<Answer>> {
        let mut answers = Vec::with_capacity(questions.len());
        let mut count = KEYS_PER_CALL;
        while answers.len() < questions.len() {
            let next: Arc<[Question]> =
                questions[answers.len()..].iter().take(count).cloned().collect();
            let reply = self.read_shard(span, |at| step(at, next.clone())).await?;
            count = KEYS_PER_CALL.min(2 * reply.len());
            answers.extend(reply);
        }
        Ok(answers)
    }

    pub(super) async fn read_shard<S: Step>(
        &self,
        span: Span,
        step: impl Fn(ReadAt) -> S,
    ) -> Result<S::Reply> {
        self.check_deadline()?;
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

fn is_answerable_here(local: &Local, span: Span, view: View) -> bool {
    let Some(replica) = local.replica(span.shard) else { return false };
    let has_catalog = |version| span == Span::META && replica.state.applied_index() >= version;
    view.catalog.is_some_and(has_catalog)
        || view.nearest.is_some_and(|bounds| bounds.are_met(*replica.freshness.lock()))
}
