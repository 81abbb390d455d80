//! Reading one row, several rows by their keys, and ranges of rows.

use std::collections::BTreeMap;

use axum::response::IntoResponse;
use http::StatusCode;
use plait_cluster::{Level, Transaction};
use plait_core::{Error, Result};
use plait_table::{Bounds, Row, RowRange, Table};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::options::{
    CellOptions, Explain, ExplainOption, Queried, ReadOptions, RepeatedColumn, TableCondition,
    conditions, direction,
};
use crate::api::{
    Json, Listing, Need, Path, Preconditions, Query, RawJson, Reply, Routes, etag, off_thread,
    page_size, routes,
};

pub fn register(routes: Routes) -> Routes {
    routes
        .needs(Need::Family(Level::Read))
        .read(routes!(scan_rows))
        .needs(Need::Family(Level::Read))
        .read(routes!(get_row))
        .needs(Need::Family(Level::Read))
        .read(routes!(get_rows))
}

/// Values by family and column. In a family of super columns, each is an object of columns.
#[derive(ToSchema)]
#[expect(dead_code, reason = "describes JSON that the model reads and writes")]
pub struct TableCells(BTreeMap<String, BTreeMap<String, serde_json::Value>>);

#[derive(ToSchema)]
#[expect(dead_code, reason = "describes JSON that the model writes")]
struct TableRow {
    key: String,
    /// With `versions`, each value is a list of `{"value", "timestamp"}`, newest first.
    cells: TableCells,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "describes JSON that is written piece by piece")]
struct TableRowPage {
    rows: Vec<TableRow>,
    /// Null on the last page.
    cursor: Option<String>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "describes JSON that is written piece by piece")]
struct TableRowList {
    /// One for each key, in their order; null where a row has none of the cells.
    rows: Vec<Option<TableRow>>,
}

/// Reads a row, or some of its cells.
#[utoipa::path(get, path = "/v1/tables/{name}/rows/{key}",
    params(("name" = String, Path), ("key" = String, Path), CellOptions, RepeatedColumn,
        ReadOptions, ExplainOption, Preconditions),
    responses(
        (status = 200, description = "The row. Its ETag covers the selected cells.", body = TableRow),
        (status = 304, description = "The cells still have the ETag in If-None-Match.")))]
async fn get_row(
    transaction: Transaction,
    Path((name, key)): Path<(String, String)>,
    Queried(query): Queried,
    explain: Explain,
    preconditions: Preconditions,
) -> Reply {
    let table = Table::open(&transaction, &name).await?;
    let (as_versions, is_whole_row) = (query.versions.is_some(), query.is_whole_row());
    let Some(row) = table.row(&key, query).await? else {
        let cells = if is_whole_row { "" } else { " with any of these cells" };
        return Err(
            Error::not_found(format!("the table {name:?} has no row {key:?}{cells}")).into()
        );
    };
    off_thread(row.size_bytes(), || {
        let tag = row.tag()?;
        // The tag does not cover older versions, so it cannot vouch for a list of them.
        if preconditions.is_unmodified(tag.as_deref())? && !as_versions {
            return Ok((StatusCode::NOT_MODIFIED, explain, tag.map(etag), ()).into_response());
        }
        let mut text = Vec::new();
        row.write_json(as_versions, &mut text)?;
        Ok((explain, tag.map(etag), RawJson(text)).into_response())
    })
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TableRowKeys {
    keys: Vec<String>,
}

/// Reads several rows by their keys.
#[utoipa::path(post, path = "/v1/tables/{name}/get",
    params(("name" = String, Path), CellOptions, RepeatedColumn, ReadOptions, ExplainOption),
    request_body = TableRowKeys,
    responses((status = 200, description = "The rows.", body = TableRowList)))]
async fn get_rows(
    transaction: Transaction,
    Path(name): Path<String>,
    Queried(query): Queried,
    explain: Explain,
    Json(TableRowKeys { keys }): Json<TableRowKeys>,
) -> Reply {
    let (table, as_versions) = (Table::open(&transaction, &name).await?, query.versions.is_some());
    let keys: Vec<&str> = keys.iter().map(String::as_str).collect();
    let rows = table.rows(&keys, query).await?;
    let text = rows_json(rows.iter().map(Option::as_ref).collect(), as_versions, "")?;
    Ok((explain, text).into_response())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ScanOptions {
    /// Only rows whose key starts with this.
    prefix: Option<String>,
    /// The least key, inclusive, in either direction.
    start: Option<String>,
    /// The greatest key, exclusive, in either direction.
    end: Option<String>,
    /// Only rows that meet this condition, `{"family", "column", "value"}`, or all in a list.
    #[serde(rename = "where")]
    conditions: Option<String>,
    /// From the greatest key down.
    reverse: Option<bool>,
    /// The most rows in one page; 1,000 unless given. A page of large rows ends sooner.
    limit: Option<usize>,
    /// From the page before.
    cursor: Option<String>,
}

/// Lists rows in the byte order of their keys.
#[utoipa::path(get, path = "/v1/tables/{name}/rows",
    params(("name" = String, Path), ScanOptions, CellOptions, RepeatedColumn, ReadOptions,
        ExplainOption),
    responses((status = 200, description = "One page.", body = TableRowPage)))]
async fn scan_rows(
    transaction: Transaction,
    Path(name): Path<String>,
    Query(options): Query<ScanOptions>,
    Queried(query): Queried,
    explain: Explain,
) -> Reply {
    let ScanOptions { prefix, start, end, conditions: written, reverse, limit, cursor } = options;
    let (keys, direction) = (Bounds { prefix, start, end }, direction(reverse));
    let written = written.as_deref().map_or(Ok(Vec::new()), one_or_a_list)?;
    let (conditions, limit) = (conditions(written, "where", &transaction)?, page_size(limit)?);
    let listing = Listing::new(&("rows", &name, &keys, direction));
    let position = listing.resume(&transaction, cursor.as_deref()).await?;
    let after = position.map(|key| String::from_utf8_lossy(&key).into_owned());
    let (table, as_versions) = (Table::open(&transaction, &name).await?, query.versions.is_some());
    let page = table.page(&RowRange { keys, conditions, direction, after }, query, limit).await?;
    let cursor = page.position.map(|key| listing.cursor(&transaction, key.as_bytes()));
    let cursor = format!(",\"cursor\":{}", serde_json::json!(cursor));
    let text = rows_json(page.rows.iter().map(Some).collect(), as_versions, &cursor)?;
    Ok((explain, text).into_response())
}

fn one_or_a_list(json: &str) -> Result<Vec<TableCondition>> {
    let parsed = match json.trim_start().starts_with('[') {
        true => serde_json::from_str(json),
        false => serde_json::from_str(json).map(|one| vec![one]),
    };
    parsed.map_err(|error| Error::bad_request(format!("where: {error}")))
}

/// An object with `rows` and then the `other_fields`.
fn rows_json(rows: Vec<Option<&Row>>, as_versions: bool, other_fields: &str) -> Result<RawJson> {
    off_thread(rows.iter().flatten().map(|row| row.size_bytes()).sum(), || {
        let mut text = b"{\"rows\":[".to_vec();
        for (index, row) in rows.iter().enumerate() {
            if index > 0 {
                text.push(b',');
            }
            match row {
                Some(row) => row.write_json(as_versions, &mut text)?,
                None => text.extend_from_slice(b"null"),
            }
        }
        text.extend_from_slice(format!("]{other_fields}}}").as_bytes());
        Ok(RawJson(text))
    })
}
