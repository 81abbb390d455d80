//! The one task that changes this node's copies. All jobs that are waiting share one sync.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use plait_cluster::host::{Host, Topology, wall_clock};
use plait_cluster::{Key, faults};
use plait_core::{Error, Result};
use plait_peers::codec::encode;
use plait_peers::tasks;
use plait_storage::{Claim, Disk, Space, SyncedBatch};
use tokio::sync::{mpsc, oneshot, watch};

use super::draft::Draft;
use crate::layout::{self, Marks, Partition, Purges};
use crate::member::placements;
use crate::message::{Address, Change, Found, Outcome, Refusal};
use crate::record::{self, Actor};

const QUEUED_JOBS: usize = 1024;

enum Job {
    Change(Address, Change),
    /// Puts or deletes keys that are not records.
    Raw(Vec<(Vec<u8>, Option<Bytes>)>),
    Dropped(Vec<Range<Space>>),
}

type Done = oneshot::Sender<Outcome<Found>>;

pub struct Writer {
    queue: mpsc::Sender<(Job, Done)>,
    /// Has a receiver for each waiting change that is stamped ahead of this node's clock.
    ahead: watch::Sender<()>,
}

/// What the task keeps from batch to batch.
struct State {
    host: Host,
    /// The copies are in line with the topology of this epoch.
    epoch: Option<u64>,
    /// Runs of space ids, in order.
    dropped: Vec<Range<Vec<u8>>>,
}

impl Writer {
    pub fn start(host: &Host) -> Self {
        let (sender, mut queue) = mpsc::channel(QUEUED_JOBS);
        let mut state = State { host: host.clone(), epoch: None, dropped: Vec::new() };
        host.tasks().keep(async move {
            loop {
                let mut jobs = Vec::new();
                if queue.recv_many(&mut jobs, QUEUED_JOBS).await == 0 {
                    return Ok(());
                }
                state = tasks::blocking(move || state.write(jobs).map(|()| state)).await?;
            }
        });
        Self { queue: sender, ahead: watch::Sender::new(()) }
    }

    pub async fn change(&self, address: Address, change: Change) -> Outcome<Found> {
        let now = wall_clock();
        let is_ahead = matches!(&change, Change::Merge { records, .. } if records.values().any(|record| record.latest() > now));
        let _waiting = is_ahead.then(|| self.ahead.subscribe());
        self.submit(Job::Change(address, change)).await
    }

    /// A write at `one` can be acknowledged elsewhere while it is still being synced here. The next
    /// write follows it by the clock, unless it is stamped ahead, and then has to see it.
    pub async fn await_stamps_ahead(&self) -> Result<()> {
        if self.ahead.is_closed() { Ok(()) } else { self.settle().await }
    }

    pub async fn write_raw(&self, changes: Vec<(Vec<u8>, Option<Bytes>)>) -> Result<()> {
        Ok(self.submit(Job::Raw(changes)).await.map(drop)?)
    }

    /// Returns once the copies are in line with the topology, and all earlier changes are done.
    pub async fn settle(&self) -> Result<()> {
        self.write_raw(Vec::new()).await
    }

    /// Erases these spaces, and ignores their records from now on.
    pub async fn erase(&self, dropped: Vec<Range<Space>>) -> Result<()> {
        Ok(self.submit(Job::Dropped(dropped)).await.map(drop)?)
    }

    async fn submit(&self, job: Job) -> Outcome<Found> {
        let (done, outcome) = oneshot::channel();
        let _ = self.queue.send((job, done)).await;
        outcome.await.map_err(|_| Refusal::Lost("the node is stopping".into()))?
    }
}

impl State {
    /// Fails only if the disk does.
    fn write(&mut self, jobs: Vec<(Job, Done)>) -> Result<()> {
        let (jobs, waiting): (Vec<Job>, Vec<Done>) = jobs.into_iter().unzip();
        for job in &jobs {
            if let Job::Dropped(spaces) = job {
                let id = |space: Space| space.all().space_id().to_vec();
                self.dropped = spaces.iter().map(|run| id(run.start)..id(run.end)).collect();
                self.dropped.sort_by(|left, right| left.start.cmp(&right.start));
                self.epoch = None;
            }
        }
        let topology = self.host.topology();
        if self.epoch != Some(topology.epoch) {
            self.settle(&topology)?;
        }
        let mut batch = SyncedBatch::default();
        match self.draft(&topology, jobs, &mut batch) {
            Ok(outcomes) => {
                let written = self.host.disk().synced.write(batch);
                written.map_err(|error| error.at("cannot write a leaderless table"))?;
                waiting
                    .into_iter()
                    .zip(outcomes)
                    .for_each(|(done, outcome)| _ = done.send(outcome));
            }
            Err(error) => {
                waiting.into_iter().for_each(|done| _ = done.send(Err(error.clone().into())))
            }
        }
        Ok(())
    }

