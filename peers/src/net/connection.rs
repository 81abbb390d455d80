//! The calling end of a peer connection: matches replies to the calls in flight.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::frames::{self, Frame, Inbox, Outbox};
use super::{CallError, Stream};
use crate::{NodeId, codec};

/// A connection that has answered nothing for this long is replaced. After a partition heals, TCP
/// would take far longer to try again by itself.
const SILENCE: Duration = Duration::from_secs(5);

pub struct Connection {
    outbox: Outbox,
    calls: Arc<Mutex<Calls>>,
    _close: DropGuard,
}

#[derive(Default)]
struct Calls {
    next: u64,
    waiting: HashMap<u64, oneshot::Sender<Vec<u8>>>,
    unanswered_since: Option<Instant>,
    closed: bool,
}

/// Forgets a call whose caller has given up.
struct InFlight<'a>(&'a Mutex<Calls>, u64);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.lock().waiting.remove(&self.1);
    }
}

impl Connection {
    /// `note` sees every reply before its caller does.
    pub(super) fn start(
        stream: Stream,
        peer: Option<NodeId>,
        note: impl Fn(&mut Vec<u8>) + Send + 'static,
    ) -> Arc<Self> {
        let closed = CancellationToken::new();
        let (inbox, outbox) = frames::split(stream, peer, closed.clone());
        let calls = Arc::new(Mutex::new(Calls::default()));
        tokio::spawn(deliver_replies(inbox, calls.clone(), closed.clone(), note));
        Arc::new(Self { outbox, calls, _close: closed.drop_guard() })
    }

    pub(super) fn is_usable(&self) -> bool {
        let calls = self.calls.lock();
        !calls.closed && calls.unanswered_since.is_none_or(|since| since.elapsed() < SILENCE)
    }

    pub async fn call<Reply: DeserializeOwned>(&self, body: Vec<u8>) -> Result<Reply, CallError> {
        let closed = || CallError::not_sent("the connection is closed");
        let (sender, receiver) = oneshot::channel();
        let in_flight = {
            let mut calls = self.calls.lock();
            if calls.closed {
                return Err(closed());
            }
            calls.next += 1;
            let call = calls.next;
            calls.waiting.insert(call, sender);
            calls.unanswered_since.get_or_insert_with(Instant::now);
            InFlight(&self.calls, call)
        };
        if !self.outbox.send(Frame { call: in_flight.1, body }).await {
            return Err(closed());
        }
        let reply = receiver.await.map_err(|_| CallError::lost("the connection was lost"))?;
        codec::decode(&reply).map_err(CallError::lost)
    }
}

async fn deliver_replies(
    mut inbox: Inbox,
    calls: Arc<Mutex<Calls>>,
    closed: CancellationToken,
    note: impl Fn(&mut Vec<u8>),
) {
    while let Some(Ok(mut frame)) = closed.run_until_cancelled(inbox.next()).await {
        note(&mut frame.body);
        let mut calls = calls.lock();
        calls.unanswered_since = None;
        if let Some(caller) = calls.waiting.remove(&frame.call) {
            let _ = caller.send(frame.body);
        }
    }
    closed.cancel();
    let mut calls = calls.lock();
    calls.closed = true;
    calls.waiting.clear();
}
