//! RDF datasets: SPARQL, patterns, graphs and files.

mod term;

use std::collections::HashMap;

use http::Method;
use serde::Deserialize;

pub use self::term::{Term, Triple};
use crate::{Database, Download, ImportOptions, Page, Pages, Request, Result, Upload};

const SPARQL_JSON: &str = "application/sparql-results+json";

impl Database {
    /// The dataset of this name. Its first write creates it.
    pub fn rdf(&self, name: &str) -> Dataset {
        Dataset { database: self.clone(), name: name.into() }
    }
}

/// Cheap to clone.
#[derive(Clone, Debug)]
pub struct Dataset {
    database: Database,
    name: String,
}

/// A part of a dataset.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Graph {
    /// The default graph and every named one.
    #[default]
    All,
    Default,
    /// By its IRI.
    Named(String),
}

impl Graph {
    pub fn named(iri: impl Into<String>) -> Self {
        Self::Named(iri.into())
    }

    fn select(&self, request: Request) -> Request {
        match self {
            Self::All => request,
            Self::Default => request.query("default", ""),
            Self::Named(iri) => request.query("graph", iri),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    Turtle,
    NTriples,
    NQuads,
    TriG,
    RdfXml,
    JsonLd,
}

impl Format {
    fn media_type(self) -> &'static str {
        match self {
            Self::Turtle => "text/turtle",
            Self::NTriples => "application/n-triples",
            Self::NQuads => "application/n-quads",
            Self::TriG => "application/trig",
            Self::RdfXml => "application/rdf+xml",
            Self::JsonLd => "application/ld+json",
        }
    }
}

/// What can be said about an RDF file. Whatever is left out, the server takes from the file.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct FileOptions {
    graph: Graph,
    format: Option<Format>,
    encoding: Option<String>,
    base: Option<String>,
}

impl FileOptions {
    pub fn new() -> Self {
        Self::default()
    }

    /// The one graph that the file is for; by default it is for the whole dataset.
    pub fn graph(self, graph: Graph) -> Self {
        Self { graph, ..self }
    }

    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Such as `windows-1251`.
    pub fn encoding(self, label: &str) -> Self {
        Self { encoding: Some(label.into()), ..self }
    }

    /// For relative IRIs.
    pub fn base(self, iri: &str) -> Self {
        Self { base: Some(iri.into()), ..self }
    }

    fn describe(&self, request: Request) -> Request {
        let request = self.graph.select(request);
        let request = request.optional_query("encoding", self.encoding.as_ref());
        let request = request.optional_query("base", self.base.as_ref());
        self.format
            .iter()
            .fold(request, |request, format| request.header("content-type", format.media_type()))
    }
}

/// The text of a query or an update, and the graphs that it runs on. Any string converts into one.
///
/// Put values into the text as [`Term`]s, which escape themselves.
#[derive(Clone, Debug)]
#[must_use]
pub struct Sparql {
    text: String,
    default_graphs: Vec<String>,
    named_graphs: Vec<String>,
    inference: Option<Inference>,
}

/// Which rules add to the statements that patterns match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inference {
    /// Subclasses, subproperties, domains and ranges.
    Rdfs,
    /// Those, and OWL's kinds of properties, equivalences and `sameAs`.
    Owl,
}

impl Sparql {
    pub fn new(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            default_graphs: Vec::new(),
            named_graphs: Vec::new(),
            inference: None,
        }
    }

    pub fn inference(self, inference: Inference) -> Self {
        Self { inference: Some(inference), ..self }
    }

    /// Adds a graph in the place of FROM, or of USING.
    pub fn default_graph(mut self, iri: impl Into<String>) -> Self {
        self.default_graphs.push(iri.into());
        self
    }

    /// Adds a graph in the place of FROM NAMED, or of USING NAMED.
    pub fn named_graph(mut self, iri: impl Into<String>) -> Self {
        self.named_graphs.push(iri.into());
        self
    }

    fn attach(self, request: Request, content_type: &str, [default, named]: [&str; 2]) -> Request {
        let graphs = self.default_graphs.iter().map(|iri| (default, iri));
        let graphs = graphs.chain(self.named_graphs.iter().map(|iri| (named, iri)));
        let inference = self.inference.map(|inference| match inference {
            Inference::Rdfs => "rdfs",
            Inference::Owl => "owl",
        });
        graphs
            .fold(request, |request, (name, iri)| request.query(name, iri))
            .optional_query("inference", inference)
            .body(content_type, self.text)
    }
}

impl<Text: Into<String>> From<Text> for Sparql {
    fn from(text: Text) -> Self {
        Self::new(text)
    }
}

/// The answer to a SELECT.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Solutions {
    pub variables: Vec<String>,
    /// By the name of the variable, without `?`. An unbound variable is absent.
    pub rows: Vec<HashMap<String, Term>>,
}

/// How a query ran, and what its reads cost.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The steps, for people to read. Their names and fields may change.
    pub plan: serde_json::Value,
    /// The solutions or triples of the answer.
    pub results: u64,
    pub calls: u64,
    pub shards_visited: u64,
    pub rows_examined: u64,
    pub bytes_moved: u64,
}

/// Matches every triple of every graph until it is narrowed.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Pattern {
    terms: [Option<Term>; 3],
    graph: Graph,
    page_size: Option<usize>,
}

impl Pattern {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn subject(self, subject: Term) -> Self {
        self.with_term(0, subject)
    }

    pub fn predicate(self, predicate: Term) -> Self {
        self.with_term(1, predicate)
    }

    pub fn object(self, object: impl Into<Term>) -> Self {
        self.with_term(2, object.into())
    }

