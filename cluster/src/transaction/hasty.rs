//! A first try at a single write that waits for no snapshot.
//!
//! A serializable transaction takes effect at its commit timestamp, where its reads are validated.
//! So one that commits may have read any snapshot, however old. A *hasty* one reads its shard's
//! newest commit, which needs neither the oracle nor a quorum, and is named by a spare timestamp.
//!
//! Nothing vouches for any other outcome, such as a refusal or a success that writes nothing. Those
//! are thrown away, and the request runs again in the ordinary way. A token is checked but not
//! validated, so a hasty commit also fails on any change to the catalog.

use std::sync::Arc;

use plait_core::{Error, Result};
use plait_storage::ShardId;

use super::{Consistency, Isolation, Options, Transaction, View};
use crate::local::Local;

impl Transaction {
    /// `None` where it would save nothing, or would most likely be in vain.
    pub(crate) fn hasty(local: &Arc<Local>, options: &Options) -> Option<Self> {
        let is_plain = options.isolation == Isolation::Serializable
            && options.consistency != Consistency::All
            && !options.read_only
            && options.as_of.or(options.after).or(options.age).is_none();
        let aim = options.aim.filter(|_| is_plain)?;
        if local.replica(ShardId::META)?.group.is_alone() {
            return None;
        }
        let replica = local.replica(local.topology().span_at(aim.position).shard)?;
        replica.reign().ok()?;
        let spare = local.clock.take_spare()?;
        let snapshot = spare.timestamp.max(replica.state.newest_commit());
        let view = View { snapshot, ..spare.into() };
        let transaction = Self::assemble(local, options, view, super::Scope::Hasty);
        (!transaction.doubts_caller()).then_some(transaction)
    }

    pub(super) fn check_not_hasty(&self) -> Result<()> {
        if self.0.is_hasty { Err(too_hasty()) } else { Ok(()) }
    }
}

pub fn too_hasty() -> Error {
    Error::conflict("the request needs a newer snapshot; run it again")
}
