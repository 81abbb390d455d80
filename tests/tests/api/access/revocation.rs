//! Tokens on nodes that are cut off, restarted, or started without the admin token.

use plait_tests::workloads::declare_leaderless;
use plait_tests::{Cluster, Node, eventually};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{ADMIN_TOKEN, holder, named_holder, one_node};

const DOCUMENT: &str = "/v1/collections/kept/docs/1";
const ROW: &str = "/v1/tables/things/rows/1?consistency=one";

#[tokio::test]
async fn a_node_in_a_minority_goes_by_the_tokens_that_it_has() {
    let cluster = Cluster::builder().nodes(3).admin_token(ADMIN_TOKEN).start().await;
    let (admin, lone) = (cluster.node(0).api(), cluster.node(2));
    declare_leaderless(&admin, "/v1/tables/things").await;
    admin.put(DOCUMENT, "{}").query("consistency", "all").await.ok();
    let ((kept, _), (early, early_name), (late, late_name)) = (
        named_holder(&admin, "write:*").await,
        named_holder(&admin, "write:*").await,
        named_holder(&admin, "write:*").await,
    );
    admin.delete(&format!("/v1/tokens/{early_name}")).await.ok();
    let [kept, early, late, nobody] =
        [kept.token(), early.token(), late.token(), None].map(|it| lone.api().with_token(it));

    // It has only its disk to go by, and was never given the admin token.
    cluster.nodes().iter().for_each(Node::kill);
    lone.start().await;
    kept.get(DOCUMENT).query("consistency", "one").await.ok();
    kept.patch(ROW, json!({"data": {"a": 1}})).await.ok();
    lone.api().get("/v1/cluster/leaderless").await.ok();
    for refused in [&early, &nobody] {
        refused.get(ROW).await.problem(401, "unauthenticated");
    }

    // It misses a revocation. Whether or not it has caught up, a quorum read knows of it.
    lone.kill();
    cluster.node(0).start().await;
    cluster.node(1).start().await;
    let revoke = || admin.delete(&format!("/v1/tokens/{late_name}")).header("idempotency-key", 1);
    eventually("the majority revokes", || async { revoke().await.is_ok().then_some(()) }).await;
    lone.start().await;
    eventually("the node refuses the token", || async {
        let status = late.get(DOCUMENT).await.status;
        assert!([401, 503].contains(&status), "a revoked token got {status}");
        (status == 401).then_some(())
    })
    .await;

    // The first token can go once there is another administrator, and the last one cannot.
    cluster.settled().await;
    lone.api().delete("/v1/tokens/admin").await.expect(409).mentions("last token");
    let (successor, name) = named_holder(&lone.api(), "admin:*").await;
    successor.delete("/v1/tokens/admin").await.expect(204);
    lone.api().get(DOCUMENT).await.problem(401, "unauthenticated");
    let own = format!("/v1/tokens/{name}");
    successor.put(&own, json!({"grants": []})).await.expect(409).mentions("last token");
}

#[tokio::test]
async fn one_node_with_the_admin_token_closes_an_open_cluster() {
    let open = Node::new(["--zone=a"]);
    open.start().await;
    open.api().put(DOCUMENT, "{}").await.ok();
    let join = format!("--join={}", open.peer_address());
    let guarded = Node::new([&join]).env("PLAIT_ADMIN_TOKEN", ADMIN_TOKEN);
    guarded.start().await;
    guarded.api().get(DOCUMENT).await.problem(401, "unauthenticated");
    let is_closed = || async { (open.api().get("/v1/cluster").await.status == 401).then_some(()) };
    eventually("the other node asks for a token", is_closed).await;
    open.api().with_token(Some(ADMIN_TOKEN)).get(DOCUMENT).await.ok();

    let newcomer = Node::new([&join]);
    newcomer.start().await;
    newcomer.api().get("/v1/cluster").await.problem(401, "unauthenticated");
}

#[tokio::test]
async fn an_export_ends_with_its_token() {
    // More than the sockets between the two can hold.
    const DOCUMENTS: usize = 24;
    const DOCUMENT_BYTES: usize = 1 << 20;
    let admin = one_node().await.api();
    let collection = format!("/v1/collections/{}", admin.name("large"));
    let line = format!("{{\"a\":\"{}\"}}\n", "a".repeat(DOCUMENT_BYTES));
    let writer = holder(&admin, "write:*").await;
    writer.post(&format!("{collection}/import"), line.repeat(DOCUMENTS)).await.ok();

    let (reader, name) = named_holder(&admin, "read:*").await;
    let mut connection = TcpStream::connect(admin.url().replace("http://", "")).await.unwrap();
    let headers = format!("Authorization: Bearer {}\r\nConnection: close", reader.token().unwrap());
    let request = format!("GET {collection}/export HTTP/1.1\r\nHost: plait\r\n{headers}\r\n\r\n");
    connection.write_all(request.as_bytes()).await.unwrap();
    let mut status = *b"HTTP/1.1 000";
    connection.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
    admin.delete(&format!("/v1/tokens/{name}")).await.ok();
    let mut rest = Vec::new();
    _ = connection.read_to_end(&mut rest).await;
    assert!(rest.len() < DOCUMENTS * DOCUMENT_BYTES && !rest.ends_with(b"\r\n0\r\n\r\n"));
    admin.delete(&collection).await.ok();
}
