//! Runs a request as a transaction of its own, and again, reads and all, on a conflict.

use std::sync::Arc;
use std::time::{Duration, Instant};

use plait_core::{Error, ErrorKind, Result, Timestamp};
use tokio::sync::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::{Options, Transaction};
use crate::local::Local;
use crate::tasks;

const QUEUES: usize = 256;
const MOST_ATTEMPTS_PER_PAUSE: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// An attempt with less time than this would most likely end in doubt.
const SHORTEST_ATTEMPT: Duration = Duration::from_millis(20);

/// Requests that have lost a conflict queue up by key. Left to race, all but one would lose
/// again in every round, and an unlucky one could lose until its deadline.
pub struct Turns(Vec<Mutex<()>>);

impl Default for Turns {
    fn default() -> Self {
        Self((0..QUEUES).map(|_| Mutex::new(())).collect())
    }
}

pub async fn run<T, Work>(
    local: &Arc<Local>,
    options: Options,
    mut work: impl FnMut(Transaction) -> Work,
) -> Result<(T, Timestamp)>
where
    Work: Future<Output = Result<T>>,
{
    let (mut turn, mut pauses) = (None, 0);
    loop {
        let started = Instant::now();
        let transaction = Transaction::begin(local, &options, true).await?;
        let mut queue = None;
        let attempt = async {
            let value = work(transaction.clone()).await?;
            let hash = transaction.0.progress.lock().buffer.contention().map(xxh3_64);
            queue = hash.map(|hash| &local.turns.0[hash as usize % QUEUES]);
            Ok((value, transaction.commit().await?))
        };
        let conflict = match attempt.await {
            Err(error @ Error { kind: ErrorKind::Conflict, .. }) => error,
            result => return result,
        };
        drop(transaction);
        let ready = async {
            match queue.filter(|_| turn.is_none()) {
                Some(queue) => turn = Some(queue.lock().await),
                None => {
                    // Rivals on other nodes take about as long, so that is the scale at which
                    // a pause can part them. Timers count only in milliseconds.
                    pauses = MOST_ATTEMPTS_PER_PAUSE.min(pauses + 1);
                    let pause =
                        (started.elapsed() * pauses).min(LONGEST_PAUSE).mul_f64(fastrand::f64());
                    if pause >= Duration::from_millis(1) {
                        tokio::time::sleep(pause).await;
                    }
                }
            }
        };
        let is_ready = tasks::before(options.deadline, ready).await.is_some();
        if !is_ready || tasks::within(SHORTEST_ATTEMPT) >= options.deadline {
            return Err(conflict);
        }
    }
}
