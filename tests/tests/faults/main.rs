//! What holds when processes die, disks fail and networks split.

mod backup;
mod changes;
mod client;
mod commit;
mod consistency;
mod console;
mod damage;
mod durability;
mod leaderless;
mod locks;
mod members;
mod membership;
mod monitoring;
mod planted;
mod rest;
mod soak;
mod spread;
mod views;

use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Tests that load the machine run alone, so that they starve neither each other nor the rest.
static MACHINE: RwLock<()> = RwLock::const_new(());

async fn whole_machine() -> RwLockWriteGuard<'static, ()> {
    MACHINE.write().await
}

async fn share_of_machine() -> RwLockReadGuard<'static, ()> {
    MACHINE.read().await
}
