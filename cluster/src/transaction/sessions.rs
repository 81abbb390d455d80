//! Interactive transactions, which span requests and live in their coordinator's memory.
//!
//! If the coordinator does not know one, or cannot be asked, the shards are: each is told to abort
//! it, and the one that has already committed it says so instead.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Instant;

use futures::future::join_all;
use parking_lot::Mutex;
use plait_core::{Error, ErrorKind, Result, Timestamp};
use serde::{Deserialize, Serialize};
use tokio::sync::OwnedMutexGuard;

use super::commit::{await_all_shards, not_on_all, unknown};
use super::standing::Phase;
use super::{Consistency, Isolation, Options, Transaction, fresh_view};
use crate::local::Local;
use crate::shard::{Decide, Verdict};
use crate::tasks::{self, joined};
use crate::{Caller, NodeId};

const ALL_SUFFIX: &str = "-all";
/// Older endings are still known to the shards, unless the transaction wrote nothing.
const ENDINGS_KEPT: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TransactionId {
    coordinator: NodeId,
    began: Timestamp,
    /// It was begun at `all`, which a commit that is repeated at another node must know.
    wants_all: bool,
    /// Ties it to the token that began it, in a way that any node can check. Zero without one.
    seal: u64,
}

impl TransactionId {
    pub fn of(transaction: &Transaction) -> Self {
        let (began, options) = (transaction.0.id, &transaction.0.options);
        Self {
            coordinator: transaction.0.local.id,
            began,
            wants_all: options.consistency == Consistency::All,
            seal: options.caller.seal(&began.0.to_be_bytes()),
        }
    }

    pub fn check_owner(self, caller: &Caller) -> Result<()> {
        match caller.seal(&self.began.0.to_be_bytes()) == self.seal {
            true => Ok(()),
            false => Err(Error::forbidden("the transaction belongs to the token that began it")),
        }
    }

    pub fn began(self) -> Timestamp {
        self.began
    }

    pub fn coordinator(self) -> NodeId {
        self.coordinator
    }
}

impl fmt::Display for TransactionId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suffix = if self.wants_all { ALL_SUFFIX } else { "" };
        write!(formatter, "{}-{:x}{suffix}", self.coordinator, self.began.0)?;
        if self.seal == 0 { Ok(()) } else { write!(formatter, "_{:x}", self.seal) }
    }
}

impl FromStr for TransactionId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (text, seal) = text.split_once('_').unwrap_or((text, "0"));
            let plain = text.strip_suffix(ALL_SUFFIX);
            let (node, began) = plain.unwrap_or(text).split_once('-')?;
            Some(Self {
                coordinator: NodeId(node.parse().ok()?),
                began: Timestamp(u64::from_str_radix(began, 16).ok()?),
                wants_all: plain.is_some(),
                seal: u64::from_str_radix(seal, 16).ok()?,
            })
        };
        parse().ok_or_else(|| Error::not_found(format!("{text:?} is not the id of a transaction")))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Open,
    Committed(Timestamp),
    Aborted,
}

#[derive(Clone)]
enum Ending {
    Committed(Timestamp),
    /// With what a later commit is told.
    Aborted(Error),
    InDoubt(Consistency),
}

struct Session {
    /// `None` once it has ended.
    transaction: Option<Transaction>,
    last_used: Instant,
}

/// Holding it is having the transaction's turn.
type Turn = OwnedMutexGuard<Session>;

pub struct Sessions {
    local: Arc<Local>,
    open: Mutex<HashMap<Timestamp, Arc<tokio::sync::Mutex<Session>>>>,
    ended: Mutex<BTreeMap<Timestamp, Ending>>,
}

/// One request's turn in a transaction. Unless it is kept, dropping it undoes its writes.
pub struct Statement {
    turn: Turn,
    transaction: Transaction,
}

impl Statement {
    pub fn transaction(&self) -> &Transaction {
        &self.transaction
    }

    /// A token's grants may have changed since its transaction began.
    pub fn made_by(mut self, caller: &Caller) -> Self {
        self.transaction = self.transaction.acting_as(caller.clone());
        self
    }

    pub fn keep(self) {
        self.transaction.0.progress.lock().buffer.end_request(true);
    }
}

impl Drop for Statement {
    fn drop(&mut self) {
        self.transaction.end_locking_request();
        self.turn.last_used = Instant::now();
        let mut progress = self.transaction.0.progress.lock();
        progress.buffer.end_request(false);
        progress.standing.enter(Phase::IdleSince(self.turn.last_used));
    }
}

impl Sessions {
    pub fn new(local: Arc<Local>) -> Self {
        Self { local, open: Mutex::default(), ended: Mutex::default() }
    }

