//! Reading, scanning and changing rows.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU32;

use axum::extract::FromRequestParts;
use axum::response::IntoResponse;
use bytes::Bytes;
use http::StatusCode;
use http::request::Parts;
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_table::{Increment, Mutation, Row, RowRange, Selection, Table};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::api::{
    Json, Listing, Parameters, Path, Preconditions, Problem, Query, RawJson, Reply, Routes, Server,
    etag, off_thread, page_size,
};

pub fn register(routes: Routes) -> Routes {
    routes
        .read(routes!(scan_rows))
        .read(routes!(get_row))
        .write(routes!(patch_row, delete_row))
        .write(routes!(increment_cell))
}

/// Values by family and column.
#[derive(ToSchema)]
#[expect(dead_code, reason = "describes JSON that the model reads and writes")]
struct TableCells(BTreeMap<String, BTreeMap<String, serde_json::Value>>);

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

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct CellOptions {
    /// Only the cells of this family.
    family: Option<String>,
    /// Only these columns, with commas between them. Without `family`, a name is that column in
    /// any family, or `family:column`.
    columns: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
#[expect(dead_code, reason = "describes an option that repeats, which serde cannot read")]
struct RepeatedColumn {
    /// One more column, whose name may hold commas. May be repeated.
    column: Option<Vec<String>>,
}

struct Selected(Selection);

impl FromRequestParts<Server> for Selected {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, server: &Server) -> Reply<Self> {
        let Query(options) = Query::<CellOptions>::from_request_parts(parts, server).await?;
        let Parameters(all) = Parameters::from_request_parts(parts, server).await?;
        let single = all.into_iter().filter(|(name, _)| name == "column").map(|(_, value)| value);
        let listed = options.columns.iter().flat_map(|list| list.split(',')).map(str::to_owned);
        let columns: BTreeSet<String> = listed.chain(single).collect();
        let columns = (!columns.is_empty()).then_some(columns);
        Ok(Self(Selection { family: options.family, columns }))
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct VersionOptions {
    /// Gives each cell as a list of up to this many versions.
    #[param(value_type = Option<u32>, minimum = 1)]
    versions: Option<NonZeroU32>,
}

impl VersionOptions {
    fn count(&self) -> u32 {
        self.versions.map_or(1, NonZeroU32::get)
    }
}

/// Reads a row, or some of its cells.
#[utoipa::path(get, path = "/v1/tables/{name}/rows/{key}",
    params(("name" = String, Path), ("key" = String, Path), CellOptions, RepeatedColumn,
        VersionOptions, Preconditions),
    responses(
        (status = 200, description = "The row. Its ETag covers the selected cells.", body = TableRow),
        (status = 304, description = "The cells still have the ETag in If-None-Match.")))]
async fn get_row(
    transaction: Transaction,
    Path((name, key)): Path<(String, String)>,
    Selected(selection): Selected,
    Query(options): Query<VersionOptions>,
    preconditions: Preconditions,
) -> Reply {
    let table = Table::open(&transaction, &name).await?;
    let Some(row) = table.row(&key, &selection, options.count()).await? else {
        let cells = if selection.is_whole_row() { "" } else { " with any of these cells" };
        return Err(
            Error::not_found(format!("the table {name:?} has no row {key:?}{cells}")).into()
        );
    };
    off_thread(row.size_bytes(), || {
        let tag = row.tag();
        let as_versions = options.versions.is_some();
        // The tag does not cover older versions, so it cannot vouch for a list of them.
        if preconditions.is_unmodified(tag.as_deref())? && !as_versions {
            return Ok((StatusCode::NOT_MODIFIED, tag.map(etag), ()).into_response());
        }
        let mut text = Vec::new();
        row.write_json(as_versions, &mut text);
        Ok((tag.map(etag), RawJson(text)).into_response())
    })
}

#[derive(Serialize, ToSchema)]
struct TableRowKey {
    key: String,
}

/// Sets cells of a row, all at once; null deletes one.
///
/// `family` and `columns` say which cells a precondition is about. Only a conditional write reads
/// those cells, and so only it answers with their new ETag.
#[utoipa::path(patch, path = "/v1/tables/{name}/rows/{key}",
    params(("name" = String, Path), ("key" = String, Path), CellOptions, RepeatedColumn,
        Preconditions),
    request_body = TableCells,
    responses((status = 200, description = "Written.", body = TableRowKey)))]
async fn patch_row(
    transaction: Transaction,
    Path((name, key)): Path<(String, String)>,
    Selected(selection): Selected,
    preconditions: Preconditions,
    body: Bytes,
) -> Reply {
    if preconditions.is_empty() && !selection.is_whole_row() {
        let detail = "here family and columns only narrow If-Match or If-None-Match: the body \
                      names the cells to write";
        return Err(Error::bad_request(detail).into());
    }
    let mutation =
        off_thread(body.len(), || Mutation::parse(key.clone(), &body, transaction.limits()))?;
    let table = Table::open(&transaction, &name).await?;
    check(&table, &key, &selection, &preconditions).await?;
    table.mutate(&mutation).await?;
    let tag = if preconditions.is_empty() { None } else { table.tag(&key, &selection).await? };
    Ok((tag.map(etag), Json(TableRowKey { key })).into_response())
}

