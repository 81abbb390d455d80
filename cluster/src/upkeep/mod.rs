//! Background work. None of it is needed for safety, and all of it is harmless to repeat.

mod freshness;
mod history;
mod logs;
mod recovery;
mod splits;

use std::sync::Arc;
use std::time::Duration;

use crate::local::Local;
use crate::transaction::{self, Sessions};

pub fn start(local: &Arc<Local>, sessions: &Arc<Sessions>) {
    local.tasks.keep(freshness::keep_fresh(local.clone()));
    local.tasks.keep(history::move_horizon(local.clone()));
    local.tasks.keep(history::reclaim(local.clone()));
    local.tasks.keep(logs::cut_logs(local.clone()));
    local.tasks.keep(recovery::recover(local.clone()));
    local.tasks.keep(splits::carry_out(local.clone()));
    local.tasks.keep(splits::watch_sizes(local.clone()));
    local.tasks.keep(transaction::watch_catalog(local.clone()));
    let sessions = sessions.clone();
    local.tasks.keep(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            sessions.expire_idle();
        }
    });
}
