//! Telling who a request is from, by this node's own copy of the tokens.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use plait_core::{Error, ErrorKind, Result, Timestamp};
use plait_storage::{Direction, PageSize, Space, Span, Store};

use super::{Caller, Digest, Token};
use crate::codec::decode;
use crate::host::Host;
use crate::local::Local;
use crate::{Node, Options, Transaction, tasks, transaction};

const STORE_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub struct Gate {
    /// Of this node's own `PLAIT_ADMIN_TOKEN`, which holds whatever the cluster says.
    first: Option<Arc<Token>>,
    /// Never goes back, so that a node that is rebuilding its catalog stays closed.
    is_guarded: AtomicBool,
    /// The last version of the catalog that was found to have no token.
    open_at: AtomicU64,
}

impl Gate {
    /// A node that has just joined has no catalog yet, and is told whether the cluster is guarded.
    pub fn new(first: Option<Digest>, joined_guarded: bool) -> Self {
        Self {
            is_guarded: (first.is_some() || joined_guarded).into(),
            first: first.map(|digest| Token::first(digest).into()),
            open_at: u64::MAX.into(),
        }
    }
}

impl Local {
    /// The version of the catalog at which the cluster is open to all, or `None` if it is guarded.
    ///
    /// It is also called at the start and after each change of the catalog, so that the node knows
    /// itself guarded before a snapshot can empty its copy.
    pub fn open_at(self: &Arc<Self>) -> Result<Option<u64>> {
        let Gate { is_guarded, open_at, .. } = &self.gate;
        if is_guarded.load(Relaxed) {
            return Ok(None);
        }
        let version = Host(self.clone()).catalog_version();
        // The store itself, since a replica that is being replaced refuses reads.
        if open_at.load(Relaxed) != version {
            if has_tokens(&self.disk.store)? {
                is_guarded.store(true, Relaxed);
                return Ok(None);
            }
            open_at.store(version, Relaxed);
        }
        Ok(Some(version))
    }
}

fn has_tokens(store: &Store) -> Result<bool> {
    let (all, size) = (Space::TOKENS.all(), PageSize { keys: usize::MAX, bytes: 1 << 20 });
    Ok(!store.scan(&all, Span::META, Direction::Forward, Timestamp::MAX, size)?.entries.is_empty())
}

impl Node {
    /// The caller that everybody is in a cluster without tokens; `None` in one that has them.
    pub fn anyone(&self) -> Result<Option<Caller>> {
        let caller = |version| Caller { token: None, admitted_at: Some(version) };
        Ok(self.local.open_at()?.map(caller))
    }

    pub fn authenticate(&self, secret: &[u8]) -> Result<Caller> {
        self.caller_with(Digest::of(secret))
    }

    /// Fails if the caller's token has since been revoked or given other grants.
    pub fn reauthenticate(&self, caller: &Caller) -> Result<()> {
        let now = match (&caller.token, caller.admitted_at) {
            (_, None) => return Ok(()),
            (_, Some(version)) if version == self.host().catalog_version() => return Ok(()),
            (Some(token), _) => Some(self.caller_with(token.digest)?),
            (None, _) => self.anyone()?,
        };
        match now {
            Some(now) if now.token == caller.token => Ok(()),
            _ => Err(Error::forbidden("the request's grants have changed")),
        }
    }

    /// Whether this node was started with `PLAIT_ADMIN_TOKEN`.
    pub fn has_first_token(&self) -> bool {
        self.local.gate.first.is_some()
    }

    /// Comparing digests, in any time, tells an onlooker nothing about a secret.
    fn caller_with(&self, digest: Digest) -> Result<Caller> {
        let local = &self.local;
        if let Some(first) = local.gate.first.as_ref().filter(|first| first.digest == digest) {
            return Ok(Caller { token: Some(first.clone()), admitted_at: None });
        }
        // The version comes first: if it is too old, that costs only a second look.
        let admitted_at = Some(self.host().catalog_version());
        match local.read_catalog(|store| store.get(&digest.key(), Timestamp::MAX))? {
            Some(stored) => Ok(Caller { token: Some(decode(&stored.value)?), admitted_at }),
            None if !local.read_catalog(has_tokens)? => {
                Err(Error::unavailable("this node has yet to receive the cluster's tokens"))
            }
            None => Err(Error::unauthenticated("the token is unknown, or has been revoked")),
        }
    }
}

/// Makes this node's `PLAIT_ADMIN_TOKEN` the cluster's, which closes the nodes that lack it.
pub async fn store_first_token(local: Arc<Local>) -> Result<()> {
    let Some(first) = &local.gate.first else { return Ok(()) };
    let store = |transaction: Transaction| async move { transaction.put_token(first).await };
    loop {
        match transaction::run(&local, Options::new(tasks::within(STORE_PATIENCE)), store).await {
            Ok(_) => return Ok(()),
            Err(error) if error.kind == ErrorKind::Corruption => return Err(error),
            Err(_) => tokio::time::sleep(RETRY_PAUSE).await,
        }
    }
}
