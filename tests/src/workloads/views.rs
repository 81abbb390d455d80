//! Materialized views over a collection that keeps changing, one for each way to refresh.
//!
//! Whenever a view is read, it must equal its pipeline as of the timestamp that the reply names.
//! The numbers are such that a sum which rounds, or forgets a type, soon differs.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use fastrand::Rng;
use serde_json::{Value, json};

use super::visitor::member;
use super::{Visitor, Workload, insist};
use crate::history::{Failure, History, Journal, Outcome};
use crate::{Api, Reply};

const DOCUMENTS: u64 = 24;

struct View {
    name: String,
    pipeline: Value,
    max_staleness_ms: Option<u64>,
}

pub struct Views {
    source: String,
    views: [View; 3],
    newest_commit: AtomicU64,
    /// The index of the view that was read.
    history: History<usize>,
}

fn document(id: u64, random: &mut Rng) -> Value {
    let groups = [json!(1), json!(1.0), json!("1"), json!(null), json!({"a": [2]})];
    let numbers =
        [json!(3), json!(i64::MAX), json!(0.1), json!(1e100), json!(-1e100), json!("none")];
    let price = json!({"$numberDecimal": format!("{}e-{}", random.i8(..), random.u8(..3))});
    let (group, number) = (random.choice(groups), random.choice(numbers));
    json!({"_id": id, "group": group, "number": number, "price": price, "rank": random.u8(..4)})
}

/// In no order, with every number spelled as the server did.
fn documents_in(reply: &Reply) -> Outcome<Vec<String>> {
    let documents: Vec<Value> = member(reply, "/documents")?;
    let mut texts: Vec<String> = documents.iter().map(Value::to_string).collect();
    texts.sort();
    Ok(texts)
}

impl Views {
    pub fn new(suffix: &str) -> Self {
        let ranked = json!({"$match": {"rank": {"$gt": 0}}});
        let totals = json!({"$group": {"_id": "$group", "count": {"$count": {}}, "sum": {"$sum": "$number"},
            "mean": {"$avg": "$number"}, "prices": {"$sum": "$price"}}});
        let views = [
            ("picked", json!([ranked, {"$project": {"_id": "$group", "number": 1}}]), Some(1000)),
            ("totals", json!([ranked, totals]), Some(300)),
            ("sorted", json!([{"$sort": {"rank": 1, "_id": 1}}, {"$skip": 2}]), None),
        ];
        let view = |(stem, pipeline, max_staleness_ms)| View {
            name: format!("{stem}_{suffix}"),
            pipeline,
            max_staleness_ms,
        };
        let (newest_commit, history) = Default::default();
        Self { source: format!("viewed_{suffix}"), views: views.map(view), newest_commit, history }
    }

    async fn write(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let (api, id) = (&visitor.home, random.u64(..DOCUMENTS));
        let path = |route: &str| format!("/v1/collections/{}/{route}", self.source);
        let near = json!({"_id": {"$in": [id, id + 1, id + 2]}});
        let call = match random.u8(..8) {
            0 => api.post(&path("delete"), json!({"filter": near, "many": true})),
            1 | 2 => {
                let update = json!({"$set": {"group": document(id, random)["group"]}});
                api.post(&path("update"), json!({"filter": near, "update": update, "many": true}))
            }
            _ => api.put(&path(&format!("docs/{id}")), document(id, random)),
        };
        self.newest_commit.fetch_max(visitor.demand(call).await?.timestamp(), Relaxed);
        Ok(())
    }

    async fn audit(&self, visitor: &Visitor, view: &View, refreshes: bool) -> Outcome {
        let (api, View { name, pipeline, max_staleness_ms }) = (&visitor.home, view);
        let mut due = self.newest_commit.load(Relaxed);
        if refreshes {
            visitor.demand(api.post(&format!("/v1/views/{name}/refresh"), "")).await?;
        } else {
            due =
                max_staleness_ms.map_or(0, |staleness_ms| due.saturating_sub(1000 * staleness_ms));
        }
        // Half of the reads go through the view's own index.
        let query = if due.is_multiple_of(2) { json!({}) } else { json!({"hint": "_id_"}) };
        let read = visitor.demand(api.post(&format!("/v1/collections/{name}/find"), query)).await?;
        let reflects: u64 = read.header("plait-view-timestamp").parse().expect("a timestamp");
        if reflects < due {
            return Err(Failure::Wrong(format!("{name} reflects {reflects}, and must have {due}")));
        }
        let run = api.post(
            &format!("/v1/collections/{}/aggregate", self.source),
            json!({"pipeline": pipeline}),
        );
        let expected = documents_in(&visitor.demand(run.query("as_of", reflects)).await?)?;
        match documents_in(&read)? {
            found if found == expected => Ok(()),
            found => Err(Failure::Wrong(format!(
                "at {reflects}, {name} has {found:?} and not {expected:?}"
            ))),
        }
    }
}

#[async_trait]
impl Workload for Views {
    fn name(&self) -> &'static str {
        "views"
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn set_up(&self, api: &Api) {
        let (visitor, mut random) = (Visitor::patient(api), Rng::with_seed(0));
        let documents = Value::from_iter((0..DOCUMENTS).map(|id| document(id, &mut random)));
        let import = format!("/v1/collections/{}/import", self.source);
        insist(|| visitor.demand(api.post(&import, &documents))).await.expect("it is imported");
        for View { name, pipeline, max_staleness_ms } in &self.views {
            let definition = json!({"collection": self.source, "pipeline": pipeline, "max_staleness_ms": max_staleness_ms});
            let path = format!("/v1/views/{name}");
            insist(|| visitor.demand(api.put(&path, &definition)))
                .await
                .expect("the view is defined");
        }
    }

    /// It counts as progress only with a view compared.
    async fn step(&self, visitor: &Visitor, random: &mut Rng) -> Outcome {
        let (start, index) = (self.history.start(), random.usize(..self.views.len()));
        let outcome = match self.write(visitor, random).await {
            Ok(()) => self.audit(visitor, &self.views[index], random.u8(..3) == 0).await,
            failure => failure,
        };
        self.history.record_write(start, index, &outcome);
        outcome
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let visitor = Visitor::patient(api);
        for view in &self.views {
            insist(|| self.audit(&visitor, view, true)).await?;
            // Or it would go on being refreshed through all later rounds.
            insist(|| visitor.send(api.delete(&format!("/v1/views/{}", view.name)))).await?;
        }
        Ok(())
    }
}
