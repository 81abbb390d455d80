//! RDF datasets, over HTTP and through the client.

mod client;
mod files;
mod graphs;
mod inference;
mod limits;
mod plans;
mod queries;
mod remote;
mod standards;
mod updates;

use plait_tests::{Api, Call};

const PREFIXES: &str = "PREFIX : <urn:> PREFIX xsd: <http://www.w3.org/2001/XMLSchema#> \
    PREFIX rdfs: <http://www.w3.org/2000/01/rdf-schema#> PREFIX owl: <http://www.w3.org/2002/07/owl#> ";

/// A dataset of the test's own. Its texts may use the prefixes `:`, `xsd:`, `rdfs:` and `owl:`.
#[derive(Clone)]
struct Dataset {
    api: Api,
    name: String,
    inference: Option<&'static str>,
}

impl Dataset {
    fn new(api: &Api) -> Self {
        Self { api: api.clone(), name: api.name("rdf"), inference: None }
    }

    async fn with(api: &Api, data: &str) -> Self {
        let dataset = Self::new(api);
        dataset.update(&format!("INSERT DATA {{ {data} }}")).await.expect(204);
        dataset
    }

    async fn begin(&self) -> Self {
        Self { api: self.api.begin().await, ..self.clone() }
    }

    fn inferring(&self, regime: &'static str) -> Self {
        Self { inference: Some(regime), ..self.clone() }
    }

    fn path(&self, rest: &str) -> String {
        format!("/v1/rdf/{}/{rest}", self.name)
    }

    fn sparql(&self, text: &str) -> Call {
        let call = self.api.post(&self.path("sparql"), format!("{PREFIXES}{text}"));
        self.inference.iter().fold(call, |call, regime| call.query("inference", regime))
    }

    fn query(&self, text: &str) -> Call {
        self.sparql(text).content_type("application/sparql-query")
    }

    fn update(&self, text: &str) -> Call {
        self.sparql(text).content_type("application/sparql-update")
    }

    async fn ask(&self, pattern: &str) -> bool {
        self.query(&format!("ASK {{ {pattern} }}")).await.expect(200).json()["boolean"] == true
    }

    /// Each row as its terms with spaces between them, and `<urn:a>` shortened to `:a`.
    async fn rows(&self, query: &str) -> Vec<String> {
        let table = self.query(query).header("accept", "text/tab-separated-values").await;
        table.expect(200).text().lines().skip(1).map(shortened).collect()
    }

    async fn count(&self, pattern: &str) -> usize {
        let rows = self.rows(&format!("SELECT (COUNT(*) AS ?count) {{ {pattern} }}")).await;
        rows[0].parse().unwrap()
    }

    /// Everything in it, as sorted and shortened N-Quads.
    async fn statements(&self) -> Vec<String> {
        let text = self.api.get(&self.path("data")).await.expect(200).text();
        let mut lines: Vec<_> =
            text.lines().map(|line| shortened(line.trim_end_matches(" ."))).collect();
        lines.sort();
        lines
    }
}

fn shortened(line: &str) -> String {
    line.replace("<urn", "").replace('>', "").replace('\t', " ")
}

/// N-Triples with `count` subjects.
fn numbered_triples(stem: &str, count: usize) -> String {
    (0..count).map(|number| format!("<urn:{stem}{number}> <urn:p> \"{number}\" .\n")).collect()
}
