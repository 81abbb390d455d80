//! Transactions across requests and models.
//!
//! A request inside a transaction is never repeated: it has no key, and an increment would count
//! twice. If a write goes unanswered, the client no longer knows what the transaction holds, so it
//! refuses to commit it and reports a `conflict`, like any other loss that a rerun mends.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use http::Method;
use serde::{Deserialize, Serialize};

use crate::nodes::Nodes;
use crate::retry::{Backoff, Effect};
use crate::{Client, Database, Error, ErrorKind, Locking, Options, Request, Result, Timestamp};

/// An abandoned transaction expires by itself, so a rollback that nobody awaits need not insist.
const BACKGROUND_ROLLBACK_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Isolation {
    #[default]
    Serializable,
    Snapshot,
    ReadCommitted,
}

#[derive(Clone, Debug, Default, Serialize)]
#[must_use]
pub struct TransactionOptions {
    isolation: Isolation,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    read_only: bool,
    locking: Locking,
    #[serde(skip_serializing_if = "Option::is_none")]
    lock_timeout_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    age: Option<Timestamp>,
}

impl TransactionOptions {
    /// Serializable, writable and optimistic.
    pub fn new() -> Self {
        Self::default()
    }

    pub fn isolation(self, isolation: Isolation) -> Self {
        Self { isolation, ..self }
    }

    /// A read-only transaction never conflicts.
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// Writes, and reads through [`Transaction::for_update`], wait for locks.
    pub fn pessimistic(self) -> Self {
        Self { locking: Locking::Pessimistic, ..self }
    }

    /// [`Options::lock_timeout`], for every call in a pessimistic transaction.
    pub fn lock_timeout(self, timeout: Duration) -> Self {
        Self { lock_timeout_ms: Some(timeout.as_millis().try_into().unwrap_or(u64::MAX)), ..self }
    }

