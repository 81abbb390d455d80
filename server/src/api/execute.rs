//! Gives a request its transaction, and makes the reply say what became of it.
//!
//! A success is sent only after its commit, or, inside an interactive transaction, after its
//! writes have joined that transaction. Any other reply leaves no write behind.

use std::time::Instant;

use axum::response::Response;
use hyper::body::Body as _;
use parking_lot::Mutex;
use plait_cluster::{Options, Statement, Transaction};
use plait_core::{Error, Result, Timestamp};

use super::idempotency::{self, Keyed};
use super::options::TIMESTAMP;
use super::record::Record;
use super::{Access, Call, Problem, Reply, Server, body, leaderless, locking, views};

/// Runs `work`, perhaps several times, in the transaction that `call` asks for. `bound_by`
/// names what needs that transaction even on a leaderless table.
///
/// The larger branches are boxed, since every request pays for moving the size of this future.
pub async fn execute<Work: Future<Output = Response> + Send>(
    server: &Server,
    call: &Call,
    access: Access,
    bound_by: Option<&'static str>,
    work: impl Fn(Transaction) -> Work + Sync,
) -> Reply {
    let (node, options) = (&server.node, &call.options);
    options.check(access)?;
    super::overload::enter(&call.parts)?;
    let timeout = options.timeout(access, node.limits());
    if let Some(to) = options.transaction.and_then(|id| server.relay.target(id, &call.parts)) {
        let relayed = Box::pin(server.relay.send(to, call.request(), timeout)).await;
        return Ok(relayed.map_err(|failure| failure.into_error(access))?);
    }

    let work = &work;
    let work = |transaction: Transaction| async move {
        views::label(work(transaction.clone()).await, &transaction)
    };
    let table = leaderless::table_in(&call.parts.uri);
    if let Some(transaction) = leaderless::detach(node, table.as_deref(), options, access) {
        let response = leaderless::mark_refused_key(work(transaction.clone()).await);
        return Ok(stamp(response, transaction.snapshot()));
    }

    let mut single = options.for_transaction(access, node.limits());
    single.bound_by = bound_by.or(single.bound_by);
    let record = Record::of(&call.parts.uri);
    let keyed = match access {
        Access::Write => Keyed::of(call, record.as_ref(), node.limits())?,
        Access::Read => None,
    };
    let keyed = keyed.as_ref();
    let point = |mut response| {
        record.iter().for_each(|record| record.point_to_primary(node, &mut response));
        response
    };
    match (options.transaction, access) {
        (Some(id), _) => {
            let statement = node.statement(id, Instant::now() + timeout).await?;
            let statement = statement.made_by(&options.caller);
            let transaction = statement.transaction();
            let once = || attempt(transaction, keyed, &work);
            let response = locking::run(transaction, options, access, once).await?;
            Ok(conclude(statement, response))
        }
        (None, Access::Write) => {
            let _place = server.backlog.join(timeout.max(node.limits().write_timeout))?;
            single.aim = record.as_ref().and_then(Record::aim);
            Box::pin(write_alone(server, single, keyed, &work)).await.map(point)
        }
        (None, Access::Read) => {
            let mut may_refresh = true;
            loop {
                let transaction = node.begin(single.clone()).await?;
                let mut response = work(transaction.clone()).await;
                let overdue = views::Overdue::of(&mut response, &single).filter(|_| may_refresh);
                let Some(overdue) = overdue else {
                    return Ok(point(stamp(response, transaction.snapshot())));
                };
                drop(response);
                Box::pin(overdue.refresh(node, &single)).await?;
                may_refresh = false;
            }
        }
    }
}

/// Sets `Plait-Timestamp`, unless the reply is a repeat that carries its first one.
pub fn stamp(mut response: Response, timestamp: Timestamp) -> Response {
    response.headers_mut().entry(TIMESTAMP).or_insert(timestamp.0.into());
    response
}

async fn attempt<Work: Future<Output = Response>>(
    transaction: &Transaction,
    keyed: Option<&Keyed>,
    work: &impl Fn(Transaction) -> Work,
) -> Result<Response> {
    let Some(keyed) = keyed else { return Ok(work(transaction.clone()).await) };
    if let Some(first) = keyed.replay(transaction).await? {
        return Ok(first);
    }
    let response = work(transaction.clone()).await;
    if !response.status().is_success() {
        return Ok(response);
    }
    let (response, record) = keyed.record(response).await?;
    keyed.store(transaction, record)?;
    Ok(response)
}

/// Ends a request's turn in an interactive transaction.
pub(super) fn conclude(statement: Statement, response: Response) -> Response {
    let response = stamp(response, statement.transaction().snapshot());
    if !response.status().is_success() {
        return response;
    }
    if response.body().size_hint().exact().is_some() {
        statement.keep();
        return response;
    }
    // A streamed reply is still reading, so the turn lasts as long as its body.
    response.map(|content| body::watched(content, move || _ = &statement))
}

async fn write_alone<Work: Future<Output = Response>>(
    server: &Server,
    options: Options,
    keyed: Option<&Keyed>,
    work: &impl Fn(Transaction) -> Work,
) -> Reply {
    let node = &server.node;
    // `Node::run` rolls back only on an `Error`, which has no room for the whole reply.
    let refusal = &Mutex::new(None);
    let once = |transaction: Transaction| async move {
        let response = attempt(&transaction, keyed, work).await?;
        if response.status().is_success() {
            return Ok(response);
        }
        // A stored refusal that is being repeated has no `Problem`; any error will roll it back.
        let error = Problem::of(&response).map_or_else(
            || Error::internal("the write was refused"),
            |problem| problem.error.clone(),
        );
        *refusal.lock() = Some((error.clone(), stamp(response, transaction.snapshot())));
        Err(error)
    };
    let error = match node.run(options.clone(), once).await {
        Ok((response, committed)) => return Ok(stamp(response, committed)),
        Err(error) => error,
    };
    let refusal = refusal.lock().take().filter(|(cause, _)| *cause == error);
    match (refusal, keyed) {
        (None, _) => Err(error.into()),
        (Some((_, response)), Some(keyed)) if idempotency::depends_on_data(error.kind) => {
            Ok(Box::pin(keyed.settle_refusal(node, options, response)).await?)
        }
        (Some((_, response)), _) => Ok(leaderless::mark_refused_key(response)),
    }
}