    fn draft(
        &self,
        topology: &Topology,
        jobs: Vec<Job>,
        batch: &mut SyncedBatch,
    ) -> Result<Vec<Outcome<Found>>> {
        let (mut draft, mut outcomes) = (Draft::new(self.host.disk().synced.view()), Vec::new());
        for job in jobs {
            outcomes.push(match job {
                Job::Change(address, mut change) => {
                    match self.admit(topology, address, &mut change) {
                        Ok(actor) => draft.apply(address.shard, actor, change)?,
                        Err(refusal) => Err(refusal),
                    }
                }
                Job::Raw(changes) => {
                    for (key, value) in changes {
                        match value {
                            Some(value) => batch.put(&key, &value),
                            None => batch.delete(&key),
                        }
                    }
                    Ok(Found::default())
                }
                Job::Dropped(_) => Ok(Found::default()),
            });
        }
        draft.finish(batch)?;
        Ok(outcomes)
    }

    fn admit(&self, topology: &Topology, address: Address, change: &mut Change) -> Outcome<Actor> {
        let node = self.host.id();
        let (_, tenure) = super::admit(topology, node, address)?;
        let is_dropped = |key: &Key| self.is_dropped(Partition::of(key));
        match change {
            Change::Add { key, .. } if is_dropped(key) => {
                return Err(
                    Error::unavailable("the table or the family has just been dropped").into()
                );
            }
            Change::Merge { records, .. } | Change::Add { known: records, .. } => {
                records.retain(|key, _| !is_dropped(key));
                let size_bytes =
                    if faults::disk_full() { usize::MAX } else { record::size_bytes(records) };
                self.host.disk().claim_space(Claim::Promised, size_bytes)?;
            }
            Change::Raise(_) | Change::Purge { .. } => {}
        }
        Ok(Actor { node, tenure })
    }

    fn is_dropped(&self, partition: Partition) -> bool {
        let space = partition.space_id();
        let first = self.dropped.partition_point(|run| *run.end <= *space);
        self.dropped.get(first).is_some_and(|run| *run.start <= *space)
    }

    /// Erases dropped spaces and the copies whose tenure has ended, and begins the new copies.
    fn settle(&mut self, topology: &Topology) -> Result<()> {
        let (disk, mut batch) = (self.host.disk().clone(), SyncedBatch::default());
        let (view, mut ended) = (disk.synced.view(), BTreeSet::new());
        let stored = super::all_marks(&view)?;
        for placement in placements(topology) {
            let (shard, tenure) =
                (placement.span.shard, placement.custody.tenures.get(&self.host.id()).copied());
            // A shard that has split off carries on with its part of the copy that it lay in. A
            // neighbour cannot be taken for that: copies of one tenure were all begun together.
            let covering = stored.range(..=shard).next_back().map(|(_, &marks)| marks);
            let kept = covering.filter(|marks| Some(marks.tenure) == tenure);
            // What a founder holds before its first copies begin was restored from a backup.
            ended
                .extend((kept.is_none() && tenure != Some(Topology::FIRST_EPOCH)).then_some(shard));
            match kept.or(tenure.map(|tenure| Marks { tenure, purges: Purges::default() })) {
                marks if marks.as_ref() == stored.get(&shard) => {}
                Some(marks) => batch.put(&layout::marks_key(shard), &encode(&marks)),
                None => batch.delete(&layout::marks_key(shard)),
            }
        }
        let mut erased: Vec<Partition> =
            super::partitions(&view)?.into_iter().map(|pair| pair.0).collect();
        erased.retain(|&partition| {
            self.is_dropped(partition)
                || ended.contains(&topology.span_at(partition.position()).shard)
        });
        erased
            .iter()
            .flat_map(|partition| partition.everything())
            .for_each(|keys| batch.delete_range(keys));
        // Compaction keeps whatever a view can still see.
        drop(view);
        disk.synced.write(batch)?;
        self.epoch = Some(topology.epoch);
        if !erased.is_empty() {
            self.host.tasks().requests.spawn_blocking(move || compact(&disk, &erased));
        }
        Ok(())
    }
}

fn compact(disk: &Disk, erased: &[Partition]) {
    for space in erased.chunk_by(|left, right| left.space_id() == right.space_id()) {
        let (first, last) = (space[0].everything(), space[space.len() - 1].everything());
        first
            .into_iter()
            .zip(last)
            .for_each(|(first, last)| disk.synced.compact(first.start..last.end));
    }
}
