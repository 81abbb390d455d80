//! A step is one request to a shard. It runs the same whether it comes from this node or another.

use std::sync::Arc;
use std::time::Instant;

use plait_core::Error;
use plait_storage::Span;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::changes::{AwaitChanges, ReadChanges};
use super::{Acquire, Release};
use super::{
    Barrier, Commit, Decide, Describe, DumpPage, FoldRanges, Get, GetMapped, Hold, LastWrite,
    Prepare, Replica, Resolve, ScanMapped, ScanPages, Stamp, Validate,
};
use crate::local::Local;
use crate::net::Lane;
use crate::{NodeId, codec, tasks};

pub type Outcome<T> = Result<T, Refusal>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Refusal {
    /// Nothing was done. The node named, if any, may be the primary.
    NotPrimary(Option<NodeId>),
    /// The step may or may not take effect.
    Unknown,
    /// Nothing was done, and asking elsewhere will not help.
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub trait Step: Clone + Into<AnyStep> + Send + Sync {
    type Reply: Serialize + DeserializeOwned + Send;

    const LANE: Lane = Lane::Data;

    /// May be dropped at any await: a proposal that is under way keeps its own latch.
    fn run(
        &self,
        local: &Arc<Local>,
        replica: &Arc<Replica>,
    ) -> impl Future<Output = Outcome<Self::Reply>> + Send;

    /// Large steps are given more time.
    fn size_bytes(&self) -> usize {
        0
    }

    /// So are those that may wait in a long line.
    fn may_queue(&self) -> bool {
        false
    }

    /// Runs the step on this node's replica of `span`.
    fn run_here(
        &self,
        local: &Arc<Local>,
        span: Span,
        deadline: Instant,
    ) -> impl Future<Output = Outcome<Self::Reply>> + Send {
        async move {
            // A caller with an outdated shard map must not be answered from half of its arc.
            let replica = local.replica(span.shard).filter(|replica| replica.span() == span);
            let replica = replica.ok_or(Refusal::NotPrimary(None))?;
            match tasks::before(deadline, self.run(local, &replica)).await {
                Some(refused @ Err(Refusal::NotPrimary(_))) => refused,
                // What it read may already have been another shard's.
                Some(outcome) if replica.span() == span => outcome,
                _ => Err(Refusal::Unknown),
            }
        }
    }
}

macro_rules! steps {
    ($($step:ident),*) => {
        #[derive(Serialize, Deserialize)]
        pub enum AnyStep {
            $($step($step),)*
        }

        $(impl From<$step> for AnyStep {
            fn from(step: $step) -> Self {
                Self::$step(step)
            }
        })*

        impl AnyStep {
            /// Returns the encoded outcome.
            pub async fn answer(self, local: &Arc<Local>, span: Span, deadline: Instant) -> Vec<u8> {
                match self {
                    $(Self::$step(step) => codec::encode(&step.run_here(local, span, deadline).await),)*
                }
            }
        }
    };
}

steps!(
    Stamp,
    Get,
    ScanPages,
    Commit,
    Prepare,
    Validate,
    Decide,
    Resolve,
    Barrier,
    Hold,
    Describe,
    GetMapped,
    ScanMapped,
    FoldRanges,
    DumpPage,
    Acquire,
    Release,
    ReadChanges,
    AwaitChanges,
    LastWrite
);
