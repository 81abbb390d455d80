//! Index builds: an index is created and dropped again and again while its documents change.
//!
//! In any snapshot in which it is ready, it must have exactly one entry for each document, at that
//! document's value. A build whose request was cut off must come to its end by itself.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use fastrand::Rng;
use serde::Serialize;
use serde_json::{Value, json};

use super::visitor::member;
use super::{Visitor, Workload, insist};
use crate::Api;
use crate::history::{Failure, History, Journal, Outcome};

/// More than the first step of a build takes.
const DOCUMENTS: u64 = 600;
const VALUES: u64 = 1000;

#[derive(Clone, Copy, Debug, Serialize)]
enum Operation {
    Put {
        id: u64,
        value: u64,
    },
    Delete {
        id: u64,
    },
    Create,
    /// Compares a ready index with its documents, and then drops it.
    AuditAndDrop,
}

pub struct IndexBuilds {
    collection: String,
    turns: AtomicU64,
    history: History<Operation>,
}

impl IndexBuilds {
    pub fn new(suffix: &str) -> Self {
        Self {
            collection: format!("builds_{suffix}"),
            turns: AtomicU64::new(0),
            history: History::default(),
        }
    }

    fn path(&self, route: impl std::fmt::Display) -> String {
        format!("/v1/collections/{}/{route}", self.collection)
    }

    async fn run(&self, visitor: &Visitor, operation: Operation) -> Outcome {
        let (home, index) = (&visitor.home, self.path("indexes/value"));
        let document = |id| self.path(format_args!("docs/{id}"));
        let call = match operation {
            Operation::Put { id, value } => {
                home.put(&document(id), json!({"_id": id, "value": value}))
            }
            Operation::Delete { id } => home.delete(&document(id)),
            Operation::Create => home.put(&index, json!({"keys": {"value": 1}})),
            Operation::AuditAndDrop if self.audit(visitor).await? == Some(true) => {
                home.delete(&index)
            }
            Operation::AuditAndDrop => return Ok(()),
        };
        visitor.send(call).await.map(drop)
    }

    /// Whether the index is ready, or `None` if there is none.
    async fn audit(&self, visitor: &Visitor) -> Outcome<Option<bool>> {
        let inside = visitor.begin(json!({"read_only": true})).await?;
        let audit = async {
            match inside.read::<String>(&self.path("indexes/value"), "/state").await?.as_deref() {
                None => Ok(None),
                Some("building") => Ok(Some(false)),
                Some(_) => self.compare(&inside).await.map(|()| Some(true)),
            }
        };
        inside.conclude(audit.await).await
    }

    /// A stale entry shows as one too many, and a misplaced one as another order.
    async fn compare(&self, inside: &Visitor) -> Outcome {
        let read =
            async |query: Value| inside.demand(inside.home.post(&self.path("find"), query)).await;
        let indexed = read(json!({"hint": "value", "explain": true})).await?;
        let sorted = read(json!({"hint": {"$natural": 1}, "sort": {"value": 1}})).await?;
        let documents: Vec<Value> = member(&sorted, "/documents")?;
        let entries: usize = member(&indexed, "/explain/index_entries_read")?;
        if member::<Vec<Value>>(&indexed, "/documents")? == documents && entries == documents.len()
        {
            return Ok(());
        }
        Err(Failure::Wrong(format!(
            "the index gives {}, and a scan {}",
            indexed.text(),
            sorted.text()
        )))
    }
}

#[async_trait]
impl Workload for IndexBuilds {
    fn name(&self) -> &'static str {
        "index-builds"
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn set_up(&self, api: &Api) {
        let line = |id| format!("{}\n", json!({"_id": id, "value": id % VALUES}));
        let (visitor, file) = (Visitor::patient(api), (0..DOCUMENTS).map(line).collect::<String>());
        let import = || visitor.demand(api.post(&self.path("import"), file.clone()));
        insist(import).await.expect("the documents are stored");
    }

    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let id = random.u64(..DOCUMENTS);
        let operation = match self.turns.fetch_add(1, Relaxed) % 40 {
            0 => Operation::Create,
            30 => Operation::AuditAndDrop,
            _ if random.u8(..8) == 0 => Operation::Delete { id },
            _ => Operation::Put { id, value: random.u64(..VALUES) },
        };
        let start = self.history.start();
        let outcome = self.run(visitor, operation).await;
        self.history.record_write(start, operation, &outcome);
        outcome
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let visitor = Visitor::patient(api);
        let ended = || async {
            match self.audit(&visitor).await? {
                Some(false) => Err(Failure::Refused("the index is still being built".into())),
                _ => Ok(()),
            }
        };
        insist(ended).await
    }
}
