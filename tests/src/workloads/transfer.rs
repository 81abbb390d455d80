//! Money moving between accounts that are documents, rows and triples.
//!
//! Each transfer also writes its line in a ledger. So the end shows exactly which transfers
//! happened, and the balances must be what those add up to. Meanwhile every audit must see the
//! same total.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use fastrand::Rng;
use serde::Serialize;
use serde_json::{Value, json};

use super::visitor::any_locking;
use super::{Visitor, Workload, insist};
use crate::Api;
use crate::history::{Failure, History, Journal, Outcome, Record};

const ACCOUNTS: usize = 12;
const OPENING_BALANCE: i64 = 1000;

#[derive(Clone, Copy, Debug, Serialize)]
struct Transfer {
    id: u64,
    from: usize,
    to: usize,
    amount: i64,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
enum Operation {
    Transfer(Transfer),
    Audit(Vec<i64>),
}

#[derive(PartialEq)]
enum Model {
    Document,
    Row,
    Triple,
}

fn model(account: usize) -> Model {
    match account % 3 {
        0 => Model::Document,
        1 => Model::Row,
        _ => Model::Triple,
    }
}

pub struct Transfers {
    accounts: String,
    ledger: String,
    transfers_made: AtomicU64,
    history: History<Operation>,
}

impl Transfers {
    pub const TOTAL: i64 = OPENING_BALANCE * ACCOUNTS as i64;

    pub fn new(suffix: &str) -> Self {
        Self {
            accounts: format!("accounts_{suffix}"),
            ledger: format!("ledger_{suffix}"),
            transfers_made: AtomicU64::new(0),
            history: History::default(),
        }
    }

    /// What all accounts hold, in one snapshot.
    pub async fn total(&self, api: &Api) -> i64 {
        let visitor = Visitor::patient(api);
        insist(|| self.final_state(&visitor)).await.expect("the accounts").0.iter().sum()
    }

    /// Moves money in an interactive transaction.
    pub async fn transfer(&self, visitor: &Visitor, from: usize, to: usize) -> Outcome {
        self.transfer_with(visitor, from, to, json!({})).await
    }

    async fn transfer_with(
        &self,
        visitor: &Visitor,
        from: usize,
        to: usize,
        settings: Value,
    ) -> Outcome {
        let (transfer, start) = (self.new_transfer(from, to), self.history.start());
        let outcome = async {
            let inside = visitor.begin(settings).await?;
            let work = async {
                for (account, change) in [(from, -transfer.amount), (to, transfer.amount)] {
                    let old = self.balance(&inside.locking(Some("for_update")), account).await?;
                    self.set_balance(&inside, account, Some(old), old + change).await?;
                }
                inside.demand(inside.home.put(&self.ledger_path(transfer), json!({}))).await
            };
            inside.conclude(work.await).await.map(drop)
        };
        let outcome = outcome.await;
        self.history.record_write(start, Operation::Transfer(transfer), &outcome);
        outcome
    }

    /// Moves money in one request, which the server itself runs again after a conflict.
    async fn transfer_in_batch(&self, visitor: &Visitor, from: usize, to: usize) -> Outcome {
        let (transfer, start) = (self.new_transfer(from, to), self.history.start());
        let add = |account: usize, by: i64| match model(account) {
            Model::Document => {
                let update = json!({"$inc": {"balance": by}});
                json!({"method": "PATCH", "path": self.path(account), "body": update})
            }
            _ => json!({
                "method": "POST",
                "path": format!("{}/increment", self.path(account)),
                "body": {"family": "data", "column": "balance", "by": by},
            }),
        };
        let line = json!({"method": "PUT", "path": self.ledger_path(transfer), "body": {}});
        let operations = [add(from, -transfer.amount), add(to, transfer.amount), line];
        let call = visitor.home.post("/v1/batch", json!({"operations": operations}));
        let outcome = visitor.demand(call).await.map(drop);
        self.history.record_write(start, Operation::Transfer(transfer), &outcome);
        outcome
    }

    /// A pessimistic one moves its snapshot as it goes, and must see one total all the same.
    async fn audit(&self, visitor: &Visitor, mut settings: Value) -> Outcome {
        let start = self.history.start();
        settings["read_only"] = settings["locking"].is_null().into();
        let outcome = async {
            let inside = visitor.begin(settings).await?;
            inside.conclude(self.balances(&inside.locking(Some("for_share"))).await).await
        };
        let outcome = outcome.await;
        let balances = outcome.clone().unwrap_or_default();
        self.history.record_read(start, Operation::Audit(balances), &outcome);
        outcome.map(drop)
    }

    async fn final_state(&self, visitor: &Visitor) -> Outcome<(Vec<i64>, Vec<Value>)> {
        let inside = visitor.begin(json!({"read_only": true})).await?;
        let state = async {
            Ok((self.balances(&inside).await?, inside.find(&self.ledger, json!({})).await?))
        };
        inside.conclude(state.await).await
    }

    async fn balances(&self, visitor: &Visitor) -> Outcome<Vec<i64>> {
        let mut balances = Vec::new();
        for account in 0..ACCOUNTS {
            balances.push(self.balance(visitor, account).await?);
        }
        Ok(balances)
    }

