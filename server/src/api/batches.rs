//! How an import commits: batch by batch, or all within a transaction that it was sent in.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use axum::extract::{FromRequestParts, Request};
use futures::FutureExt;
use http::request::Parts;
use plait_cluster::{Node, Transaction};
use plait_core::{Error, Limits, Result, Timestamp};

use super::admit::Route;
use super::execute::conclude;
use super::extract::{Given, Means, not_given};
use super::options::RequestOptions;
use super::{Access, Problem, Reply, Server, body, leaderless, stamp};

/// What an import route takes instead of a `Transaction`. Cheap to clone.
#[derive(Clone)]
pub struct Batches(Target);

#[derive(Clone)]
enum Target {
    Separate {
        node: Node,
        options: Arc<RequestOptions>,
        table: Option<String>,
        last_commit: Arc<AtomicU64>,
    },
    Within {
        transaction: Transaction,
        timeout_per_batch: Option<Duration>,
    },
}

impl Batches {
    pub(super) fn within(transaction: Transaction, timeout_per_batch: Option<Duration>) -> Self {
        Self(Target::Within { transaction, timeout_per_batch })
    }

    pub fn limits(&self) -> &Limits {
        match &self.0 {
            Target::Separate { node, .. } => node.limits(),
            Target::Within { transaction, .. } => transaction.limits(),
        }
    }

    /// Whether all batches share one transaction, so that an error reply undoes every one.
    /// They must then run one after another.
    pub fn is_atomic(&self) -> bool {
        matches!(self.0, Target::Within { .. })
    }

    /// Whether a batch may reach some shards and not others.
    pub fn is_leaderless(&self) -> bool {
        let Target::Separate { node, options, table, .. } = &self.0 else { return false };
        leaderless::detach(node, table.as_deref(), options, Access::Write).is_some()
    }

    /// Writes one batch, under a deadline of its own. `work` runs again after a conflict.
    pub async fn run<T, Work>(&self, mut work: impl FnMut(Transaction) -> Work) -> Result<T>
    where
        Work: Future<Output = Result<T>>,
    {
        match &self.0 {
            Target::Separate { node, options, table, last_commit } => {
                if let Some(detached) =
                    leaderless::detach(node, table.as_deref(), options, Access::Write)
                {
                    last_commit.fetch_max(detached.snapshot().0, Ordering::Relaxed);
                    return work(detached).await;
                }
                let options = options.for_transaction(Access::Write, node.limits());
                let (value, committed) = node.run(options, work).await?;
                last_commit.fetch_max(committed.0, Ordering::Relaxed);
                Ok(value)
            }
            Target::Within { transaction, timeout_per_batch } => {
                if let Some(timeout) = timeout_per_batch {
                    transaction.set_deadline(Instant::now() + *timeout);
                }
                work(transaction.clone()).await
            }
        }
    }
}

impl FromRequestParts<Server> for Batches {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Reply<Self> {
        match &Given::of(parts).means {
            Means::Batches(batches) => Ok(batches.clone()),
            _ => Err(not_given("batches")),
        }
    }
}

/// Runs an import whose body streams, and which therefore runs only once.
pub(super) async fn import(route: &Route, request: Request, options: Arc<RequestOptions>) -> Reply {
    options.check(Access::Write)?;
    if options.read_locks.is_some() {
        let detail = "an import locks what it writes, and takes neither for_update nor for_share";
        return Err(Error::bad_request(detail).into());
    }
    let (server, node) = (&route.server, &route.server.node);
    let timeout = options.timeout(Access::Write, node.limits());
    let (parts, content) = request.into_parts();
    super::overload::enter_import(&parts)?;
    if let Some(to) = options.transaction.and_then(|id| server.relay.target(id, &parts)) {
        let relayed = server.relay.send(to, Request::from_parts(parts, content), timeout).await;
        return Ok(relayed.map_err(|failure| failure.into_error(Access::Write))?);
    }

    let table = leaderless::table_in(&parts.uri);
    let run = |batches: Batches| {
        let request = Request::from_parts(parts, body::streamed(content, node.limits()));
        route
            .hand_over(request, options.clone(), false, Means::Batches(batches))
            .then(Problem::normalize)
    };
    if let Some(id) = options.transaction {
        let statement = node.statement(id, Instant::now() + timeout).await?;
        let statement = statement.made_by(&options.caller);
        let response = run(Batches::within(statement.transaction().clone(), Some(timeout))).await;
        if response.status().is_success() {
            statement.transaction().lock_once(options.lock_timeout).await?;
        }
        return Ok(conclude(statement, response));
    }
    let last_commit = Arc::new(AtomicU64::new(0));
    let target = Target::Separate {
        node: node.clone(),
        options: options.clone(),
        table,
        last_commit: last_commit.clone(),
    };
    let response = run(Batches(target)).await;
    Ok(match Timestamp(last_commit.load(Ordering::Relaxed)) {
        Timestamp::ZERO => response,
        committed => stamp(response, committed),
    })
}
