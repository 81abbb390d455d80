//! Importing files into a collection, and exporting it.

use axum::body::Body;
use futures::stream;
use http::HeaderMap;
use plait_cluster::Transaction;
use plait_core::{Error, Limits, Result};
use plait_document::{Collection, Duplicate, ID_FIELD, NewDocument, OnDuplicate};
use plait_input::{JsonDialect, Record, Records, at_line};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use crate::api::{Batches, Json, Path, Query, Reply};
use crate::import::{self, Destination, FileOptions, Imported, Refusal, Sink};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ImportOptions {
    /// What to do with a record whose `_id` holds a different document; `refuse` unless given.
    #[param(inline)]
    on_duplicate: Option<OnDuplicateOption>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum OnDuplicateOption {
    Refuse,
    Replace,
}

/// Imports a file in batches. `key` names the field whose value becomes `_id`.
#[utoipa::path(post, path = "/v1/collections/{name}/import",
    params(("name" = String, Path), FileOptions, ImportOptions),
    request_body(description = "The file, plain or gzipped.", content(
        (String = "application/x-ndjson"), (String = "application/json"),
        (String = "text/csv"), (String = "text/tab-separated-values"))),
    responses((status = 200, description = "Every record is stored.", body = Imported)))]
pub async fn import_documents(
    batches: Batches,
    Path(name): Path<String>,
    Query(file): Query<FileOptions>,
    Query(options): Query<ImportOptions>,
    headers: HeaderMap,
    body: Body,
) -> Reply<Json<Imported>> {
    let (file, limits) = (file.resolve(&headers)?, *batches.limits());
    let parse = move |upload, sink: &mut Sink<NewDocument>| {
        Records::open(upload, &file, JsonDialect::EXTENDED, &limits)?.try_for_each(|record| {
            let record = record?;
            let line = record.line;
            let document = document_of(record, &limits).map_err(|error| at_line(error, line))?;
            sink.push(Some(line), document.size_bytes(), document)
        })
    };
    let on_duplicate = match options.on_duplicate {
        None | Some(OnDuplicateOption::Refuse) => OnDuplicate::Refuse,
        Some(OnDuplicateOption::Replace) => OnDuplicate::Replace,
    };
    import::run(&batches, body, parse, &Target { name, on_duplicate }).await
}

/// The key's field stays, and its value is copied to `_id`.
fn document_of(mut record: Record, limits: &Limits) -> Result<NewDocument> {
    match (record.key(), record.fields.get(ID_FIELD)) {
        (Some((_, key)), None) => record.fields.push_front(ID_FIELD, key.clone()),
        (Some((name, key)), Some(id)) if key != id => {
            return Err(Error::bad_request(format!(
                "the record has an _id that differs from its key {name:?}: leave out key to keep it"
            )));
        }
        _ => {}
    }
    NewDocument::new(record.fields, limits)
}

struct Target {
    name: String,
    on_duplicate: OnDuplicate,
}

impl Destination for Target {
    type Record = NewDocument;
    const NOUN: &'static str = "document";

    async fn store(
        &self,
        transaction: &Transaction,
        records: &[NewDocument],
    ) -> Result<(), Refusal> {
        let collection = Collection::open(transaction.clone(), &self.name).await?;
        let Some(Duplicate { index, mut error }) =
            collection.import(records, self.on_duplicate).await?
        else {
            return Ok(());
        };
        error.detail += ", and this record differs from it: on_duplicate=replace overwrites it";
        Err(Refusal { error, index: Some(index) })
    }
}

/// Exports every document from one snapshot, in a form that imports back unchanged.
#[utoipa::path(get, path = "/v1/collections/{name}/export", params(("name" = String, Path)),
    responses((status = 200, description = "JSON Lines.", body = String,
        content_type = "application/x-ndjson")))]
pub async fn export_documents(
    transaction: Transaction,
    Path(name): Path<String>,
    headers: HeaderMap,
) -> Reply {
    let export = Collection::open(transaction, &name).await?.export();
    let chunks = stream::try_unfold(export, |mut export| async {
        Ok(export.next_chunk().await?.map(|chunk| (chunk, export)))
    });
    import::export(&headers, "application/x-ndjson", chunks).await
}
