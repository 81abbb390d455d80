//! Counting operations, and saying what came of a workload.

use std::time::Duration;

use clap::ValueEnum;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::Workload;
use super::ycsb::Replication;

const SIGNIFICANT_DIGITS: u8 = 3;

/// One client's results.
pub struct Tally {
    latencies_us: Histogram<u32>,
    pub conflicts: u64,
    errors: u64,
    first_error: Option<String>,
}

impl Default for Tally {
    fn default() -> Self {
        let latencies_us = Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is in range");
        Self { latencies_us, conflicts: 0, errors: 0, first_error: None }
    }
}

impl Tally {
    pub fn succeed(&mut self, latency: Duration) {
        self.latencies_us.record(latency.as_micros() as u64).expect("the histogram grows");
    }

    pub fn fail(&mut self, error: &anyhow::Error) {
        self.errors += 1;
        self.first_error.get_or_insert_with(|| format!("{error:#}"));
    }
}

/// Only operations that succeeded count toward the rate and the latencies.
#[derive(Serialize)]
pub struct Report {
    workload: Workload,
    replication: Replication,
    pub operations: u64,
    seconds: f64,
    operations_per_second: f64,
    p50_ms: f64,
    p99_ms: f64,
    /// Transactions that had to run again; their time is part of the latency.
    conflicts: u64,
    pub errors: u64,
    #[serde(skip)]
    pub first_error: Option<String>,
}

impl Report {
    pub fn new(
        workload: Workload,
        replication: Replication,
        tallies: Vec<Tally>,
        elapsed: Duration,
    ) -> Self {
        let mut all = Tally::default();
        for tally in tallies {
            all.latencies_us.add(&tally.latencies_us).expect("the histogram grows");
            all.conflicts += tally.conflicts;
            all.errors += tally.errors;
            all.first_error = all.first_error.or(tally.first_error);
        }
        let Tally { latencies_us, conflicts, errors, first_error } = all;
        let (operations, seconds) = (latencies_us.len(), elapsed.as_secs_f64());
        let quantile_ms = |quantile| latencies_us.value_at_quantile(quantile) as f64 / 1000.0;
        Self {
            workload,
            replication,
            operations,
            seconds,
            operations_per_second: operations as f64 / seconds,
            p50_ms: quantile_ms(0.5),
            p99_ms: quantile_ms(0.99),
            conflicts,
            errors,
            first_error,
        }
    }

    pub fn heading() -> String {
        let titles = ["OPS/S", "P50 MS", "P99 MS", "CONFLICTS", "ERRORS"];
        let titles = titles.map(|title| format!("{title:>11}")).concat();
        format!("{:10}{:11}{titles}", "WORKLOAD", "REPLICATION")
    }

    pub fn row(&self) -> String {
        let Self { operations_per_second: rate, p50_ms, p99_ms, conflicts, errors, .. } = self;
        let [workload, replication] =
            [self.workload.to_possible_value(), self.replication.to_possible_value()]
                .map(|value| value.expect("none is hidden").get_name().to_owned());
        format!(
            "{workload:10}{replication:11}{rate:11.0}{p50_ms:11.2}{p99_ms:11.2}{conflicts:11}{errors:11}"
        )
    }
}
