//! A foreign key made of triggers: a few customers come and go while orders are written for them.
//!
//! Clients never look before they write, and use every isolation level. A customer with an even
//! number cannot be deleted while it has orders, and one with an odd number takes them along.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use fastrand::Rng;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Visitor, Workload, insist};
use crate::Api;
use crate::history::{Failure, History, Journal, Outcome};

const CUSTOMERS: u64 = 6;
const ORDERS: u64 = 8;
const ISOLATION_LEVELS: [&str; 3] = ["serializable", "snapshot", "read_committed"];

#[derive(Clone, Copy, Debug, Serialize)]
enum Operation {
    Join { customer: u64 },
    Leave { customer: u64 },
    Order { order: u64, customer: u64 },
    Cancel { order: u64 },
    Audit,
}

pub struct ForeignKeys {
    customers: String,
    orders: String,
    log: String,
    races: AtomicU64,
    history: History<Operation>,
}

impl ForeignKeys {
    pub fn new(suffix: &str) -> Self {
        let [customers, orders, log] =
            ["customers", "orders", "arrivals"].map(|stem| format!("{stem}_{suffix}"));
        Self { customers, orders, log, races: AtomicU64::new(0), history: History::default() }
    }

    /// Lets an order and the deletion of its customer both run, and then tells which could commit.
    pub async fn race(
        &self,
        visitor: &Visitor,
        isolation: &str,
        order_is_first: bool,
    ) -> Outcome<[bool; 2]> {
        let customer = CUSTOMERS + self.races.fetch_add(1, Relaxed);
        self.write(visitor, Operation::Join { customer }).await?;
        let mut operations =
            [Operation::Leave { customer }, Operation::Order { order: customer, customer }];
        operations.rotate_left(order_is_first.into());
        let mut rivals = Vec::new();
        for operation in operations {
            let inside = visitor.begin(json!({"isolation": isolation})).await?;
            self.write(&inside, operation).await?;
            rivals.push(inside);
        }
        Ok([rivals[0].conclude(Ok(())).await.is_ok(), rivals[1].conclude(Ok(())).await.is_ok()])
    }

    /// A trigger's refusal is an answer.
    async fn write(&self, visitor: &Visitor, operation: Operation) -> Outcome {
        let (customers, orders, api) = (&self.customers, &self.orders, &visitor.home);
        let put = |name, id, document: Value| {
            api.put(&format!("/v1/collections/{name}/docs/{id}"), document)
        };
        let delete = |name, id| {
            api.post(&format!("/v1/collections/{name}/delete"), json!({"filter": {"_id": id}}))
        };
        let call = match operation {
            Operation::Join { customer } => put(customers, customer, json!({"_id": customer})),
            Operation::Leave { customer } => delete(customers, customer),
            Operation::Order { order, customer } => {
                put(orders, order, json!({"_id": order, "customer": customer}))
            }
            Operation::Cancel { order } => delete(orders, order),
            Operation::Audit => return self.audit(visitor).await,
        };
        visitor.send_accepting(call, "constraint_violated").await.map(drop)
    }

    /// Checks one snapshot.
    async fn audit(&self, visitor: &Visitor) -> Outcome {
        let inside = visitor.begin(json!({"read_only": true})).await?;
        let work = async {
            let customers = inside.find(&self.customers, json!({})).await?;
            let present: BTreeSet<_> = customers.iter().map(|it| it["_id"].as_u64()).collect();
            let orders = inside.find(&self.orders, json!({})).await?;
            if let Some(order) =
                orders.iter().find(|it| !present.contains(&it["customer"].as_u64()))
            {
                return Err(Failure::Wrong(format!("{order} is an orphan")));
            }
            let mut balances = BTreeMap::from_iter(present.into_iter().map(|id| (id, -1)));
            for event in inside.find(&self.log, json!({})).await? {
                let change = if event["operation"] == "insert" { 1 } else { -1 };
                *balances.entry(event["key"].as_u64()).or_default() += change;
            }
            match balances.into_iter().find(|&(_, balance)| balance != 0) {
                Some((id, by)) => Err(Failure::Wrong(format!("the log of {id:?} is off by {by}"))),
                None => Ok(()),
            }
        };
        inside.conclude(work.await).await
    }
}

#[async_trait]
impl Workload for ForeignKeys {
    fn name(&self) -> &'static str {
        "foreign-key"
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn set_up(&self, api: &Api) {
        let Self { customers, orders, log, .. } = self;
        let has_customer = json!({"when": "before", "event": ["insert", "update"], "action": [
            {"lookup": {"collection": customers, "filter": {"_id": "$new.customer"}, "as": "found"}},
            {"condition": {"found": null}, "reject": "no such customer"}]});
        let restrict = json!({"when": "before", "event": "delete", "condition": {"key": {"$mod": [2, 0]}}, "action": [
            {"lookup": {"collection": orders, "filter": {"customer": "$key"}, "as": "found"}},
            {"condition": {"found": {"$ne": null}}, "reject": "it has orders"}]});
        let cascade = json!({"when": "after", "event": "delete", "condition": {"key": {"$mod": [2, 1]}},
            "action": {"delete": {"collection": orders, "filter": {"customer": "$key"}, "many": true}}});
        let audit = json!({"when": "after", "event": ["insert", "delete"],
            "action": {"insert": {"collection": log, "document": "$$ROOT"}}});
        let visitor = Visitor::patient(api);
        for (collection, route, declaration) in [
            (orders, "indexes/customer", json!({"keys": {"customer": 1}})),
            (orders, "triggers/has_customer", has_customer),
            (customers, "triggers/restrict", restrict),
            (customers, "triggers/cascade", cascade),
            (customers, "triggers/audit", audit),
        ] {
            let path = format!("/v1/collections/{collection}/{route}");
            insist(|| visitor.demand(api.put(&path, &declaration))).await.expect("it is declared");
        }
    }

    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let (customer, order) = (random.u64(..CUSTOMERS), random.u64(..ORDERS));
        let operation = match random.u8(..10) {
            0..2 => Operation::Join { customer },
            2..4 => Operation::Leave { customer },
            4..7 => Operation::Order { order, customer },
            7..9 => Operation::Cancel { order },
            _ => Operation::Audit,
        };
        let start = self.history.start();
        if let Operation::Audit = operation {
            let outcome = self.audit(visitor).await;
            self.history.record_read(start, operation, &outcome);
            return outcome;
        }
        let outcome = match ISOLATION_LEVELS.get(random.usize(..=ISOLATION_LEVELS.len())) {
            None => self.write(visitor, operation).await,
            Some(isolation) => {
                async {
                    let inside = visitor.begin(json!({"isolation": isolation})).await?;
                    inside.conclude(self.write(&inside, operation).await).await
                }
                .await
            }
        };
        self.history.record_write(start, operation, &outcome);
        outcome
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let visitor = Visitor::patient(api);
        insist(|| self.audit(&visitor)).await
    }
}