    pub async fn open(&self, options: Options) -> Result<TransactionId> {
        let limit = self.local.config.limits.max_open_transactions;
        if self.open.lock().len() >= limit {
            return Err(Error::unavailable(format!(
                "this node has too many open transactions: the limit max_open_transactions is {limit}"
            )));
        }
        let transaction = Transaction::begin(&self.local, &options, false).await?;
        transaction.enlist();
        let id = TransactionId::of(&transaction);
        let session = Session { transaction: Some(transaction), last_used: Instant::now() };
        self.open.lock().insert(id.began, Arc::new(session.into()));
        Ok(id)
    }

    pub async fn statement(&self, id: TransactionId, deadline: Instant) -> Result<Statement> {
        let Some((turn, transaction)) = self.take_turn(id, deadline).await? else {
            return Err(match self.ending(id) {
                Some(Ending::Aborted(error)) if error.kind == ErrorKind::Expired => error,
                Some(_) => Error::expired(format!("the transaction {id} has already ended")),
                None => gone(id),
            });
        };
        let moves_on = transaction.0.isolation == Isolation::ReadCommitted;
        let view = if moves_on { Some(fresh_view(&self.local, deadline).await?) } else { None };
        let mut progress = transaction.0.progress.lock();
        if let Some(view) = view {
            (progress.view, progress.held_by_all) = (view, Vec::new());
        }
        progress.deadline = deadline;
        progress.buffer.start_request();
        progress.standing.enter(Phase::Running);
        drop(progress);
        Ok(Statement { turn, transaction })
    }

    pub async fn commit(
        self: &Arc<Self>,
        id: TransactionId,
        consistency: Option<Consistency>,
        deadline: Instant,
    ) -> Result<Timestamp> {
        let turn = self.take_turn(id, deadline).await;
        // What holds the turn may be this very commit, sent before.
        if let Some((turn, transaction)) = turn.map_err(|error| unknown(&error))? {
            // On a task of its own, so that the ending is recorded even if the client hangs up.
            let this = self.clone();
            let commit =
                async move { this.commit_open(turn, transaction, consistency, deadline).await };
            return joined(tokio::spawn(commit).await);
        }
        let consistency = match self.ending(id) {
            Some(Ending::Committed(committed)) => return Ok(committed),
            Some(Ending::Aborted(error)) => return Err(error),
            Some(Ending::InDoubt(first)) => consistency.unwrap_or(first),
            None if id.wants_all => consistency.unwrap_or(Consistency::All),
            None => consistency.unwrap_or_default(),
        };
        let committed = match self.settle(id, deadline).await {
            Ok(State::Committed(committed)) => committed,
            Ok(_) => return Err(rolled_back(id)),
            Err(error) if error.kind == ErrorKind::NotFound => return Err(error),
            Err(error) => return Err(unknown(&error)),
        };
        if consistency == Consistency::All {
            await_all_shards(&self.local, committed, deadline)
                .await
                .map_err(|error| not_on_all(&error))?;
        }
        Ok(committed)
    }

    async fn commit_open(
        &self,
        turn: Turn,
        transaction: Transaction,
        consistency: Option<Consistency>,
        deadline: Instant,
    ) -> Result<Timestamp> {
        let consistency = {
            let mut progress = transaction.0.progress.lock();
            progress.consistency = consistency.unwrap_or(progress.consistency);
            progress.deadline = deadline;
            progress.consistency
        };
        let result = transaction.commit().await;
        let ending = match &result {
            Ok(committed) => Ending::Committed(*committed),
            Err(error) => match error.kind {
                ErrorKind::Conflict | ErrorKind::Expired => Ending::Aborted(error.clone()),
                // Sending the commit again cannot help, but running the transaction again can.
                ErrorKind::Unavailable => Ending::Aborted(Error::conflict(format!(
                    "the transaction was rolled back; run it again: {error}"
                ))),
                _ => Ending::InDoubt(consistency),
            },
        };
        self.end(turn, ending);
        result
    }

    pub async fn rollback(&self, id: TransactionId, deadline: Instant) -> Result<State> {
        // It takes no turn, which a request that waits for a lock could hold for long.
        if let Some(transaction) = self.local.registry.get(id)
            && let Some(error) = transaction.abort(rolled_back(id))
        {
            self.record_ending(id.began, Ending::Aborted(error));
            transaction.await_release().await;
            return Ok(State::Aborted);
        }
        if let Some((turn, _)) = self.take_turn(id, deadline).await? {
            self.end(turn, Ending::Aborted(rolled_back(id)));
        }
        self.state(id, deadline).await
    }

