//! LOAD and SERVICE, against servers that the tests start.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use plait_tests::{Cluster, shared};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::Dataset;

/// A web server on loopback. `/to/URL` redirects to that URL.
struct Site {
    host: String,
    connections: Arc<AtomicUsize>,
}

impl Site {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (host, connections) = (listener.local_addr().unwrap().to_string(), Arc::default());
        let site = Self { host, connections: Arc::clone(&connections) };
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                connections.fetch_add(1, SeqCst);
                tokio::spawn(Self::serve(stream));
            }
        });
        site
    }

    async fn serve(stream: TcpStream) -> std::io::Result<()> {
        let (mut stream, mut head) = (BufReader::new(stream), String::new());
        while stream.read_line(&mut head).await? > 2 {}
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        stream.read_exact(&mut vec![0; length.map_or(0, |length| length.parse().unwrap())]).await?;
        let path = head.split(' ').nth(1).unwrap_or_default();
        let (status, body) = match path {
            "/a/file" => {
                ("200 OK\r\ncontent-type: text/turtle".into(), "<#it> <urn:p> 1, [] .".into())
            }
            "/untyped" => {
                ("200 OK\r\ncontent-type: text/html".into(), "<urn:s> <urn:p> 2 .".into())
            }
            "/broken" => ("200 OK".into(), "<urn:s> <urn:p> 3 .\n<urn:s> oops".into()),
            "/large" => ("200 OK".into(), " ".repeat(5_000_000)),
            "/loop" => ("302 Found\r\nlocation: /loop".into(), String::new()),
            "/silent" => return std::future::pending().await,
            _ => match path.strip_prefix("/to/") {
                Some(url) => (format!("307 Temporary Redirect\r\nlocation: {url}"), String::new()),
                None => ("404 Not Found".into(), String::new()),
            },
        };
        let reply = format!("HTTP/1.1 {status}\r\ncontent-length: {}\r\n\r\n{body}", body.len());
        stream.write_all(reply.as_bytes()).await
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}/{path}", self.host)
    }
}

#[tokio::test]
async fn nothing_is_fetched_unless_hosts_are_listed() {
    let (site, dataset) =
        (Site::start().await, Dataset::with(&shared::one_node().await, ":a :p 1").await);
    let url = site.url("a/file");
    let load = dataset.update(&format!("LOAD <{url}>")).await;
    load.problem(422, "unsupported").mentions("LOAD").mentions("fetch_hosts");
    dataset.update(&format!("LOAD SILENT <{url}>")).await.expect(204);
    let hidden = dataset
        .query(&format!("ASK {{ :no :p 1 FILTER EXISTS {{ SERVICE <{url}> {{}} }} }}"))
        .await;
    hidden.problem(422, "unsupported").mentions("SERVICE").mentions("fetch_hosts");
    assert_eq!(dataset.count(&format!("?s ?p ?o SERVICE SILENT <{url}> {{ ?s ?q ?r }}")).await, 1);
    assert_eq!(site.connections.load(SeqCst), 0);
}

#[tokio::test]
async fn load_reads_files_from_listed_hosts_only() {
    let (listed, unlisted) = (Site::start().await, Site::start().await);
    let flags = ["--fetch-hosts", &listed.host, "--max-query-memory-bytes=4000000"];
    let cluster = Cluster::builder().flags(&flags).start().await;
    let dataset = Dataset::new(&cluster.api());
    for (url, code, cause) in [
        (unlisted.url("a/file"), "unsupported", "fetch_hosts"),
        (listed.url(&format!("to/{}", unlisted.url("a/file"))), "unsupported", "fetch_hosts"),
        (format!("http://{}@{}/a/file", listed.host, unlisted.host), "unsupported", "user"),
        (format!("ftp://{}/a/file", listed.host), "unsupported", "http and https"),
        (listed.url("absent"), "query_failed", "404"),
        (listed.url("loop"), "query_failed", "redirects"),
        (listed.url("broken"), "query_failed", "line 2"),
        (listed.url("large"), "limit_exceeded", "max_query_memory_bytes"),
    ] {
        dataset.update(&format!("LOAD <{url}>")).await.problem(422, code).mentions(cause);
        dataset.update(&format!("LOAD SILENT <{url}> INTO GRAPH :g")).await.expect(204);
    }
    let stalled = dataset.update(&format!("LOAD SILENT <{}>", listed.url("silent")));
    stalled.query("timeout_ms", 300).await.problem(422, "limit_exceeded").mentions("deadline");
    assert!(dataset.statements().await.is_empty() && !dataset.ask("GRAPH ?g {}").await);
    assert_eq!(unlisted.connections.load(SeqCst), 0);

    let (moved, untyped) = (listed.url("to//a/file"), listed.url("untyped"));
    dataset.update(&format!("LOAD <{moved}> INTO GRAPH :g; LOAD <{untyped}>")).await.expect(204);
    assert_eq!(
        dataset.count(&format!("GRAPH :g {{ <{}#it> :p ?o }}", listed.url("a/file"))).await,
        2
    );
    assert!(dataset.ask(":s :p 2").await);
}

