//! `POST /import`, and the writes of the Graph Store Protocol.
//!
//! An import stores as it reads. A write to `/data` first receives and parses its whole file, so a
//! bad file changes nothing. It is then one transaction if it fits in one; if not, it clears what
//! it replaces in batches, and imports the file that it has kept.

use std::io::{Read, Seek, Write};
use std::time::Instant;

use axum::body::Body;
use futures::StreamExt;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};
use plait_cluster::Transaction;
use plait_core::{Error, ErrorKind, Limits, Result};
use plait_input::{Encoding, line_of};
use plait_rdf::syntax::{Format, ReadOptions, Reader};
use plait_rdf::{Dataset, EncodedQuad, GraphName, Pattern};
use serde::Deserialize;
use tempfile::SpooledTempFile;
use tokio_util::sync::CancellationToken;
use utoipa::IntoParams;

use super::target;
use crate::api::{Batches, Json, Path, Problem, Query, Reply, Routes, media_type, routes};
use crate::import::{self, Destination, Imported, Refusal, Sink};

/// A larger upload waits in a temporary file.
const MAX_UPLOAD_IN_MEMORY_BYTES: usize = 4 << 20;
/// A write gets one deadline for each such part of it, as an import does for each batch.
const BYTES_PER_DEADLINE: usize = 4 << 20;
const CLEARED_BATCH_BYTES: usize = 2 << 20;

pub fn register(routes: Routes) -> Routes {
    routes.import(routes!(put_data, post_data, delete_data)).import(routes!(import_dataset))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct GraphOptions {
    /// The IRI of a named graph. With neither this nor `default`, the whole dataset.
    graph: Option<String>,
    /// The default graph. It takes no value.
    default: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct RdfFileOptions {
    /// `turtle`, `ntriples`, `nquads`, `trig`, `rdfxml` or `jsonld`. By default the Content-Type
    /// tells, or else the content.
    format: Option<String>,
    /// Such as `windows-1251`. UTF-8, UTF-16 and Windows-1252 are recognised without it.
    encoding: Option<String>,
    /// The base for relative IRIs; by default the graph's IRI.
    base: Option<String>,
}

fn read_options(
    target: GraphOptions,
    file: RdfFileOptions,
    headers: &HeaderMap,
) -> Result<ReadOptions> {
    import::check_upload(headers)?;
    let graph = target::graph(target.graph.as_deref(), target.default.as_deref())?;
    let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    Ok(ReadOptions {
        format: match file.format {
            Some(name) => Some(name.parse()?),
            None => Format::from_media_type(&media_type(headers))?,
        },
        encoding: match file.encoding {
            Some(label) => Some(label.parse()?),
            None => Encoding::from_content_type(content_type.unwrap_or_default())?,
        },
        base: match (file.base, &graph) {
            (Some(base), _) => Some(target::iri("base", &base)?),
            (None, Some(GraphName::NamedNode(name))) => Some(name.clone()),
            (None, _) => None,
        },
        graph,
    })
}

/// Adds the statements of a file of any size, committing them in batches as it arrives.
#[utoipa::path(post, path = "/v1/rdf/{name}/import",
    params(("name" = String, Path), GraphOptions, RdfFileOptions),
    request_body(content = String, content_type = "text/turtle", description = "Any RDF format, plain or gzipped."),
    responses((status = 200, description = "Every statement is stored.", body = Imported)))]
async fn import_dataset(
    batches: Batches,
    Path(name): Path<String>,
    Query(target): Query<GraphOptions>,
    Query(file): Query<RdfFileOptions>,
    headers: HeaderMap,
    body: Body,
) -> Reply<Json<Imported>> {
    let options = read_options(target, file, &headers)?;
    let (place, limits) = (Place { name, graph: options.graph.clone() }, *batches.limits());
    let parse = move |upload, sink: &mut Sink<_>| push_all(upload, options, limits, sink);
    import::run(&batches, body, parse, &place).await
}

/// Replaces a graph, or the whole dataset, with the statements of a file.
#[utoipa::path(put, path = "/v1/rdf/{name}/data",
    params(("name" = String, Path), GraphOptions, RdfFileOptions),
    request_body(content = String, content_type = "text/turtle", description = "Any RDF format, plain or gzipped."),
    responses((status = 201, description = "The graph is new."), (status = 204, description = "Replaced.")))]
async fn put_data(
    batches: Batches,
    Path(name): Path<String>,
    Query(target): Query<GraphOptions>,
    Query(file): Query<RdfFileOptions>,
    headers: HeaderMap,
    body: Body,
) -> Reply<StatusCode> {
    store(&batches, name, read_options(target, file, &headers)?, body, Mode::Replace).await
}