    pub async fn state(&self, id: TransactionId, deadline: Instant) -> Result<State> {
        if let Some(session) = self.session(id) {
            // One that is in use is not idle. One that ends meanwhile was open when this began.
            let is_idle =
                session.try_lock_owned().is_ok_and(|turn| self.unless_idle(turn).is_none());
            if !is_idle {
                return Ok(State::Open);
            }
        }
        match self.ending(id) {
            Some(Ending::Committed(committed)) => Ok(State::Committed(committed)),
            Some(Ending::Aborted(_)) => Ok(State::Aborted),
            Some(Ending::InDoubt(_)) | None => self.settle(id, deadline).await,
        }
    }

    pub fn open_count(&self) -> usize {
        self.open.lock().len()
    }

    pub fn expire_idle(&self) {
        let sessions: Vec<_> = self.open.lock().values().cloned().collect();
        sessions
            .into_iter()
            .flat_map(|session| session.try_lock_owned())
            .for_each(|turn| drop(self.unless_idle(turn)));
    }

    fn session(&self, id: TransactionId) -> Option<Arc<tokio::sync::Mutex<Session>>> {
        self.open.lock().get(&id.began).filter(|_| id.coordinator == self.local.id).cloned()
    }

    fn ending(&self, id: TransactionId) -> Option<Ending> {
        self.ended.lock().get(&id.began).filter(|_| id.coordinator == self.local.id).cloned()
    }

    /// `None` if the transaction is not open here.
    async fn take_turn(
        &self,
        id: TransactionId,
        deadline: Instant,
    ) -> Result<Option<(Turn, Transaction)>> {
        let Some(session) = self.session(id) else { return Ok(None) };
        let busy = || Error::unavailable("another request of this transaction is still running");
        let turn = tasks::before(deadline, session.lock_owned()).await.ok_or_else(busy)?;
        Ok(self.unless_idle(turn))
    }

    /// Gives the turn back, unless the transaction has ended or is now ended for being idle.
    fn unless_idle(&self, turn: Turn) -> Option<(Turn, Transaction)> {
        let (transaction, limit) =
            (turn.transaction.clone()?, self.local.config.limits.idle_transaction);
        if let Err(error) = transaction.check_not_aborted() {
            self.end(turn, Ending::Aborted(error));
            return None;
        }
        if turn.last_used.elapsed() <= limit {
            return Some((turn, transaction));
        }
        let detail = format!(
            "the transaction was idle for too long and was rolled back: the limit idle_transaction_ms is {}",
            limit.as_millis()
        );
        self.end(turn, Ending::Aborted(Error::expired(detail)));
        None
    }

    fn end(&self, mut turn: Turn, ending: Ending) {
        let Some(transaction) = turn.transaction.take() else { return };
        transaction.retire();
        self.record_ending(transaction.0.id, ending);
    }

    fn record_ending(&self, began: Timestamp, ending: Ending) {
        // Recorded first, so that the transaction is at all times either open or ended.
        let mut ended = self.ended.lock();
        if ended.len() >= ENDINGS_KEPT {
            ended.pop_first();
        }
        ended.insert(began, ending);
        drop(ended);
        self.open.lock().remove(&began);
    }

    /// Finds out from the shards whether it committed, and sees to it that otherwise it never will.
    async fn settle(&self, id: TransactionId, deadline: Instant) -> Result<State> {
        let local = &self.local;
        if id.began > local.clock.latest()
            && id.began > local.grant_before(deadline).await?.timestamp
        {
            return Err(Error::not_found(format!("no transaction {id} has begun")));
        }
        let abort = Decide::abort(id.began);
        let verdicts = loop {
            let topology = local.topology();
            let ask = |span| local.ask(span, &abort, deadline);
            let verdicts = join_all(topology.spans().map(ask)).await;
            if verdicts.iter().all(Result::is_ok) || !local.topology().has_split_since(&topology) {
                break verdicts;
            }
        };
        if let Some(committed) = verdicts.iter().flatten().find_map(|verdict| verdict.committed()) {
            return Ok(State::Committed(committed));
        }
        if verdicts.into_iter().collect::<Result<Vec<_>, _>>()?.contains(&Verdict::Forgotten) {
            return Err(Error::expired(format!(
                "the transaction {id} is older than the history kept (the limit history_ms)"
            )));
        }
        Ok(State::Aborted)
    }
}

fn rolled_back(id: TransactionId) -> Error {
    Error::conflict(format!("the transaction {id} was rolled back; run it again"))
}

fn gone(id: TransactionId) -> Error {
    Error::expired(format!(
        "the transaction {id} is not open: it has ended, or its node has restarted"
    ))
}
