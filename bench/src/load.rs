//! Drives clients for a while, and times what they do.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::Result;
use futures::future::try_join_all;
use hdrhistogram::Histogram;
use tokio::time::{Instant, sleep_until};

#[derive(Clone, Copy)]
pub enum Pace {
    /// Each client sends its next operation when the last is answered.
    Full,
    /// Operations fall due evenly. One that starts late is timed from when it was due.
    PerSecond(f64),
}

pub struct Round {
    pub per_second: f64,
    pub p99: Duration,
}

/// Any error ends the run: a figure that leaves failures out would be worth nothing.
pub async fn drive<Client>(
    clients: &mut [Client],
    pace: Pace,
    duration: Duration,
    operate: impl AsyncFn(&mut Client) -> Result<()>,
) -> Result<Round> {
    let micros = RefCell::new(Histogram::<u64>::new(3)?);
    let (start, count) = (Instant::now(), clients.len());
    let run = async |(place, client): (usize, &mut Client)| {
        for turn in (place..).step_by(count) {
            let now = Instant::now();
            let due = match pace {
                Pace::Full => now,
                Pace::PerSecond(rate) => start + Duration::from_secs_f64(turn as f64 / rate),
            };
            if due.max(now) >= start + duration {
                break;
            }
            // A timer is up to a millisecond late, which is not the system's doing.
            let begun = if due > now {
                sleep_until(due).await;
                Instant::now()
            } else {
                due
            };
            operate(client).await?;
            micros.borrow_mut().record(begun.elapsed().as_micros() as u64)?;
        }
        anyhow::Ok(())
    };
    try_join_all(clients.iter_mut().enumerate().map(run)).await?;
    let micros = micros.borrow();
    Ok(Round {
        per_second: micros.len() as f64 / start.elapsed().as_secs_f64(),
        p99: Duration::from_micros(micros.value_at_quantile(0.99)),
    })
}

pub fn median_rate(rounds: &[Round]) -> f64 {
    let mut rates: Vec<_> = rounds.iter().map(|round| round.per_second).collect();
    rates.sort_by(f64::total_cmp);
    f64::midpoint(rates[(rates.len() - 1) / 2], rates[rates.len() / 2])
}
