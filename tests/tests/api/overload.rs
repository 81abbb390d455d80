//! A node that is full says so at once, stays in reach, and takes work again when there is room.

use plait_tests::{Api, Call, Cluster, Reply, eventually};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

const DOCUMENT: &str = "/v1/collections/c/docs/a";
const IMPORT: &str = "/v1/collections/c/import";

fn document(size_bytes: usize) -> String {
    format!("{{\"text\":\"{}\"}}", "a".repeat(size_bytes))
}

/// Announces a body of `length` bytes, and sends only `start` of it.
async fn begin(api: &Api, method: &str, path: &str, length: usize, start: &str) -> TcpStream {
    let url = api.url();
    let host = url.trim_start_matches("http://");
    let mut connection = TcpStream::connect(host).await.unwrap();
    let head = format!("{method} {path} HTTP/1.1\r\nhost: {host}\r\ncontent-length: {length}\r\n");
    connection.write_all(format!("{head}\r\n{start}").as_bytes()).await.unwrap();
    connection
}

async fn status(connection: &mut TcpStream) -> String {
    let mut start = [0; 12];
    connection.read_exact(&mut start).await.unwrap();
    String::from_utf8_lossy(&start[9..]).into()
}

/// For requests of which one must be refused, whichever comes second.
async fn first_status(connections: &mut [TcpStream]) -> String {
    let statuses = connections.iter_mut().map(|connection| Box::pin(status(connection)));
    futures::future::select_all(statuses).await.0
}

async fn once(status: u16, call: impl Fn() -> Call) -> Reply {
    let what = format!("the status is {status}");
    eventually(&what, || async { Some(call().await).filter(|reply| reply.status == status) }).await
}

fn is_shed(reply: Reply, setting: &str) {
    assert_eq!(reply.problem(503, "unavailable").mentions(setting).header("retry-after"), "1");
}

#[tokio::test]
async fn requests_imports_and_transactions_past_their_limits_are_shed() {
    let flags = ["--max-requests=2", "--max-imports=1", "--max-open-transactions=1"];
    let cluster = Cluster::builder().flags(&flags).start().await;
    let api = cluster.api();
    // More than the sockets hold.
    api.put(DOCUMENT, document(12 << 20)).query("timeout_ms", 60_000).await.ok();
    let transaction = api.begin().await;
    transaction.put("/v1/collections/c/docs/b", "{}").await.ok();
    is_shed(api.post("/v1/transactions", "").await, "max_open_transactions");

    let mut slow_senders = Vec::new();
    for _ in 0..5 {
        slow_senders.push(begin(&api, "PUT", DOCUMENT, 100, "{").await);
    }
    let mut importers = Vec::new();
    for _ in 0..2 {
        importers.push(begin(&api, "POST", IMPORT, 100, "").await);
    }
    assert_eq!(first_status(&mut importers).await, "503");
    is_shed(api.post(IMPORT, "{}").await, "max_imports");
    api.get("/v1/collections").await.ok();

    let mut slow_reader = begin(&api, "GET", DOCUMENT, 0, "").await;
    assert_eq!(status(&mut slow_reader).await, "200");
    is_shed(api.put("/v1/collections/c/docs/shed", "{}").await, "max_requests");
    is_shed(api.post("/v1/batch", r#"{"operations": []}"#).await, "max_requests");
    for path in ["/health", "/v1/cluster"] {
        api.get(path).await.ok();
    }
    transaction.commit().await.ok();
    api.begin().await;

    drop((slow_reader, importers));
    once(404, || api.get("/v1/collections/c/docs/shed")).await;
    once(200, || api.post(IMPORT, "{}")).await;
}

#[tokio::test]
async fn large_bodies_share_one_budget_and_small_ones_need_none() {
    let flags = ["--max-value-bytes=100000", "--max-body-memory-bytes=150000"];
    let cluster = Cluster::builder().flags(&flags).start().await;
    let (api, large) = (cluster.api(), document(90_000));
    let mut senders = Vec::new();
    for _ in 0..2 {
        senders.push(begin(&api, "PUT", DOCUMENT, large.len(), &large[..80_000]).await);
    }
    assert_eq!(first_status(&mut senders).await, "503");
    api.put(DOCUMENT, document(10_000)).await.ok();
    drop(senders);
    eventually("there is room", || async { api.put(DOCUMENT, &large).await.is_ok().then_some(()) })
        .await;
}

#[tokio::test]
async fn connections_are_limited_and_slow_bodies_end() {
    let flags = ["--max-connections=4", "--body-timeout-ms=500"];
    let node = plait_tests::Node::new(flags);
    node.start().await;
    let api = node.api();
    let mut held = Vec::new();
    for _ in 0..4 {
        held.push(begin(&api, "GET", "/health", 0, "").await);
    }
    // Those that are past the limit and silent keep nobody from being answered.
    let mut silent = Vec::new();
    for _ in 0..300 {
        silent.push(TcpStream::connect(held[0].peer_addr().unwrap()).await.unwrap());
    }
    is_shed(api.get("/v1/collections").await, "max_connections");
    api.get("/health").await.ok();
    drop(held);
    once(200, || api.get("/v1/collections")).await;

    for (method, path, trickles) in [("PUT", DOCUMENT, true), ("POST", IMPORT, false)] {
        let refusal = eventually("there is room for a connection", || async {
            let (reader, mut writer) = begin(&api, method, path, 1 << 20, "{").await.into_split();
            let trickle = async {
                while !trickles || writer.write_all(b" ").await.is_ok() {
                    tokio::time::sleep(std::time::Duration::from_millis(20)).await;
                }
                std::future::pending().await
            };
            let (mut reader, mut reply) = (BufReader::new(reader), Vec::new());
            tokio::select! {
                read = reader.read_until(b'}', &mut reply) => drop(read),
                () = trickle => {}
            }
            Some(String::from_utf8(reply).unwrap())
                .filter(|reply| !reply.contains("max_connections"))
        });
        let refusal = refusal.await;
        assert!(refusal.contains("400") && refusal.contains("body_timeout_ms"), "{refusal}");
    }
}