/// Deletes a row, or some of its cells, with all their versions.
#[utoipa::path(delete, path = "/v1/tables/{name}/rows/{key}",
    params(("name" = String, Path), ("key" = String, Path), CellOptions, RepeatedColumn,
        Preconditions),
    responses((status = 204, description = "The cells are gone, or were never there.")))]
async fn delete_row(
    transaction: Transaction,
    Path((name, key)): Path<(String, String)>,
    Selected(selection): Selected,
    preconditions: Preconditions,
) -> Reply<StatusCode> {
    let table = Table::open(&transaction, &name).await?;
    check(&table, &key, &selection, &preconditions).await?;
    table.delete(&key, &selection).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The conditions must hold of the selected cells, or of the whole row.
async fn check(
    table: &Table,
    key: &str,
    selection: &Selection,
    preconditions: &Preconditions,
) -> Result<()> {
    if preconditions.is_empty() {
        return Ok(());
    }
    let selected = table.tag(key, selection).await?;
    // Only If-Match fails here, and only as a list of tags does it also fail on a made-up one.
    let names_other_tags = preconditions.is_unmodified(selected.as_deref()).is_err()
        && preconditions.is_unmodified(Some("")).is_err();
    if names_other_tags && !selection.is_whole_row() {
        return preconditions.check(table.tag(key, &Selection::default()).await?.as_deref());
    }
    preconditions.check(selected.as_deref())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TableIncrement {
    family: String,
    column: String,
    /// May be negative; 1 unless given.
    by: Option<i64>,
    /// A smaller sum is refused as `constraint_violated`.
    min: Option<i64>,
    /// A greater sum is refused as `constraint_violated`.
    max: Option<i64>,
}

#[derive(Serialize, ToSchema)]
struct TableSum {
    value: i64,
}

/// Adds to an integer cell. A cell that is not there counts as 0.
#[utoipa::path(post, path = "/v1/tables/{name}/rows/{key}/increment",
    params(("name" = String, Path), ("key" = String, Path), Preconditions),
    request_body = TableIncrement,
    responses((status = 200, description = "The cell's new value.", body = TableSum)))]
async fn increment_cell(
    transaction: Transaction,
    Path((name, key)): Path<(String, String)>,
    preconditions: Preconditions,
    Json(TableIncrement { family, column, by, min, max }): Json<TableIncrement>,
) -> Reply<Json<TableSum>> {
    let table = Table::open(&transaction, &name).await?;
    check(&table, &key, &Selection::default(), &preconditions).await?;
    let increment = Increment { family, column, by: by.unwrap_or(1), min, max };
    Ok(Json(TableSum { value: table.increment(&key, &increment).await? }))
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
    /// From the greatest key down.
    reverse: Option<bool>,
    /// The most rows in one page; 1,000 unless given. A page of large rows ends sooner.
    limit: Option<usize>,
    /// From the page before.
    cursor: Option<String>,
}

/// Lists rows in the byte order of their keys.
#[utoipa::path(get, path = "/v1/tables/{name}/rows",
    params(("name" = String, Path), ScanOptions, CellOptions, RepeatedColumn,
        VersionOptions),
    responses((status = 200, description = "One page.", body = TableRowPage)))]
async fn scan_rows(
    transaction: Transaction,
    Path(name): Path<String>,
    Query(ScanOptions { prefix, start, end, reverse, limit, cursor }): Query<ScanOptions>,
    Selected(selection): Selected,
    Query(options): Query<VersionOptions>,
) -> Reply<RawJson> {
    let (reverse, limit) = (reverse.unwrap_or(false), page_size(limit)?);
    let listing = Listing::new(&("rows", &name, &prefix, &start, &end, reverse));
    let position = listing.resume(&transaction, cursor.as_deref()).await?;
    let after = position.map(|key| String::from_utf8_lossy(&key).into_owned());
    let range = RowRange { prefix, start, end, reverse, after };
    let table = Table::open(&transaction, &name).await?;
    let page = table.page(&range, &selection, options.count(), limit).await?;
    let last = page.rows.last().filter(|_| page.more);
    let cursor = last.map(|row| listing.cursor(&transaction, row.key().as_bytes()));
    let size_bytes = page.rows.iter().map(Row::size_bytes).sum();
    let as_versions = options.versions.is_some();
    Ok(RawJson(off_thread(size_bytes, || page_json(&page.rows, as_versions, cursor))))
}

fn page_json(rows: &[Row], as_versions: bool, cursor: Option<String>) -> Vec<u8> {
    let mut text = b"{\"rows\":[".to_vec();
    for (index, row) in rows.iter().enumerate() {
        if index > 0 {
            text.push(b',');
        }
        row.write_json(as_versions, &mut text);
    }
    text.extend_from_slice(format!("],\"cursor\":{}}}", serde_json::json!(cursor)).as_bytes());
    text
}
