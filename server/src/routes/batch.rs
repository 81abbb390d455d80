//! `/v1/batch`: several requests in one transaction, through the routes that serve them alone.

use std::collections::BTreeMap;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::ETAG;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use plait_cluster::{Caller, Transaction};
use plait_core::{Error, Limits, Result};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use crate::api::{
    Access, Call, Need, Nested, Problem, RawJson, Reply, Router, Routes, Server, collect_body,
    execute, media_type, off_thread, parse_object, routes,
};

/// The object, its array and an operation lie around each body.
const ENVELOPE_DEPTH: usize = 3;

/// What a URL cannot hold as it is, although a JSON string can.
const UNSAFE_IN_URL: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'`');

/// A batch can reach the routes that are registered before it.
pub fn register(routes: Routes) -> Routes {
    routes.server().data_routes.get_or_init(|| routes.router());
    routes.needs(Need::Token).control(routes!(batch))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Batch<'a> {
    #[serde(borrow)]
    operations: Vec<BatchOperation<'a>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct BatchOperation<'a> {
    method: String,
    /// With the query string, as in `/v1/tables/people/rows?limit=10`.
    path: String,
    headers: Option<BTreeMap<String, String>>,
    /// JSON, or a string that holds any other text, such as SPARQL.
    #[serde(borrow)]
    #[schema(value_type = Option<Value>)]
    body: Option<&'a RawValue>,
}

/// Describes the reply, which is written piece by piece to keep each body's own text.
#[derive(ToSchema)]
#[expect(dead_code)]
struct BatchResults {
    results: Vec<BatchResult>,
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct BatchResult {
    status: u16,
    /// The `ETag`, if the reply has one.
    headers: Option<BTreeMap<String, String>>,
    /// JSON as it is, any other text as a string, and null for none.
    body: serde_json::Value,
}

/// Runs the operations in order, all or nothing.
#[utoipa::path(post, path = "/v1/batch", request_body = Batch,
    responses((status = 200, description = "Every operation succeeded.", body = BatchResults)))]
async fn batch(State(server): State<Server>, call: Call) -> Reply {
    let router = server.data_routes.get().expect("they are set when this route is");
    let batch: Batch = parse_object(&call.body, server.node.limits(), ENVELOPE_DEPTH)?;
    let operations = off_thread(call.body.len(), || {
        let operations = batch.operations.into_iter().enumerate();
        let prepare = |(index, operation)| {
            Operation::new(index, operation, &call.body).map_err(|error| {
                Problem::from(error)
                    .at(format_args!("operations[{index}]"))
                    .with("operation", index)
            })
        };
        operations.map(prepare).collect::<Reply<Vec<_>>>()
    })?;
    let access = access_of(router, &operations, &call.options.caller).await?;
    let operations = &operations;
    let work =
        |transaction| async move { run(router, operations, transaction).await.into_response() };
    execute(&server, &call, access, Some("a batch"), work).await
}

async fn access_of(router: &Router, operations: &[Operation], caller: &Caller) -> Reply<Access> {
    for operation in operations {
        let response = operation.send(router, Nested::Classify, caller).await?;
        if response.extensions().get() != Some(&Access::Read) {
            return Ok(Access::Write);
        }
    }
    Ok(Access::Read)
}

async fn run(
    router: &Router,
    operations: &[Operation],
    transaction: Transaction,
) -> Reply<RawJson> {
    let snapshot = transaction.snapshot();
    let mut text = b"{\"results\":[".to_vec();
    for operation in operations {
        transaction.check_deadline().map_err(|error| operation.blame(error))?;
        let nested = Nested::Run(transaction.clone());
        let response = operation.send(router, nested, transaction.caller()).await?;
        if operation.index > 0 {
            text.push(b',');
        }
        let appended = append_result(&mut text, response, transaction.limits()).await;
        appended.map_err(|error| operation.blame(error))?;
        if transaction.snapshot() != snapshot {
            return Err(operation.blame(Error::bad_request(
                "the cursor reads another snapshot than the batch: \
                 send the batch with as_of set to the first page's Plait-Timestamp",
            )));
        }
    }
    text.extend(b"]}");
    Ok(RawJson(text))
}

