//! One group's part of the node's commit log.
//!
//! Raft needs an entry to be readable as soon as it is appended, which is before the log's thread
//! has written it. So the newest entries are also kept in memory, and none leaves before its sync.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures::{Stream, StreamExt, TryStreamExt, stream};
use openraft::storage::{IOFlushed, LogState, RaftLogReader, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use parking_lot::Mutex;
use plait_core::{Error, Result};
use plait_storage::{Disk, LogRecord, LogWrite, ShardId};
use tokio::sync::oneshot;

use super::record::{Entry, EntryId, Payload, Types, Vote};
use crate::NodeId;
use crate::codec::{decode_optional, encode};
use crate::tasks::{Failure, blocking};

const TAIL_BYTES: usize = 2 << 20;
const TAIL_ENTRIES: usize = 1024;
/// Entries are read back, and sent to followers, about this much at a time.
const READ_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub struct LogStore {
    id: NodeId,
    pub shard: ShardId,
    disk: Arc<Disk>,
    memory: Arc<Mutex<Memory>>,
    alone: Arc<AtomicBool>,
    failure: Failure,
    /// The end of the log that this node held before it last gave the replica up.
    pub forgotten: Option<EntryId>,
}

#[derive(Default)]
struct Memory {
    /// Consecutive, and ending where the log ends.
    tail: VecDeque<Entry>,
    tail_bytes: usize,
    /// Set before the library learns that the vote is stored, and so before it is given.
    vote: Option<Vote>,
    /// Of the last change of members that has been appended since the start, and is still there.
    members_index: Option<u64>,
    /// Rides along with the next write: it only spares a restarted replica some staleness.
    unsaved_commit: Option<EntryId>,
}

impl Memory {
    fn evict_while(&mut self, condition: impl Fn(&Self, &Entry) -> bool) {
        while self.tail.front().is_some_and(|entry| condition(self, entry)) {
            self.tail_bytes -= self.tail.pop_front().map_or(0, |entry| entry.body.len());
        }
    }
}

impl LogStore {
    pub fn open(
        id: NodeId,
        shard: ShardId,
        disk: Arc<Disk>,
        alone: Arc<AtomicBool>,
        failure: Failure,
    ) -> Result<Self> {
        let vote = decode_optional(disk.log.record(LogRecord::Vote(shard))?)?;
        let forgotten = entry_record(&disk, LogRecord::Forgotten(shard))?;
        let memory = Arc::new(Mutex::new(Memory { vote, ..Memory::default() }));
        Ok(Self { id, shard, disk, memory, alone, failure, forgotten })
    }

    /// The log must start no later than the store ends, or the entries between are lost.
    pub fn check_reaches(&self, applied: Option<EntryId>) -> Result<()> {
        if entry_record(&self.disk, LogRecord::Purged(self.shard))? <= applied {
            return Ok(());
        }
        Err(Error::corruption(format!(
            "the data of {} is corrupt or was replaced by an older copy: it ends before its \
             commit log starts",
            self.shard
        )))
    }

    pub fn has_voted_for(&self, candidate: NodeId, term: u64) -> bool {
        self.memory.lock().vote.is_some_and(|vote| vote.is_for(candidate, term))
    }

    pub fn members_index(&self) -> Option<u64> {
        self.memory.lock().members_index
    }

    pub async fn sync(&self) -> Result<()> {
        self.write(Vec::new()).await
    }

    fn submit(&self, mut writes: Vec<LogWrite>, done: impl FnOnce(Result<()>) + Send + 'static) {
        // Held across the submission, so that commit points reach the log in their order.
        let mut memory = self.memory.lock();
        let commit = memory.unsaved_commit.take();
        writes
            .extend(commit.map(|id| LogWrite::Set(LogRecord::Committed(self.shard), encode(&id))));
        let failure = self.failure.clone();
        self.disk.log.submit(writes, move |result| {
            done(result.inspect_err(|error| failure.report(error.clone())));
        });
    }

    async fn write(&self, writes: Vec<LogWrite>) -> Result<()> {
        let (sender, receiver) = oneshot::channel();
        self.submit(writes, move |result| drop(sender.send(result)));
        receiver.await.map_err(|_| Error::internal("the commit log has stopped"))?
    }

    /// The first entries of `indexes`: at least one if there is any, and about `READ_BYTES`.
    async fn read_some(&self, indexes: Range<u64>) -> io::Result<Vec<EntryOf<Types>>> {
        let tail_start = {
            let memory = self.memory.lock();
            let tail_start = memory.tail.front().map_or(u64::MAX, |entry| entry.id.index);
            if let Some(skipped) = indexes.start.checked_sub(tail_start) {
                let mut size_bytes = 0;
                let wanted = memory.tail.iter().skip(skipped as usize).take_while(|entry| {
                    let has_room = size_bytes < READ_BYTES;
                    size_bytes += entry.body.len();
                    has_room && entry.id.index < indexes.end
                });
                return Ok(wanted.map(Entry::to_raft).collect());
            }
            tail_start
        };
        let (disk, shard) = (self.disk.clone(), self.shard);
        let stored = blocking(move || {
            let stored =
                disk.log.entries(shard, indexes.start..indexes.end.min(tail_start), READ_BYTES)?;
            stored.iter().map(|(_, bytes)| Ok(Entry::decode(bytes)?.to_raft())).collect()
        });
        stored.await.map_err(|error| self.fatal(error))
    }

    fn read_all(
        &self,
        indexes: Range<u64>,
    ) -> impl Stream<Item = io::Result<EntryOf<Types>>> + use<> {
        let parts = stream::try_unfold((self.clone(), indexes), |(log, indexes)| async move {
            let part = if indexes.is_empty() {
                Vec::new()
            } else {
                log.read_some(indexes.clone()).await?
            };
            let rest = part.last().map(|last| (log, last.log_id.index + 1..indexes.end));
            io::Result::Ok(rest.map(|rest| (stream::iter(part).map(Ok), rest)))
        });
        parts.try_flatten()
    }

    fn fatal(&self, error: Error) -> io::Error {
        self.failure.report(error.clone());
        io::Error::other(error)
    }
}

/// Drops the log of a replica that this node no longer holds.
///
/// The vote stays, and so does the id of the last entry. If the node takes the shard on again, it
/// thus votes as if it still had that log, and cannot help a stale candidate to win.
pub fn forget(disk: &Disk, shard: ShardId) -> Result<()> {
    let Some(last) = last_entry(disk, shard)? else { return Ok(()) };
    let last = entry_record(disk, LogRecord::Forgotten(shard))?.map_or(last, |id| id.max(last));
    disk.log.write(vec![
        LogWrite::Set(LogRecord::Forgotten(shard), encode(&last)),
        LogWrite::Remove { shard, indexes: 0..u64::MAX },
        LogWrite::Unset(LogRecord::Purged(shard)),
        LogWrite::Unset(LogRecord::Committed(shard)),
    ])
}

fn entry_record(disk: &Disk, record: LogRecord) -> Result<Option<EntryId>> {
    decode_optional(disk.log.record(record)?)
}

fn last_entry(disk: &Disk, shard: ShardId) -> Result<Option<EntryId>> {
    match disk.log.last_entry(shard)? {
        Some((_, stored)) => Ok(Some(Entry::decode(&stored)?.id)),
        None => entry_record(disk, LogRecord::Purged(shard)),
    }
}

fn half_open(range: &impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&start) => start + 1,
        Bound::Unbounded => 0,
    };
    match range.end_bound() {
        Bound::Included(&end) => start..end + 1,
        Bound::Excluded(&end) => start..end,
        Bound::Unbounded => start..u64::MAX,
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read_all(half_open(&range)).try_collect().await
    }

    async fn entries_stream<R>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<EntryOf<Types>>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read_all(half_open(&range))
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        self.read_some(start..end).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.memory.lock().vote.map(Vote::to_raft))
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let read = || {
            let purged = entry_record(&self.disk, LogRecord::Purged(self.shard))?;
            Ok(LogState {
                last_purged_log_id: purged.map(EntryId::to_raft),
                last_log_id: last_entry(&self.disk, self.shard)?.map(EntryId::to_raft),
            })
        };
        read().map_err(|error| self.fatal(error))
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = Vote::from(vote);
        let write = LogWrite::Set(LogRecord::Vote(self.shard), encode(&vote));
        self.write(vec![write]).await.map_err(io::Error::other)?;
        self.memory.lock().vote = Some(vote);
        Ok(())
    }

    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.memory.lock().unsaved_commit = committed.map(EntryId::from);
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        let read = || {
            let committed = entry_record(&self.disk, LogRecord::Committed(self.shard))?;
            // It can be ahead of the log if a crash came while a snapshot was arriving.
            let last = last_entry(&self.disk, self.shard)?;
            Ok(committed.filter(|&id| Some(id) <= last).map(EntryId::to_raft))
        };
        read().map_err(|error| self.fatal(error))
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
        I::IntoIter: Send,
    {
        let (mut writes, mut last_index) = (Vec::new(), 0);
        for entry in entries.into_iter().map(Entry::from) {
            if let Payload::Members(members) = &entry.payload {
                // Set before the entry can be sent anywhere. Only a founder is ever alone.
                self.alone.store(entry.id.index == 0 && members.is_only(self.id), SeqCst);
                self.memory.lock().members_index = Some(entry.id.index);
            }
            last_index = entry.id.index;
            let (header, body) = (entry.header(), entry.body.clone());
            writes.push(LogWrite::Append { shard: self.shard, index: last_index, header, body });
            let mut memory = self.memory.lock();
            memory.tail_bytes += entry.body.len();
            memory.tail.push_back(entry);
        }
        let memory = self.memory.clone();
        self.submit(writes, move |result| {
            if result.is_ok() {
                memory.lock().evict_while(|memory, entry| {
                    let is_full =
                        memory.tail_bytes > TAIL_BYTES || memory.tail.len() > TAIL_ENTRIES;
                    is_full && entry.id.index < last_index
                });
            }
            flushed.io_completed(result.map_err(io::Error::other));
        });
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        let start = last.map_or(0, |last| last.index + 1);
        let write = LogWrite::Remove { shard: self.shard, indexes: start..u64::MAX };
        self.write(vec![write]).await.map_err(io::Error::other)?;
        let mut memory = self.memory.lock();
        memory.members_index.take_if(|index| *index >= start);
        memory.tail.retain(|entry| entry.id.index < start);
        memory.tail_bytes = memory.tail.iter().map(|entry| entry.body.len()).sum();
        Ok(())
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        self.memory.lock().evict_while(|_, entry| entry.id.index <= last.index);
        let writes = vec![
            LogWrite::Set(LogRecord::Purged(self.shard), encode(&EntryId::from(last))),
            LogWrite::Remove { shard: self.shard, indexes: 0..last.index + 1 },
        ];
        // Nothing waits for this: entries that outlive a crash are merely cut again.
        self.submit(writes, drop);
        Ok(())
    }
}
