//! `/cypher`: one statement, in the shape of Neo4j's Query API.

use std::borrow::Cow;

use axum::response::IntoResponse;
use http::HeaderMap;
use plait_cluster::Transaction;
use plait_core::{Error, Limits, Result};
use plait_cypher::Outcome;
use plait_property::{Map, json};
use plait_value::{Value, write_string};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::{Named, member, schema};
use crate::api::{Access, InBatch, Json, RawJson, Reply, off_thread};

/// A statement without any of these cannot write.
const WRITING_WORDS: [&str; 6] = ["create", "merge", "set", "remove", "delete", "drop"];

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct CypherRequest {
    statement: String,
    /// A value that JSON lacks is written as `{"$type": "Date", "_value": "2015-07-21"}`.
    #[schema(value_type = Option<Object>)]
    parameters: Option<Box<RawValue>>,
    /// The counters are given either way.
    #[expect(dead_code, reason = "Neo4j's clients send it")]
    include_counters: Option<bool>,
}

/// Describes the reply, which is written piece by piece.
#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
#[expect(dead_code)]
struct CypherResult {
    data: CypherData,
    counters: CypherCounters,
    /// For `EXPLAIN`.
    #[schema(value_type = Option<Object>)]
    query_plan: (),
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct CypherData {
    fields: Vec<String>,
    /// The rows.
    values: Vec<Vec<serde_json::Value>>,
}

#[derive(Default, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct CypherCounters {
    contains_updates: bool,
    nodes_created: u64,
    nodes_deleted: u64,
    properties_set: u64,
    relationships_created: u64,
    relationships_deleted: u64,
    labels_added: u64,
    labels_removed: u64,
    pub indexes_added: u64,
    pub indexes_removed: u64,
    pub constraints_added: u64,
    pub constraints_removed: u64,
}

pub fn access(_: &HeaderMap, body: &[u8]) -> Access {
    #[derive(Deserialize)]
    struct Request<'a> {
        #[serde(borrow)]
        statement: Cow<'a, str>,
    }
    off_thread(body.len(), || {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        let Ok(Request { statement }) = serde_json::from_slice(body) else { return Access::Read };
        let lower = statement.to_ascii_lowercase();
        // What fails to parse here may still pass under the server's own limits.
        let is_read = !WRITING_WORDS.iter().any(|word| lower.contains(word))
            || plait_cypher::prepare(&statement, &Limits::default())
                .is_ok_and(|s| s.is_read_only());
        if is_read { Access::Read } else { Access::Write }
    })
}

/// Runs one Cypher statement.
#[utoipa::path(post, path = "/v1/graphs/{name}/cypher", params(("name" = String, Path)),
    request_body = CypherRequest,
    responses((status = 200, description = "Its rows, and what it changed.", body = CypherResult)))]
pub async fn run_cypher(
    transaction: Transaction,
    named: Named,
    InBatch(is_in_batch): InBatch,
    Json(CypherRequest { statement, parameters, .. }): Json<CypherRequest>,
) -> Reply {
    let limits = *transaction.limits();
    let prepared = named.server.statements.prepare(statement, &limits)?;
    let parameters = match member("parameters", parameters.as_deref(), &transaction)? {
        Value::Null => Map::new(),
        Value::Object(object) => json::read_map(object).map_err(|error| error.at("parameters"))?,
        other => {
            let detail = format!("parameters must be an object, not {}", other.type_name());
            return Err(Error::bad_request(detail).into());
        }
    };
    if let Some(command) = prepared.statement.schema_command() {
        let is_alone = transaction.is_single() && !is_in_batch;
        let counters = schema::carry_out(&transaction, &named, command, is_alone).await?;
        return Ok(RawJson(reply(&Outcome::default(), counters, &limits)?).into_response());
    }
    let encode = |outcome: Outcome, limits: &Limits| reply(&outcome, counters_of(&outcome), limits);
    let graph = named.open(&transaction).await?.caching_edges_in(&named.server.edge_cache);
    Ok(RawJson(prepared.run(&transaction, graph, parameters, encode).await?).into_response())
}

fn counters_of(outcome: &Outcome) -> CypherCounters {
    let counted = outcome.counters;
    CypherCounters {
        nodes_created: counted.nodes_created,
        nodes_deleted: counted.nodes_deleted,
        properties_set: counted.properties_set,
        relationships_created: counted.relationships_created,
        relationships_deleted: counted.relationships_deleted,
        labels_added: counted.labels_added,
        labels_removed: counted.labels_removed,
        ..CypherCounters::default()
    }
}

fn reply(outcome: &Outcome, mut counters: CypherCounters, limits: &Limits) -> Result<Vec<u8>> {
    let mut out = br#"{"data":{"fields":"#.to_vec();
    json::write_list(&mut out, &outcome.fields, |out, field| write_string(field, out));
    out.extend(br#","values":"#);
    json::write_list(&mut out, &outcome.rows, |out, row| {
        json::write_list(out, row, |out, value| {
            json::write_within(out, value, outcome, limits.max_query_memory_bytes);
        });
    });
    limits.check_query_memory(out.len())?;
    counters.contains_updates = counters != CypherCounters::default();
    out.extend(br#"},"counters":"#);
    serde_json::to_writer(&mut out, &counters)
        .map_err(|error| Error::internal(error.to_string()))?;
    if let Some(plan) = &outcome.plan {
        out.extend(format!(r#","queryPlan":{plan}"#).as_bytes());
    }
    out.push(b'}');
    Ok(out)
}
