//! Transactions that read lists and append unique numbers to them, checked for strict
//! serializability. A list shows the order of its writes, and from those orders `adya` builds the
//! dependency graph and looks for cycles. Even lists are documents and odd ones are rows.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use fastrand::Rng;
use serde::Serialize;
use serde_json::{Value, json};

use super::visitor::any_locking;
use super::{Visitor, Workload, insist};
use crate::Api;
use crate::history::{Failure, History, Journal, Outcome, Record, Start};

const LISTS_IN_USE: u64 = 8;
const COMMITS_PER_LIST: u64 = 10;
const CYCLE_SEARCH_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    Read { list: u64, items: Vec<u64> },
    Append { list: u64, item: u64 },
}

pub struct ListAppend {
    name: String,
    items_made: AtomicU64,
    history: History<Vec<Action>>,
}

/// A transaction of the workload, for tests that interleave several by hand.
pub struct ListTransaction<'a> {
    workload: &'a ListAppend,
    visitor: Visitor,
    start: Start,
    actions: Vec<Action>,
}

impl ListAppend {
    pub fn new(suffix: &str) -> Self {
        let name = format!("lists_{suffix}");
        Self { name, items_made: AtomicU64::new(0), history: History::default() }
    }

    pub async fn begin(&self, visitor: &Visitor) -> Outcome<ListTransaction<'_>> {
        self.begin_with(visitor, json!({})).await
    }

    async fn begin_with(&self, visitor: &Visitor, settings: Value) -> Outcome<ListTransaction<'_>> {
        let start = self.history.start();
        let begun = visitor.begin(settings).await;
        if begun.is_err() {
            self.history.record_read(start, Vec::new(), &begun);
        }
        Ok(ListTransaction { workload: self, visitor: begun?, start, actions: Vec::new() })
    }

    /// A read outside any transaction, which takes a shorter way through the server.
    pub async fn read_alone(&self, visitor: &Visitor, list: u64) -> Outcome {
        let start = self.history.start();
        let outcome = self.load(visitor, list).await;
        let read = outcome.iter().map(|items| Action::Read { list, items: items.clone() });
        self.history.record_read(start, read.collect(), &outcome);
        outcome.map(drop)
    }

    async fn load(&self, visitor: &Visitor, list: u64) -> Outcome<Vec<u64>> {
        let pointer = if list.is_multiple_of(2) { "/items" } else { "/cells/data/items" };
        let text: Option<String> = visitor.read(&self.path(list), pointer).await?;
        serde_json::from_str(text.as_deref().unwrap_or("[]"))
            .map_err(|_| Failure::Wrong(format!("list {list} holds {text:?}")))
    }

    async fn store(&self, visitor: &Visitor, list: u64, items: &[u64]) -> Outcome {
        let record = json!({"items": json!(items).to_string()});
        let call = match list % 2 {
            0 => visitor.home.put(&self.path(list), record),
            _ => visitor.home.patch(&self.path(list), json!({"data": record})),
        };
        visitor.demand(call).await.map(drop)
    }

    fn path(&self, list: u64) -> String {
        match list % 2 {
            0 => format!("/v1/collections/{}/docs/l{list}", self.name),
            _ => format!("/v1/tables/{}/rows/l{list}", self.name),
        }
    }
}

impl ListTransaction<'_> {
    pub async fn read(&mut self, list: u64) -> Outcome<Vec<u64>> {
        let items = self.workload.load(&self.visitor, list).await?;
        self.actions.push(Action::Read { list, items: items.clone() });
        Ok(items)
    }

    pub async fn append(&mut self, list: u64) -> Outcome {
        let mut items = self.read(list).await?;
        let item = self.workload.items_made.fetch_add(1, Relaxed);
        items.push(item);
        self.actions.push(Action::Append { list, item });
        self.workload.store(&self.visitor, list, &items).await
    }

    /// Commits if `work` succeeded, and records the transaction.
    pub async fn conclude(self, work: Outcome) -> Outcome {
        let outcome = self.visitor.conclude(work).await;
        if self.actions.iter().any(|action| matches!(action, Action::Append { .. })) {
            self.workload.history.record_write(self.start, self.actions, &outcome);
        } else {
            self.workload.history.record_read(self.start, self.actions, &outcome);
        }
        outcome
    }
}

#[async_trait]
impl Workload for ListAppend {
    fn name(&self) -> &'static str {
        "list-append"
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let oldest = self.history.writes_done() as u64 / COMMITS_PER_LIST;
        let lists = oldest..oldest + LISTS_IN_USE;
        let visitor = match random.u8(..10) {
            0 | 1 => return self.read_alone(visitor, random.u64(lists)).await,
            2 => &visitor.roaming(),
            _ => visitor,
        };
        let mut transaction = self.begin_with(visitor, any_locking(random)).await?;
        let work = async {
            for _ in 0..random.u8(1..=4) {
                let list = random.u64(lists.clone());
                // Reads without a lock, among those with, test how the snapshot moves on.
                let options = [None, Some("for_share"), Some("for_update"), Some("for_update")];
                transaction.visitor = transaction.visitor.locking(options[random.usize(..4)]);
                if random.bool() {
                    transaction.append(list).await?;
                } else {
                    transaction.read(list).await?;
                }
            }
            Ok(())
        };
        let work = work.await;
        transaction.conclude(work).await
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let visitor = Visitor::patient(api);
        let actions = self.history.records().into_iter().flat_map(|record| record.operation);
        let lists: BTreeSet<u64> =
            actions.map(|(Action::Read { list, .. } | Action::Append { list, .. })| list).collect();
        for list in lists {
            insist(|| self.read_alone(&visitor, list)).await?;
        }
        check_history(&self.history.records())
    }
}

fn check_history(records: &[Record<Vec<Action>>]) -> Result<(), String> {
    let mut events = Vec::new();
    // Real time orders whatever one client does, so each transaction can be a process of its own.
    for (process, record) in records.iter().enumerate() {
        let mut event = |time_ns: i64, kind: &str| {
            let steps = record.operation.iter().map(|action| match action {
                Action::Read { list, items } if kind == "ok" => json!(["r", list, items]),
                Action::Read { list, .. } => json!(["r", list, null]),
                Action::Append { list, item } => json!(["append", list, item]),
            });
            let steps: Value = steps.collect();
            let event = json!({"type": kind, "process": process, "time": time_ns, "value": steps});
            events.push((time_ns, kind != "invoke", format!("{event}\n")));
        };
        event(record.start_ns, "invoke");
        match record.failure {
            None => event(record.end_ns, "ok"),
            Some(Failure::Refused(_)) => event(record.end_ns, "fail"),
            Some(_) => event(record.end_ns, "info"),
        }
    }
    events.sort();
    let text: String = events.into_iter().map(|(_, _, line)| line).collect();
    let history = adya::History::from_json(&text).expect("a history in Jepsen's format");
    let models = vec!["strict-serializable".into()];
    let options = adya::Opts { models, timeout: CYCLE_SEARCH_TIMEOUT, ..Default::default() };
    let report = adya::check(&history, adya::Workload::ListAppend, &options);
    if report.valid == adya::Valid::True {
        return Ok(());
    }
    let examples = report.anomalies.values().filter_map(|anomalies| anomalies.first());
    let examples: Vec<&str> = examples.map(|anomaly| anomaly.explanation.as_str()).collect();
    Err(format!("not strictly serializable, {:?}:\n{}", report.anomaly_types, examples.join("\n")))
}
