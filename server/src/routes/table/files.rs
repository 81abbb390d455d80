//! Importing and exporting a table.

use axum::body::Body;
use futures::stream;
use http::HeaderMap;
use http::header::ACCEPT;
use plait_cluster::{Level, Transaction};
use plait_core::{Error, Result};
use plait_input::Format;
use plait_table::{Export, ExportFormat, Mutation, Rejected, Table, read_file};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::api::{Batches, Json, Need, Path, Query, Reply, Routes, routes};
use crate::import::{self, Destination, FileOptions, Imported, Refusal, Sink};

pub fn register(routes: Routes) -> Routes {
    routes
        .needs(Need::Family(Level::Write))
        .import(routes!(import_rows))
        .export(routes!(export_rows))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct FamilyOption {
    /// The family that the file's columns go into; `data` unless given.
    family: Option<String>,
}

struct NamedTable(String);

impl Destination for NamedTable {
    type Record = Mutation;
    const NOUN: &'static str = "row";

    async fn store(&self, transaction: &Transaction, rows: &[Mutation]) -> Result<(), Refusal> {
        let table = Table::open(transaction, &self.0).await?;
        if rows.is_empty() {
            return Ok(table.create().await?);
        }
        table.mutate_all(rows).await.map_err(|Rejected { error, index }| Refusal { error, index })
    }
}

/// Loads a file of rows, which may be gzipped. Each record sets cells of one row, as PATCH does.
///
/// An error has the members `line` and `imported`: the records before that line are stored.
#[utoipa::path(post, path = "/v1/tables/{name}/import",
    params(("name" = String, Path), FileOptions, FamilyOption),
    request_body(content((String = "text/csv"), (String = "text/tab-separated-values"),
        (String = "application/x-ndjson"), (String = "application/json"))),
    responses((status = 200, description = "All of it is stored.", body = Imported)))]
async fn import_rows(
    batches: Batches,
    Path(name): Path<String>,
    Query(options): Query<FileOptions>,
    Query(FamilyOption { family }): Query<FamilyOption>,
    headers: HeaderMap,
    body: Body,
) -> Reply<Json<Imported>> {
    let (options, limits) = (options.resolve(&headers)?, *batches.limits());
    let parse = move |upload, sink: &mut Sink<Mutation>| {
        read_file(upload, options, family.as_deref(), &limits, |line, mutation| {
            sink.push(Some(line), mutation.size_bytes(), mutation)
        })
    };
    import::run(&batches, body, parse, &NamedTable(name)).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ExportOptions {
    /// `jsonl` or `csv`. By default the Accept header tells, or else it is `jsonl`.
    format: Option<String>,
}

/// Writes the newest version of every cell in key order; of a consensus table, from one snapshot.
#[utoipa::path(get, path = "/v1/tables/{name}/export",
    params(("name" = String, Path), ExportOptions),
    responses((status = 200, description = "A file that an import reads back.",
        content((String = "application/x-ndjson"), (String = "text/csv")))))]
async fn export_rows(
    transaction: Transaction,
    Path(name): Path<String>,
    Query(options): Query<ExportOptions>,
    headers: HeaderMap,
) -> Reply {
    let (format, content_type) = match export_format(options.format.as_deref(), &headers)? {
        format @ ExportFormat::JsonLines => (format, "application/x-ndjson"),
        format @ ExportFormat::Csv => (format, "text/csv; charset=utf-8"),
    };
    let export = Export::new(Table::open(&transaction, &name).await?, format)?;
    let chunks = stream::try_unfold(export, |mut export| async {
        Ok(export.next_chunk().await?.map(|chunk| (chunk, export)))
    });
    import::export(&headers, content_type, chunks).await
}

fn export_format(option: Option<&str>, headers: &HeaderMap) -> Result<ExportFormat> {
    let accept = headers.get(ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let accepted = accept.split(',').find_map(Format::from_content_type);
    match option.map(str::to_ascii_lowercase).as_deref() {
        Some("csv") => Ok(ExportFormat::Csv),
        None if accepted == Some(Format::Csv) => Ok(ExportFormat::Csv),
        Some("jsonl" | "ndjson") | None => Ok(ExportFormat::JsonLines),
        Some(other) => {
            Err(Error::bad_request(format!("a table is exported as jsonl or csv, not {other:?}")))
        }
    }
}
