//! `/v1/collections/{name}`: JSON documents.

mod by_filter;
mod by_id;
mod request;
mod transfer;
mod unsupported;

use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::api::Routes;

pub fn register(routes: Routes) -> Routes {
    routes
        .read(routes!(by_id::get))
        .write(routes!(by_id::put, by_id::patch, by_id::delete))
        .write(routes!(by_id::insert))
        .read(routes!(by_filter::find))
        .read(routes!(by_filter::count))
        .write(routes!(by_filter::update))
        .write(routes!(by_filter::delete))
        .import(routes!(transfer::import_documents))
        .export(routes!(transfer::export_documents))
        .read(routes!(unsupported::aggregate))
        .write(routes!(unsupported::create_index))
}

/// A JSON object, with Extended JSON for the values that JSON lacks.
#[derive(ToSchema)]
#[schema(as = Document, value_type = Object, example = json!({"_id": "ada", "born": 1815}))]
struct DocumentSchema(());

/// A string, an integer, or an ObjectId as `{"$oid": "..."}`.
#[derive(ToSchema)]
#[schema(as = DocumentId, value_type = Value)]
struct IdSchema(());

/// MongoDB's `$set`, `$unset` and `$inc`.
#[derive(ToSchema)]
#[schema(as = DocumentUpdate, value_type = Object, example = json!({"$inc": {"visits": 1}}))]
struct UpdateSchema(());

/// A MongoDB filter. An empty one matches every document.
#[derive(ToSchema)]
#[schema(as = DocumentFilter, value_type = Object, example = json!({"born": {"$lt": 1900}}))]
struct FilterSchema(());
