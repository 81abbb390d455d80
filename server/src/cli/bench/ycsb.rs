//! YCSB's core workloads: records of ten fields of 100 bytes, read whole and updated by the field.

use std::ops::Range;

use anyhow::Result;
use clap::ValueEnum;
use fastrand::Rng;
use http::Method;
use plait_client::tables::{self, Declaration, Mutation};
use plait_client::{Client, Operation};
use serde::Serialize;
use serde_json::value::RawValue;

use super::Workload;
use super::connection::Connection;
use super::keys::{Insertions, Zipfian, key};

const FIELDS: usize = 10;
const FIELD_BYTES: usize = 100;
const LONGEST_SCAN: usize = 100;
/// Fields are cut from random text of this size, which is too large for compression to exploit.
const TEXT_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Shape {
    Documents,
    Rows,
}

#[derive(Clone, Copy, PartialEq, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Replication {
    Consensus,
    Leaderless,
}

#[derive(Clone, Copy)]
enum Action {
    Read,
    ReadRecent,
    Scan,
    Update,
    Insert,
    ReadThenUpdate,
}

/// The first action with this percentage, and otherwise the second.
#[derive(Clone, Copy)]
pub struct Mix(Action, u8, Action);

impl Mix {
    pub fn of(workload: Workload) -> Option<Self> {
        use Action::*;
        match workload {
            Workload::A => Some(Self(Read, 50, Update)),
            Workload::B => Some(Self(Read, 95, Update)),
            Workload::C => Some(Self(Read, 100, Read)),
            Workload::D => Some(Self(ReadRecent, 95, Insert)),
            Workload::E => Some(Self(Scan, 95, Insert)),
            Workload::F => Some(Self(Read, 50, ReadThenUpdate)),
            Workload::Transfers | Workload::Hot | Workload::HotRetry | Workload::HotLock => None,
        }
    }
}

pub struct Records {
    pub name: String,
    shape: Shape,
    pub replication: Replication,
    consistency: String,
    popularity: Zipfian,
    insertions: Insertions,
    text: String,
}

impl Records {
    pub fn new(
        name: String,
        shape: Shape,
        replication: Replication,
        consistency: &str,
        count: u64,
    ) -> Self {
        Self {
            name,
            shape,
            replication,
            consistency: consistency.into(),
            popularity: Zipfian::new(count),
            insertions: Insertions::new(count),
            text: std::iter::repeat_with(fastrand::alphanumeric).take(TEXT_BYTES).collect(),
        }
    }

    pub async fn declare(&self, client: &Client) -> Result<()> {
        if self.replication == Replication::Leaderless {
            let declaration = Declaration::new().replication(tables::Replication::Leaderless);
            _ = client.table(&self.name).declare(&declaration).await?;
        }
        Ok(())
    }

    pub async fn load(&self, client: &Client, numbers: Range<u64>) -> plait_client::Result<()> {
        let record = || RawValue::from_string(self.record(&mut Rng::new())).expect("it is JSON");
        let keys = numbers.map(key);
        match self.shape {
            Shape::Documents => {
                let put = |key: String| Operation::put_document(&self.name, &key, &record());
                client.batch(&keys.map(put).collect::<Vec<_>>()).await.map(drop)
            }
            Shape::Rows => {
                let rows: Vec<_> =
                    keys.map(|key| (key, Mutation::new().cells(&record()))).collect();
                client.table(&self.name).mutate(&rows).await
            }
        }
    }

    pub async fn operate(
        &self,
        mix: Mix,
        connection: &mut Connection,
        random: &mut Rng,
    ) -> Result<()> {
        let action = if random.u8(..100) < mix.1 { mix.0 } else { mix.2 };
        let rank = self.popularity.rank(random);
        let read = |number| (Method::GET, self.path(number), String::new());
        let (method, path, body) = match action {
            Action::Read => read(rank),
            Action::ReadRecent => read(self.insertions.newest() - rank),
            Action::Scan => self.scan(rank, random.usize(1..=LONGEST_SCAN)),
            Action::Update => self.update(rank, random),
            Action::ReadThenUpdate => {
                let (method, path, body) = read(rank);
                connection.send(method, path, body).await?;
                self.update(rank, random)
            }
            Action::Insert => return self.insert(connection, random).await,
        };
        connection.send(method, path, body).await.map(drop)
    }

    async fn insert(&self, connection: &mut Connection, random: &mut Rng) -> Result<()> {
        let number = self.insertions.begin();
        let method = match self.shape {
            Shape::Documents => Method::PUT,
            Shape::Rows => Method::PATCH,
        };
        connection.send(method, self.path(number), self.record(random)).await?;
        self.insertions.acknowledge(number);
        Ok(())
    }

    fn update(&self, number: u64, random: &mut Rng) -> (Method, String, String) {
        let wrapper = match self.shape {
            Shape::Documents => "$set",
            Shape::Rows => "data",
        };
        let field = self.field(random.usize(..FIELDS), random);
        (Method::PATCH, self.path(number), format!(r#"{{"{wrapper}":{{{field}}}}}"#))
    }

    fn scan(&self, number: u64, limit: usize) -> (Method, String, String) {
        let (Self { name, consistency, .. }, start) = (self, key(number));
        match self.shape {
            Shape::Documents => (
                Method::POST,
                format!("/v1/collections/{name}/find?consistency={consistency}"),
                format!(
                    r#"{{"filter":{{"_id":{{"$gte":"{start}"}}}},"sort":{{"_id":1}},"limit":{limit}}}"#
                ),
            ),
            Shape::Rows => (
                Method::GET,
                format!(
                    "/v1/tables/{name}/rows?start={start}&limit={limit}&consistency={consistency}"
                ),
                String::new(),
            ),
        }
    }

    fn path(&self, number: u64) -> String {
        let (Self { name, consistency, .. }, key) = (self, key(number));
        match self.shape {
            Shape::Documents => {
                format!("/v1/collections/{name}/docs/{key}?consistency={consistency}")
            }
            Shape::Rows => format!("/v1/tables/{name}/rows/{key}?consistency={consistency}"),
        }
    }

    fn record(&self, random: &mut Rng) -> String {
        let fields: Vec<String> = (0..FIELDS).map(|index| self.field(index, random)).collect();
        match self.shape {
            Shape::Documents => format!("{{{}}}", fields.join(",")),
            Shape::Rows => format!(r#"{{"data":{{{}}}}}"#, fields.join(",")),
        }
    }

    fn field(&self, index: usize, random: &mut Rng) -> String {
        let start = random.usize(..TEXT_BYTES - FIELD_BYTES);
        format!(r#""field{index}":"{}""#, &self.text[start..start + FIELD_BYTES])
    }
}
