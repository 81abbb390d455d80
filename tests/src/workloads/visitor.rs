//! One client's requests, with each reply sorted into happened, did not happen, or unknown.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::history::{Failure, Outcome};
use crate::{Api, Call, Reply};

const HASTY_TIMEOUT: Duration = Duration::from_millis(1500);
const PATIENT_TIMEOUT: Duration = Duration::from_secs(30);
/// How much longer than its deadline a server is waited for.
const REPLY_GRACE: Duration = Duration::from_secs(1);

/// A client with a home node, outside or inside a transaction.
#[derive(Clone)]
pub struct Visitor {
    /// Every node in turn.
    pub anywhere: Api,
    pub home: Api,
    timeout: Duration,
    /// In a pessimistic transaction: the node that has it.
    coordinator: Option<Api>,
    /// `for_update` or `for_share`.
    read_locks: Option<&'static str>,
}

impl Visitor {
    /// With short deadlines, so that many of them pass during a fault.
    pub fn hasty(api: &Api, home: usize) -> Self {
        Self { home: api.at(home), timeout: HASTY_TIMEOUT, ..Self::patient(api) }
    }

    pub fn patient(api: &Api) -> Self {
        Self {
            anywhere: api.clone(),
            home: api.clone(),
            timeout: PATIENT_TIMEOUT,
            coordinator: None,
            read_locks: None,
        }
    }

    /// The same client, sending each request to another node.
    #[must_use]
    pub fn roaming(&self) -> Self {
        Self { home: self.anywhere.clone(), ..self.clone() }
    }

    /// The same client, sending this option with its requests if its transaction is pessimistic.
    #[must_use]
    pub fn locking(&self, option: Option<&'static str>) -> Self {
        Self { read_locks: option.filter(|_| self.coordinator.is_some()), ..self.clone() }
    }

    /// Sends a request once. `not_found` counts as an answer.
    pub async fn send(&self, call: Call) -> Outcome<Reply> {
        self.send_accepting(call, "not_found").await
    }

    /// Sends a request once. The refusal `accepted` counts as an answer.
    pub async fn send_accepting(&self, call: Call, accepted: &str) -> Outcome<Reply> {
        let call = call.query("timeout_ms", self.timeout.as_millis());
        let call = self.read_locks.iter().fold(call, |call, option| call.query(option, true));
        let reply =
            call.patience(self.timeout + REPLY_GRACE).try_send().await.map_err(|error| {
                let transport = error.downcast_ref::<hyper_util::client::legacy::Error>();
                if transport.is_some_and(|error| error.is_connect()) {
                    Failure::Refused("no connection".into())
                } else {
                    Failure::Unknown(format!("{error:#}"))
                }
            })?;
        let problem = || format!("{}: {}", reply.code(), reply.detail());
        match reply.code().as_str() {
            "" if reply.is_ok() => Ok(reply),
            code if code == accepted => Ok(reply),
            "conflict"
            | "locked"
            | "unavailable"
            | "expired"
            | "precondition_failed"
            | "limit_exceeded" => Err(Failure::Refused(problem())),
            "outcome_unknown" => Err(Failure::Unknown(problem())),
            _ => Err(Failure::Wrong(format!("{reply:?}"))),
        }
    }

    /// Sends a request that must find what it names.
    pub async fn demand(&self, call: Call) -> Outcome<Reply> {
        let reply = self.send(call).await?;
        if reply.is_ok() { Ok(reply) } else { Err(Failure::Wrong(format!("{reply:?}"))) }
    }

    /// The member at `pointer` of the record at `path`, if there is such a record.
    pub async fn read<T: DeserializeOwned>(&self, path: &str, pointer: &str) -> Outcome<Option<T>> {
        let reply = self.send(self.home.get(path)).await?;
        reply.is_ok().then(|| member(&reply, pointer)).transpose()
    }

    /// The solutions of a `SELECT`, each as the values of `variables`.
    pub async fn select<const N: usize>(
        &self,
        dataset: &str,
        variables: [&str; N],
        pattern: &str,
    ) -> Outcome<Vec<[String; N]>> {
        let call = self.home.get(&format!("/v1/rdf/{dataset}/sparql"));
        let call = call.query("query", format!("SELECT * {{ {pattern} }}"));
        let reply = self.demand(call.header("accept", "application/sparql-results+json")).await?;
        let solutions: Vec<Value> = member(&reply, "/results/bindings")?;
        let text = |term: &Value| term["value"].as_str().unwrap_or_default().to_owned();
        Ok(solutions.iter().map(|solution| variables.map(|name| text(&solution[name]))).collect())
    }

