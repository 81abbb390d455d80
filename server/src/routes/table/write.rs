//! Changing rows: one, several, or one depending on what it holds.

use std::collections::BTreeSet;

use axum::response::IntoResponse;
use bytes::Bytes;
use http::StatusCode;
use plait_cluster::{Level, Transaction};
use plait_core::{Error, ErrorKind, Limits, Result, Timestamp};
use plait_table::{Address, Bounds, Increment, Mutation, Rejected, Selection, Table, Timing};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::options::{
    CellOptions, Explain, ExplainOption, RepeatedColumn, Selected, TableCondition, WriteOptions,
    conditions,
};
use super::read::TableCells;
use crate::api::{
    Json, Need, Path, Preconditions, Query, Reply, Routes, etag, off_thread, parse_object, routes,
};

/// The brackets around a cell in `{"rows": [{"cells": {"family": {"column": ...`.
const ENVELOPE_LEVELS: usize = 5;

pub fn register(routes: Routes) -> Routes {
    routes
        .needs(Need::Family(Level::Write))
        .write(routes!(patch_row, delete_row))
        .needs(Need::Family(Level::Write))
        .write(routes!(mutate_rows))
        .needs(Need::Family(Level::Write))
        .write(routes!(check_and_mutate_row))
        .needs(Need::Family(Level::Write))
        .write(routes!(increment_cell))
}

#[derive(Serialize, ToSchema)]
pub struct TableRowKey {
    pub key: String,
}

/// Sets cells of a row, all at once; null deletes one.
///
/// The options for families and columns say which cells a precondition is about. Only a conditional
/// write reads those cells, and so only it answers with their new ETag.
#[utoipa::path(patch, path = "/v1/tables/{name}/rows/{key}",
    params(("name" = String, Path), ("key" = String, Path), WriteOptions, CellOptions,
        RepeatedColumn, ExplainOption, Preconditions),
    request_body = TableCells,
    responses((status = 200, description = "Written.", body = TableRowKey)))]
async fn patch_row(
    transaction: Transaction,
    Path((name, key)): Path<(String, String)>,
    Query(options): Query<WriteOptions>,
    Selected(selection): Selected,
    explain: Explain,
    preconditions: Preconditions,
    body: Bytes,
) -> Reply {
    if preconditions.is_empty() && !selection.is_whole_row() {
        let detail = "here family and columns only narrow If-Match or If-None-Match: the body \
                      names the cells to write";
        return Err(Error::bad_request(detail).into());
    }
    let mut mutation = Mutation::new(key.clone(), options.into(), transaction.limits())?;
    off_thread(body.len(), || mutation.set_json(&body, transaction.limits()))?;
    let table = Table::open(&transaction, &name).await?;
    check(&table, &key, &selection, &preconditions).await?;
    table.mutate(&mutation).await?;
    let tag = if preconditions.is_empty() { None } else { table.tag(&key, &selection).await? };
    Ok((explain, tag.map(etag), Json(TableRowKey { key })).into_response())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct DeleteOptions {
    /// Only the versions up to and with this timestamp.
    timestamp: Option<u64>,
}

/// Deletes a row, or some of its cells.
#[utoipa::path(delete, path = "/v1/tables/{name}/rows/{key}",
    params(("name" = String, Path), ("key" = String, Path), DeleteOptions, CellOptions,
        RepeatedColumn, ExplainOption, Preconditions),
    responses((status = 204, description = "The cells are gone, or were never there.")))]
async fn delete_row(
    transaction: Transaction,
    Path((name, key)): Path<(String, String)>,
    Query(DeleteOptions { timestamp }): Query<DeleteOptions>,
    Selected(selection): Selected,
    explain: Explain,
    preconditions: Preconditions,
) -> Reply {
    let table = Table::open(&transaction, &name).await?;
    check(&table, &key, &selection, &preconditions).await?;
    let timing = Timing { timestamp: timestamp.map(Timestamp), ttl_seconds: None };
    let mut mutation = Mutation::new(key, timing, transaction.limits())?;
    mutation.delete(selection);
    table.mutate(&mutation).await?;
    Ok((StatusCode::NO_CONTENT, explain, ()).into_response())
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
    let table = table.guarded("a write with If-Match or If-None-Match")?;
    let selected = table.tag(key, selection).await?;
    // Only If-Match fails here, and only as a list of tags does it also fail on a made-up one.
    let names_other_tags = preconditions.is_unmodified(selected.as_deref()).is_err()
        && preconditions.is_unmodified(Some("")).is_err();
    if names_other_tags && !selection.is_whole_row() {
        match table.tag(key, &Selection::default()).await {
            // A token for some families cannot have been given the whole row's tag.
            Err(error) if error.kind == ErrorKind::Forbidden => {}
            whole => return preconditions.check(whole?.as_deref()),
        }
    }
    preconditions.check(selected.as_deref())
}

/// Some cells of a row, as the options of the same names select them. `{}` is the whole row.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TableSelection {
    family: Option<String>,
    super_column: Option<String>,
    columns: Option<BTreeSet<String>>,
    column_prefix: Option<String>,
    column_start: Option<String>,
    column_end: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TableMutation {
    /// The row, unless the URL names it.
    key: Option<String>,
    /// What is deleted first.
    #[serde(default)]
    delete: Vec<TableSelection>,
    /// What is set then, as by PATCH.
    #[schema(value_type = Option<TableCells>)]
    cells: Option<Box<RawValue>>,
    /// In microseconds since 1970; that of the write unless given.
    timestamp: Option<u64>,
    /// How long the new versions live from now, in place of their family's TTL.
    ttl_seconds: Option<u64>,
}

