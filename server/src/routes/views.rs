//! `/v1/views`: defining and refreshing materialized views. They are read as collections.

use std::time::Instant;

use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use plait_cluster::{Level, Options, Transaction};
use plait_core::{Error, ErrorKind, Result, Timestamp};
use plait_document::{MODEL, View};
use plait_value::Value;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use crate::api::{
    Batches, InBatch, Listing, Need, Path, Query, RawJson, Reply, Routes, Server, collect_body,
    page_size, routes, stamp,
};

const NAMES_PER_SCAN: usize = 256;

pub fn register(routes: Routes) -> Routes {
    routes
        .needs(Need::Token)
        .read(routes!(list_views))
        .needs(Need::Token)
        .read(routes!(describe_view))
        .needs(Need::Token)
        .write(routes!(drop_view))
        // These two commit transactions of their own.
        .needs(Need::Token)
        .import(routes!(define_view))
        .needs(Need::Token)
        .read(routes!(refresh_view))
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct ViewDeclaration {
    /// The source.
    collection: String,
    #[schema(value_type = Vec<Object>, example = json!([{"$group": {"_id": "$city", "people": {"$sum": 1}}}]))]
    pipeline: (),
    /// How far it may trail the source; at least 100. Without it, it is refreshed only on demand.
    max_staleness_ms: Option<u64>,
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct ViewDescription {
    name: String,
    #[serde(flatten)]
    declaration: ViewDeclaration,
    /// It holds what the pipeline gives `as_of` this timestamp. Null until it has been filled.
    timestamp: Option<u64>,
    /// Whether a refresh applies only what has changed.
    incremental: bool,
    /// How often it has been computed anew, the first time included.
    full_refreshes: u64,
    /// Why the last refresh failed.
    error: Option<String>,
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct ViewList {
    views: Vec<ViewDescription>,
    /// Null on the last page.
    cursor: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ViewPaging {
    /// The most views in one page; 1,000 unless given.
    limit: Option<usize>,
    /// From the page before.
    cursor: Option<String>,
}

async fn described(transaction: Transaction, name: &str) -> Result<RawJson> {
    let view = plait_view::require(&transaction, name).await?;
    Ok(RawJson(plait_view::describe(&view).await?.to_json()))
}

/// Creates a view, and answers once it is filled. Of one that exists, it changes the staleness.
#[utoipa::path(put, path = "/v1/views/{name}", params(("name" = String, Path)), request_body = ViewDeclaration,
    responses((status = 200, description = "The view.", body = ViewDescription)))]
async fn define_view(
    State(server): State<Server>,
    batches: Batches,
    Path(name): Path<String>,
    body: Body,
) -> Reply<RawJson> {
    let (name, limits) = (&name, batches.limits());
    let body = &collect_body(body, |size_bytes| limits.check_value("the request body", size_bytes))
        .await?;
    let define = |transaction| async move { plait_view::define(&transaction, name, body).await };
    let is_new = batches.run(define).await?;
    // Otherwise nobody else can see it yet, and it is filled after the commit.
    if !batches.is_atomic() {
        let deadline = Instant::now() + limits.query_timeout;
        match plait_view::refresh(&server.node, name, Timestamp::ZERO, deadline).await {
            Ok(()) => {}
            Err(error) if error.kind == ErrorKind::Unavailable => {
                return Err(unfilled(error).into());
            }
            Err(error) => {
                let remove =
                    |transaction| async move { plait_view::remove(&transaction, name).await };
                if is_new && error.kind != ErrorKind::NotFound {
                    batches.run(remove).await.map_err(unfilled)?;
                }
                return Err(error.into());
            }
        }
    }
    Ok(batches.run(|transaction| described(transaction, name)).await.map_err(unfilled)?)
}

/// The view is defined, so no code that means "nothing has happened" would be true.
fn unfilled(cause: Error) -> Error {
    Error::outcome_unknown(format!(
        "the view is defined, and is being filled in the background: send this request again to \
         wait for it. This one was interrupted: {cause}"
    ))
}

/// Reads a view's definition and state.
#[utoipa::path(get, path = "/v1/views/{name}", params(("name" = String, Path)),
    responses((status = 200, description = "The view.", body = ViewDescription)))]
async fn describe_view(transaction: Transaction, Path(name): Path<String>) -> Reply<RawJson> {
    Ok(described(transaction, &name).await?)
}

/// Drops a view, with its indexes.
#[utoipa::path(delete, path = "/v1/views/{name}", params(("name" = String, Path)),
    responses((status = 204, description = "Dropped.")))]
async fn drop_view(transaction: Transaction, Path(name): Path<String>) -> Reply<StatusCode> {
    plait_view::remove(&transaction, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Answers once the view reflects every commit before this request.
#[utoipa::path(post, path = "/v1/views/{name}/refresh", params(("name" = String, Path)),
    responses((status = 200, description = "The view.", body = ViewDescription)))]
async fn refresh_view(
    State(server): State<Server>,
    transaction: Transaction,
    InBatch(is_in_batch): InBatch,
    Path(name): Path<String>,
) -> Reply {
    transaction.caller().require(MODEL.kind, &name, Level::Write)?;
    if !transaction.is_single() || is_in_batch {
        return Err(
            Error::unsupported("a refresh cannot be part of a transaction or a batch").into()
        );
    }
    plait_view::require(&transaction, &name).await?.check_rights()?;
    let options = Options { read_only: true, ..Options::new(transaction.deadline()) };
    // The request's own snapshot may be stale, or in the past.
    let due = server.node.begin(options.clone()).await?.snapshot();
    plait_view::refresh(&server.node, &name, due, options.deadline).await?;
    let afterwards = server.node.begin(options).await?;
    Ok(stamp(described(afterwards.clone(), &name).await?.into_response(), afterwards.snapshot()))
}

/// Lists the views in the byte order of their names.
#[utoipa::path(get, path = "/v1/views", params(ViewPaging),
    responses((status = 200, description = "One page.", body = ViewList)))]
async fn list_views(transaction: Transaction, Query(paging): Query<ViewPaging>) -> Reply<RawJson> {
    let (limit, listing) = (page_size(paging.limit)?, Listing::new(&"views"));
    let position = listing.resume(&transaction, paging.cursor.as_deref()).await?;
    let mut after = position.map(|name| String::from_utf8_lossy(&name).into_owned());
    let (mut views, mut cursor) = (Vec::new(), Value::Null);
    'names: loop {
        let names = transaction.list(MODEL.kind, after.as_deref(), NAMES_PER_SCAN).await?;
        if names.is_empty() {
            break;
        }
        for name in names {
            let view = View::open(&transaction, &name).await?;
            if let Some(view) = view.filter(|view| view.check_rights().is_ok()) {
                if views.len() == limit {
                    cursor =
                        listing.cursor(&transaction, after.unwrap_or_default().as_bytes()).into();
                    break 'names;
                }
                views.push(plait_view::describe(&view).await?);
            }
            after = Some(name);
        }
    }
    Ok(RawJson(format!(r#"{{"views":{},"cursor":{cursor}}}"#, Value::Array(views)).into_bytes()))
}
