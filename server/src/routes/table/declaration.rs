//! Declaring a table, and reading its declaration.

use std::collections::BTreeMap;

use plait_cluster::Transaction;
use plait_core::Error;
use plait_table::{Family, Table};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::api::{Json, Path, Reply, Routes};

pub fn register(routes: Routes) -> Routes {
    routes.read(routes!(describe_table)).write(routes!(declare_table))
}

#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TableDeclaration {
    /// Once any are declared, the table takes no others. A family cannot be left out again.
    families: Option<BTreeMap<String, FamilyDeclaration>>,
    replication: Option<TableReplication>,
    /// A power of two up to 4,096, fixed once the table exists; 16 unless given.
    partitions: Option<u16>,
}

#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct FamilyDeclaration {
    /// How many versions of a cell are kept; 1 unless given.
    max_versions: Option<u32>,
    /// How long a version lives after its commit; for ever unless given.
    ttl_seconds: Option<u64>,
}

#[derive(Deserialize, Serialize, ToSchema, PartialEq)]
#[serde(rename_all = "snake_case")]
enum TableReplication {
    Consensus,
    /// Not offered yet.
    Leaderless,
}

impl From<&Table> for TableDeclaration {
    fn from(table: &Table) -> Self {
        let families = table.families().map(|(name, Family { max_versions, ttl_seconds })| {
            (name.to_owned(), FamilyDeclaration { max_versions: Some(max_versions), ttl_seconds })
        });
        Self {
            families: Some(families.collect()),
            replication: Some(TableReplication::Consensus),
            partitions: Some(table.partitions()),
        }
    }
}

/// Creates a table, or adds and changes its families. What is left out stays as it is.
#[utoipa::path(put, path = "/v1/tables/{name}", params(("name" = String, Path)),
    request_body = TableDeclaration,
    responses((status = 200, description = "The table as it now is.", body = TableDeclaration)))]
async fn declare_table(
    transaction: Transaction,
    Path(name): Path<String>,
    Json(declaration): Json<TableDeclaration>,
) -> Reply<Json<TableDeclaration>> {
    if declaration.replication == Some(TableReplication::Leaderless) {
        let detail = "leaderless replication is not offered yet: use \"consensus\"";
        return Err(Error::unsupported(detail).into());
    }
    let family = |(name, FamilyDeclaration { max_versions, ttl_seconds })| {
        let max_versions = max_versions.unwrap_or(Family::default().max_versions);
        (name, Family { max_versions, ttl_seconds })
    };
    let families = declaration.families.map(|families| families.into_iter().map(family).collect());
    let table = Table::open(&transaction, &name).await?;
    Ok(Json((&table.declare(families, declaration.partitions).await?).into()))
}

/// Reads a table's declaration. A table that its first write created has no declared families.
#[utoipa::path(get, path = "/v1/tables/{name}", params(("name" = String, Path)),
    responses((status = 200, description = "The declaration.", body = TableDeclaration)))]
async fn describe_table(
    transaction: Transaction,
    Path(name): Path<String>,
) -> Reply<Json<TableDeclaration>> {
    let table = Table::open(&transaction, &name).await?;
    if !table.exists().await? {
        return Err(Error::not_found(format!("there is no table {name:?}")).into());
    }
    Ok(Json((&table).into()))
}