impl TableMutation {
    fn parse(self, in_url: Option<&str>, limits: &Limits) -> Result<Mutation> {
        let key = match (self.key, in_url) {
            (Some(key), None) => key,
            (None, Some(key)) => key.to_owned(),
            (None, None) => return Err(Error::bad_request("the key of the row is missing")),
            (Some(_), Some(_)) => return Err(Error::bad_request("the URL gives the key here")),
        };
        if self.cells.is_none() && self.delete.is_empty() {
            return Err(Error::bad_request("there is nothing to do: give cells, delete or both"));
        }
        let timing =
            Timing { timestamp: self.timestamp.map(Timestamp), ttl_seconds: self.ttl_seconds };
        let mut mutation = Mutation::new(key, timing, limits)?;
        for cells in self.delete {
            let TableSelection { family, super_column, columns, .. } = cells;
            let slice = Bounds {
                prefix: cells.column_prefix,
                start: cells.column_start,
                end: cells.column_end,
            };
            mutation.delete(Selection { family, super_column, columns, slice });
        }
        if let Some(cells) = self.cells {
            mutation.set_json(cells.get().as_bytes(), limits).map_err(|error| error.at("cells"))?;
        }
        Ok(mutation)
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TableMutations {
    /// Applied in this order.
    rows: Vec<TableMutation>,
}

#[derive(Serialize, ToSchema)]
struct TableMutated {
    mutated: usize,
}

/// Changes several rows. In a consensus table, all of them change or none.
#[utoipa::path(post, path = "/v1/tables/{name}/mutate",
    params(("name" = String, Path), ExplainOption),
    request_body = TableMutations,
    responses((status = 200, description = "All are written.", body = TableMutated)))]
async fn mutate_rows(
    transaction: Transaction,
    Path(name): Path<String>,
    explain: Explain,
    body: Bytes,
) -> Reply {
    let limits = transaction.limits();
    let TableMutations { rows } = parse_object(&body, limits, ENVELOPE_LEVELS)?;
    let blame = |error: Error, index: usize| error.at(format_args!("rows[{index}]"));
    let parse = |(index, row): (usize, TableMutation)| {
        row.parse(None, limits).map_err(|error| blame(error, index))
    };
    let mutations: Vec<Mutation> =
        off_thread(body.len(), || rows.into_iter().enumerate().map(parse).collect::<Result<_>>())?;
    let applied = Table::open(&transaction, &name).await?.mutate_all(&mutations).await;
    applied.map_err(|Rejected { error, index }| index.into_iter().fold(error, blame))?;
    Ok((explain, Json(TableMutated { mutated: mutations.len() })).into_response())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TableCheck {
    #[serde(rename = "if")]
    conditions: Vec<TableCondition>,
    /// Applied if all conditions hold.
    then: Option<TableMutation>,
    /// Applied if one does not.
    #[serde(rename = "else")]
    otherwise: Option<TableMutation>,
}

#[derive(Serialize, ToSchema)]
struct TableChecked {
    /// Whether all conditions held.
    matched: bool,
}

/// Tests cells of a row and changes the row accordingly, with no other write in between.
#[utoipa::path(post, path = "/v1/tables/{name}/rows/{key}/check-and-mutate",
    params(("name" = String, Path), ("key" = String, Path), ExplainOption),
    request_body = TableCheck,
    responses((status = 200, description = "Which way it went.", body = TableChecked)))]
async fn check_and_mutate_row(
    transaction: Transaction,
    Path((name, key)): Path<(String, String)>,
    explain: Explain,
    body: Bytes,
) -> Reply {
    let limits = transaction.limits();
    let table = Table::open(&transaction, &name).await?;
    let guarded = table.guarded("check-and-mutate")?;
    let check: TableCheck = parse_object(&body, limits, ENVELOPE_LEVELS)?;
    let parse = |branch: Option<TableMutation>, place: &str| {
        let mutation = branch.map(|branch| branch.parse(Some(&key), limits));
        mutation.transpose().map_err(|error| error.at(place))
    };
    let (conditions, then, otherwise) = off_thread(body.len(), || -> Result<_> {
        let conditions = conditions(check.conditions, "if", &transaction)?;
        Ok((conditions, parse(check.then, "then")?, parse(check.otherwise, "else")?))
    })?;
    let matched = guarded.test(&[&key], &conditions).await? == [true];
    if let Some(mutation) = if matched { then } else { otherwise } {
        table.mutate(&mutation).await?;
    }
    Ok((explain, Json(TableChecked { matched })).into_response())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TableIncrement {
    family: String,
    super_column: Option<String>,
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
///
/// With `min` or `max`, open transactions that add to one cell do not conflict. Each is told the
/// sum at its snapshot, and its commit adds to the value of that moment, within the same bounds.
#[utoipa::path(post, path = "/v1/tables/{name}/rows/{key}/increment",
    params(("name" = String, Path), ("key" = String, Path), Preconditions),
    request_body = TableIncrement,
    responses((status = 200, description = "The cell's new value.", body = TableSum)))]
async fn increment_cell(
    transaction: Transaction,
    Path((name, key)): Path<(String, String)>,
    preconditions: Preconditions,
    Json(TableIncrement { family, super_column, column, by, min, max }): Json<TableIncrement>,
) -> Reply<Json<TableSum>> {
    let table = Table::open(&transaction, &name).await?;
    check(&table, &key, &Selection::default(), &preconditions).await?;
    let (cell, by) = (Address { family, super_column, column }, by.unwrap_or(1));
    Ok(Json(TableSum { value: table.increment(&key, &cell, Increment { by, min, max }).await? }))
}
