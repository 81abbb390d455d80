//! Writes that are computed again at commit, and so do not conflict with each other.
//!
//! ```text
//! stock = 1
//! T1 takes 1, and sees 0        T2 takes 1, and sees 0
//! T1 commits: 1 becomes 0       T2's fragment is run on 0 and refuses; T2 is rolled back
//! ```
//!
//! The primary runs the fragment under the key's latch, once the intents before it are resolved,
//! and logs the result as a plain write. So rewrites of one key take effect in commit order.

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_core::Result;
use plait_storage::Key;

use super::{Entry, Transaction};
use crate::Program;

impl Transaction {
    /// Returns what the fragment makes of the value that this transaction sees. That is no promise
    /// about the value committed, unless the transaction also reads the key.
    pub fn rewrite<'a>(&'a self, key: Key, program: &'a Program) -> BoxFuture<'a, Result<Bytes>> {
        Box::pin(async move {
            self.check_writable()?;
            self.check_write_to(&key)?;
            let own = self.0.progress.lock().buffer.written(&key).cloned();
            let current = match own {
                Some(mutation) => Entry::own(&key, &mutation),
                None => {
                    let stored = self.fetch_one(&key).await?;
                    stored.map(|version| Entry::stored(key.clone(), version))
                }
            };
            match program.rewrite(&self.0.local.config, current.as_ref()) {
                Ok(value) => {
                    let mut progress = self.0.progress.lock();
                    let snapshot = progress.view.snapshot;
                    progress.buffer.rewrite(
                        key,
                        value.clone(),
                        program,
                        snapshot,
                        self.limits(),
                    )?;
                    Ok(value)
                }
                // A refusal tells the client something about the value, and it may act on that.
                Err(error) => self.record_keys([&key]).and(Err(error)),
            }
        })
    }
}
