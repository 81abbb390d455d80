//! The Rust client, when the node that it talks to fails.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures::TryStreamExt;
use plait_client::{Client, ErrorKind, Method, Options};
use plait_tests::Cluster;
use plait_tests::faults::{Faults, Step};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

async fn increment(client: &Client) -> Value {
    let update = json!({"$inc": {"count": 1}});
    client.collection::<Value>("counters").patch("only", update).await.unwrap()["count"].clone()
}

#[tokio::test]
async fn the_client_leaves_a_node_that_is_dead_frozen_or_cut_off() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let first = cluster.node(0);
    cluster.api().put("/v1/collections/counters/docs/only", json!({"count": 0})).await.ok();
    for (round, fault) in (0..).zip(["kill", "pause", "isolate"]) {
        let client = cluster.api().client();
        assert_eq!(increment(&client).await, 2 * round + 1, "before {fault}");
        match fault {
            "kill" => first.kill(),
            "pause" => first.pause(),
            _ => cluster.isolate(first.id()).await,
        }
        assert_eq!(increment(&client).await, 2 * round + 2, "after {fault}");
        // The attempt that the node sat on now runs, and must find that it has happened.
        cluster.heal().await;
    }
    assert_eq!(increment(&cluster.api().client()).await, 7);

    let hurried = cluster.api().client().with(Options::new().timeout(Duration::from_millis(300)));
    let counters = hurried.collection::<Value>("counters");
    cluster.nodes().iter().for_each(|node| node.pause());
    assert_eq!(counters.get("only").await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(counters.delete("only").await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
}

#[tokio::test]
async fn a_transaction_happens_once_wherever_its_coordinator_dies() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::three_nodes().await;
    let coordinator = cluster.node(0);
    crate::spread::write(&cluster.node(1).api(), 0).await.ok();
    for (value, (crash_at, expected_runs)) in
        (1..).zip([(None, 2), (Some(Step::Validated), 2), (Some(Step::Decided), 1)])
    {
        coordinator.set_faults(Faults { crash_at, ..Faults::default() }).await;
        let (client, runs) = (cluster.api().client(), &AtomicUsize::new(0));
        let outcome = client.transaction(|transaction| async move {
            let documents = transaction.collection::<Value>("spread");
            let is_first_run = runs.fetch_add(1, SeqCst) == 0;
            documents.update_many(json!({}), json!({"$inc": {"value": 1}})).await?;
            if is_first_run && crash_at.is_none() {
                coordinator.kill();
            }
            documents.count(json!({"value": value})).await
        });
        assert_eq!(outcome.await.unwrap(), crate::spread::DOCUMENTS as u64);
        assert_eq!(runs.load(SeqCst).min(2), expected_runs, "{crash_at:?}");
        coordinator.exited().await;
        cluster.heal().await;
        assert_eq!(crate::spread::value(crate::spread::read(&cluster.api()).await), value);
    }
}

#[tokio::test]
async fn an_export_whose_node_dies_or_freezes_ends_with_an_error() {
    for freezes in [false, true] {
        // A stand-in, because a real node would fit a small export into the socket's buffer.
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = Client::new(&listener.local_addr().unwrap().to_string()).unwrap();
        let half_a_reply = async {
            let (mut stream, _) = listener.accept().await.unwrap();
            assert!(stream.read(&mut [0; 4096]).await.unwrap() > 0);
            let reply = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n3\r\n{}\n\r\n";
            stream.write_all(reply).await.unwrap();
            stream
        };
        let export = client.request(Method::GET, &["collections", "notes", "export"]).download();
        let (export, stream) = tokio::join!(export, half_a_reply);
        let mut lines = export.unwrap().json_lines::<Value>();
        assert_eq!(lines.try_next().await.unwrap(), Some(json!({})));
        let _left_open = freezes.then_some(stream);
        assert_eq!(lines.try_next().await.unwrap_err().kind(), ErrorKind::Unavailable);
    }
}
