//! Increments of leaderless counters, at every consistency level, so also on both sides of a
//! partition. In the end each acknowledged one counts exactly once, and no refused one does.

use async_trait::async_trait;
use fastrand::Rng;
use serde_json::json;

use super::{Visitor, Workload, declare_leaderless, insist};
use crate::Api;
use crate::history::{History, Journal, Outcome};

const COUNTERS: u64 = 6;

pub struct Tallies {
    table: String,
    /// The counter that each increment was for.
    history: History<u64>,
}

impl Tallies {
    pub fn new(suffix: &str) -> Self {
        Self { table: format!("/v1/tables/tallies_{suffix}"), history: History::default() }
    }
}

#[async_trait]
impl Workload for Tallies {
    fn name(&self) -> &'static str {
        "leaderless-counters"
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn set_up(&self, api: &Api) {
        declare_leaderless(api, &self.table).await;
    }

    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let (counter, level) =
            (random.u64(..COUNTERS), ["one", "quorum", "all"][random.usize(..3)]);
        let path = format!("{}/rows/c{counter}/increment?consistency={level}", self.table);
        let call = visitor.home.post(&path, json!({"family": "data", "column": "count", "by": 1}));
        let start = self.history.start();
        let outcome = visitor.demand(call).await.map(drop);
        self.history.record_write(start, counter, &outcome);
        outcome
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let (visitor, records) = (Visitor::patient(api), self.history.records());
        for counter in 0..COUNTERS {
            let path = format!("{}/rows/c{counter}?consistency=all", self.table);
            let count: usize =
                insist(|| visitor.read(&path, "/cells/data/count")).await?.unwrap_or(0);
            let increments = || records.iter().filter(|record| record.operation == counter);
            let least = increments().filter(|record| record.is_done()).count();
            let most = increments().filter(|record| !record.is_refused()).count();
            if !(least..=most).contains(&count) {
                return Err(format!(
                    "counter {counter} is {count} after {least} to {most} increments"
                ));
            }
        }
        Ok(())
    }
}
