//! Every client adds one to the same document, in one of three ways.

use anyhow::{Context, Result, ensure};
use http::Method;
use plait_client::Client;
use serde_json::{Value, json};

use super::Workload;
use super::connection::{Conflict, Connection};
use super::report::Report;

const ID: &str = "hot";

pub struct HotKey {
    collection: String,
    workload: Workload,
}

impl HotKey {
    pub async fn create(client: &Client, collection: &str, workload: Workload) -> Result<Self> {
        let request = client.request(Method::PUT, &["collections", collection, "docs", ID]);
        request.json(&json!({"count": 0})).send().await.context("cannot store the hot document")?;
        Ok(Self { collection: collection.into(), workload })
    }

    /// Runs one increment, again after each conflict. Its rivals stop at the end of the workload.
    pub async fn increment(&self, connection: &mut Connection, conflicts: &mut u64) -> Result<()> {
        loop {
            match self.attempt(connection).await {
                Err(error) if error.is::<Conflict>() => *conflicts += 1,
                outcome => return outcome,
            }
        }
    }

    async fn attempt(&self, connection: &mut Connection) -> Result<()> {
        let path = format!("/v1/collections/{}/docs/{ID}", self.collection);
        let (settings, option) = match self.workload {
            Workload::HotRetry => ("", ""),
            Workload::HotLock => (r#"{"locking":"pessimistic"}"#, "?for_update=true"),
            _ => {
                let update = r#"{"$inc":{"count":1}}"#.into();
                return connection.send(Method::PATCH, path, update).await.map(drop);
            }
        };
        connection.begin(settings).await?;
        let written = async {
            let document = connection.send(Method::GET, format!("{path}{option}"), String::new());
            let count = count_in(&document.await?)? + 1;
            connection.send(Method::PUT, path, format!(r#"{{"count":{count}}}"#)).await
        };
        match written.await {
            Ok(_) => connection.commit().await,
            Err(error) => connection.rollback().await.and(Err(error)),
        }
    }

    /// An operation that failed may have counted; one that succeeded must have, once.
    pub async fn audit(&self, client: &Client, report: &Report) -> Result<()> {
        let request = client.request(Method::GET, &["collections", &self.collection, "docs", ID]);
        let (count, done) = (count_in(request.send().await?.bytes())?, report.operations);
        ensure!(
            (done..=done + report.errors).contains(&count),
            "the hot document counts {count} after {done} increments"
        );
        Ok(())
    }
}

fn count_in(document: &[u8]) -> Result<u64> {
    let document: Value = serde_json::from_slice(document)?;
    document["count"].as_u64().with_context(|| format!("the document {document} has no count"))
}