    pub async fn update(&self, dataset: &str, update: String) -> Outcome {
        let call = self.home.post(&format!("/v1/rdf/{dataset}/sparql"), update);
        self.demand(call.content_type("application/sparql-update")).await.map(drop)
    }

    /// Every document that matches, from all pages.
    pub async fn find(&self, collection: &str, filter: Value) -> Outcome<Vec<Value>> {
        self.find_with(collection, json!({"filter": filter})).await
    }

    /// Every page of a query.
    pub async fn find_with(&self, collection: &str, mut query: Value) -> Outcome<Vec<Value>> {
        let mut documents = Vec::new();
        loop {
            let call = self.home.post(&format!("/v1/collections/{collection}/find"), &query);
            let page = self.demand(call).await?;
            documents.extend(member::<Vec<Value>>(&page, "/documents")?);
            query["cursor"] = member(&page, "/cursor")?;
            if query["cursor"].is_null() {
                return Ok(documents);
            }
        }
    }

    pub async fn begin(&self, options: Value) -> Outcome<Self> {
        let coordinator = (options["locking"] == "pessimistic").then(|| self.home.at(0));
        let opener = coordinator.as_ref().unwrap_or(&self.home);
        let opened = self.demand(opener.post("/v1/transactions", options)).await;
        let id: String = member(&opened.map_err(before_commit)?, "/id")?;
        let (anywhere, home) = (self.anywhere.within(&id), self.home.within(&id));
        let coordinator = coordinator.map(|node| node.within(&id));
        Ok(Self { anywhere, home, coordinator, ..self.clone() })
    }

    /// Commits if `work` succeeded. Otherwise the transaction is abandoned, so nothing happened.
    pub async fn conclude<T>(&self, work: Outcome<T>) -> Outcome<T> {
        let this = self.locking(None);
        let outcome = this.commit(work).await;
        // Its locks would otherwise stay until it expires.
        if let (Err(_), Some(coordinator)) = (&outcome, &self.coordinator)
            && let Err(wrong @ Failure::Wrong(_)) = this.demand(coordinator.rollback()).await
        {
            return Err(wrong);
        }
        outcome
    }

    async fn commit<T>(&self, work: Outcome<T>) -> Outcome<T> {
        let value = work.map_err(before_commit)?;
        let doubt = match self.demand(self.home.commit()).await {
            Err(doubt @ Failure::Unknown(_)) => doubt,
            outcome => return outcome.map(|_| value),
        };
        // Whatever another node then says about the decision must hold as well.
        match self.demand(self.anywhere.commit()).await {
            Ok(_) => Ok(value),
            Err(Failure::Refused(why)) if why.starts_with("conflict") => Err(Failure::Refused(why)),
            Err(wrong @ Failure::Wrong(_)) => Err(wrong),
            Err(_) => Err(doubt),
        }
    }
}

/// The settings of a serializable transaction: one in three is pessimistic, and some of those
/// are short of patience.
pub(super) fn any_locking(random: &mut fastrand::Rng) -> Value {
    match random.u8(..12) {
        0 => json!({"locking": "pessimistic", "lock_timeout_ms": random.u8(..2) * 20}),
        1..4 => json!({"locking": "pessimistic"}),
        _ => json!({}),
    }
}

fn before_commit(failure: Failure) -> Failure {
    match failure {
        Failure::Unknown(why) => Failure::Refused(format!("abandoned: {why}")),
        certain => certain,
    }
}

/// The part of a JSON reply at `pointer`.
pub(super) fn member<T: DeserializeOwned>(reply: &Reply, pointer: &str) -> Outcome<T> {
    let body = serde_json::from_slice::<Value>(&reply.body).ok();
    let member = body.and_then(|mut body| body.pointer_mut(pointer).map(Value::take));
    member
        .and_then(|member| serde_json::from_value(member).ok())
        .ok_or_else(|| Failure::Wrong(format!("no fitting {pointer} in {reply:?}")))
}
