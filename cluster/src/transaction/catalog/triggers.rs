//! How a write reaches the code that reacts to it, which is built on top of the models.
//!
//! An object's triggers are part of its definition. Every writer has read that, and the read is
//! validated at every isolation level, so none commits with an outdated idea of them.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use plait_core::{Error, Result};

use super::{Definition, Kind, Object, Transaction};
use crate::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    Before,
    After,
}

/// One record as it was and as it will be, in JSON.
#[derive(Clone, Debug)]
pub struct RecordChange {
    pub old: Option<Bytes>,
    pub new: Option<Bytes>,
}

pub trait Reactor: Send + Sync {
    /// Before the write, it may put another record in the place of a new one.
    fn react<'a>(
        &'a self,
        transaction: &'a Transaction,
        object: &'a Object,
        moment: Moment,
        changes: &'a mut [RecordChange],
    ) -> BoxFuture<'a, Result<()>>;
}

impl Node {
    /// Call it before the first request.
    pub fn react_with(&self, reactor: Arc<dyn Reactor>) {
        *self.local.reactor.write() = Some(reactor);
    }
}

impl Object {
    pub fn kind(&self) -> Kind {
        Kind(self.suffix[0])
    }

    /// A model that finds some must pass each of its writes to [`Transaction::react`].
    pub fn triggers(&self) -> Option<&Bytes> {
        self.definition.triggers.as_ref()
    }
}

impl Transaction {
    /// Creates the object if need be.
    pub async fn define_triggers(&self, object: &Object, triggers: Option<Bytes>) -> Result<()> {
        self.create(object).await?;
        self.redefine(object, Definition { triggers, ..object.definition.clone() }).map(drop)
    }

    pub fn react<'a>(
        &'a self,
        object: &'a Object,
        moment: Moment,
        changes: &'a mut [RecordChange],
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            // A trigger may read what no commit validates, such as whether a cell has expired.
            self.check_not_hasty()?;
            let reactor = self.0.local.reactor.read().clone();
            let reactor = reactor.ok_or_else(|| Error::unavailable("the node is not serving"))?;
            reactor.react(self, object, moment, changes).await
        })
    }
}
