//! Declaring a table, and reading its declaration.

use std::collections::BTreeMap;
use std::ops::Not;

use plait_cluster::{Level, Transaction};
use plait_core::{Error, Result};
use plait_table::{Alteration, Definition, Family, Replication};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::api::{Json, Need, Path, Reply, Routes, routes};

pub fn register(routes: Routes) -> Routes {
    routes
        .read(routes!(describe_table))
        .needs(Need::Object(Level::Admin))
        .write(routes!(declare_table, alter_table))
}

#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TableDeclaration {
    /// Once any are declared, the table takes no others. A declared family that is left out is
    /// dropped, with its cells.
    families: Option<BTreeMap<String, FamilyDeclaration>>,
    /// Fixed once the table exists; `consensus` unless given.
    replication: Option<TableReplication>,
    /// A power of two up to 4,096, fixed once the table exists; 16 unless given.
    partitions: Option<u16>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TableAlteration {
    families: BTreeMap<String, FamilyAlteration>,
}

/// Adds the family, or gives it these settings. Null drops it, with its cells.
#[derive(Deserialize, ToSchema)]
struct FamilyAlteration(Option<FamilyDeclaration>);

#[derive(Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct FamilyDeclaration {
    /// How many versions of a cell are kept; 1 unless given.
    max_versions: Option<u32>,
    /// How long a version lives after its timestamp; for ever unless given.
    ttl_seconds: Option<u64>,
    /// Makes each of its columns a named group of columns. Fixed once the family exists.
    #[serde(default, skip_serializing_if = "Not::not")]
    super_columns: bool,
}

#[derive(Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum TableReplication {
    Consensus,
    Leaderless,
}

impl From<FamilyDeclaration> for Family {
    fn from(
        FamilyDeclaration { max_versions, ttl_seconds, super_columns }: FamilyDeclaration,
    ) -> Self {
        let max_versions = max_versions.unwrap_or(Self::default().max_versions);
        Self { max_versions, ttl_seconds, super_columns }
    }
}

impl From<Definition> for TableDeclaration {
    fn from(table: Definition) -> Self {
        let family = |(name, Family { max_versions, ttl_seconds, super_columns }): (&str, _)| {
            let max_versions = Some(max_versions);
            (name.to_owned(), FamilyDeclaration { max_versions, ttl_seconds, super_columns })
        };
        let replication = match table.replication() {
            Replication::Consensus => TableReplication::Consensus,
            Replication::Leaderless => TableReplication::Leaderless,
        };
        Self {
            families: Some(table.families().map(family).collect()),
            replication: Some(replication),
            partitions: Some(table.partitions()),
        }
    }
}

/// Creates a table, or replaces its families. A field that is left out stays as it is.
#[utoipa::path(put, path = "/v1/tables/{name}", params(("name" = String, Path)),
    request_body = TableDeclaration,
    responses((status = 200, description = "The table as it now is.", body = TableDeclaration)))]
async fn declare_table(
    transaction: Transaction,
    Path(name): Path<String>,
    Json(TableDeclaration { families, replication, partitions }): Json<TableDeclaration>,
) -> Reply<Json<TableDeclaration>> {
    let table = Definition::open(&transaction, &name).await?;
    let replication = replication.map(|replication| match replication {
        TableReplication::Consensus => Replication::Consensus,
        TableReplication::Leaderless => Replication::Leaderless,
    });
    let families = families.map_or_else(BTreeMap::new, |families| {
        let dropped = table.families().map(|(name, _)| (name.to_owned(), None));
        let mut all: BTreeMap<_, _> = dropped.collect();
        all.extend(families.into_iter().map(|(name, family)| (name, Some(family.into()))));
        all
    });
    Ok(Json(table.alter(Alteration { families, replication, partitions }).await?.into()))
}

/// Adds, changes and drops the families that it names, and leaves the others as they are.
#[utoipa::path(patch, path = "/v1/tables/{name}", params(("name" = String, Path)),
    request_body = TableAlteration,
    responses((status = 200, description = "The table as it now is.", body = TableDeclaration)))]
async fn alter_table(
    transaction: Transaction,
    Path(name): Path<String>,
    Json(TableAlteration { families }): Json<TableAlteration>,
) -> Reply<Json<TableDeclaration>> {
    let families = families.into_iter().map(|(name, family)| (name, family.0.map(Family::from)));
    let alteration = Alteration { families: families.collect(), ..Alteration::default() };
    Ok(Json(existing(&transaction, &name).await?.alter(alteration).await?.into()))
}

/// Reads a table's declaration. A table that its first write created has no declared families.
#[utoipa::path(get, path = "/v1/tables/{name}", params(("name" = String, Path)),
    responses((status = 200, description = "The declaration.", body = TableDeclaration)))]
async fn describe_table(
    transaction: Transaction,
    Path(name): Path<String>,
) -> Reply<Json<TableDeclaration>> {
    Ok(Json(existing(&transaction, &name).await?.into()))
}

async fn existing(transaction: &Transaction, name: &str) -> Result<Definition> {
    let table = Definition::open(transaction, name).await?;
    match table.exists().await? {
        true => Ok(table),
        false => Err(Error::not_found(format!("there is no table {name:?}"))),
    }
}
