//! Bank transfers: begin, two reads, two writes, commit. Even accounts are documents and odd ones
//! are rows, and each transfer is between one of each, chosen uniformly.

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use http::Method;
use plait_client::{Client, Operation, TransactionOptions};
use serde_json::{Value, json};

use super::connection::{Conflict, Connection};

const OPENING_BALANCE: i64 = 1000;
const AUDIT_BATCH_ACCOUNTS: usize = 1000;
const MOST_ATTEMPTS: usize = 100;

pub struct Bank {
    name: String,
    accounts: u64,
}

impl Bank {
    pub fn new(name: &str, accounts: u64) -> Self {
        Self { name: name.into(), accounts }
    }

    /// For loading.
    pub fn opening(&self, account: u64) -> Operation {
        let (key, record) = (format!("a{account}"), json!({"balance": OPENING_BALANCE}));
        match account % 2 {
            0 => Operation::put_document(&self.name, &key, &record),
            _ => Operation::patch_row(&self.name, &key, &json!({"data": record})),
        }
    }

    /// Runs one transfer, again after each conflict.
    pub async fn transfer(
        &self,
        connection: &mut Connection,
        random: &mut Rng,
        conflicts: &mut u64,
    ) -> Result<()> {
        let document = random.u64(..self.accounts.div_ceil(2)) * 2;
        let row = random.u64(..self.accounts / 2) * 2 + 1;
        let amount = random.i64(1..=100) * if random.bool() { 1 } else { -1 };
        for _ in 0..MOST_ATTEMPTS {
            match self.attempt(connection, document, row, amount).await {
                Err(error) if error.is::<Conflict>() => *conflicts += 1,
                outcome => return outcome,
            }
        }
        anyhow::bail!("a transfer conflicted {MOST_ATTEMPTS} times")
    }

    async fn attempt(
        &self,
        connection: &mut Connection,
        document: u64,
        row: u64,
        amount: i64,
    ) -> Result<()> {
        let document = format!("/v1/collections/{}/docs/a{document}", self.name);
        let row = format!("/v1/tables/{}/rows/a{row}", self.name);
        connection.begin("").await?;
        let debited = read_balance(connection, &document).await? - amount;
        let credited = read_balance(connection, &row).await? + amount;
        connection.send(Method::PUT, document, format!(r#"{{"balance":{debited}}}"#)).await?;
        connection
            .send(Method::PATCH, row, format!(r#"{{"data":{{"balance":{credited}}}}}"#))
            .await?;
        connection.commit().await
    }

    /// A figure for transfers that lose money would be worth nothing.
    pub async fn audit(&self, client: &Client) -> Result<()> {
        let snapshot = client.begin_with(TransactionOptions::new().read_only()).await?;
        let mut total = 0;
        for first in (0..self.accounts).step_by(AUDIT_BATCH_ACCOUNTS) {
            let read = |account: u64| match account % 2 {
                0 => Operation::get_document(&self.name, &format!("a{account}")),
                _ => Operation::get_row(&self.name, &format!("a{account}")),
            };
            let reads: Vec<_> =
                (first..self.accounts).take(AUDIT_BATCH_ACCOUNTS).map(read).collect();
            for account in snapshot.batch(&reads).await? {
                total += balance(&account.json()?)?;
            }
        }
        snapshot.commit().await?;
        let expected = OPENING_BALANCE * self.accounts as i64;
        ensure!(total == expected, "the accounts hold {total} in all, but began with {expected}");
        Ok(())
    }
}

async fn read_balance(connection: &mut Connection, path: &str) -> Result<i64> {
    let account = connection.send(Method::GET, path.into(), String::new()).await?;
    balance(&serde_json::from_slice(&account)?)
}

fn balance(account: &Value) -> Result<i64> {
    let balance = account.pointer("/cells/data").unwrap_or(account)["balance"].as_i64();
    balance.with_context(|| format!("the account {account} has no balance"))
}
