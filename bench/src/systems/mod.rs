//! The systems compared. Each syncs a write before it answers, and reads linearizably.

mod etcd;
mod plait;
mod postgres;
mod process;

use anyhow::Result;
use async_trait::async_trait;

pub use etcd::Etcd;
pub use plait::Plait;
pub use postgres::Postgres;
pub use process::resident_bytes;

use crate::records::Record;

#[async_trait(?Send)]
pub trait System {
    fn name(&self) -> String;

    /// Stores the opening state of the first `records` records.
    async fn load(&self, records: u32) -> Result<()>;

    /// In a cluster, clients take the nodes in turn by their `place`.
    async fn connect(&self, place: u32) -> Result<Box<dyn Session>>;

    /// Of all its processes together.
    fn memory_bytes(&self) -> u64;
}

#[async_trait(?Send)]
pub trait Session {
    async fn read(&mut self, number: u32) -> Result<Record>;

    async fn write(&mut self, record: &Record) -> Result<()>;

    /// Replaces one of a record's fields.
    async fn update(&mut self, number: u32, field: usize, value: String) -> Result<()>;

    /// Reads two records and writes both, serializably, and again after each conflict.
    async fn transfer(&mut self, accounts: [u32; 2], amount: i64) -> Result<()>;

    async fn total_balance(&mut self) -> Result<i64>;
}

fn settle(accounts: &mut [Record; 2], amount: i64) {
    accounts[0].balance -= amount;
    accounts[1].balance += amount;
}
