//! Creating, listing and dropping a collection's indexes.

use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use http::StatusCode;
use plait_cluster::Transaction;
use plait_core::{Error, Limits, Result};
use plait_document::{IndexSpec, MODEL, View};
use plait_index::{Build, Index, Indexes, State};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::request::Request;
use crate::api::{Batches, Json, Listing, Path, Query, Reply, collect_body, off_thread, page_size};

#[derive(ToSchema)]
#[expect(dead_code)]
struct IndexDeclaration {
    /// Up to 32 paths, each with 1 for up or -1 for down.
    #[schema(value_type = Object, example = json!({"city": 1, "age": -1}))]
    keys: (),
    /// No two documents may have the same values. A missing one counts as null.
    unique: Option<bool>,
    /// Leave out the documents that have none of the paths.
    sparse: Option<bool>,
    /// Delete each document this long after the date that it has at the one path.
    ttl_seconds: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub struct IndexDescription {
    name: String,
    #[schema(value_type = Object)]
    keys: serde_json::Map<String, serde_json::Value>,
    unique: bool,
    sparse: bool,
    ttl_seconds: Option<u64>,
    /// Whether a document has had an array at one of the paths.
    multikey: bool,
    /// `building`, `ready` or `failed`.
    state: &'static str,
    /// Why it has failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl IndexDescription {
    fn of(index: &Index) -> Result<Self> {
        let spec = IndexSpec::of(index)?;
        let keys =
            spec.keys().into_iter().map(|(path, sign)| (path, sign.as_whole_number().into()));
        Ok(Self {
            name: index.name().to_owned(),
            keys: keys.collect(),
            unique: index.is_unique(),
            sparse: spec.is_sparse,
            ttl_seconds: spec.ttl_seconds,
            multikey: index.multivalued() != 0,
            state: match index.state() {
                State::Building => "building",
                State::Ready => "ready",
                State::Failed { .. } => "failed",
            },
            error: index.state().error().map(|error| error.detail),
        })
    }

    async fn read(transaction: &Transaction, collection: &str, name: &str) -> Result<Self> {
        let indexes = Indexes::open(&MODEL, transaction, collection).await?;
        Self::of(indexes.get(name).ok_or_else(|| absent(collection, name))?)
    }
}

fn absent(collection: &str, name: &str) -> Error {
    Error::not_found(format!("the collection {collection:?} has no index {name:?}"))
}

struct NewIndex {
    collection: String,
    name: String,
    spec: Bytes,
    is_unique: bool,
    has_ttl: bool,
}

impl NewIndex {
    fn parse(collection: String, name: String, body: &[u8], limits: &Limits) -> Result<Self> {
        let known = ["keys", "unique", "sparse", "ttl_seconds"];
        let mut request = Request::parse(body, &known, limits)?;
        let keys = request.object("keys")?;
        let keys = keys.ok_or_else(|| Error::bad_request(r#"the request needs "keys""#))?;
        let ttl_seconds = request.count("ttl_seconds")?.map(|seconds| seconds as u64);
        let spec = IndexSpec::parse(&keys, request.flag("sparse")?, ttl_seconds, limits)?.encode();
        Ok(Self {
            collection,
            name,
            spec,
            is_unique: request.flag("unique")?,
            has_ttl: ttl_seconds.is_some(),
        })
    }

    async fn declare(&self, transaction: Transaction, builds_at_once: bool) -> Result<()> {
        let mut indexes = Indexes::open(&MODEL, &transaction, &self.collection).await?;
        View::check_index(&indexes, &self.name, self.is_unique || self.has_ttl)?;
        indexes.declare(&self.name, self.spec.clone(), self.is_unique).await?;
        if builds_at_once { indexes.build_at_once(&self.name).await } else { Ok(()) }
    }
}

/// Creates an index, and answers once it is ready. Writes go on meanwhile.
#[utoipa::path(put, path = "/v1/collections/{name}/indexes/{index}",
    params(("name" = String, Path), ("index" = String, Path)), request_body = IndexDeclaration,
    responses((status = 200, description = "The index is ready.", body = IndexDescription)))]
pub async fn create_index(
    batches: Batches,
    Path((collection, name)): Path<(String, String)>,
    body: Body,
) -> Reply<Json<IndexDescription>> {
    let (batches, limits) = (&batches, batches.limits());
    let body =
        collect_body(body, |size_bytes| limits.check_value("the request body", size_bytes)).await?;
    let new = &off_thread(body.len(), || NewIndex::parse(collection, name, &body, limits))?;
    batches.run(|transaction| new.declare(transaction, batches.is_atomic())).await?;
    let step =
        |build: Arc<Build>| async move { batches.run(|transaction| build.step(transaction)).await };
    Build::complete(&MODEL, &new.collection, &new.name, step).await?;
    let describe = |transaction| async move {
        IndexDescription::read(&transaction, &new.collection, &new.name).await
    };
    let described = batches.run(describe).await;
    Ok(Json(
        described
            .map_err(|error| Error::outcome_unknown(format!("the index was built: {error}")))?,
    ))
}

/// Reads an index's declaration and state.
#[utoipa::path(get, path = "/v1/collections/{name}/indexes/{index}",
    params(("name" = String, Path), ("index" = String, Path)),
    responses((status = 200, description = "The index.", body = IndexDescription)))]
pub async fn describe_index(
    transaction: Transaction,
    Path((collection, name)): Path<(String, String)>,
) -> Reply<Json<IndexDescription>> {
    Ok(Json(IndexDescription::read(&transaction, &collection, &name).await?))
}

/// Drops an index, also one that is being built.
#[utoipa::path(delete, path = "/v1/collections/{name}/indexes/{index}",
    params(("name" = String, Path), ("index" = String, Path)),
    responses((status = 204, description = "Dropped.")))]
pub async fn drop_index(
    transaction: Transaction,
    Path((collection, name)): Path<(String, String)>,
) -> Reply<StatusCode> {
    let mut indexes = Indexes::open(&MODEL, &transaction, &collection).await?;
    View::check_index(&indexes, &name, false)?;
    if !indexes.remove(&name).await? {
        return Err(absent(&collection, &name).into());
    }
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct IndexPaging {
    /// The most indexes in one page; all unless given.
    limit: Option<usize>,
    /// From the page before.
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct IndexList {
    indexes: Vec<IndexDescription>,
    /// Null on the last page.
    cursor: Option<String>,
}

/// Lists a collection's indexes in the byte order of their names.
#[utoipa::path(get, path = "/v1/collections/{name}/indexes",
    params(("name" = String, Path), IndexPaging),
    responses((status = 200, description = "One page.", body = IndexList)))]
pub async fn list_indexes(
    transaction: Transaction,
    Path(collection): Path<String>,
    Query(paging): Query<IndexPaging>,
) -> Reply<Json<IndexList>> {
    let (limit, listing) = (page_size(paging.limit)?, Listing::new(&("indexes", &collection)));
    let after = listing.resume(&transaction, paging.cursor.as_deref()).await?.unwrap_or_default();
    let all = Indexes::open(&MODEL, &transaction, &collection).await?;
    let mut rest: Vec<_> =
        all.all().iter().filter(|index| *index.name().as_bytes() > *after).collect();
    rest.sort_unstable_by_key(|index| index.name());
    let cursor = (rest.len() > limit)
        .then(|| listing.cursor(&transaction, rest[limit - 1].name().as_bytes()));
    let indexes = rest.into_iter().take(limit).map(IndexDescription::of).collect::<Result<_>>()?;
    Ok(Json(IndexList { indexes, cursor }))
}