    /// Keeps the age of an attempt that failed, and so its rank among those who wait for locks.
    /// [`Client::transaction_with`] does this by itself.
    pub fn rerun_of(self, attempt: &Transaction) -> Self {
        Self { age: attempt.session.age, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TransactionState {
    Open,
    Committed,
    Aborted,
}

/// An open transaction. Dropping the last handle on it rolls it back.
#[derive(Clone, Debug)]
pub struct Transaction {
    database: Database,
    session: Arc<Session>,
}

impl Client {
    /// Runs `work` in a serializable transaction and commits it.
    ///
    /// If the transaction conflicts or is lost with its node, `work` runs again in a new one, until
    /// the timeout or the retry period ends; so it should have no other effects. Any other error
    /// of `work` rolls the transaction back and is returned.
    pub async fn transaction<T, F>(&self, work: impl FnMut(Transaction) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.transaction_with(TransactionOptions::new(), work).await
    }

    pub async fn transaction_with<T, F>(
        &self,
        mut options: TransactionOptions,
        mut work: impl FnMut(Transaction) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut backoff = Backoff::new(self.options.timeout.unwrap_or(self.nodes.retry_period));
        loop {
            let transaction = self.begin_with(options.clone()).await?;
            let error = match work(transaction.clone()).await {
                Ok(value) => match transaction.commit().await {
                    Ok(_) => return Ok(value),
                    Err(error) if is_mended_by_rerun(&error) => error,
                    Err(error) => return Err(error),
                },
                Err(error) if transaction.session.wants_rerun.load(SeqCst) => error,
                Err(error) => return Err(error),
            };
            options = options.rerun_of(&transaction);
            drop(transaction);
            if !backoff.pause().await {
                return Err(error);
            }
        }
    }

    /// Opens a serializable transaction, which the caller commits and, on `conflict`, runs again.
    pub async fn begin(&self) -> Result<Transaction> {
        self.begin_with(TransactionOptions::new()).await
    }

    /// The client's consistency level, `as_of` and `after` apply to the transaction as a whole,
    /// and its timeout to each call.
    pub async fn begin_with(&self, options: TransactionOptions) -> Result<Transaction> {
        #[derive(Deserialize)]
        struct Opened {
            id: String,
            age: Option<Timestamp>,
        }
        // An attempt that goes unanswered leaves only an empty transaction, which expires.
        let reply =
            self.request(Method::POST, &["transactions"]).json(&options).read_only().send().await?;
        let Opened { id, age } = reply.json()?;
        let session = Arc::new(Session {
            id,
            age,
            node: reply.node,
            nodes: self.nodes.clone(),
            unanswered_writes: AtomicUsize::new(0),
            wants_rerun: AtomicBool::new(false),
            finished: AtomicBool::new(false),
        });
        let database = Database {
            nodes: self.nodes.clone(),
            options: Options { timeout: self.options.timeout, ..Options::new() },
            session: Some(session.clone()),
        };
        Ok(Transaction { database, session })
    }

    /// Finds out what became of a transaction, as after `outcome_unknown`.
    pub async fn transaction_state(&self, id: &str) -> Result<TransactionState> {
        #[derive(Deserialize)]
        struct Found {
            state: TransactionState,
        }
        let request = self.without_read_options().request(Method::GET, &["transactions", id]);
        Ok(request.send().await?.json::<Found>()?.state)
    }
}

impl Transaction {
    pub fn id(&self) -> &str {
        &self.session.id
    }

    /// Asks any node until one knows the outcome. Safe to call again after `outcome_unknown`.
    pub async fn commit(&self) -> Result<Timestamp> {
        #[derive(Deserialize)]
        struct Committed {
            timestamp: Timestamp,
        }
        if self.session.unanswered_writes.load(SeqCst) > 0 {
            let detail = "the transaction cannot commit, because a write in it went unanswered";
            return Err(Error::new(ErrorKind::Conflict, detail));
        }
        let request = self.finish(Method::POST, &["transactions", self.id(), "commit"]);
        let outcome = request.send().await;
        if outcome.as_ref().err().is_none_or(|error| error.kind() != ErrorKind::Unavailable) {
            self.session.finished.store(true, SeqCst);
        }
        let error = match outcome {
            Ok(reply) => return Ok(reply.json::<Committed>()?.timestamp),
            Err(error) => error,
        };
        if error.kind() != ErrorKind::OutcomeUnknown {
            return Err(error);
        }
        Err(Error::new(error.kind(), format!("transaction {}: {}", self.id(), error.detail())))
    }

    pub async fn rollback(&self) -> Result<()> {
        self.session.finished.store(true, SeqCst);
        self.finish(Method::DELETE, &["transactions", self.id()]).send().await.map(drop)
    }

    fn finish(&self, method: Method, segments: &[&str]) -> Request {
        let mut request = self.without_read_options().request(method, segments);
        request.effect = Effect::Finish { node: self.session.node };
        request
    }
}

impl Deref for Transaction {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.database
    }
}

impl Database {
    /// For routes that touch no data: only the timeout applies.
    pub(crate) fn without_read_options(&self) -> Self {
        let options = Options { timeout: self.options.timeout, ..Options::new() };
        Self { nodes: self.nodes.clone(), options, session: None }
    }
}

/// What the handles on one transaction share.
pub(crate) struct Session {
    pub id: String,
    age: Option<Timestamp>,
    /// The node that opened it, and that any other would have to forward to.
    pub node: usize,
    nodes: Arc<Nodes>,
    unanswered_writes: AtomicUsize,
    wants_rerun: AtomicBool,
    finished: AtomicBool,
}

impl Session {
    /// Runs a request of this transaction. One that is cancelled stays unanswered.
    pub async fn track<T>(
        &self,
        effect: Effect,
        statement: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let writes = usize::from(effect != Effect::Read);
        self.unanswered_writes.fetch_add(writes, SeqCst);
        let outcome = match statement.await {
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {
                self.nodes.move_on(self.node);
                let detail = format!("the transaction is lost: {}", error.detail());
                Err(Error::new(ErrorKind::Conflict, detail))
            }
            answered => {
                self.unanswered_writes.fetch_sub(writes, SeqCst);
                answered
            }
        };
        if outcome.as_ref().is_err_and(is_mended_by_rerun) {
            self.wants_rerun.store(true, SeqCst);
        }
        outcome
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.id)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        if *self.finished.get_mut() {
            return;
        }
        let options = Options::new().timeout(BACKGROUND_ROLLBACK_TIMEOUT);
        let database = Database { nodes: self.nodes.clone(), options, session: None };
        let mut request = database.request(Method::DELETE, &["transactions", &self.id]);
        request.effect = Effect::Finish { node: self.node };
        runtime.spawn(request.send());
    }
}

fn is_mended_by_rerun(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Unavailable | ErrorKind::Expired)
}