#[tokio::test]
async fn service_joins_the_solutions_of_a_listed_endpoint() {
    let (site, unlisted, other) =
        (Site::start().await, Site::start().await, shared::one_node().await);
    let far = Dataset::with(
        &other,
        ":ada :born 1815 ; :wrote [ :title 'a \"b\" & c+d' ] . :bob :born 1900",
    )
    .await;
    let endpoint = other.url() + &far.path("sparql");
    let hosts = format!("{},{}", other.url().trim_start_matches("http://"), site.host);
    let cluster = Cluster::builder().flags(&["--fetch-hosts", &hosts]).start().await;
    let near = Dataset::with(
        &cluster.api(),
        &format!(":ada a :Guest . :eve a :Guest . :far :at <{endpoint}>"),
    )
    .await;
    let redirected = site.url(&format!("to/{endpoint}"));
    for (pattern, expected) in [
        (format!("?s a :Guest SERVICE <{endpoint}> {{ ?s :born ?v }}"), ":ada 1815"),
        (format!("?s a :Guest SERVICE <{redirected}> {{ ?s :born ?v }}"), ":ada 1815"),
        ("SERVICE ?url { ?s :born ?v FILTER(?v > 1850) } :far :at ?url".into(), ":bob 1900"),
        (
            format!("?s a :Guest OPTIONAL {{ SERVICE <{endpoint}> {{ ?s :born ?v }} }}"),
            ":ada 1815,:eve ",
        ),
        (
            format!("SERVICE <{endpoint}> {{ ?s :wrote/:title 'a \"b\" & c+d' ; :wrote [] }}"),
            ":ada ",
        ),
        (format!("SERVICE <{endpoint}> {{ SELECT (COUNT(*) AS ?v) {{ ?x :born [] }} }}"), " 2"),
        (
            format!("?s a :Guest SERVICE SILENT <{}> {{ ?s :born ?v }}", site.url("absent")),
            ":ada ,:eve ",
        ),
    ] {
        let rows = near.rows(&format!("SELECT ?s ?v {{ {pattern} }} ORDER BY ?s")).await;
        assert_eq!(rows.join(","), expected, "{pattern}");
    }
    for (pattern, code, cause) in [
        (format!("SERVICE <{}> {{}}", site.url("a/file")), "query_failed", "text/turtle"),
        ("SERVICE ?unbound {}".into(), "query_failed", "variable"),
        (
            format!("BIND(<{}> AS ?url) SERVICE ?url {{}}", unlisted.url("")),
            "unsupported",
            "fetch_hosts",
        ),
        (
            format!("SERVICE <{}> {{}}", site.url(&format!("to/{}", unlisted.url("")))),
            "unsupported",
            "fetch_hosts",
        ),
    ] {
        near.query(&format!("ASK {{ {pattern} }}")).await.problem(422, code).mentions(cause);
    }
    assert_eq!(unlisted.connections.load(SeqCst), 0);
    let description = near.api.get(&near.path("sparql")).await.expect(200).text();
    assert!(description.contains("BasicFederatedQuery"), "{description}");
}
