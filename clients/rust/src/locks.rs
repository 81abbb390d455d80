//! Locks in pessimistic transactions, and the operator's view of who waits for whom.

use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::retry::Effect;
use crate::{Client, Database, Isolation, Model, NodeId, Options, Result, Timestamp, Transaction};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Locking {
    #[default]
    Optimistic,
    Pessimistic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LockMode {
    /// Keeps out writers and exclusive locks.
    Shared,
    /// Keeps out writers and all other locks.
    Exclusive,
}

impl LockMode {
    pub(crate) fn read_option(self) -> &'static str {
        match self {
            Self::Shared => "for_share",
            Self::Exclusive => "for_update",
        }
    }
}

/// What an open transaction is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Activity {
    Idle,
    Running,
    Waiting,
    Committing,
    /// One that this version of the client does not know.
    #[serde(other)]
    Other,
}

#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct OpenTransaction {
    pub id: String,
    /// The node that it lives on.
    pub node: NodeId,
    /// The name of the token that began it, if tokens are in use.
    pub token: Option<String>,
    pub state: Activity,
    pub isolation: Isolation,
    pub locking: Locking,
    pub read_only: bool,
    /// It is a request on its own, which takes locks after a conflict.
    pub single_request: bool,
    pub began: Timestamp,
    /// When its first attempt began.
    pub age: Timestamp,
    pub open_ms: u64,
    pub idle_ms: u64,
    pub written_bytes: u64,
    /// How many keys, ranges and whole objects it has locked.
    pub locks: u64,
    /// The ids of the transactions whose locks it waits for.
    pub waits_for: Vec<String>,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OpenTransactions {
    /// In the order in which they began.
    pub transactions: Vec<OpenTransaction>,
    /// The nodes that did not answer. Their transactions are missing.
    pub unreachable: Vec<NodeId>,
}

impl Transaction {
    /// The same data, for reads that take exclusive locks and see the newest values.
    #[must_use]
    pub fn for_update(&self) -> Database {
        self.with(Options::new().lock_reads(LockMode::Exclusive))
    }

    /// As [`Self::for_update`], with shared locks.
    #[must_use]
    pub fn for_share(&self) -> Database {
        self.with(Options::new().lock_reads(LockMode::Shared))
    }
}

impl Database {
    /// Locks a whole collection, table, dataset or graph until the pessimistic transaction ends.
    pub async fn lock(&self, model: Model, name: &str, mode: LockMode) -> Result<()> {
        let request = self.request(Method::POST, &[model.segment(), name, "lock"]);
        request.json(&json!({ "mode": mode })).send().await.map(drop)
    }
}

impl Client {
    /// The open transactions of all nodes.
    pub async fn transactions(&self) -> Result<OpenTransactions> {
        #[derive(Deserialize)]
        struct Page {
            transactions: Vec<OpenTransaction>,
            cursor: Option<String>,
            unreachable: Vec<NodeId>,
        }
        let (mut open, mut cursor) = (OpenTransactions::default(), None);
        loop {
            let request = self.without_read_options().request(Method::GET, &["transactions"]);
            let page: Page = request.optional_query("cursor", cursor).send().await?.json()?;
            open.transactions.extend(page.transactions);
            open.unreachable.retain(|node| !page.unreachable.contains(node));
            open.unreachable.extend(page.unreachable);
            cursor = page.cursor;
            if cursor.is_none() {
                return Ok(open);
            }
        }
    }

    /// Rolls a transaction back, whoever opened it. Fails with `expired` if it has committed.
    pub async fn abort_transaction(&self, id: &str) -> Result<()> {
        let mut request =
            self.without_read_options().request(Method::DELETE, &["transactions", id]);
        request.effect = Effect::Finish { node: self.nodes.preferred() };
        request.send().await.map(drop)
    }
}
