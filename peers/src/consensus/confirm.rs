//! The read-index check: whether a primary still leads.
//!
//! Nobody replaces a primary without the votes of a quorum, and a vote is stored before it is
//! given. So if each of a quorum, asked now, still has its stored vote on this primary, there was
//! no other when the question left. That takes one small call to each of a bare quorum, and wakes
//! no Raft group. The library does the check while voters are changing or silent.

use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, ReadPolicy};

use super::vitals::LEASE;
use super::{Group, Members};
use crate::tasks::{before, within};

/// The voters that are not needed for a quorum are asked only if the others take this long.
const HEDGE_AFTER: Duration = Duration::from_millis(10);

impl Group {
    /// Asks a quorum whether this replica still leads, and returns the term if so.
    pub async fn confirm(&self) -> Option<u64> {
        match self.poll_voters().await {
            Some(term) => Some(term),
            None => self.confirm_by_heartbeat().await,
        }
    }

    async fn poll_voters(&self) -> Option<u64> {
        let term = self.leading_term()?;
        let stored = self.metrics.borrow_watched().membership_config.clone();
        let members = Members::from(stored.membership());
        let mut asked = members.all_voters();
        {
            let (vitals, now) = (self.vitals.lock(), Instant::now());
            asked.retain(|&node| node != self.id && vitals.hears(node, term, now));
        }
        if !members.is_quorum(|node| node == self.id || asked.contains(&node)) {
            return None;
        }
        let ask = |node| async move { self.peers.is_backed_by(node, term).await.then_some(node) };
        let mut spare = Vec::from_iter(asked);
        let quickest = self.quickest.lock().clone();
        spare.sort_by_key(|node| quickest.contains(node));
        let mut first = Vec::new();
        while !members.is_quorum(|node| node == self.id || first.contains(&node)) {
            first.push(spare.pop()?);
        }
        let mut answers = FuturesUnordered::from_iter(first.into_iter().map(ask));
        let mut backers = vec![self.id];
        while !members.is_quorum(|node| backers.contains(&node)) {
            let answer = match spare.is_empty() {
                true => answers.next().await?,
                false => before(within(HEDGE_AFTER), answers.next()).await.unwrap_or(Some(None))?,
            };
            match answer {
                Some(backer) => backers.push(backer),
                None => answers.extend(spare.drain(..).map(ask)),
            }
        }
        *self.quickest.lock() = backers;
        // The library's reports lag its log, which may name other voters by now.
        let are_voters_current = self.log.members_index() <= stored.log_id().map(|id| id.index);
        (are_voters_current && self.log.has_voted_for(self.id, term)).then_some(term)
    }

    async fn confirm_by_heartbeat(&self) -> Option<u64> {
        // A primary that can send but not hear stays silent, so that another can be elected.
        if !self.is_awake() && !self.has_primary() {
            return None;
        }
        let linearizer = self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await.ok()?;
        Some(linearizer.read_log_id().committed_leader_id().term)
    }

    /// The library appends nothing unless it has lately heard from a quorum itself.
    pub(super) async fn wake(&self) {
        self.vitals.lock().note_proposal(Instant::now());
        if !self.is_alone() && !self.is_awake() {
            self.confirm_by_heartbeat().await;
        }
    }

    fn is_awake(&self) -> bool {
        let heard = self.metrics.borrow_watched().last_quorum_acked;
        heard.is_some_and(|time| time.into_inner().elapsed() < LEASE * 3 / 4)
    }
}
