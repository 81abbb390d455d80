//! Declaring a collection, and reading its declaration.

use bytes::Bytes;
use plait_cluster::Transaction;
use plait_core::Error;
use plait_document::{Collection, Declaration, Description};
use plait_value::Value;
use utoipa::ToSchema;

use super::request::Request;
use crate::api::{Path, RawJson, Reply, off_thread};

#[derive(ToSchema)]
#[expect(dead_code)]
struct CollectionDeclaration {
    /// A power of two up to 4,096, fixed once the collection exists; 16 unless given.
    partitions: Option<u16>,
    /// The path whose value decides where a document lies, fixed once the collection exists;
    /// `_id` unless given.
    partition_key: Option<String>,
    /// A JSON Schema that each document written from now on must fit. Null removes it.
    #[schema(value_type = Option<Object>)]
    schema: (),
}

/// Creates a collection, or changes its schema. What is left out stays as it is.
#[utoipa::path(put, path = "/v1/collections/{name}", params(("name" = String, Path)),
    request_body = CollectionDeclaration,
    responses((status = 200, description = "The collection as it now is.", body = CollectionDeclaration)))]
pub async fn declare_collection(
    transaction: Transaction,
    Path(name): Path<String>,
    body: Bytes,
) -> Reply<RawJson> {
    let known = ["partitions", "partition_key", "schema"];
    let mut request =
        off_thread(body.len(), || Request::parse(&body, &known, transaction.limits()))?;
    let too_many = |_| Error::bad_request("partitions must be a power of two up to 4096");
    let declaration = Declaration {
        partitions: request
            .count("partitions")?
            .map(u16::try_from)
            .transpose()
            .map_err(too_many)?,
        partition_key: request.text("partition_key")?,
        schema: request.value_or_null("schema"),
    };
    let collection = Collection::open(transaction, &name).await?.declare(declaration).await?;
    Ok(described(&collection))
}

/// Reads a collection's declaration.
#[utoipa::path(get, path = "/v1/collections/{name}", params(("name" = String, Path)),
    responses((status = 200, description = "The declaration.", body = CollectionDeclaration)))]
pub async fn describe_collection(
    transaction: Transaction,
    Path(name): Path<String>,
) -> Reply<RawJson> {
    let collection = Collection::open(transaction, &name).await?;
    if !collection.exists().await? {
        return Err(Error::not_found(format!("there is no collection {name:?}")).into());
    }
    Ok(described(&collection))
}

fn described(collection: &Collection) -> RawJson {
    let Description { partitions, partition_key, schema } = collection.describe();
    let partition_key = Value::String(partition_key);
    let start = format!(r#"{{"partitions":{partitions},"partition_key":{partition_key},"schema":"#);
    RawJson([start.as_bytes(), schema.as_deref().unwrap_or(b"null"), b"}"].concat())
}
