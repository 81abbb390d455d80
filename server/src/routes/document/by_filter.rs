//! Updating and deleting the documents that a filter matches.

use bytes::Bytes;
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_document::{Collection, Reach, Updated, context_of};
use plait_query::{Context, Filter, Projection, Sort, Update};
use serde::Serialize;
use utoipa::ToSchema;

use super::request::Request;
use super::{DocumentSchema, FilterSchema, IdSchema, UpdateSchema};
use crate::api::{Json, Path, RawJson, Reply, off_thread};

/// The documents that a write applies to.
struct Targets {
    filter: Filter,
    reach: Reach,
    context: Context,
}

impl Targets {
    /// A forgotten filter must not mean all of them.
    fn take(request: &mut Request, transaction: &Transaction) -> Result<Self> {
        let context = context_of(transaction);
        let filter = request.object("filter")?.ok_or_else(|| {
            Error::bad_request(r#"the request needs a "filter": {} matches every document"#)
        })?;
        let sort = Sort::parse(request.object("sort")?.unwrap_or_default(), &context)?;
        let reach = if request.flag("many")? { Reach::All } else { Reach::First(sort) };
        Ok(Self { filter: Filter::parse(filter, &context)?, reach, context })
    }
}

/// What is done to each target.
struct Change {
    update: Update,
    is_upsert: bool,
}

impl Change {
    const OPTIONS: [&str; 4] = ["update", "replacement", "array_filters", "upsert"];

    fn take(request: &mut Request, targets: &Targets) -> Result<Self> {
        let array_filters = request.array("array_filters")?.unwrap_or_default();
        let is_alone = array_filters.is_empty() && matches!(targets.reach, Reach::First(_));
        let update = match (request.value("update"), request.object("replacement")?) {
            (Some(update), None) => Update::parse(update, array_filters, &targets.context)?,
            (None, Some(document)) if is_alone => Update::replacement(document)?,
            (None, None) => {
                return Err(Error::bad_request(r#"the request needs "update" or "replacement""#));
            }
            _ => {
                return Err(Error::bad_request(
                    r#""replacement" cannot go with "update", "array_filters" or "many""#,
                ));
            }
        };
        Ok(Self { update, is_upsert: request.flag("upsert")? })
    }

    async fn apply(&self, collection: &Collection, targets: &Targets) -> Result<Updated> {
        let Targets { filter, reach, context } = targets;
        collection.update(filter, &self.update, reach, self.is_upsert, context).await
    }
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct UpdateDocuments {
    filter: FilterSchema,
    update: Option<UpdateSchema>,
    /// In place of `update`: the whole new document, which keeps its `_id`.
    replacement: Option<DocumentSchema>,
    /// For each `$[name]` in the update, a filter on `name`.
    array_filters: Option<Vec<FilterSchema>>,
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
    let (change, targets) = off_thread(body.len(), || {
        let known = [&["filter", "many"][..], &Change::OPTIONS].concat();
        let mut request = Request::parse(&body, &known, transaction.limits())?;
        let targets = Targets::take(&mut request, &transaction)?;
        Ok::<_, Error>((Change::take(&mut request, &targets)?, targets))
    })?;
    let done = change.apply(&Collection::open(transaction, &name).await?, &targets).await?;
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
    let Targets { filter, reach, context } = off_thread(body.len(), || {
        let mut request = Request::parse(&body, &["filter", "many"], transaction.limits())?;
        Targets::take(&mut request, &transaction)
    })?;
    let collection = Collection::open(transaction, &name).await?;
    let (deleted, _) = collection.delete(&filter, &reach, &context).await?;
    Ok(Json(DocumentsDeleted { deleted }))
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct FindAndModifyDocument {
    filter: FilterSchema,
    /// Which match is the first.
    #[schema(value_type = Option<Object>)]
    sort: (),
    /// Give one of `update`, `replacement` and `remove`.
    update: Option<UpdateSchema>,
    replacement: Option<DocumentSchema>,
    remove: Option<bool>,
    array_filters: Option<Vec<FilterSchema>>,
    upsert: Option<bool>,
    /// Return the document as it is afterwards, not as it was.
    new: Option<bool>,
    /// Of the document that is returned.
    #[schema(value_type = Option<Object>)]
    projection: (),
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct DocumentModified {
    /// Null if there was none.
    document: Option<DocumentSchema>,
}

struct Modification {
    targets: Targets,
    /// `None` deletes.
    change: Option<Change>,
    returns_new: bool,
    projection: Projection,
}

impl Modification {
    fn parse(body: &[u8], transaction: &Transaction) -> Result<Self> {
        let known = [&["filter", "sort", "remove", "new", "projection"][..], &Change::OPTIONS];
        let mut request = Request::parse(body, &known.concat(), transaction.limits())?;
        let targets = Targets::take(&mut request, transaction)?;
        let projection = request.object("projection")?.unwrap_or_default();
        let projection = Projection::parse(projection, &targets.filter, &targets.context)?;
        let returns_new = request.flag("new")?;
        if !request.flag("remove")? {
            let change = Some(Change::take(&mut request, &targets)?);
            return Ok(Self { targets, change, returns_new, projection });
        }
        let is_upsert = request.flag("upsert")?;
        if returns_new
            || is_upsert
            || Change::OPTIONS.iter().any(|name| request.value(name).is_some())
        {
            return Err(Error::bad_request(
                r#""remove" cannot go with "update", "replacement", "array_filters", "upsert" or "new""#,
            ));
        }
        Ok(Self { targets, change: None, returns_new, projection })
    }
}

/// Updates, replaces or deletes the first match, and returns it.
#[utoipa::path(post, path = "/v1/collections/{name}/find-and-modify",
    params(("name" = String, Path)), request_body = FindAndModifyDocument,
    responses((status = 200, description = "The document.", body = DocumentModified)))]
pub async fn find_and_modify(
    transaction: Transaction,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply<RawJson> {
    let Modification { targets, change, returns_new, projection } =
        off_thread(body.len(), || Modification::parse(&body, &transaction))?;
    let collection = Collection::open(transaction, &name).await?;
    let document = match change {
        Some(change) => {
            let last = change.apply(&collection, &targets).await?.last;
            if returns_new { last.after } else { last.before }
        }
        None => collection.delete(&targets.filter, &targets.reach, &targets.context).await?.1,
    };
    let json = document.map(|document| document.project(&projection, &targets.context));
    let json = json.transpose()?.unwrap_or(Bytes::from_static(b"null"));
    Ok(RawJson([br#"{"document":"#, &json[..], b"}"].concat()))
}
