//! Finding, counting, updating and deleting the documents that a filter matches.

use bytes::Bytes;
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_document::{Collection, Context, Filter, Find, Reach, Update, context_of};
use plait_value::Value;
use serde::Serialize;
use utoipa::ToSchema;

use super::request::Request;
use super::{DocumentSchema, FilterSchema, IdSchema, UpdateSchema};
use crate::api::{Json, Listing, Path, RawJson, Reply, off_thread, page_size};

#[derive(ToSchema)]
#[expect(dead_code)]
struct FindDocuments {
    filter: Option<FilterSchema>,
    /// Paths with 1 to return only those, or with 0 to leave them out.
    #[schema(value_type = Option<Object>)]
    projection: (),
    /// Paths with 1 for up or -1 for down, the most significant first.
    #[schema(value_type = Option<Object>)]
    sort: (),
    /// The most documents in one page; 1,000 unless given.
    limit: Option<usize>,
    /// From the page before, with the same filter and sort.
    cursor: Option<String>,
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct DocumentPage {
    documents: Vec<DocumentSchema>,
    /// Null on the last page.
    cursor: Option<String>,
}

struct PageRequest {
    find: Find,
    listing: Listing,
    limit: usize,
    cursor: Option<String>,
}

impl PageRequest {
    fn parse(collection_name: &str, body: &[u8], context: &Context) -> Result<Self> {
        let known = ["filter", "projection", "sort", "limit", "cursor", "explain", "skip"];
        let mut request = Request::parse(body, &known, context.limits())?;
        if request.flag("explain")? {
            return Err(Error::unsupported("explain is not supported"));
        }
        if request.count("skip")?.is_some_and(|skip| skip > 0) {
            return Err(Error::unsupported("skip is not supported: page with the cursor"));
        }
        let mut object = |name| request.object(name).map(Option::unwrap_or_default);
        let (filter, projection, sort) =
            (object("filter")?, object("projection")?, object("sort")?);
        let mut query = Vec::new();
        filter.write_json(&mut query);
        sort.write_json(&mut query);
        Ok(Self {
            find: Find::parse(filter, projection, sort, context)?,
            listing: Listing::new(&("find", collection_name, String::from_utf8_lossy(&query))),
            limit: page_size(request.count("limit")?)?,
            cursor: request.text("cursor")?,
        })
    }
}

/// Finds documents, a page at a time.
#[utoipa::path(post, path = "/v1/collections/{name}/find", params(("name" = String, Path)),
    request_body = FindDocuments,
    responses((status = 200, description = "One page.", body = DocumentPage)))]
pub async fn find(
    transaction: Transaction,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply<RawJson> {
    let PageRequest { find, listing, limit, cursor } =
        off_thread(body.len(), || PageRequest::parse(&name, &body, &context_of(&transaction)))?;
    let position = listing.resume(&transaction, cursor.as_deref()).await?;
    let collection = Collection::open(transaction.clone(), &name).await?;
    let page = collection.find(&find, limit, position.as_deref()).await?;

    let mut text = br#"{"documents":["#.to_vec();
    text.extend(page.documents.join(&b','));
    text.extend(br#"],"cursor":"#);
    let cursor = page.position.map(|position| listing.cursor(&transaction, &position));
    cursor.map_or(Value::Null, Value::String).write_json(&mut text);
    text.push(b'}');
    Ok(RawJson(text))
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct CountDocuments {
    filter: Option<FilterSchema>,
}

#[derive(Serialize, ToSchema)]
pub struct DocumentCount {
    count: u64,
}

/// Counts documents.
#[utoipa::path(post, path = "/v1/collections/{name}/count", params(("name" = String, Path)),
    request_body = CountDocuments,
    responses((status = 200, description = "How many match.", body = DocumentCount)))]
pub async fn count(
    transaction: Transaction,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply<Json<DocumentCount>> {
    let (limits, context) = (transaction.limits(), &context_of(&transaction));
    let filter = off_thread(body.len(), || {
        let filter = Request::parse(&body, &["filter"], limits)?.object("filter")?;
        Filter::parse(filter.unwrap_or_default(), context)
    })?;
    let count = Collection::open(transaction, &name).await?.count(&filter).await?;
    Ok(Json(DocumentCount { count }))
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct UpdateDocuments {
    filter: FilterSchema,
    update: UpdateSchema,
    /// Update every match, not only the first.
    many: Option<bool>,
    /// If nothing matches, insert the filter's equalities with the update applied.
    upsert: Option<bool>,
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct DocumentsUpdated {
    matched: u64,
    /// The matches that the update left different.
    modified: u64,
    /// Present if an upsert inserted a document.
    upserted_id: Option<IdSchema>,
}

/// Updates the first match or every match, all or nothing.
#[utoipa::path(post, path = "/v1/collections/{name}/update", params(("name" = String, Path)),
    request_body = UpdateDocuments,
    responses((status = 200, description = "What it did.", body = DocumentsUpdated)))]
pub async fn update(
    transaction: Transaction,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply<RawJson> {
    let (limits, context) = (transaction.limits(), &context_of(&transaction));
    let (filter, reach, update, upsert) = off_thread(body.len(), || {
        let mut request = Request::parse(&body, &["filter", "update", "many", "upsert"], limits)?;
        let (filter, reach) = targets(&mut request, context)?;
        let update = Update::parse(request.required("update")?, Vec::new(), context)?;
        Ok::<_, Error>((filter, reach, update, request.flag("upsert")?))
    })?;
    let collection = Collection::open(transaction, &name).await?;
    let done = if upsert {
        collection.upsert(&filter, &update, reach).await?
    } else {
        collection.update(&filter, &update, reach).await?
    };
    let upserted = done.upserted_id.map(|id| format!(r#","upserted_id":{id}"#)).unwrap_or_default();
    let text = format!(r#"{{"matched":{},"modified":{}{upserted}}}"#, done.matched, done.modified);
    Ok(RawJson(text.into_bytes()))
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct DeleteDocuments {
    filter: FilterSchema,
    /// Delete every match, not only the first.
    many: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub struct DocumentsDeleted {
    deleted: u64,
}

/// Deletes the first match or every match, all or nothing.
#[utoipa::path(post, path = "/v1/collections/{name}/delete", params(("name" = String, Path)),
    request_body = DeleteDocuments,
    responses((status = 200, description = "How many are gone.", body = DocumentsDeleted)))]
pub async fn delete(
    transaction: Transaction,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply<Json<DocumentsDeleted>> {
    let (limits, context) = (transaction.limits(), &context_of(&transaction));
    let (filter, reach) = off_thread(body.len(), || {
        targets(&mut Request::parse(&body, &["filter", "many"], limits)?, context)
    })?;
    let deleted = Collection::open(transaction, &name).await?.delete(&filter, reach).await?;
    Ok(Json(DocumentsDeleted { deleted }))
}

/// The documents that a write applies to. A forgotten filter must not mean all of them.
fn targets(request: &mut Request, context: &Context) -> Result<(Filter, Reach)> {
    let filter = request.object("filter")?.ok_or_else(|| {
        Error::bad_request(r#"the request needs a "filter": {} matches every document"#)
    })?;
    let reach = if request.flag("many")? { Reach::All } else { Reach::First };
    Ok((Filter::parse(filter, context)?, reach))
}
