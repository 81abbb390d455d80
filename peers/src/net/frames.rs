//! Frames on a peer connection: a length (4 bytes), the number of the call (8) and a body.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::stream::{ReadHalf, Stream, WriteHalf};
use crate::{NodeId, faults};

const QUEUED_FRAMES: usize = 1024;
const BUFFER_BYTES: usize = 32 << 10;
/// Larger bodies grow as they arrive, so that a wrong length cannot claim memory by itself.
const PREALLOCATED_BYTES: usize = 8 << 20;

pub struct Frame {
    pub call: u64,
    pub body: Vec<u8>,
}

#[derive(Clone)]
pub struct Outbox {
    queue: mpsc::Sender<Frame>,
    peer: Option<NodeId>,
}

pub struct Inbox(BufReader<ReadHalf>);

/// Sending ends when `closed` is cancelled, and cancels it if the connection breaks.
pub fn split(stream: Stream, peer: Option<NodeId>, closed: CancellationToken) -> (Inbox, Outbox) {
    let (reader, writer) = stream.split();
    let (queue, queued) = mpsc::channel(QUEUED_FRAMES);
    tokio::spawn(async move {
        closed.run_until_cancelled(write_frames(writer, queued)).await;
        closed.cancel();
    });
    (Inbox(BufReader::with_capacity(BUFFER_BYTES, reader)), Outbox { queue, peer })
}

impl Outbox {
    /// Returns false, having sent nothing, if the connection is closed.
    pub async fn send(&self, frame: Frame) -> bool {
        if self.peer.is_some_and(faults::is_lost) {
            return true;
        }
        let delay = faults::delay();
        if delay.is_zero() {
            return self.queue.send(frame).await.is_ok();
        }
        let queue = self.queue.clone();
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            queue.send(frame).await.is_ok()
        });
        true
    }
}

impl Inbox {
    pub async fn next(&mut self) -> io::Result<Frame> {
        let length = self.0.read_u32().await? as usize;
        let call = self.0.read_u64().await?;
        let mut body = Vec::with_capacity(length.min(PREALLOCATED_BYTES));
        if (&mut self.0).take(length as u64).read_to_end(&mut body).await? < length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(Frame { call, body })
    }
}

/// Frames that are queued together leave in one write.
async fn write_frames(writer: WriteHalf, mut queued: mpsc::Receiver<Frame>) -> io::Result<()> {
    let mut writer = BufWriter::with_capacity(BUFFER_BYTES, writer);
    let mut frames = Vec::new();
    while queued.recv_many(&mut frames, QUEUED_FRAMES).await > 0 {
        // Tasks that are ready to run may have frames to add, and each write is a system call.
        tokio::task::yield_now().await;
        frames.extend(std::iter::from_fn(|| queued.try_recv().ok()).take(QUEUED_FRAMES));
        for frame in frames.drain(..) {
            writer.write_u32(frame.body.len().try_into().map_err(io::Error::other)?).await?;
            writer.write_u64(frame.call).await?;
            writer.write_all(&frame.body).await?;
        }
        writer.flush().await?;
    }
    Ok(())
}
