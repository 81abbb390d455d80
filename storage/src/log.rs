//! The commit log: the entries and votes of all of a node's shards, behind one sync.
//!
//! Writes take effect in the order of their submission. One thread takes all that are waiting,
//! writes them as one batch, syncs once, and only then reports each as done. While it syncs the
//! next batch gathers, so the batches grow with the load and no timer is needed.
//!
//! After one failed sync nothing is known about the file, so every later write fails too.

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

use bytes::Bytes;
use plait_core::{Error, Result};
use prometheus_client::metrics::histogram::Histogram;
use rocksdb::{DB, DBCompressionType, Options, WriteBatch, WriteOptions};

use crate::directory::Directory;
use crate::journal::{self, Mark};
use crate::layout::{entry_key, trailing_number};
use crate::rocks::{self, failure};
use crate::{LogRecord, ShardId};

const WRITE_BUFFER_BYTES: usize = 32 << 20;
/// A batch stops growing here, so that one sync does not keep everyone waiting for long.
const BATCH_BYTES: usize = 16 << 20;
const SYNC_BUCKETS_SECONDS: [f64; 11] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0];

#[derive(Debug)]
pub enum LogWrite {
    /// The entry is `header` followed by `body`, which is large and shared.
    Append {
        shard: ShardId,
        index: u64,
        header: Vec<u8>,
        body: Bytes,
    },
    Remove {
        shard: ShardId,
        indexes: Range<u64>,
    },
    Set(LogRecord, Vec<u8>),
    Unset(LogRecord),
}

type Done = Box<dyn FnOnce(Result<()>) + Send>;

pub struct Log {
    pub(crate) database: Arc<DB>,
    /// How long each batch took to write and sync.
    pub sync_seconds: Histogram,
    /// Its length is bounded by the callers, which limit what each shard has in flight.
    queue: Option<mpsc::Sender<(Vec<LogWrite>, Done)>>,
    writer: Option<JoinHandle<()>>,
}

impl Log {
    pub(crate) fn open(directory: &Directory) -> Result<Self> {
        let path = directory.log();
        let place = || format!("cannot open the commit log in {}", path.display());
        let (options, mark) = (options(directory.is_new), directory.log_mark());
        let (database, mark) = journal::open(&options, &path, &mark, directory.is_new)
            .map_err(|error| error.at(place()))?;
        let database = Arc::new(database);
        let (queue, waiting) = mpsc::channel();
        let sync_seconds = Histogram::new(SYNC_BUCKETS_SECONDS);
        let (shared, times) = (database.clone(), sync_seconds.clone());
        let writer = std::thread::Builder::new()
            .name("plait-log".into())
            .spawn(move || write_batches(&shared, &mark, &waiting, &times))
            .map_err(|error| Error::internal(format!("cannot start the log's thread: {error}")))?;
        Ok(Self { database, sync_seconds, queue: Some(queue), writer: Some(writer) })
    }

    /// Calls `done` once `writes`, and all submitted before them, are on disk. They are atomic.
    /// `done` runs on the log's thread: it must not block, nor own the log.
    pub fn submit(&self, writes: Vec<LogWrite>, done: impl FnOnce(Result<()>) + Send + 'static) {
        let queue = self.queue.as_ref().expect("the queue lives as long as the log");
        if let Err(mpsc::SendError((_, done))) = queue.send((writes, Box::new(done))) {
            done(Err(writer_gone()));
        }
    }

    /// [`Self::submit`], waiting for the sync.
    pub fn write(&self, writes: Vec<LogWrite>) -> Result<()> {
        let (sender, receiver) = mpsc::sync_channel(1);
        self.submit(writes, move |result| drop(sender.send(result)));
        receiver.recv().map_err(|_| writer_gone())?
    }

    pub fn record(&self, record: LogRecord) -> Result<Option<Vec<u8>>> {
        self.database.get(record.key()).map_err(failure)
    }

    /// The entries in `indexes`, stopping after the one that reaches `max_bytes`.
    pub fn entries(
        &self,
        shard: ShardId,
        indexes: Range<u64>,
        max_bytes: usize,
    ) -> Result<Vec<(u64, Bytes)>> {
        let bounds = rocks::between(entry_key(shard, indexes.start), entry_key(shard, indexes.end));
        let mut cursor = self.database.raw_iterator_opt(bounds);
        let (mut entries, mut size_bytes) = (Vec::new(), 0);
        cursor.seek_to_first();
        while let Some((key, value)) = cursor.item().filter(|_| size_bytes < max_bytes) {
            size_bytes += value.len();
            entries.push((trailing_number(key)?, Bytes::copy_from_slice(value)));
            cursor.next();
        }
        cursor.status().map_err(failure)?;
        Ok(entries)
    }

    pub fn last_entry(&self, shard: ShardId) -> Result<Option<(u64, Bytes)>> {
        let bounds = rocks::between(entry_key(shard, 0), entry_key(shard, u64::MAX));
        let mut cursor = self.database.raw_iterator_opt(bounds);
        cursor.seek_to_last();
        cursor.status().map_err(failure)?;
        let entry = |(key, value)| Ok((trailing_number(key)?, Bytes::copy_from_slice(value)));
        cursor.item().map(entry).transpose()
    }

    pub(crate) fn synced_writes(&self) -> u64 {
        self.database.latest_sequence_number()
    }

    pub(crate) fn quiesce(&self) {
        self.database.cancel_all_background_work(true);
    }

    pub(crate) fn unflushed_bytes(&self) -> u64 {
        rocks::unflushed_bytes(&self.database)
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.queue = None;
        if let Some(writer) = self.writer.take() {
            let _ = writer.join();
        }
    }
}

fn writer_gone() -> Error {
    Error::internal("the commit log's thread has stopped")
}

fn options(is_new: bool) -> Options {
    let mut options = journal::options(is_new);
    options.set_write_buffer_size(WRITE_BUFFER_BYTES);
    options.set_max_write_buffer_number(3);
    options.set_compression_type(DBCompressionType::None);
    options
}

fn write_batches(
    database: &DB,
    mark: &Mark,
    queue: &mpsc::Receiver<(Vec<LogWrite>, Done)>,
    sync_seconds: &Histogram,
) {
    let mut synced = WriteOptions::default();
    synced.set_sync(true);
    let mut health = Ok(());
    while let Ok(first) = queue.recv() {
        let (mut batch, mut waiting) = (WriteBatch::default(), Vec::new());
        for (writes, done) in std::iter::once(first).chain(queue.try_iter()) {
            writes.into_iter().for_each(|write| add(&mut batch, write));
            waiting.push(done);
            if batch.size_in_bytes() >= BATCH_BYTES {
                break;
            }
        }
        if health.is_ok() && !batch.is_empty() {
            let started = Instant::now();
            health = database
                .write_opt(batch, &synced)
                .map_err(|error| failure(error).at("cannot write the commit log"))
                .and_then(|()| mark.set(database.latest_sequence_number()));
            sync_seconds.observe(started.elapsed().as_secs_f64());
        }
        waiting.into_iter().for_each(|done| done(health.clone()));
    }
}

fn add(batch: &mut WriteBatch, write: LogWrite) {
    match write {
        LogWrite::Append { shard, index, header, body } => {
            batch.put(entry_key(shard, index), [&header[..], &body].concat());
        }
        LogWrite::Remove { shard, indexes } => {
            batch.delete_range(entry_key(shard, indexes.start), entry_key(shard, indexes.end));
        }
        LogWrite::Set(record, value) => batch.put(record.key(), value),
        LogWrite::Unset(record) => batch.delete(record.key()),
    }
}
