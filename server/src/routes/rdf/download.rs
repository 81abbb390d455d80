//! `GET /data` and `GET /export`: a graph or the whole dataset, streamed from one snapshot.

use futures::stream;
use http::HeaderMap;
use plait_cluster::Transaction;
use plait_core::{Error, Result};
use plait_rdf::syntax::{Format, Writer};
use plait_rdf::{Dataset, GraphName, Matches, Pattern};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{accept, target};
use crate::api::{Path, Query, Reply, Routes, off_thread, routes};
use crate::import;

pub fn register(routes: Routes) -> Routes {
    routes.export(routes!(get_data)).export(routes!(export_dataset))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct DownloadOptions {
    /// The IRI of a named graph. With neither this nor `default`, the whole dataset.
    graph: Option<String>,
    /// The default graph. It takes no value.
    default: Option<String>,
    /// `turtle`, `ntriples`, `nquads`, `trig`, `rdfxml` or `jsonld`, in the place of Accept.
    format: Option<String>,
}

/// Reads a graph, by default as Turtle, or the whole dataset, by default as N-Quads.
#[utoipa::path(get, path = "/v1/rdf/{name}/data", params(("name" = String, Path), DownloadOptions),
    responses((status = 200, description = "The statements, in the format that Accept asks for.",
        content((String = "text/turtle"), (String = "application/n-triples"),
            (String = "application/n-quads"), (String = "application/trig"),
            (String = "application/rdf+xml"), (Object = "application/ld+json")))))]
async fn get_data(
    transaction: Transaction,
    Path(name): Path<String>,
    Query(options): Query<DownloadOptions>,
    headers: HeaderMap,
) -> Reply {
    let graph = target::graph(options.graph.as_deref(), options.default.as_deref())?;
    let dataset = Dataset::open(&transaction, &name).await?;
    let offers = match &graph {
        Some(graph) if !dataset.has_graph(graph.as_ref()).await? => {
            return Err(target::missing(graph).into());
        }
        Some(_) => Format::FOR_GRAPHS.to_vec(),
        None if !dataset.has_named_graphs().await? => Format::FOR_DATASETS.to_vec(),
        None => {
            Format::FOR_DATASETS.into_iter().filter(|format| format.has_named_graphs()).collect()
        }
    };
    let format = match options.format.as_deref().map(str::parse::<Format>).transpose()? {
        Some(format) if offers.contains(&format) => format,
        Some(format) => {
            return Err(Error::unsupported(format!(
                "{format} cannot hold this dataset's named graphs: ask for nquads, trig or jsonld, \
                 or for one graph"
            ))
            .into());
        }
        None => accept::choose(&headers, &offers, Format::media_types)
            .ok_or_else(|| accept::not_acceptable(&offers, Format::media_types))?,
    };
    let file = File {
        keeps_graphs: graph.is_none(),
        matches: dataset.matches(&Pattern { graph, ..Pattern::default() }),
        writer: Writer::new(format),
    };
    let chunks = stream::try_unfold(Some(file), |file| async {
        let Some(file) = file else { return Ok(None) };
        file.next_chunk().await.map(Some)
    });
    import::export(&headers, accept::content_type(format.media_types()), chunks).await
}

/// Exports the dataset. It is `GET /data` under the name that the other models use.
#[utoipa::path(get, path = "/v1/rdf/{name}/export", params(("name" = String, Path), DownloadOptions),
    responses((status = 200, description = "The statements, in the format that is asked for.",
        content((String = "application/n-quads"), (String = "application/trig"),
            (String = "text/turtle"), (String = "application/n-triples"),
            (String = "application/rdf+xml"), (Object = "application/ld+json")))))]
async fn export_dataset(
    transaction: Transaction,
    name: Path<String>,
    options: Query<DownloadOptions>,
    headers: HeaderMap,
) -> Reply {
    get_data(transaction, name, options, headers).await
}

struct File {
    matches: Matches,
    writer: Writer,
    /// One graph is written as triples, whatever the format.
    keeps_graphs: bool,
}

impl File {
    /// Returns itself too, unless the chunk is the last.
    async fn next_chunk(mut self) -> Result<(Vec<u8>, Option<Self>)> {
        tokio::task::yield_now().await;
        while let Some(stored) = self.matches.next().await? {
            let chunk = off_thread(stored.size_bytes(), || {
                let mut quad = stored.decode()?;
                if !self.keeps_graphs {
                    quad.graph_name = GraphName::DefaultGraph;
                }
                self.writer.write(quad.as_ref())?;
                self.writer.take()
            })?;
            if !chunk.is_empty() {
                return Ok((chunk, Some(self)));
            }
        }
        Ok((self.writer.finish()?, None))
    }
}
