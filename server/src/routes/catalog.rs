//! Listing and dropping collections, tables, datasets and graphs, which is the same for every model.

use http::StatusCode;
use plait_cluster::{Kind, Level, Transaction};
use plait_core::Error;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::api::{Json, Listing, Need, Path, Query, Reply, Routes, page_size, routes};

pub fn register(routes: Routes) -> Routes {
    routes
        .needs(Need::Token)
        .read(routes!(list_collections))
        .needs(Need::Object(Level::Admin))
        .write(routes!(drop_collection))
        .needs(Need::Token)
        .read(routes!(list_tables))
        .needs(Need::Object(Level::Admin))
        .write(routes!(drop_table))
        .needs(Need::Token)
        .read(routes!(list_datasets))
        .needs(Need::Object(Level::Admin))
        .write(routes!(drop_dataset))
        .needs(Need::Token)
        .read(routes!(list_graphs))
        .needs(Need::Object(Level::Admin))
        .write(routes!(drop_graph))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// The most names in one page; 1,000 unless given.
    pub limit: Option<usize>,
    /// From the page before.
    pub cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct CatalogEntry {
    name: String,
}

macro_rules! catalog_routes {
    ($kind:literal, $noun:literal, $page:ident.$field:ident, $list:ident $all:literal, $drop:ident $one:literal) => {
        #[derive(Serialize, ToSchema)]
        struct $page {
            $field: Vec<CatalogEntry>,
            /// Null on the last page.
            cursor: Option<String>,
        }

        /// Lists them in the byte order of their names.
        #[utoipa::path(get, path = $all, params(Paging),
                            responses((status = 200, description = "One page.", body = $page)))]
        async fn $list(
            transaction: Transaction,
            Query(paging): Query<Paging>,
        ) -> Reply<Json<$page>> {
            let ($field, cursor) = list(&transaction, Kind($kind), paging).await?;
            Ok(Json($page { $field, cursor }))
        }

        /// Drops it, with everything in it.
        #[utoipa::path(delete, path = $one, params(("name" = String, Path)),
                            responses((status = 204, description = "Dropped.")))]
        async fn $drop(transaction: Transaction, Path(name): Path<String>) -> Reply<StatusCode> {
            drop_object(&transaction, Kind($kind), $noun, &name).await
        }
    };
}

catalog_routes!(b'c', "collection", CollectionList.collections,
    list_collections "/v1/collections", drop_collection "/v1/collections/{name}");
catalog_routes!(b't', "table", TableList.tables,
    list_tables "/v1/tables", drop_table "/v1/tables/{name}");
catalog_routes!(b'r', "dataset", DatasetList.datasets,
    list_datasets "/v1/rdf", drop_dataset "/v1/rdf/{name}");
catalog_routes!(b'g', "graph", GraphList.graphs,
    list_graphs "/v1/graphs", drop_graph "/v1/graphs/{name}");

async fn list(
    transaction: &Transaction,
    kind: Kind,
    paging: Paging,
) -> Reply<(Vec<CatalogEntry>, Option<String>)> {
    let limit = page_size(paging.limit)?;
    let listing = Listing::new(&("catalog", kind.0));
    let position = listing.resume(transaction, paging.cursor.as_deref()).await?;
    let after = position.as_deref().map(String::from_utf8_lossy);
    let mut names = transaction.list(kind, after.as_deref(), limit.saturating_add(1)).await?;
    let cursor =
        (names.len() > limit).then(|| listing.cursor(transaction, names[limit - 1].as_bytes()));
    names.truncate(limit);
    Ok((names.into_iter().map(|name| CatalogEntry { name }).collect(), cursor))
}

async fn drop_object(
    transaction: &Transaction,
    kind: Kind,
    noun: &str,
    name: &str,
) -> Reply<StatusCode> {
    let object = transaction.object(kind, name).await?;
    if !transaction.drop_object(&object).await? {
        return Err(Error::not_found(format!("there is no {noun} {name:?}")).into());
    }
    Ok(StatusCode::NO_CONTENT)
}
