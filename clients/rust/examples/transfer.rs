//! Moves money between two documents, and notes it in a row and a triple, in one transaction.
//!
//! ```sh
//! cargo run -p plait-client --example transfer -- http://127.0.0.1:7420
//! ```

use futures::TryStreamExt;
use plait_client::{Client, Error, Operation, Result, Transaction};
use serde::{Deserialize, Serialize};
use serde_json::json;

#[derive(Debug, Serialize, Deserialize)]
struct Account {
    owner: String,
    balance: i64,
}

#[tokio::main]
async fn main() -> Result<()> {
    let urls = std::env::args().nth(1).unwrap_or("http://127.0.0.1:7420".into());
    let client = Client::new(&urls)?;
    let accounts = client.collection::<Account>("example_accounts");
    accounts.put("ada", &Account { owner: "Ada".into(), balance: 100 }).await?;
    accounts.put("alan", &Account { owner: "Alan".into(), balance: 0 }).await?;

    // The second finds too little money, and leaves no trace.
    for _ in 0..2 {
        match client.transaction(|transaction| pay_alan(transaction, 70)).await {
            Ok(()) => println!("paid"),
            Err(error) => println!("not paid: {}", error.detail()),
        }
    }

    let mut all = accounts.find(json!({})).stream();
    while let Some(Account { owner, balance }) = all.try_next().await? {
        println!("{owner} has {balance}");
    }
    Ok(())
}

/// Runs again from the top after a conflict, so it touches nothing but the transaction.
async fn pay_alan(transaction: Transaction, amount: i64) -> Result<()> {
    let accounts = transaction.collection::<Account>("example_accounts");
    accounts.patch("alan", json!({"$inc": {"balance": amount}})).await?;
    if accounts.patch("ada", json!({"$inc": {"balance": -amount}})).await?.balance < 0 {
        return Err(Error::application("Ada has too little money"));
    }
    let notes = [
        Operation::patch_row("example_payments", "ada/alan", &json!({"last": {"amount": amount}})),
        Operation::sparql_update(
            "example_facts",
            "INSERT DATA { <urn:ada> <urn:paid> <urn:alan> }",
        ),
    ];
    transaction.batch(&notes).await.map(drop)
}