/// Adds the statements of a file to a graph, or to the whole dataset.
#[utoipa::path(post, path = "/v1/rdf/{name}/data",
    params(("name" = String, Path), GraphOptions, RdfFileOptions),
    request_body(content = String, content_type = "text/turtle", description = "Any RDF format, plain or gzipped."),
    responses((status = 201, description = "The graph is new."), (status = 204, description = "Added.")))]
async fn post_data(
    batches: Batches,
    Path(name): Path<String>,
    Query(target): Query<GraphOptions>,
    Query(file): Query<RdfFileOptions>,
    headers: HeaderMap,
    body: Body,
) -> Reply<StatusCode> {
    store(&batches, name, read_options(target, file, &headers)?, body, Mode::Add).await
}

/// Drops a named graph, empties the default graph, or does both for the whole dataset.
#[utoipa::path(delete, path = "/v1/rdf/{name}/data", params(("name" = String, Path), GraphOptions),
    responses((status = 204, description = "Deleted.")))]
async fn delete_data(
    batches: Batches,
    Path(name): Path<String>,
    Query(target): Query<GraphOptions>,
) -> Reply<StatusCode> {
    let graph = target::graph(target.graph.as_deref(), target.default.as_deref())?;
    let place = &Place { name, graph };
    let delete = |transaction: Transaction| async move {
        let dataset = Dataset::open(&transaction, &place.name).await?;
        match &place.graph {
            Some(graph) if !dataset.has_graph(graph.as_ref()).await? => Err(target::missing(graph)),
            Some(graph) => dataset.drop_graph(Some(graph)).await,
            None => dataset.drop_all().await.map(drop),
        }
    };
    match batches.run(delete).await {
        Err(error) if needs_batches(&batches, &error) => {
            place.clear_in_batches(&batches).await?;
            batches.run(delete).await.map_err(|error| partly_done(error.into()))?;
        }
        outcome => outcome?,
    }
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Add,
    Replace,
}

async fn store(
    batches: &Batches,
    name: String,
    options: ReadOptions,
    body: Body,
    mode: Mode,
) -> Reply<StatusCode> {
    let (place, limits) = (&Place { name, graph: options.graph.clone() }, *batches.limits());
    let (file, quads) = receive(body, options.clone(), limits).await.map_err(|error| {
        let line = line_of(&error);
        let detail = format!("{}. Nothing was changed", error.detail.trim_end_matches('.'));
        Problem::from(Error::new(error.kind, detail)).with("imported", 0).with("line", line)
    })?;
    // Within a transaction, looking would make it conflict with every other first writer.
    let tells_creation = mode == Mode::Replace || !batches.is_atomic();
    let at_once = async {
        let quads = &quads?;
        let write = |transaction| async move {
            place.write(&transaction, quads, mode, tells_creation).await
        };
        batches.run(write).await
    };
    match at_once.await {
        Err(error) if needs_batches(batches, &error) => {}
        outcome => return Ok(outcome?),
    }
    let look = |transaction| async move {
        place.status(&Dataset::open(&transaction, &place.name).await?).await
    };
    let status = batches.run(look).await?;
    if mode == Mode::Replace {
        place.clear_in_batches(batches).await?;
    }
    let parse = move |_, sink: &mut Sink<_>| push_all(file, options, limits, sink);
    match import::run(batches, Body::empty(), parse, place).await {
        Ok(_) => Ok(status),
        Err(problem) if mode == Mode::Replace => Err(partly_done(problem)),
        Err(problem) => Err(problem),
    }
}

fn needs_batches(batches: &Batches, error: &Error) -> bool {
    error.kind == ErrorKind::TooLarge && !batches.is_atomic()
}

/// For a failure after old statements may have gone, when no code may say that nothing happened.
fn partly_done(mut problem: Problem) -> Problem {
    problem.error.kind = ErrorKind::OutcomeUnknown;
    problem.error.detail += ". Some or all of the old statements are gone: send the request again";
    problem.with_status(StatusCode::GATEWAY_TIMEOUT)
}

fn push_all(
    file: impl Read,
    options: ReadOptions,
    limits: Limits,
    sink: &mut Sink<EncodedQuad>,
) -> Result<()> {
    for quad in Reader::new(file, options, limits)? {
        let quad = quad?;
        sink.push(None, quad.written_bytes(), quad)?;
    }
    Ok(())
}