    pub fn graph(self, graph: Graph) -> Self {
        Self { graph, ..self }
    }

    /// How many triples each request fetches.
    pub fn page_size(self, page_size: usize) -> Self {
        Self { page_size: Some(page_size), ..self }
    }

    fn with_term(mut self, position: usize, term: Term) -> Self {
        self.terms[position] = Some(term);
        self
    }

    fn narrow(&self, request: Request) -> Request {
        let terms = ["s", "p", "o"].into_iter().zip(&self.terms);
        let request = terms
            .fold(request, |request, (name, term)| request.optional_query(name, term.as_ref()));
        let request = request.optional_query("limit", self.page_size);
        match &self.graph {
            Graph::All => request,
            Graph::Default => request.query("g", "default"),
            Graph::Named(iri) => request.query("g", Term::iri(iri)),
        }
    }
}

impl Dataset {
    pub fn changes(&self) -> crate::Follow<Triple> {
        self.database.changes(crate::Model::Rdf, &self.name)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub async fn select(&self, query: impl Into<Sparql>) -> Result<Solutions> {
        #[derive(Deserialize)]
        struct Answer {
            head: Head,
            results: Results,
        }
        #[derive(Deserialize)]
        struct Head {
            vars: Vec<String>,
        }
        #[derive(Deserialize)]
        struct Results {
            bindings: Vec<HashMap<String, Term>>,
        }
        let answer: Answer = self.query(query.into(), SPARQL_JSON).send().await?.json()?;
        Ok(Solutions { variables: answer.head.vars, rows: answer.results.bindings })
    }

    pub async fn ask(&self, query: impl Into<Sparql>) -> Result<bool> {
        #[derive(Deserialize)]
        struct Answer {
            boolean: bool,
        }
        Ok(self.query(query.into(), SPARQL_JSON).send().await?.json::<Answer>()?.boolean)
    }

    /// Runs a CONSTRUCT or a DESCRIBE, and returns its graph as a file.
    pub async fn construct(&self, query: impl Into<Sparql>, format: Format) -> Result<Download> {
        self.query(query.into(), format.media_type()).download().await
    }

    /// Runs a query, and returns how it ran instead of its answer.
    pub async fn explain(&self, query: impl Into<Sparql>) -> Result<Explanation> {
        self.query(query.into(), "application/json").query("explain", true).send().await?.json()
    }

    /// Runs a SPARQL update, all or nothing.
    pub async fn update(&self, update: impl Into<Sparql>) -> Result<()> {
        let request = self.request(Method::POST, "sparql");
        let options = ["using-graph-uri", "using-named-graph-uri"];
        update.into().attach(request, "application/sparql-update", options).send().await.map(drop)
    }

    /// Each blank node label of the call becomes a new node.
    pub async fn insert(&self, triples: &[Triple]) -> Result<()> {
        self.update(data_update("INSERT", triples)).await
    }

    /// SPARQL cannot name a stored blank node, so none may be among the terms.
    pub async fn delete(&self, triples: &[Triple]) -> Result<()> {
        self.update(data_update("DELETE", triples)).await
    }

    pub fn triples(&self, pattern: Pattern) -> Pages<Triple> {
        #[derive(Deserialize)]
        struct TriplePage {
            triples: Vec<Triple>,
            cursor: Option<String>,
        }
        let dataset = self.clone();
        Pages::new(move |cursor| {
            let request = pattern.narrow(dataset.request(Method::GET, "triples"));
            async {
                let page: TriplePage =
                    request.optional_query("cursor", cursor).send().await?.json()?;
                Ok(Page::new(page.triples, page.cursor))
            }
        })
    }

    /// Adds a file's statements in batches as it is read, and returns how many it held.
    pub async fn import(&self, source: Upload, options: &FileOptions) -> Result<u64> {
        let request = options.describe(self.request(Method::POST, "import"));
        ImportOptions::new().upload(request, source).await
    }

    /// Adds a file's statements. A bad file changes nothing, and one that fits in a transaction is
    /// added in one.
    pub async fn add(&self, source: Upload, options: &FileOptions) -> Result<()> {
        options.describe(self.request(Method::POST, "data")).upload(source).await.map(drop)
    }

    /// Like [`add`](Self::add), in the place of what the graph, or the whole dataset, holds.
    pub async fn replace(&self, source: Upload, options: &FileOptions) -> Result<()> {
        options.describe(self.request(Method::PUT, "data")).upload(source).await.map(drop)
    }

    /// Streams one snapshot. `not_found` for a named graph that does not exist.
    pub async fn export(&self, graph: &Graph, format: Format) -> Result<Download> {
        let request = self.request(Method::GET, "export").header("accept", format.media_type());
        graph.select(request).download().await
    }

    /// Drops a named graph, empties the default one, or does both to all, in one transaction.
    /// Returns whether the graph existed.
    pub async fn drop_graph(&self, graph: &Graph) -> Result<bool> {
        Ok(graph.select(self.request(Method::DELETE, "data")).send_optional().await?.is_some())
    }

    fn query(&self, query: Sparql, accept: &str) -> Request {
        let request = self.request(Method::POST, "sparql").header("accept", accept).read_only();
        query.attach(request, "application/sparql-query", ["default-graph-uri", "named-graph-uri"])
    }

    fn request(&self, method: Method, route: &str) -> Request {
        self.database.request(method, &["rdf", &self.name, route])
    }
}

fn data_update(verb: &str, triples: &[Triple]) -> String {
    let lines: Vec<String> = triples.iter().map(Triple::to_string).collect();
    format!("{verb} DATA {{\n{}\n}}", lines.join("\n"))
}
