//! The cells of one row: in pages, and one by one as raw bytes.

use axum::response::IntoResponse;
use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use plait_cluster::{Level, Transaction};
use plait_core::Error;
use plait_table::{Address, CellValue, Mutation, Table};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::options::{
    CellOptions, Explain, ExplainOption, Queried, ReadOptions, RepeatedColumn, WriteOptions,
    direction,
};
use super::write::TableRowKey;
use crate::api::{
    Json, Listing, Need, Path, Query, RawJson, Reply, Routes, media_type, off_thread, page_size,
    routes,
};

const JSON: &str = "application/json";

pub fn register(routes: Routes) -> Routes {
    routes
        .needs(Need::Family(Level::Read))
        .read(routes!(list_cells))
        .needs(Need::Family(Level::Read))
        .read(routes!(get_cell))
        .needs(Need::Family(Level::Write))
        .write(routes!(put_cell))
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "describes JSON that the model writes")]
struct TableCell {
    family: String,
    /// Only in a family of super columns.
    super_column: Option<String>,
    column: String,
    value: serde_json::Value,
    /// Null for a write of this very transaction.
    timestamp: Option<u64>,
    /// The timestamp from which it is gone, if there is one.
    expires: Option<u64>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "describes JSON that is written piece by piece")]
struct TableCellPage {
    /// With `versions`, a cell comes once for each, newest first.
    cells: Vec<TableCell>,
    /// Null on the last page.
    cursor: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct SliceOptions {
    /// From the greatest name down.
    reverse: Option<bool>,
    /// The most cells in one page; 1,000 unless given. A page of large cells ends sooner.
    limit: Option<usize>,
    /// From the page before.
    cursor: Option<String>,
}

/// Lists the cells of a row, by family and then by column.
#[utoipa::path(get, path = "/v1/tables/{name}/rows/{key}/cells",
    params(("name" = String, Path), ("key" = String, Path), SliceOptions, CellOptions,
        RepeatedColumn, ReadOptions, ExplainOption),
    responses((status = 200, description = "One page.", body = TableCellPage)))]
async fn list_cells(
    transaction: Transaction,
    Path((name, key)): Path<(String, String)>,
    Query(SliceOptions { reverse, limit, cursor }): Query<SliceOptions>,
    Queried(query): Queried,
    explain: Explain,
) -> Reply {
    let (direction, limit) = (direction(reverse), page_size(limit)?);
    let listing = Listing::new(&("cells", &name, &key, &query.selection, direction));
    let after = listing.resume(&transaction, cursor.as_deref()).await?;
    let table = Table::open(&transaction, &name).await?;
    let slice = table.slice(&key, query, direction, after.as_deref(), limit).await?;
    let cursor = slice.position.map(|position| listing.cursor(&transaction, &position));
    let end = format!(",\"cursor\":{}}}", serde_json::json!(cursor));
    let text = [&b"{\"cells\":"[..], &slice.json, end.as_bytes()].concat();
    Ok((explain, RawJson(text)).into_response())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct SuperColumnOption {
    /// The super column that the cell is in.
    super_column: Option<String>,
}

/// Reads one cell's newest value: raw bytes as they are, and anything else as JSON.
#[utoipa::path(get, path = "/v1/tables/{name}/rows/{key}/cells/{family}/{column}",
    params(("name" = String, Path), ("key" = String, Path), ("family" = String, Path),
        ("column" = String, Path), SuperColumnOption),
    responses((status = 200, description = "The value.",
        content((String = "application/octet-stream"), (serde_json::Value = "application/json")))))]
async fn get_cell(
    transaction: Transaction,
    Path((name, key, family, column)): Path<(String, String, String, String)>,
    Query(SuperColumnOption { super_column }): Query<SuperColumnOption>,
) -> Reply {
    let cell = Address { family, super_column, column };
    let (content_type, body) =
        match Table::open(&transaction, &name).await?.value(&key, &cell).await? {
            Some(CellValue::Json(json)) => (JSON, json),
            Some(CellValue::Raw(bytes)) => ("application/octet-stream", bytes),
            None => {
                let Address { family, column, .. } = cell;
                let detail = format!("the row {key:?} has no column {column:?} in {family:?}");
                return Err(Error::not_found(detail).into());
            }
        };
    Ok(([(CONTENT_TYPE, content_type), (X_CONTENT_TYPE_OPTIONS, "nosniff")], body).into_response())
}

/// Sets one cell to the bytes of the body, or to its JSON if it is sent as `application/json`.
#[utoipa::path(put, path = "/v1/tables/{name}/rows/{key}/cells/{family}/{column}",
    params(("name" = String, Path), ("key" = String, Path), ("family" = String, Path),
        ("column" = String, Path), SuperColumnOption, WriteOptions),
    request_body(content((String = "application/octet-stream"),
        (serde_json::Value = "application/json"))),
    responses((status = 200, description = "Written.", body = TableRowKey)))]
async fn put_cell(
    transaction: Transaction,
    Path((name, key, family, column)): Path<(String, String, String, String)>,
    Query(SuperColumnOption { super_column }): Query<SuperColumnOption>,
    Query(options): Query<WriteOptions>,
    headers: HeaderMap,
    body: Bytes,
) -> Reply<Json<TableRowKey>> {
    let (cell, limits) = (Address { family, super_column, column }, transaction.limits());
    let mut mutation = Mutation::new(key.clone(), options.into(), limits)?;
    match media_type(&headers) == JSON {
        true => off_thread(body.len(), || mutation.set_value(cell, &body, limits))?,
        false => mutation.set_bytes(cell, body, limits)?,
    }
    Table::open(&transaction, &name).await?.mutate(&mutation).await?;
    Ok(Json(TableRowKey { key }))
}
