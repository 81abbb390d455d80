//! Reading and writing documents by their ids.

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use plait_cluster::Transaction;
use plait_core::Result;
use plait_document::{Collection, Document, NewDocument, Slot, Update, as_document, context_of};
use plait_value::{Object, Parser, Value};
use utoipa::{IntoParams, ToSchema};

use super::{DocumentSchema, IdSchema, UpdateSchema};
use crate::api::{Path, Preconditions, Prefer, RawJson, Reply, etag, json_response, off_thread};

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code)]
struct Address {
    /// The collection.
    name: String,
    /// The text of the `_id`: a string, an integer, or an ObjectId's 24 lower-case digits.
    id: String,
}

/// Reads a document.
#[utoipa::path(get, path = "/v1/collections/{name}/docs/{id}", params(Address, Preconditions),
    responses(
        (status = 200, description = "The document.", body = DocumentSchema, headers(("ETag"))),
        (status = 304, description = "It still has the ETag in `If-None-Match`.")))]
pub async fn get(
    transaction: Transaction,
    Path((name, id)): Path<(String, String)>,
    preconditions: Preconditions,
) -> Reply {
    let collection = Collection::open(transaction, &name).await?;
    let slot = collection.slot(&id).await?;
    let document = slot.document()?;
    if !preconditions.is_empty() && preconditions.is_unmodified(Some(&document.etag()))? {
        return Ok((StatusCode::NOT_MODIFIED, etag(document.etag())).into_response());
    }
    Ok(tagged(document))
}

/// Creates or replaces a document.
#[utoipa::path(put, path = "/v1/collections/{name}/docs/{id}", params(Address, Preconditions, Prefer),
    request_body = DocumentSchema,
    responses((status = 200, description = "The document, with its `_id`.", body = DocumentSchema,
        headers(("ETag"))),
        (status = 204, description = "Done, as `Prefer` asked.", headers(("ETag")))))]
pub async fn put(
    transaction: Transaction,
    Path((name, id)): Path<(String, String)>,
    preconditions: Preconditions,
    prefer: Prefer,
    body: Bytes,
) -> Reply {
    let parser = Parser::extended(transaction.limits());
    let object = off_thread(body.len(), || as_document(parser.parse(&body)?))?;
    let collection = Collection::open(transaction, &name).await?;
    let slot = slot_to_write(&collection, &id, &preconditions).await?;
    Ok(written(&slot.put(object).await?, prefer))
}

/// Changes a document with update operators.
#[utoipa::path(patch, path = "/v1/collections/{name}/docs/{id}", params(Address, Preconditions, Prefer),
    request_body = UpdateSchema,
    responses((status = 200, description = "The new document.", body = DocumentSchema,
        headers(("ETag"))),
        (status = 204, description = "Done, as `Prefer` asked.", headers(("ETag")))))]
pub async fn patch(
    transaction: Transaction,
    Path((name, id)): Path<(String, String)>,
    preconditions: Preconditions,
    prefer: Prefer,
    body: Bytes,
) -> Reply {
    let limits = transaction.limits();
    let update = off_thread(body.len(), || {
        let update = Parser::extended(limits).envelope(1).parse(&body)?;
        Update::parse(update, Vec::new(), &context_of(&transaction))
    })?;
    let collection = Collection::open(transaction, &name).await?;
    let slot = slot_to_write(&collection, &id, &preconditions).await?;
    Ok(written(&slot.patch(&update).await?, prefer))
}

/// Deletes a document.
#[utoipa::path(delete, path = "/v1/collections/{name}/docs/{id}", params(Address, Preconditions),
    responses((status = 200, description = "The document as it was.", body = DocumentSchema)))]
pub async fn delete(
    transaction: Transaction,
    Path((name, id)): Path<(String, String)>,
    preconditions: Preconditions,
) -> Reply {
    let collection = Collection::open(transaction, &name).await?;
    let slot = slot_to_write(&collection, &id, &preconditions).await?;
    Ok(untagged(&slot.delete().await?))
}

#[derive(ToSchema)]
#[serde(untagged)]
#[expect(dead_code)]
enum DocumentsToInsert {
    One(DocumentSchema),
    Many(Vec<DocumentSchema>),
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct DocumentsInserted {
    /// In the order of the documents.
    ids: Vec<IdSchema>,
}

/// Inserts documents, all or none. One without an `_id` gets an ObjectId.
#[utoipa::path(post, path = "/v1/collections/{name}/docs", params(("name" = String, Path)),
    request_body = DocumentsToInsert,
    responses((status = 201, description = "All are stored.", body = DocumentsInserted)))]
pub async fn insert(
    transaction: Transaction,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply<(StatusCode, RawJson)> {
    let limits = transaction.limits();
    let documents = off_thread(body.len(), || {
        NewDocument::list(Parser::extended(limits).envelope(1).parse(&body)?, limits)
    })?;
    Collection::open(transaction, &name).await?.insert(&documents).await?;
    let reply = off_thread(body.len(), || {
        let ids = Value::Array(documents.into_iter().map(|document| document.id).collect());
        Value::Object(Object::from_iter([("ids".to_owned(), ids)])).to_json()
    });
    Ok((StatusCode::CREATED, RawJson(reply)))
}

async fn slot_to_write<'a>(
    collection: &'a Collection,
    id: &'a str,
    preconditions: &Preconditions,
) -> Result<Slot<'a>> {
    let slot = collection.slot(id).await?;
    if !preconditions.is_empty() {
        preconditions.check(slot.current().map(Document::etag).as_deref())?;
    }
    Ok(slot)
}

fn written(document: &Document, prefer: Prefer) -> Response {
    match prefer.is_minimal {
        true => (StatusCode::NO_CONTENT, etag(document.etag())).into_response(),
        false => tagged(document),
    }
}

fn tagged(document: &Document) -> Response {
    (etag(document.etag()), untagged(document)).into_response()
}

fn untagged(document: &Document) -> Response {
    json_response(document.json())
}
