//! Holding a transaction to its caller's grants.
//!
//! A model reaches data only through an `Object`, so that is where reads are checked. Writes name
//! keys, and each key starts with the id of its object. So the objects that the caller may only
//! read are noted when they are opened, and a write to one is refused whatever code makes it.

use plait_core::{Error, Result};
use plait_storage::{Direction, Key, ObjectId, Space};

use super::{Kind, Transaction};
use crate::access::{Caller, Level, Token};
use crate::codec::decode;

impl Transaction {
    pub fn caller(&self) -> &Caller {
        &self.2
    }

    /// The same transaction, with this caller's rights.
    pub fn acting_as(&self, caller: Caller) -> Self {
        Self(self.0.clone(), self.1, caller)
    }

    /// The same transaction, with the server's rights: for work that has been allowed otherwise.
    pub fn unrestricted(&self) -> Self {
        self.acting_as(Caller::default())
    }

    pub(super) fn check_opening(&self, kind: Kind, name: &str) -> Result<()> {
        self.caller().require(kind, name, Level::Read)?;
        self.check_opening_part(kind, name)
    }

    /// For a model that checks the parts of an object itself, and so opens it unrestricted.
    pub fn check_opening_part(&self, kind: Kind, name: &str) -> Result<()> {
        if self.caller().is_admin() {
            return Ok(());
        }
        self.caller().require_part(kind, name, Level::Read)?;
        if !self.0.read_only {
            let id = ObjectId::of(&[&[kind.0], name.as_bytes()].concat());
            let refusals = &mut self.0.progress.lock().unwritable;
            match self.caller().require_part(kind, name, Level::Write) {
                Ok(()) => refusals.remove(&id),
                Err(refusal) => refusals.insert(id, refusal),
            };
        }
        Ok(())
    }

    pub(super) fn check_write_to(&self, key: &Key) -> Result<()> {
        if self.caller().is_admin() {
            return Ok(());
        }
        self.0.progress.lock().unwritable.get(&key.object()).cloned().map_or(Ok(()), Err)
    }

    /// Whether the catalog may have changed since the caller was let in.
    pub(super) fn doubts_caller(&self) -> bool {
        let Some(admitted_at) = self.caller().admitted_at else { return false };
        let view = self.0.progress.lock().view;
        view.nearest.is_none() && view.catalog.is_none_or(|version| version > admitted_at)
    }

    pub(super) async fn confirm_caller(&self) -> Result<()> {
        let reader = self.advisory();
        let Some(token) = &self.caller().token else {
            return match reader.scan(Space::TOKENS.all(), Direction::Forward).next().await? {
                Some(_) => Err(Error::unauthenticated("the cluster now asks for a token")),
                None => Ok(()),
            };
        };
        match reader.get(&token.digest.key()).await? {
            Some(entry) if decode::<Token>(&entry.value)? == **token => Ok(()),
            Some(_) => Err(Error::unavailable("the token's grants have just changed")),
            None => Err(Error::unauthenticated("the token has been revoked")),
        }
    }
}
