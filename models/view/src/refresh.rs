//! Brings a view up to a timestamp: by following the feed where it can, and otherwise anew.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use plait_cluster::{Node, Options, Transaction};
use plait_core::{Error, ErrorKind, Result, Timestamp};
use plait_document::View;
use tokio::time::{sleep, timeout_at};

use crate::catalog::require;
use crate::follow;
use crate::notes::{FAILURE, claim_on};
use crate::rebuild::{Outcome, rebuild};

const PAUSE_FOR_RIVAL: Duration = Duration::from_millis(50);
/// A keeper looks this often whether the view's staleness has changed.
const LONGEST_REST: Duration = Duration::from_secs(1);

type Turn = tokio::sync::Mutex<()>;

/// By the view's name. Readers that find a view stale at once share one refresh.
static TURNS: Mutex<BTreeMap<String, Weak<Turn>>> = Mutex::new(BTreeMap::new());

pub(crate) fn write_options(node: &Node) -> Options {
    Options::new(Instant::now() + node.limits().write_timeout)
}

pub(crate) fn is_passing(failure: ErrorKind) -> bool {
    matches!(failure, ErrorKind::Conflict | ErrorKind::Unavailable | ErrorKind::OutcomeUnknown)
}

fn turn_of(name: &str) -> Arc<Turn> {
    let mut turns = TURNS.lock();
    turns.retain(|_, turn| turn.strong_count() > 0);
    let turn = turns.get(name).and_then(Weak::upgrade).unwrap_or_default();
    turns.insert(name.to_owned(), Arc::downgrade(&turn));
    turn
}

/// Returns once the view reflects `due` or later. It runs with the server's rights, and a rebuild
/// goes on past the deadline.
pub fn refresh<'a>(
    node: &'a Node,
    name: &'a str,
    due: Timestamp,
    deadline: Instant,
) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        let finished = async {
            let turn = turn_of(name).lock_owned().await;
            let (node, name) = (node.clone(), name.to_owned());
            let work = tokio::spawn(async move {
                let _turn = turn;
                let outcome = reach(&node, &name, due, deadline).await;
                record(&node, &name, outcome).await
            });
            work.await.map_err(|_| Error::internal("it ran into a bug: see the server's log"))?
        };
        let outcome = timeout_at(deadline.into(), finished).await.unwrap_or_else(|_| Err(late()));
        outcome.map_err(|error| match error.kind {
            ErrorKind::NotFound => error,
            // A refresh changes nothing that its caller could mind having changed.
            kind if is_passing(kind) => {
                Error::unavailable(format!("refreshing the view {name:?}: {error}"))
            }
            _ => error.at(format_args!("refreshing the view {name:?}")),
        })
    })
}

fn late() -> Error {
    Error::unavailable("it did not finish before the deadline (timeout_ms)")
}

/// What a view needs next.
enum Need {
    Nothing,
    Step,
    Rebuild,
}

async fn reach(node: &Node, name: &str, due: Timestamp, deadline: Instant) -> Result<()> {
    let step = |transaction: Transaction| async move {
        let view = require(&transaction, name).await?;
        let reached = match view.timestamp().await? {
            Some(from) if from < due => follow::step(node, &view, from).await?,
            unmoved => unmoved,
        };
        Ok(reached.map_or(
            Need::Rebuild,
            |reached| if reached < due { Need::Step } else { Need::Nothing },
        ))
    };
    while Instant::now() < deadline {
        let need = match node.run(write_options(node), step).await {
            Ok((need, _)) => need,
            Err(error) if follow::calls_for_rebuild(error.kind) => Need::Rebuild,
            Err(error) => return Err(error),
        };
        match need {
            Need::Nothing => return Ok(()),
            Need::Step => {}
            Need::Rebuild
                if !is_claimed(node, name).await?
                    && rebuild(node, name).await? == Outcome::Written =>
            {
                return Ok(());
            }
            Need::Rebuild => sleep(PAUSE_FOR_RIVAL).await,
        }
    }
    Err(late())
}

async fn look(node: &Node, name: &str) -> Result<View> {
    require(&node.begin(Options { read_only: true, ..write_options(node) }).await?, name).await
}

async fn is_claimed(node: &Node, name: &str) -> Result<bool> {
    let view = look(node, name).await?;
    Ok(claim_on(&view).await?.is_some_and(|claim| claim.expires > view.transaction().snapshot()))
}

/// Keeps a failure for whoever asks about the view.
async fn record(node: &Node, name: &str, outcome: Result<()>) -> Result<()> {
    if let Err(error) = &outcome
        && !is_passing(error.kind)
    {
        let note = |transaction| async move {
            FAILURE.put(&require(&transaction, name).await?, &error.detail)
        };
        _ = node.run(write_options(node), note).await;
    }
    outcome
}

/// Keeps a view within its staleness, and finishes a refresh that was interrupted. Returns when the
/// view needs neither, or this node no longer leads.
pub fn keep<'a>(node: &'a Node, name: &'a str) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        while node.leads() {
            let view = look(node, name).await?;
            let (now, reflects) = (view.transaction().snapshot(), view.timestamp().await?);
            // A refresh must also come before the feed expires.
            let period = view.definition().max_staleness_ms.map(Duration::from_millis);
            let period = period.map(|staleness| staleness.min(node.limits().history) / 2);
            let interrupted = claim_on(&view).await?.map(|claim| claim.snapshot);
            let due = interrupted.max(period.map(|period| now.minus(period)));
            drop(view);
            match (reflects, period) {
                (Some(reflects), Some(period)) if Some(reflects) >= due => {
                    sleep(
                        LONGEST_REST.min(Duration::from_micros(
                            reflects.plus(period).0.saturating_sub(now.0),
                        )),
                    )
                    .await;
                }
                (Some(reflects), None) if Some(reflects) >= due => break,
                _ => {
                    refresh(
                        node,
                        name,
                        due.unwrap_or_default(),
                        Instant::now() + node.limits().query_timeout,
                    )
                    .await?
                }
            }
        }
        Ok(())
    })
}
