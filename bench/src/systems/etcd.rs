//! Three etcd nodes, through gRPC.

use std::process::Command;

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use etcd_client::{Client, Compare, CompareOp, GetOptions, KvClient, Txn, TxnOp};
use plait_tests::{Ports, eventually, scratch_folder};
use rustix::process::Signal;
use tempfile::TempDir;

use super::process::Server;
use super::{Session, System, settle};
use crate::records::{Record, key};

/// Its limit for one transaction.
const RECORDS_PER_TRANSACTION: usize = 128;

pub struct Etcd {
    servers: Vec<Server>,
    ports: [Ports; 3],
    version: String,
    _folder: TempDir,
}

impl Etcd {
    pub async fn start() -> Result<Self> {
        let (folder, ports) = (scratch_folder(), [(); 3].map(|()| Ports::reserve()));
        let name = |node: &Ports| format!("node{}", node.peer.port());
        let members = ports.each_ref().map(|node| format!("{}=http://{}", name(node), node.peer));
        let start = |node: &Ports| {
            let mut etcd = Command::new("etcd");
            etcd.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
            etcd.current_dir(folder.path()).args([
                format!("--name={}", name(node)),
                format!("--initial-cluster={}", members.join(",")),
                format!("--listen-peer-urls=http://{}", node.peer),
                format!("--initial-advertise-peer-urls=http://{}", node.peer),
                format!("--listen-client-urls=http://{}", node.http),
                format!("--advertise-client-urls=http://{}", node.http),
                format!("--quota-backend-bytes={}", 8u64 << 30),
            ]);
            Server::start(etcd, Signal::KILL)
        };
        let servers = ports.iter().map(start).collect();
        let mut this = Self { servers, ports, version: String::new(), _folder: folder };
        for place in 0..3 {
            let version = eventually("etcd serves", || async {
                let mut client = this.client(place).await.ok()?;
                client.get("any", None).await.ok()?;
                Some(client.status().await.ok()?.version().to_owned())
            });
            this.version = version.await;
        }
        Ok(this)
    }

    async fn client(&self, place: u32) -> Result<Client> {
        let node = &self.ports[place as usize % self.ports.len()];
        Ok(Client::connect([format!("http://{}", node.http)], None).await?)
    }
}

fn put(record: &Record) -> TxnOp {
    TxnOp::put(key(record.number), record.encode().get(), None)
}

#[async_trait(?Send)]
impl System for Etcd {
    fn name(&self) -> String {
        format!("etcd {} on 3 nodes", self.version)
    }

    async fn load(&self, records: u32) -> Result<()> {
        let mut client = self.client(0).await?;
        for first in (0..records).step_by(RECORDS_PER_TRANSACTION) {
            let numbers = (first..records).take(RECORDS_PER_TRANSACTION);
            let puts: Vec<_> = numbers.map(|number| put(&Record::opening(number))).collect();
            client.txn(Txn::new().and_then(puts)).await?;
        }
        Ok(())
    }

    async fn connect(&self, place: u32) -> Result<Box<dyn Session>> {
        let client = self.client(place).await?.kv_client();
        Ok(Box::new(Connection(client.max_decoding_message_size(usize::MAX))))
    }

    fn memory_bytes(&self) -> u64 {
        self.servers.iter().map(Server::peak_bytes).sum()
    }
}

struct Connection(KvClient);

impl Connection {
    /// With the condition that it has not changed since.
    async fn read_guarded(&mut self, number: u32) -> Result<(Record, Compare)> {
        let reply = self.0.get(key(number), None).await?;
        let stored = reply.kvs().first().context("a record is missing")?;
        let unchanged = Compare::mod_revision(key(number), CompareOp::Equal, stored.mod_revision());
        Ok((Record::decode(number, stored.value_str()?)?, unchanged))
    }
}

#[async_trait(?Send)]
impl Session for Connection {
    async fn read(&mut self, number: u32) -> Result<Record> {
        Ok(self.read_guarded(number).await?.0)
    }

    async fn write(&mut self, record: &Record) -> Result<()> {
        self.0.put(key(record.number), record.encode().get(), None).await?;
        Ok(())
    }

    async fn update(&mut self, _: u32, _: usize, _: String) -> Result<()> {
        bail!("etcd has no update of a field")
    }

    async fn transfer(&mut self, [from, to]: [u32; 2], amount: i64) -> Result<()> {
        loop {
            let (from, to) = (self.read_guarded(from).await?, self.read_guarded(to).await?);
            let mut accounts = [from.0, to.0];
            settle(&mut accounts, amount);
            let swap = Txn::new().when([from.1, to.1]).and_then(accounts.each_ref().map(put));
            if self.0.txn(swap).await?.succeeded() {
                return Ok(());
            }
        }
    }

    async fn total_balance(&mut self) -> Result<i64> {
        let reply = self.0.get("", Some(GetOptions::new().with_all_keys())).await?;
        let balance = |value| Ok(serde_json::from_slice::<Record>(value)?.balance);
        reply.kvs().iter().map(|stored| balance(stored.value())).sum()
    }
}
