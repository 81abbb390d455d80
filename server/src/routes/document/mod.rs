//! `/v1/collections/{name}`: JSON documents.

mod aggregate;
mod by_filter;
mod by_id;
mod declaration;
mod indexes;
mod query;
mod request;
mod transfer;

use plait_cluster::Level;
use utoipa::ToSchema;

use crate::api::{Need, Routes, routes};

pub fn register(routes: Routes) -> Routes {
    routes
        .read(routes!(by_id::get))
        .write(routes!(by_id::put, by_id::patch, by_id::delete))
        .write(routes!(by_id::insert))
        .read(routes!(query::find))
        .read(routes!(query::count))
        .read(routes!(query::distinct))
        .write(routes!(by_filter::find_and_modify))
        .write(routes!(by_filter::update))
        .write(routes!(by_filter::delete))
        .import(routes!(transfer::import_documents))
        .export(routes!(transfer::export_documents))
        // What `$merge` writes to is not the collection of the path.
        .needs(Need::Object(Level::Read))
        .either(routes!(aggregate::aggregate), aggregate::access)
        .read(routes!(declaration::describe_collection))
        .needs(Need::Object(Level::Admin))
        .write(routes!(declaration::declare_collection))
        .read(routes!(indexes::list_indexes))
        .read(routes!(indexes::describe_index))
        .needs(Need::Object(Level::Admin))
        .write(routes!(indexes::drop_index))
        .needs(Need::Object(Level::Admin))
        // Like an import, a build commits many transactions.
        .import(routes!(indexes::create_index))
}

/// How a query ran.
#[derive(ToSchema)]
#[schema(as = DocumentExplanation)]
#[expect(dead_code)]
struct ExplanationSchema {
    /// `collection_scan`, `id_lookup`, `id_range`, `partition_scan`, `index_scan` or `index_union`.
    plan: String,
    index: Option<String>,
    /// Of the index, or of the documents if there is none.
    partitions_visited: u64,
    /// Of a find: `index`, `top_k`, `ranked` or `spilled`.
    sort: Option<String>,
    shards_visited: u64,
    /// The documents read.
    rows_examined: u64,
    index_entries_read: u64,
    /// To and from the shards.
    bytes_moved: u64,
    calls: u64,
}

/// A JSON object, with Extended JSON for the values that JSON lacks.
#[derive(ToSchema)]
#[schema(as = Document, value_type = Object, example = json!({"_id": "ada", "born": 1815}))]
struct DocumentSchema(());

/// A string, an integer, or an ObjectId as `{"$oid": "..."}`.
#[derive(ToSchema)]
#[schema(as = DocumentId, value_type = Value)]
struct IdSchema(());

/// MongoDB's update operators, or a pipeline.
#[derive(ToSchema)]
#[schema(as = DocumentUpdate, value_type = Object, example = json!({"$inc": {"visits": 1}}))]
struct UpdateSchema(());

/// A MongoDB filter. An empty one matches every document.
#[derive(ToSchema)]
#[schema(as = DocumentFilter, value_type = Object, example = json!({"born": {"$lt": 1900}}))]
struct FilterSchema(());
