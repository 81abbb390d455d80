//! Plait at its defaults, through the bundled client.

use anyhow::{Context, Result};
use async_trait::async_trait;
use plait_client::documents::Collection;
use plait_client::{Client, Error, ImportOptions, Upload};
use plait_tests::Cluster;
use plait_tests::benchmarks::peak_memory_bytes;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::{Session, System, settle};
use crate::records::{Json, Record, key};

const COLLECTION: &str = "records";
const RECORDS_PER_IMPORT: usize = 50_000;

pub struct Plait(pub Cluster);

impl Plait {
    pub async fn one_node() -> Self {
        Self(Cluster::one_node().await)
    }

    /// Two of three transfers then cross shards.
    pub async fn three_nodes() -> Self {
        Self(Cluster::builder().nodes(3).shards(3).start().await)
    }

    pub fn client(&self, place: u32) -> Result<Client> {
        let mut urls: Vec<_> = self.0.nodes().iter().map(|node| node.url()).collect();
        let first = place as usize % urls.len();
        urls.rotate_left(first);
        Ok(Client::builder().urls(urls).build()?)
    }

    pub async fn import(&self, collection: &str, lines: String) -> Result<u64> {
        let collection = self.client(0)?.collection::<Value>(collection);
        Ok(collection.import(Upload::from_bytes(lines), &ImportOptions::new()).await?)
    }
}

#[async_trait(?Send)]
impl System for Plait {
    fn name(&self) -> String {
        format!("Plait on {} node(s)", self.0.nodes().len())
    }

    async fn load(&self, records: u32) -> Result<()> {
        let line = |number| {
            let record = Record::opening(number).encode();
            format!("{{\"_id\":\"{}\",{}\n", key(number), &record.get()[1..])
        };
        for first in (0..records).step_by(RECORDS_PER_IMPORT) {
            let lines = (first..records).take(RECORDS_PER_IMPORT).map(line).collect();
            self.import(COLLECTION, lines).await?;
        }
        Ok(())
    }

    async fn connect(&self, place: u32) -> Result<Box<dyn Session>> {
        let client = self.client(place)?;
        Ok(Box::new(Connection { records: client.collection(COLLECTION), client }))
    }

    fn memory_bytes(&self) -> u64 {
        self.0.nodes().iter().filter_map(|node| peak_memory_bytes(node.pid())).sum()
    }
}

struct Connection {
    client: Client,
    records: Collection<Json>,
}

async fn read(records: &Collection<Json>, number: u32) -> Result<Record> {
    Record::decode(number, records.get(key(number)).await?.context("a record is missing")?.get())
}

#[async_trait(?Send)]
impl Session for Connection {
    async fn read(&mut self, number: u32) -> Result<Record> {
        read(&self.records, number).await
    }

    async fn write(&mut self, record: &Record) -> Result<()> {
        self.records.put(key(record.number), &record.encode()).await?;
        Ok(())
    }

    async fn update(&mut self, number: u32, field: usize, value: String) -> Result<()> {
        let records = self.client.collection::<IgnoredAny>(COLLECTION);
        records.patch(key(number), json!({"$set": {format!("fields.{field}"): value}})).await?;
        Ok(())
    }

    async fn transfer(&mut self, [from, to]: [u32; 2], amount: i64) -> Result<()> {
        let transfer = self.client.transaction(async |transaction| {
            let records = transaction.collection::<Json>(COLLECTION);
            let read = async |number| {
                read(&records, number)
                    .await
                    .map_err(|error| error.downcast().unwrap_or_else(Error::application))
            };
            let mut accounts = [read(from).await?, read(to).await?];
            settle(&mut accounts, amount);
            for account in &accounts {
                records.put(key(account.number), &account.encode()).await?;
            }
            Ok(())
        });
        Ok(transfer.await?)
    }

    async fn total_balance(&mut self) -> Result<i64> {
        let sum = json!([{"$group": {"_id": null, "total": {"$sum": "$balance"}}}]);
        let sums = self.records.aggregate::<Value>(sum).stream().into_vec().await?;
        sums.first().and_then(|sum| sum["total"].as_i64()).context("there is no total")
    }
}
