//! Importing and exporting a graph.

use std::sync::Arc;

use axum::body::Body;
use futures::stream;
use http::HeaderMap;
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_graph::file::{self, Defaults, Export, Item, OnDuplicate};
use plait_input::{Encoding, ReadOptions, Text};
use plait_property::{Map, Name};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::statements::Prepared;
use super::{Named, schema, script};
use crate::api::{Batches, Json, Query, Reply, media_type};
use crate::import::{self, Destination, FileOptions, Imported, Refusal, Sink};

/// A node or an edge is several keys beside its record.
const KEYS_BYTES: usize = 256;
/// Larger than any batch, so that a statement is a transaction of its own.
const ALONE_BYTES: usize = 1 << 30;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct GraphOptions {
    /// A label for every node of the file.
    label: Option<String>,
    /// The type of the edges that the file gives none.
    #[serde(rename = "type")]
    kind: Option<String>,
    /// What to do with an id that has been imported with other contents; `refuse` unless given.
    #[param(inline)]
    on_duplicate: Option<OnDuplicateId>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum OnDuplicateId {
    Refuse,
    Replace,
}

enum Step {
    Load(Item),
    Run(Arc<Prepared>),
}

struct Target {
    named: Named,
    on_duplicate: OnDuplicate,
    is_atomic: bool,
}

impl Destination for Target {
    type Record = Step;
    const NOUN: &'static str = "record";

    async fn store(&self, transaction: &Transaction, steps: &[Step]) -> Result<(), Refusal> {
        let named = &self.named;
        if let [Step::Run(prepared)] = steps {
            match prepared.statement.schema_command() {
                Some(command) => {
                    _ = schema::carry_out(transaction, named, command, !self.is_atomic).await?
                }
                None => {
                    let graph = named.open(transaction).await?;
                    prepared.clone().run(transaction, graph, Map::new(), |_, _| Ok(())).await?
                }
            }
            return Ok(());
        }
        let items = steps.iter().map(|step| match step {
            Step::Load(item) => Ok(item),
            Step::Run(_) => Err(Error::internal("a statement shares its batch")),
        });
        let items = items.collect::<Result<Vec<&Item>>>()?;
        Ok(named.open(transaction).await?.load(&items, self.on_duplicate).await?)
    }
}

/// Loads a file of nodes or edges, or runs a script. It may be gzipped.
///
/// CSV has the headers of Neo4j or of Gremlin, and JSON Lines is what an export writes. `format`
/// may also be `cypher`. An error has the members `line` and `imported`: the records or statements
/// before that line are stored.
#[utoipa::path(post, path = "/v1/graphs/{name}/import",
    params(("name" = String, Path), FileOptions, GraphOptions),
    request_body(content((String = "text/csv"), (String = "text/tab-separated-values"),
        (String = "application/x-ndjson"), (String = "application/x-cypher-query"))),
    responses((status = 200, description = "All of it is stored.", body = Imported)))]
pub async fn import_graph(
    batches: Batches,
    named: Named,
    Query(mut file): Query<FileOptions>,
    Query(own): Query<GraphOptions>,
    headers: HeaderMap,
    body: Body,
) -> Reply<Json<Imported>> {
    let is_script =
        file.take_format(&["cypher", "cql", "cyp"]) || media_type(&headers).contains("cypher");
    let (options, limits) = (file.resolve(&headers)?, *batches.limits());
    let defaults = Defaults { label: own.label.map(Name::from), kind: own.kind.map(Name::from) };
    let has_own_option =
        defaults.label.is_some() || defaults.kind.is_some() || own.on_duplicate.is_some();
    let is_for_records = has_own_option || options.key.is_some() || options.csv_option().is_some();
    if is_script && is_for_records {
        return Err(Error::bad_request("a script takes no option but format and encoding").into());
    }
    let parse = move |upload, sink: &mut Sink<Step>| {
        let mut text = Text::new(upload, options.encoding)?;
        if is_script || options.format.is_none() && !is_for_records && script::is_script(&mut text)
        {
            return script::read(text, &limits, |line, statement| {
                sink.push(Some(line), ALONE_BYTES, Step::Run(Prepared::new(statement)))
            });
        }
        let options = ReadOptions { encoding: Some(Encoding::UTF_8), ..options };
        file::read(text, &options, &defaults, &limits, |line, size_bytes, item| {
            sink.push(Some(line), size_bytes + KEYS_BYTES, Step::Load(item))
        })
    };
    let on_duplicate = match own.on_duplicate {
        Some(OnDuplicateId::Replace) => OnDuplicate::Replace,
        Some(OnDuplicateId::Refuse) | None => OnDuplicate::Refuse,
    };
    let target = Target { named, on_duplicate, is_atomic: batches.is_atomic() };
    import::run(&batches, body, parse, &target).await
}

/// Writes the indexes, the nodes and the edges of one snapshot.
#[utoipa::path(get, path = "/v1/graphs/{name}/export", params(("name" = String, Path)),
    responses((status = 200, description = "A file that an import reads back.",
        content((String = "application/x-ndjson")))))]
pub async fn export_graph(transaction: Transaction, named: Named, headers: HeaderMap) -> Reply {
    let export = Export::new(&named.open(&transaction).await?)?;
    let chunks = stream::try_unfold(export, |mut export| async {
        Ok(export.next_chunk().await?.map(|chunk| (chunk, export)))
    });
    import::export(&headers, "application/x-ndjson", chunks).await
}
