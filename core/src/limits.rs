//! Every limit that a request can run into.

use std::time::Duration;

use crate::{Error, Result};

const MIB: usize = 1024 * 1024;

/// A refusal names the limit by its setting, such as `max_key_bytes`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// A document id, a row key, a column, or the name of a collection or its kin.
    pub max_key_bytes: usize,
    /// A document, a cell, an RDF term or a request body. Imports stream and have no total.
    pub max_value_bytes: usize,
    /// Levels of nesting, in JSON and in every query language.
    pub max_nesting: usize,
    /// The keys and values that one transaction writes.
    pub max_transaction_bytes: usize,
    pub max_query_memory_bytes: usize,
    /// From clients, to one node. The next four are of one node too.
    pub max_connections: usize,
    /// Those that have their whole body, and whose reply has not been written.
    pub max_requests: usize,
    pub max_imports: usize,
    pub max_open_transactions: usize,
    /// All request bodies that are held whole.
    pub max_body_memory_bytes: usize,
    /// How long a request body may pause, or lag behind the slowest pace that is accepted.
    pub body_timeout: Duration,
    /// How many writes in a row may each be a trigger's answer to the one before.
    pub max_trigger_depth: usize,
    /// The change feeds that one node serves at a time.
    pub max_feeds: usize,
    /// How long an open transaction may go without a request.
    pub idle_transaction: Duration,
    pub write_timeout: Duration,
    pub query_timeout: Duration,
    /// How far back `as_of`, cursors and idempotency keys reach.
    pub history: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_key_bytes: 4096,
            max_value_bytes: 16 * MIB,
            max_nesting: 100,
            max_transaction_bytes: 64 * MIB,
            max_query_memory_bytes: 512 * MIB,
            max_connections: 10_000,
            max_requests: 1024,
            max_imports: 128,
            max_open_transactions: 10_000,
            max_body_memory_bytes: 256 * MIB,
            body_timeout: Duration::from_secs(60),
            max_trigger_depth: 16,
            max_feeds: 1024,
            idle_transaction: Duration::from_secs(60),
            write_timeout: Duration::from_secs(10),
            query_timeout: Duration::from_secs(60),
            history: Duration::from_secs(3600),
        }
    }
}

impl Limits {
    /// `what` starts the message, as in "the row key".
    pub fn check_key(&self, what: &str, size_bytes: usize) -> Result<()> {
        check_size(what, size_bytes, "max_key_bytes", self.max_key_bytes)
    }

    pub fn check_value(&self, what: &str, size_bytes: usize) -> Result<()> {
        check_size(what, size_bytes, "max_value_bytes", self.max_value_bytes)
    }

    pub fn check_transaction(&self, size_bytes: usize) -> Result<()> {
        let what = "what the transaction writes";
        check_size(what, size_bytes, "max_transaction_bytes", self.max_transaction_bytes)
    }

    pub fn check_nesting(&self, what: &str, depth: usize) -> Result<()> {
        if depth <= self.max_nesting {
            return Ok(());
        }
        Err(Error::bad_request(format!(
            "{what} is nested too deeply: the limit max_nesting is {}",
            self.max_nesting
        )))
    }

    pub fn check_query_memory(&self, size_bytes: usize) -> Result<()> {
        if size_bytes <= self.max_query_memory_bytes {
            return Ok(());
        }
        Err(Error::limit_exceeded(format!(
            "the query needs too much memory: the limit max_query_memory_bytes is {}",
            self.max_query_memory_bytes
        )))
    }
}

fn check_size(what: &str, size_bytes: usize, setting: &str, limit_bytes: usize) -> Result<()> {
    if size_bytes <= limit_bytes {
        return Ok(());
    }
    Err(Error::too_large(format!("{what} is too large: the limit {setting} is {limit_bytes}")))
}