/// Keeps and parses the whole body. The inner error says that its statements are too many for one
/// transaction, and so were not kept.
async fn receive(
    body: Body,
    options: ReadOptions,
    limits: Limits,
) -> Result<(SpooledTempFile, Result<Vec<EncodedQuad>>)> {
    let unkept =
        |error| Error::unavailable(format!("the upload cannot be kept in TMPDIR: {error}"));
    let mut file = SpooledTempFile::new(MAX_UPLOAD_IN_MEMORY_BYTES);
    let mut chunks = body.into_data_stream();
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|error| Error::bad_request(error.to_string()))?;
        match file.is_rolled() {
            true => tokio::task::block_in_place(|| file.write_all(&chunk)),
            false => file.write_all(&chunk),
        }
        .map_err(unkept)?;
    }
    let abandoned = CancellationToken::new();
    let _abandon = abandoned.clone().drop_guard();
    let parse = move || {
        file.rewind().map_err(unkept)?;
        let (mut quads, mut written_bytes) = (Ok(Vec::new()), 0);
        for quad in
            Reader::new(&mut file, options, limits)?.take_while(|_| !abandoned.is_cancelled())
        {
            let quad = quad?;
            written_bytes += quad.written_bytes();
            if let Ok(kept) = &mut quads {
                kept.push(quad);
                quads = limits.check_transaction(written_bytes).and(quads);
            }
        }
        file.rewind().map_err(unkept)?;
        Ok((file, quads))
    };
    let parsed = tokio::task::spawn_blocking(parse).await;
    parsed.map_err(|_| Error::internal("the parser ran into a bug: see the server's log"))?
}

/// A graph of a dataset, or all of it.
struct Place {
    name: String,
    graph: Option<GraphName>,
}

impl Place {
    /// What a write would answer.
    async fn status(&self, dataset: &Dataset) -> Result<StatusCode> {
        Ok(match &self.graph {
            Some(graph) if !dataset.has_graph(graph.as_ref()).await? => StatusCode::CREATED,
            _ => StatusCode::NO_CONTENT,
        })
    }

    async fn write(
        &self,
        transaction: &Transaction,
        quads: &[EncodedQuad],
        mode: Mode,
        tells_creation: bool,
    ) -> Result<StatusCode> {
        let parts =
            quads.iter().map(EncodedQuad::written_bytes).sum::<usize>() / BYTES_PER_DEADLINE;
        let deadline = transaction.deadline();
        transaction.set_deadline(
            deadline + deadline.saturating_duration_since(Instant::now()) * parts as u32,
        );
        let dataset = Dataset::open(transaction, &self.name).await?;
        let status =
            if tells_creation { self.status(&dataset).await? } else { StatusCode::NO_CONTENT };
        match (mode, &self.graph) {
            (Mode::Add, _) => {}
            (Mode::Replace, Some(graph)) => dataset.clear(Some(graph)).await?,
            (Mode::Replace, None) => _ = dataset.drop_all().await?,
        }
        self.store(transaction, quads).await.map_err(|refusal| refusal.error)?;
        Ok(status)
    }

    async fn clear_in_batches(&self, batches: &Batches) -> Reply<()> {
        let pattern = &Pattern { graph: self.graph.clone(), ..Pattern::default() };
        let max_bytes = CLEARED_BATCH_BYTES.min(batches.limits().max_transaction_bytes / 8);
        let mut position: Option<Vec<u8>> = None;
        loop {
            let after = position.as_deref();
            let clear_some = |transaction: Transaction| async move {
                let dataset = Dataset::open(&transaction, &self.name).await?;
                if self.graph.is_none() {
                    return dataset.drop_all().await.map(|_| None);
                }
                let matches = dataset.matches(pattern);
                let mut matches =
                    after.into_iter().try_fold(matches, |all, after| all.after(after))?;
                dataset.delete_matches(&mut matches, max_bytes).await
            };
            position = match batches.run(clear_some).await {
                Ok(None) => return Ok(()),
                Ok(next) => next,
                Err(error) if after.is_none() => return Err(error.into()),
                Err(error) => return Err(partly_done(error.into())),
            };
        }
    }
}

impl Destination for Place {
    type Record = EncodedQuad;
    const NOUN: &'static str = "statement";

    async fn store(&self, transaction: &Transaction, quads: &[EncodedQuad]) -> Result<(), Refusal> {
        let dataset = Dataset::open(transaction, &self.name).await?;
        if let (Some(graph), []) = (&self.graph, quads) {
            dataset.create_graph(graph.as_ref()).await?;
        }
        Ok(dataset.insert(quads).await?)
    }
}
