//! Aggregation pipelines.

use axum::extract::State;
use bytes::Bytes;
use http::HeaderMap;
use plait_aggregate::{Answer, Ask, Merged, Pipeline};
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_document::context_of;
use plait_value::Value;
use serde::Deserialize;
use serde::de::IgnoredAny;
use utoipa::ToSchema;

use super::DocumentSchema;
use super::request::Request;
use crate::api::{Access, Listing, Path, RawJson, Reply, Server, off_thread, page_size};

#[derive(ToSchema)]
#[expect(dead_code)]
struct AggregateDocuments {
    /// MongoDB's stages, in order.
    #[schema(value_type = Vec<Object>, example = json!([{"$sortByCount": "$city"}]))]
    pipeline: (),
    /// The most documents in one page; 1,000 unless given.
    limit: Option<usize>,
    /// From the page before, with the same pipeline.
    cursor: Option<String>,
    /// Also say how the pipeline ran and what it cost. A `$merge` then writes nothing.
    explain: Option<bool>,
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct AggregatedPage {
    documents: Vec<DocumentSchema>,
    /// Null on the last page.
    cursor: Option<String>,
    /// With `$merge`: the documents that it added.
    inserted: Option<u64>,
    /// With `$merge`: the documents that it left different.
    modified: Option<u64>,
    #[schema(value_type = Option<Object>)]
    explain: (),
}

/// A pipeline that ends in `$merge` is a write. One that cannot be read is refused either way.
pub fn access(_: &HeaderMap, body: &[u8]) -> Access {
    #[derive(Deserialize)]
    struct Outline {
        pipeline: Vec<StageOutline>,
        explain: Option<bool>,
    }
    #[derive(Deserialize)]
    struct StageOutline {
        #[serde(rename = "$merge")]
        merge: Option<IgnoredAny>,
    }
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    match off_thread(body.len(), || serde_json::from_slice(body)) {
        Ok(Outline { pipeline, explain: None | Some(false) })
            if pipeline.last().is_some_and(|stage| stage.merge.is_some()) =>
        {
            Access::Write
        }
        _ => Access::Read,
    }
}

/// Runs an aggregation pipeline, and gives its result a page at a time.
#[utoipa::path(post, path = "/v1/collections/{name}/aggregate", params(("name" = String, Path)),
    request_body = AggregateDocuments,
    responses((status = 200, description = "One page.", body = AggregatedPage)))]
pub async fn aggregate(
    State(server): State<Server>,
    transaction: Transaction,
    Path(collection): Path<String>,
    body: Bytes,
) -> Reply<RawJson> {
    let (pipeline, listing, mut request) =
        off_thread(body.len(), || parse(&collection, &body, &transaction))?;
    let (limit, explain) = (page_size(request.count("limit")?)?, request.flag("explain")?);
    let position = listing.resume(&transaction, request.text("cursor")?.as_deref()).await?;
    let ask = Ask { collection, limit, position, explain };
    let answer = pipeline.run(&transaction, ask, &server.held_results).await?;
    let cursor = answer.position.as_ref().map(|position| listing.cursor(&transaction, position));
    Ok(encode(answer, cursor))
}

fn parse(
    collection: &str,
    body: &[u8],
    transaction: &Transaction,
) -> Result<(Pipeline, Listing, Request)> {
    let limits = transaction.limits();
    let mut request = Request::parse(body, &["pipeline", "limit", "cursor", "explain"], limits)?;
    let listing = Listing::new(&("aggregate", collection, request.text_of("pipeline")));
    let stages = request.array("pipeline")?;
    let stages = stages.ok_or_else(|| Error::bad_request(r#"the request needs a "pipeline""#))?;
    Ok((Pipeline::parse(stages, context_of(transaction))?, listing, request))
}

fn encode(answer: Answer, cursor: Option<String>) -> RawJson {
    let mut text = br#"{"documents":["#.to_vec();
    text.extend(answer.documents.join(&b','));
    text.extend(br#"],"cursor":"#);
    cursor.map_or(Value::Null, Value::String).write_json(&mut text);
    if let Some(Merged { inserted, modified }) = answer.merged {
        text.extend(format!(r#","inserted":{inserted},"modified":{modified}"#).bytes());
    }
    if let Some(explained) = answer.explained {
        text.extend(br#","explain":"#);
        explained.write_json(&mut text);
    }
    text.push(b'}');
    RawJson(text)
}
