//! Runs a request as a transaction of its own, and again, reads and all, on a conflict.
//!
//! The first attempt takes no locks. Those after it do, with the age of the first. Left to race,
//! all but one would lose again in every round, and an unlucky one could lose until its deadline.

use std::sync::Arc;
use std::time::{Duration, Instant};

use plait_core::{Error, ErrorKind, Result, Timestamp};

use super::{Options, Transaction, Wanted};
use crate::local::Local;
use crate::tasks;

const MOST_ATTEMPTS_PER_PAUSE: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// An attempt with less time than this would most likely end in doubt.
const SHORTEST_ATTEMPT: Duration = Duration::from_millis(20);

pub async fn run<T, Work>(
    local: &Arc<Local>,
    mut options: Options,
    mut work: impl FnMut(Transaction) -> Work,
) -> Result<(T, Timestamp)>
where
    Work: Future<Output = Result<T>>,
{
    let mut pauses: u32 = 0;
    let mut turn = match options.aim {
        Some(aim) => Some(local.turns.take(aim, options.deadline).await),
        None => None,
    };
    let mut hasty = Transaction::hasty(local, &options);
    loop {
        let transaction = match hasty.take() {
            Some(transaction) => transaction,
            None => Transaction::begin(local, &options, true).await?,
        };
        let takes_locks = transaction.is_pessimistic();
        if takes_locks {
            transaction.enlist();
            transaction.0.progress.lock().buffer.start_request();
        }
        let mut started = Instant::now();
        let attempt = async {
            loop {
                let outcome = work(transaction.clone()).await;
                let value =
                    outcome.or_else(|error| transaction.check_not_hasty().and(Err(error)))?;
                let wanted = Wanted { is_write: true, ..Wanted::default() };
                if !takes_locks
                    || transaction.written_bytes() == 0
                    || transaction.lock(wanted).await?
                {
                    return Ok((value, transaction.commit().await?));
                }
                started = Instant::now();
            }
        };
        let conflict = match attempt.await {
            Err(error) if transaction.0.is_hasty && is_about_the_snapshot(&error) => continue,
            Err(error @ Error { kind: ErrorKind::Conflict, .. }) => error,
            result => return result,
        };
        // From here on it may wait for locks, and others must be seen to wait for them too.
        drop(turn.take());
        // What an operator has aborted stays so.
        transaction.check_not_aborted()?;
        options.age = options.age.or(options.queues_on_conflict.then_some(transaction.0.id));
        drop(transaction);
        if takes_locks || !options.queues_on_conflict {
            // Rivals that no queue orders take about as long, so that is the scale at which a
            // pause can part them. Timers count only in milliseconds.
            pauses += 1;
            let rivals = started.elapsed() * pauses.min(MOST_ATTEMPTS_PER_PAUSE);
            // What goes on failing has most likely met a lock, which may be held for long.
            let holder =
                Duration::from_millis(1 << pauses.saturating_sub(MOST_ATTEMPTS_PER_PAUSE).min(9));
            let pause = rivals.max(holder).min(LONGEST_PAUSE).mul_f64(fastrand::f64());
            if pause >= Duration::from_millis(1) {
                tasks::before(options.deadline, tokio::time::sleep(pause)).await;
            }
        }
        if tasks::within(SHORTEST_ATTEMPT) >= options.deadline {
            return Err(conflict);
        }
    }
}

/// Whether it is certain that nothing was written, and a newer snapshot might not fail.
fn is_about_the_snapshot(error: &Error) -> bool {
    !matches!(error.kind, ErrorKind::OutcomeUnknown | ErrorKind::Unavailable | ErrorKind::Internal)
}
