//! Sends the heartbeats of all this node's replicas.

use std::sync::Arc;

use plait_core::Result;

use super::Replica;
use crate::codec::encode;
use crate::consensus::{self, Group, Hosted};
use crate::local::Local;
use crate::service::Request;

impl AsRef<Group> for Replica {
    fn as_ref(&self) -> &Group {
        &self.group
    }
}

pub async fn pulse(local: Arc<Local>) -> Result<()> {
    let hosted = || local.all_replicas().into_iter().map(|replica| replica as Hosted).collect();
    consensus::pulse(local.network.clone(), hosted, |beats| encode(&Request::Pulse(beats))).await
}
