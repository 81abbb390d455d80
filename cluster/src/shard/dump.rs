//! One page of a backup.

use std::ops::Range;
use std::sync::Arc;

use plait_core::Timestamp;
use plait_storage::{Page, PageSize, Position, Store};
use serde::{Deserialize, Serialize};

use super::{Outcome, ReadAt, Replica, Step};
use crate::local::Local;

const PAGE: PageSize = PageSize { keys: 16_384, bytes: 1 << 20 };

/// Replies with the first keys at these positions, of whatever space, from a stored key on.
#[derive(Clone, Serialize, Deserialize)]
pub struct DumpPage {
    pub snapshot: Timestamp,
    pub positions: Range<Position>,
    pub from: Vec<u8>,
}

impl Step for DumpPage {
    type Reply = Page;

    async fn run(&self, local: &Arc<Local>, replica: &Arc<Replica>) -> Outcome<Page> {
        let Self { snapshot, positions, from } = self.clone();
        let read = move |store: &Store| store.dump(positions, &from, snapshot, PAGE);
        replica.read(local, ReadAt { snapshot, at_primary: true }, |_| true, true, read).await
    }

    fn may_queue(&self) -> bool {
        true
    }
}
