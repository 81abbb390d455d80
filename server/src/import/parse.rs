//! The parsing end of an import: a thread between the request body and the queue of batches.

use std::io::{self, Read};

use axum::body::{Body, BodyDataStream};
use bytes::{Buf, Bytes};
use futures::StreamExt;
use plait_core::{Error, Limits, Result};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};

/// Large enough to share a commit's cost, small enough not to hold up other writers.
const BATCH_BYTES: usize = 2 * 1024 * 1024;
/// A model may write several times a record's size, as for indexes.
const BATCHES_PER_TRANSACTION_LIMIT: usize = 8;
/// Keeps the number of records in a batch bounded, however small they are.
const RECORD_OVERHEAD_BYTES: usize = 128;
const QUEUED_BATCHES: usize = 1;
const STACK_BYTES: usize = 16 * 1024 * 1024;

pub(super) struct Batch<Record> {
    pub records: Vec<Record>,
    pub lines: Vec<Option<u64>>,
}

impl<Record> Default for Batch<Record> {
    fn default() -> Self {
        Self { records: Vec::new(), lines: Vec::new() }
    }
}

pub(super) enum Parsed<Record> {
    Batch(Batch<Record>),
    End(Result<()>),
}

/// Dropping it ends the thread.
pub(super) struct Parser<Record> {
    queue: mpsc::Receiver<Parsed<Record>>,
    _stop_reading: DropGuard,
}

impl<Record> Parser<Record> {
    /// `None` if the thread panicked.
    pub async fn next(&mut self) -> Option<Parsed<Record>> {
        self.queue.recv().await
    }
}

pub(super) fn start<Record: Send + 'static>(
    body: Body,
    limits: &Limits,
    parse: impl FnOnce(Upload, &mut Sink<Record>) -> Result<()> + Send + 'static,
) -> Result<Parser<Record>> {
    let (sender, queue) = mpsc::channel(QUEUED_BATCHES);
    let stop = CancellationToken::new();
    let upload = Upload {
        stream: body.into_data_stream(),
        chunk: Bytes::new(),
        failure: None,
        runtime: Handle::current(),
        stop: stop.clone(),
    };
    let full_bytes = BATCH_BYTES.min(limits.max_transaction_bytes / BATCHES_PER_TRANSACTION_LIMIT);
    let mut sink = Sink { sender, batch: Batch::default(), size_bytes: 0, full_bytes, sent: false };
    // It waits on the client for as long as the upload lasts, so it must not take a pooled thread.
    std::thread::Builder::new()
        .name("import".into())
        .stack_size(STACK_BYTES)
        .spawn(move || {
            let outcome = parse(upload, &mut sink);
            sink.finish(outcome);
        })
        .map_err(|error| Error::unavailable(format!("the import cannot start: {error}")))?;
    Ok(Parser { queue, _stop_reading: stop.drop_guard() })
}

/// Takes the records of a file, in order.
pub struct Sink<Record> {
    sender: mpsc::Sender<Parsed<Record>>,
    batch: Batch<Record>,
    size_bytes: usize,
    full_bytes: usize,
    sent: bool,
}

impl<Record> Sink<Record> {
    /// `size_bytes` is about what storing the record writes. Blocks while the queue is full, and
    /// fails once the import has stopped.
    pub fn push(&mut self, line: Option<u64>, size_bytes: usize, record: Record) -> Result<()> {
        let size_bytes = size_bytes + RECORD_OVERHEAD_BYTES;
        if self.size_bytes > 0 && self.size_bytes + size_bytes > self.full_bytes {
            self.send_batch()?;
        }
        self.size_bytes += size_bytes;
        self.batch.records.push(record);
        self.batch.lines.push(line);
        Ok(())
    }

    fn send_batch(&mut self) -> Result<()> {
        (self.size_bytes, self.sent) = (0, true);
        let batch = Parsed::Batch(std::mem::take(&mut self.batch));
        self.sender.blocking_send(batch).map_err(|_| stopped())
    }

    /// The records before a fault are stored too. A sound file without any still gets one batch.
    fn finish(mut self, outcome: Result<()>) {
        if self.size_bytes > 0 || (outcome.is_ok() && !self.sent) {
            _ = self.send_batch();
        }
        _ = self.sender.blocking_send(Parsed::End(outcome));
    }
}

/// The request body as a blocking reader. Its errors are for `plait_input::error_from_io`.
pub struct Upload {
    stream: BodyDataStream,
    chunk: Bytes,
    /// Kept, so that reading on after a failure cannot look like a clean end.
    failure: Option<Error>,
    runtime: Handle,
    stop: CancellationToken,
}

impl Read for Upload {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            if let Some(error) = &self.failure {
                return Err(io::Error::other(error.clone()));
            }
            match self.runtime.block_on(self.stop.run_until_cancelled(self.stream.next())) {
                Some(Some(Ok(chunk))) => self.chunk = chunk,
                Some(Some(Err(error))) => {
                    self.failure = Some(Error::bad_request(error.to_string()))
                }
                Some(None) => return Ok(0),
                None => self.failure = Some(stopped()),
            }
        }
        let size_bytes = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..size_bytes]);
        Ok(size_bytes)
    }
}

fn stopped() -> Error {
    Error::internal("the import has stopped")
}
