//! Gathers commands into log entries, and holds each one's latch until it is applied.

use std::sync::atomic::Ordering::SeqCst;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::{mpsc, oneshot};

use super::command::Command;
use super::locks::Latched;
use super::{Outcome, Refusal, Reign, Replica};
use crate::codec;
use crate::consensus::Rejection;
use crate::faults::{self, Bug, Step};

/// While an entry is in flight the next gathers, unless it is full. An entry costs each replica a
/// sync and several changes of thread, however little it holds.
const ENTRIES_IN_FLIGHT: usize = 2;
const ENTRY_BYTES: usize = 1 << 20;

pub struct Proposal {
    reign: Reign,
    command: Vec<u8>,
    latch: Option<Latched>,
    done: oneshot::Sender<Result<(), Rejection>>,
}

impl Replica {
    /// Returns once the command is committed and applied here.
    pub(super) async fn propose(
        &self,
        reign: Reign,
        command: Command,
        latch: Option<Latched>,
    ) -> Outcome<()> {
        let is_watched = matches!(
            command,
            Command::Commit { .. } | Command::Prepare { .. } | Command::Decide { .. }
        );
        if is_watched {
            faults::reach(Step::BeforePropose);
        }
        self.check_reign(reign)?;
        let (done, result) = oneshot::channel();
        let proposal = Proposal { reign, command: codec::encode(&command), latch, done };
        self.proposals.send(proposal).await.map_err(|_| self.not_primary())?;
        if faults::has(Bug::ReplyBeforeQuorum) && matches!(command, Command::Commit { .. }) {
            return Ok(());
        }
        match result.await {
            Ok(Ok(())) => {}
            Ok(Err(Rejection::NotAppended)) => return Err(self.not_primary()),
            Ok(Err(Rejection::Unknown)) | Err(_) => return Err(Refusal::Unknown),
        }
        if is_watched {
            faults::reach(Step::BeforeReply);
        }
        Ok(())
    }

    pub(super) async fn propose_batches(&self, mut queue: mpsc::Receiver<Proposal>) {
        let mut in_flight = FuturesUnordered::new();
        let mut held_back = None;
        loop {
            let has_room =
                in_flight.len() < if held_back.is_some() { ENTRIES_IN_FLIGHT } else { 1 };
            let first = match held_back.take_if(|_| has_room) {
                Some(proposal) => proposal,
                None => tokio::select! {
                    biased;
                    Some(()) = in_flight.next() => continue,
                    Some(proposal) = queue.recv(), if has_room => proposal,
                    else => return,
                },
            };
            let (reign, mut size_bytes) = (first.reign, first.command.len());
            let mut batch = vec![first];
            while let Ok(next) = queue.try_recv() {
                size_bytes += next.command.len();
                if next.reign != reign || size_bytes > ENTRY_BYTES {
                    held_back = Some(next);
                    break;
                }
                batch.push(next);
            }
            in_flight.push(self.propose_batch(reign, batch));
        }
    }

    async fn propose_batch(&self, reign: Reign, mut batch: Vec<Proposal>) {
        let mut entry = std::mem::take(&mut batch[0].command);
        batch.iter_mut().for_each(|proposal| entry.append(&mut proposal.command));
        let result = self.group.propose(reign.0, entry.into()).await;
        if result == Err(Rejection::Unknown) {
            self.void_term.fetch_max(reign.0, SeqCst);
        }
        for Proposal { latch, done, .. } in batch {
            drop(latch);
            let _ = done.send(result);
        }
    }
}
