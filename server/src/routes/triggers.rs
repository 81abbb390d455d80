//! `/triggers`, which is the same for collections and tables.

use bytes::Bytes;
use http::StatusCode;
use plait_cluster::{Kind, Level, Transaction};
use plait_trigger::Triggers;
use plait_value::Value;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use crate::api::{Listing, Need, Path, Query, RawJson, Reply, Routes, page_size, routes};

pub fn register(routes: Routes) -> Routes {
    routes
        .read(routes!(list_collection_triggers))
        .read(routes!(describe_collection_trigger))
        .needs(Need::Object(Level::Admin))
        .write(routes!(define_collection_trigger, drop_collection_trigger))
        .read(routes!(list_table_triggers))
        .read(routes!(describe_table_trigger))
        .needs(Need::Object(Level::Admin))
        .write(routes!(define_table_trigger, drop_table_trigger))
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct TriggerDefinition {
    /// Only in replies.
    #[schema(read_only)]
    name: Option<String>,
    /// `before` or `after` the write.
    when: String,
    /// `insert`, `update` or `delete`, or a list of them.
    #[schema(value_type = Value, example = json!(["insert", "update"]))]
    event: (),
    /// A filter on `{"operation", "key", "old", "new"}`.
    #[schema(value_type = Option<Object>, example = json!({"new.total": {"$lt": 0}}))]
    condition: (),
    /// One action or a list. Each has one of `reject`, `set`, `lookup`, `insert`, `update`,
    /// `delete`, `increment`, `cypher` and `sparql`, and perhaps a `condition` of its own.
    #[schema(value_type = Value, example = json!({"reject": "a total is never negative"}))]
    action: (),
}

#[derive(ToSchema)]
#[expect(dead_code)]
struct TriggerList {
    triggers: Vec<TriggerDefinition>,
    /// Null on the last page.
    cursor: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct TriggerPaging {
    /// The most triggers in one page; all unless given.
    limit: Option<usize>,
    /// From the page before.
    cursor: Option<String>,
}

macro_rules! trigger_routes {
    ($kind:expr, $list:ident $all:literal, $describe:ident $define:ident $drop:ident $one:literal) => {
        /// Lists the triggers in the byte order of their names, which is the order they fire in.
        #[utoipa::path(get, path = $all, params(("name" = String, Path), TriggerPaging),
            responses((status = 200, description = "One page.", body = TriggerList)))]
        async fn $list(
            transaction: Transaction,
            Path(name): Path<String>,
            Query(paging): Query<TriggerPaging>,
        ) -> Reply<RawJson> {
            list(transaction, $kind, &name, paging).await
        }

        /// Reads a trigger's definition.
        #[utoipa::path(get, path = $one, params(("name" = String, Path), ("trigger" = String, Path)),
            responses((status = 200, description = "The trigger.", body = TriggerDefinition)))]
        async fn $describe(
            transaction: Transaction,
            Path((name, trigger)): Path<(String, String)>,
        ) -> Reply<RawJson> {
            Ok(RawJson(Triggers::open(transaction, $kind, &name).await?.get(&trigger)?.to_json()))
        }

        /// Creates or replaces a trigger. It sees every write that commits after it.
        #[utoipa::path(put, path = $one, params(("name" = String, Path), ("trigger" = String, Path)),
            request_body = TriggerDefinition,
            responses((status = 200, description = "The trigger.", body = TriggerDefinition)))]
        async fn $define(
            transaction: Transaction,
            Path((name, trigger)): Path<(String, String)>,
            body: Bytes,
        ) -> Reply<RawJson> {
            let triggers = Triggers::open(transaction, $kind, &name).await?;
            Ok(RawJson(triggers.define(&trigger, &body).await?.to_json()))
        }

        /// Drops a trigger.
        #[utoipa::path(delete, path = $one, params(("name" = String, Path), ("trigger" = String, Path)),
            responses((status = 204, description = "Dropped.")))]
        async fn $drop(
            transaction: Transaction,
            Path((name, trigger)): Path<(String, String)>,
        ) -> Reply<StatusCode> {
            Triggers::open(transaction, $kind, &name).await?.remove(&trigger).await?;
            Ok(StatusCode::NO_CONTENT)
        }
    };
}

trigger_routes!(plait_document::MODEL.kind,
    list_collection_triggers "/v1/collections/{name}/triggers",
    describe_collection_trigger define_collection_trigger drop_collection_trigger
    "/v1/collections/{name}/triggers/{trigger}");
trigger_routes!(plait_table::KIND,
    list_table_triggers "/v1/tables/{name}/triggers",
    describe_table_trigger define_table_trigger drop_table_trigger
    "/v1/tables/{name}/triggers/{trigger}");

async fn list(
    transaction: Transaction,
    kind: Kind,
    name: &str,
    paging: TriggerPaging,
) -> Reply<RawJson> {
    let (limit, listing) = (page_size(paging.limit)?, Listing::new(&("triggers", kind.0, name)));
    let after = listing.resume(&transaction, paging.cursor.as_deref()).await?.unwrap_or_default();
    let triggers = Triggers::open(transaction.clone(), kind, name).await?;
    let rest: Vec<_> = triggers.all().filter(|(name, _)| *name.as_bytes() > *after).collect();
    let cursor = match rest.len() > limit {
        true => listing.cursor(&transaction, rest[limit - 1].0.as_bytes()).into(),
        false => Value::Null,
    };
    let page = Value::Array(rest.into_iter().take(limit).map(|(_, trigger)| trigger).collect());
    Ok(RawJson(format!(r#"{{"triggers":{page},"cursor":{cursor}}}"#).into_bytes()))
}