    async fn balance(&self, visitor: &Visitor, account: usize) -> Outcome<i64> {
        let balance = match model(account) {
            Model::Document => visitor.read(&self.path(account), "/balance").await?,
            Model::Row => visitor.read(&self.path(account), "/cells/data/balance").await?,
            Model::Triple => {
                let pattern = triple(account, "?balance");
                match &visitor.select(&self.accounts, ["balance"], &pattern).await?[..] {
                    [[balance]] => balance.parse().ok(),
                    _ => None,
                }
            }
        };
        balance.ok_or_else(|| Failure::Wrong(format!("account {account} has no single balance")))
    }

    async fn set_balance(
        &self,
        visitor: &Visitor,
        account: usize,
        old: Option<i64>,
        new: i64,
    ) -> Outcome {
        let record = json!({"balance": new});
        let call = match model(account) {
            Model::Document => visitor.home.put(&self.path(account), record),
            Model::Row => visitor.home.patch(&self.path(account), json!({"data": record})),
            Model::Triple => {
                let old = old.map_or(String::new(), |old| triple(account, old));
                let new = triple(account, new);
                let update = format!("DELETE DATA {{ {old} }}; INSERT DATA {{ {new} }}");
                return visitor.update(&self.accounts, update).await;
            }
        };
        visitor.demand(call).await.map(drop)
    }

    fn new_transfer(&self, from: usize, to: usize) -> Transfer {
        let id = self.transfers_made.fetch_add(1, Relaxed);
        Transfer { id, from, to, amount: 1 + id as i64 % 97 }
    }

    fn path(&self, account: usize) -> String {
        match model(account) {
            Model::Document => format!("/v1/collections/{}/docs/a{account}", self.accounts),
            _ => format!("/v1/tables/{}/rows/a{account}", self.accounts),
        }
    }

    fn ledger_path(&self, transfer: Transfer) -> String {
        format!("/v1/collections/{}/docs/t{}", self.ledger, transfer.id)
    }
}

fn triple(account: usize, balance: impl std::fmt::Display) -> String {
    format!("<urn:account:{account}> <urn:balance> {balance} .")
}

#[async_trait]
impl Workload for Transfers {
    fn name(&self) -> &'static str {
        "transfers"
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn set_up(&self, api: &Api) {
        let visitor = Visitor::patient(api);
        for account in 0..ACCOUNTS {
            insist(|| self.set_balance(&visitor, account, None, OPENING_BALANCE)).await.unwrap();
        }
    }

    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let from = random.usize(..ACCOUNTS);
        let to = (from + random.usize(1..ACCOUNTS)) % ACCOUNTS;
        let can_batch = model(from) != Model::Triple && model(to) != Model::Triple;
        match random.u8(..10) {
            0 => self.audit(visitor, any_locking(random)).await,
            1..=5 if can_batch => self.transfer_in_batch(visitor, from, to).await,
            _ => self.transfer_with(visitor, from, to, any_locking(random)).await,
        }
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let visitor = Visitor::patient(api);
        let (balances, lines) = insist(|| self.final_state(&visitor)).await?;
        let id = |line: &Value| line["_id"].as_str()?.strip_prefix('t')?.parse().ok();
        let ledger: HashSet<u64> = lines.iter().filter_map(id).collect();
        if ledger.len() != lines.len() {
            return Err("the ledger has a line twice, or one that nobody wrote".into());
        }
        check_books(&self.history.records(), &ledger, &balances)
    }
}

fn check_books(
    records: &[Record<Operation>],
    ledger: &HashSet<u64>,
    balances: &[i64],
) -> Result<(), String> {
    let mut expected = [OPENING_BALANCE; ACCOUNTS];
    for record in records {
        match &record.operation {
            Operation::Audit(seen) => {
                if record.is_done() && seen.iter().sum::<i64>() != Transfers::TOTAL {
                    return Err(format!("an audit saw part of a transfer: {record:?}"));
                }
            }
            Operation::Transfer(transfer) if ledger.contains(&transfer.id) => {
                if record.is_refused() {
                    return Err(format!("a refused transfer happened: {record:?}"));
                }
                expected[transfer.from] -= transfer.amount;
                expected[transfer.to] += transfer.amount;
            }
            Operation::Transfer(_) if record.is_done() => {
                return Err(format!("an acknowledged transfer is lost: {record:?}"));
            }
            Operation::Transfer(_) => {}
        }
    }
    if balances != expected {
        return Err(format!("the balances are {balances:?}, but the ledger gives {expected:?}"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_books_show_lost_refused_and_half_transfers() {
        let check = |failure, in_ledger: bool, moved: [i64; 2]| {
            let operation = Operation::Transfer(Transfer { id: 0, from: 0, to: 1, amount: 5 });
            let records = [Record { start_ns: 0, end_ns: 1, operation, failure }];
            let mut balances = [OPENING_BALANCE; ACCOUNTS];
            (balances[0], balances[1]) = (OPENING_BALANCE - moved[0], OPENING_BALANCE + moved[1]);
            check_books(&records, &in_ledger.then_some(0).into_iter().collect(), &balances)
        };
        let unknown = || Some(Failure::Unknown(String::new()));
        assert_eq!(check(None, true, [5, 5]), Ok(()));
        assert_eq!(check(unknown(), true, [5, 5]), Ok(()));
        assert_eq!(check(unknown(), false, [0, 0]), Ok(()));
        assert!(check(None, false, [0, 0]).unwrap_err().contains("lost"));
        assert!(check(Some(Failure::Refused(String::new())), true, [5, 5]).is_err());
        assert!(check(unknown(), true, [5, 0]).is_err());
        assert!(check(unknown(), false, [5, 5]).is_err());
    }
}