async fn append_result(text: &mut Vec<u8>, response: Response, limits: &Limits) -> Result<()> {
    let (parts, content) = response.into_parts();
    let so_far = text.len();
    let body = collect_body(content, |size| limits.check_query_memory(so_far + size)).await?;
    text.extend(format!("{{\"status\":{}", parts.status.as_u16()).as_bytes());
    if let Some(tag) = parts.headers.get(ETAG).and_then(|tag| tag.to_str().ok()) {
        text.extend(format!(",\"headers\":{}", json!({ "ETag": tag })).as_bytes());
    }
    text.extend(b",\"body\":");
    let media_type = media_type(&parts.headers);
    if body.is_empty() {
        text.extend(b"null");
    } else if media_type == "application/json" || media_type.ends_with("+json") {
        text.extend(body.trim_ascii_end());
    } else {
        let body = str::from_utf8(&body)
            .map_err(|_| Error::unsupported("a batch cannot carry a reply that is not text"))?;
        off_thread(body.len(), || serde_json::to_writer(&mut *text, body))
            .map_err(|error| Error::internal(error.to_string()))?;
    }
    text.push(b'}');
    Ok(())
}

/// An operation, checked and ready to be sent any number of times.
struct Operation {
    index: usize,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
}

impl Operation {
    /// `source` is the text from which `written` borrows.
    fn new(index: usize, written: BatchOperation, source: &Bytes) -> Result<Self> {
        let method = written.method.to_ascii_uppercase().parse().map_err(|_| {
            Error::bad_request(format!("{:?} is not an HTTP method", written.method))
        })?;
        let mut headers = HeaderMap::new();
        for (name, value) in written.headers.unwrap_or_default() {
            let header = HeaderName::try_from(&name).ok().zip(HeaderValue::try_from(value).ok());
            if header.is_none_or(|(name, value)| headers.try_append(name, value).is_err()) {
                return Err(Error::bad_request(format!("the header {name:?} is malformed")));
            }
        }
        let body = match written.body.map(RawValue::get) {
            None => Bytes::new(),
            Some(string) if string.starts_with('"') => serde_json::from_str::<String>(string)
                .map_err(|error| Error::bad_request(format!("the body: {error}")))?
                .into(),
            Some(json) => source.slice_ref(json.as_bytes()),
        };
        Ok(Self { index, method, uri: data_uri(&written.path)?, headers, body })
    }

    async fn send(&self, router: &Router, nested: Nested, caller: &Caller) -> Reply {
        // An operation that only buffers a write never waits, so a long batch must yield itself.
        tokio::task::coop::consume_budget().await;
        let mut request: Request = Request::new(self.body.clone().into());
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.uri.clone();
        *request.headers_mut() = self.headers.clone();
        request.extensions_mut().insert(nested);
        request.extensions_mut().insert(caller.clone());
        let response = router.answer(request).await;
        match Problem::of(&response) {
            Some(problem) => Err(self.blame(problem.clone())),
            None if self.method == Method::HEAD => Ok(response.map(|_| Body::empty())),
            None => Ok(response),
        }
    }

    fn blame(&self, problem: impl Into<Problem>) -> Problem {
        let place = format!("operations[{}] ({} {})", self.index, self.method, self.uri.path());
        problem.into().at(place).with("operation", self.index)
    }
}

fn data_uri(path: &str) -> Result<Uri> {
    let uri: Uri = match utf8_percent_encode(path, UNSAFE_IN_URL).to_string().parse() {
        Ok(uri) if path.starts_with("/v1/") => uri,
        Ok(_) => return Err(Error::bad_request(format!("the path {path:?} must start with /v1/"))),
        Err(error) => return Err(Error::bad_request(format!("the path is malformed: {error}"))),
    };
    if matches!(uri.path().split('/').nth(2), Some("batch" | "transactions" | "tokens" | "cluster"))
    {
        let path = uri.path();
        return Err(Error::bad_request(format!("a batch holds only data requests, not {path}")));
    }
    Ok(uri)
}
