//! A unique index: everyone registers the same name without looking, and at most one may get it.
//!
//! Rivals write different documents, and at any isolation level. Only the index can stop the second.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use fastrand::Rng;
use serde::Serialize;
use serde_json::json;

use super::{Visitor, Workload, insist};
use crate::Api;
use crate::history::{History, Journal, Outcome};

#[derive(Clone, Copy, Debug, Serialize)]
struct Registration {
    name: u64,
    user: u64,
    /// The reply was `duplicate_key`.
    is_taken: bool,
}

pub struct UniqueNames {
    collection: String,
    contested_name: AtomicU64,
    users_made: AtomicU64,
    history: History<Registration>,
}

impl UniqueNames {
    pub fn new(suffix: &str) -> Self {
        Self {
            collection: format!("names_{suffix}"),
            contested_name: AtomicU64::new(0),
            users_made: AtomicU64::new(0),
            history: History::default(),
        }
    }

    /// Returns whether the name was taken.
    async fn register(&self, visitor: &Visitor, name: u64, user: u64) -> Outcome<bool> {
        let path = format!("/v1/collections/{}/docs", self.collection);
        let call = visitor.home.post(&path, json!({"_id": user, "name": name}));
        Ok(!visitor.send_accepting(call, "duplicate_key").await?.is_ok())
    }

    async fn holders(
        &self,
        visitor: &Visitor,
        query: serde_json::Value,
    ) -> Result<BTreeMap<u64, Vec<u64>>, String> {
        let mut holders = BTreeMap::<_, Vec<_>>::new();
        for document in insist(|| visitor.find_with(&self.collection, query.clone())).await? {
            let fields = document["name"].as_u64().zip(document["_id"].as_u64());
            let (name, user) = fields.ok_or_else(|| format!("nobody wrote {document}"))?;
            holders.entry(name).or_default().push(user);
        }
        Ok(holders)
    }
}

#[async_trait]
impl Workload for UniqueNames {
    fn name(&self) -> &'static str {
        "unique-index"
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn set_up(&self, api: &Api) {
        let (visitor, path) =
            (Visitor::patient(api), format!("/v1/collections/{}/indexes/name", self.collection));
        let declaration = json!({"keys": {"name": 1}, "unique": true});
        insist(|| visitor.demand(api.put(&path, &declaration)))
            .await
            .expect("the index is created");
    }

    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let (name, user) =
            (self.contested_name.load(Relaxed), self.users_made.fetch_add(1, Relaxed));
        let start = self.history.start();
        let outcome =
            match random.choice([None, Some("snapshot"), Some("read_committed")]).flatten() {
                None => self.register(visitor, name, user).await,
                Some(isolation) => {
                    async {
                        let inside = visitor.begin(json!({"isolation": isolation})).await?;
                        inside.conclude(self.register(&inside, name, user).await).await
                    }
                    .await
                }
            };
        let registration = Registration { name, user, is_taken: outcome == Ok(true) };
        match registration.is_taken {
            true => self.history.record_read(start, registration, &outcome),
            false => self.history.record_write(start, registration, &outcome),
        }
        outcome?;
        self.contested_name.fetch_max(name + 1, Relaxed);
        Ok(())
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let visitor = Visitor::patient(api);
        // A write in doubt may still land, and only ever adds a holder. So the index is read last.
        let holders = self.holders(&visitor, json!({"hint": {"$natural": 1}})).await?;
        let indexed = self.holders(&visitor, json!({"hint": "name"})).await?;
        for (name, users) in &holders {
            if users.len() > 1 || indexed.get(name) != Some(users) {
                return Err(format!(
                    "{users:?} have the name {name}, and the index says {:?}",
                    indexed.get(name)
                ));
            }
        }
        for record in self.history.records() {
            let Registration { name, user, is_taken } = record.operation;
            let holder = holders.get(&name).map(|users| users[0]);
            let is_wrong = match (record.is_done(), is_taken) {
                (true, true) => holder.is_none_or(|holder| holder == user),
                (true, false) => holder != Some(user),
                (false, _) => record.is_refused() && holder == Some(user),
            };
            if is_wrong {
                return Err(format!("the name {name} is held by {holder:?}, despite {record:?}"));
            }
        }
        Ok(())
    }
}
