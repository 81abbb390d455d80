//! One node keeps what it acknowledged.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use plait_tests::faults::Faults;
use plait_tests::workloads::{Clients, Transfers, Workload, declare_leaderless, verdict};
use plait_tests::{Api, Cluster, Node, eventually, scratch_folder, seed};
use serde_json::json;

#[tokio::test]
async fn fifty_kills_lose_no_transfer_and_leave_none_half_done() {
    let _turn = crate::whole_machine().await;
    let mut random = fastrand::Rng::with_seed(seed());
    let cluster = Cluster::one_node().await;
    let transfers: [Arc<dyn Workload>; 1] = [Arc::new(Transfers::new("kills"))];
    let clients = Clients::start(&cluster.api(), &transfers, 6, &mut random).await;
    for _ in 0..50 {
        clients.progress(random.usize(1..10)).await;
        tokio::time::sleep(Duration::from_millis(random.u64(..20))).await;
        cluster.node(0).kill();
        cluster.node(0).start().await;
    }
    clients.stop().await;
    verdict(&*transfers[0], &cluster.api()).await.unwrap();
    println!("{:?}", transfers[0].journal().counts());
}

/// A system call, with the lines of the trace on which it began and ended.
struct SystemCall<'a> {
    text: &'a str,
    began: usize,
    ended: usize,
}

impl SystemCall<'_> {
    /// The file of the commit log or of the leaderless journal, if the call is on one.
    fn log_file(&self) -> Option<&str> {
        let file = self.text.split_once('<')?.1.split_once('>')?.0;
        let is_synced = file.contains("/data/log/") || file.contains("/data/leaderless/");
        (is_synced && file.ends_with(".log")).then_some(file)
    }
}

fn system_calls(trace: &str) -> Vec<SystemCall<'_>> {
    let (mut calls, mut unfinished) = (Vec::new(), HashMap::new());
    for (number, line) in trace.lines().enumerate() {
        let Some((thread, text)) = line.split_once(' ') else { continue };
        let text = text.trim_start();
        if text.starts_with("<...") {
            if let Some(index) = unfinished.remove(thread) {
                calls[index] = SystemCall { ended: number, ..calls[index] };
            }
        } else if text.ends_with("<unfinished ...>") {
            unfinished.insert(thread, calls.len());
            calls.push(SystemCall { text, began: number, ended: usize::MAX });
        } else {
            calls.push(SystemCall { text, began: number, ended: number });
        }
    }
    calls
}

/// Whether `marker` was written to the log, and a later sync ended, before the reply began.
fn is_synced_before_reply(calls: &[SystemCall], marker: &str) -> bool {
    let with_marker = || calls.iter().filter(|call| call.text.contains(marker));
    let reply = with_marker().find(|call| call.text.contains("HTTP/1.1 20")).expect("a reply");
    let Some(write) = with_marker().find(|call| call.log_file().is_some()) else { return false };
    calls.iter().any(|sync| {
        (sync.text.starts_with("fdatasync(") || sync.text.starts_with("fsync("))
            && sync.log_file() == write.log_file()
            && write.ended < sync.began
            && sync.ended < reply.began
    })
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn no_reply_precedes_its_sync() {
    let _turn = crate::share_of_machine().await;
    let folder = scratch_folder();
    let trace = folder.path().join("trace");
    let node = Node::new([""; 0]);
    node.launch_under(&[
        "strace",
        "--daemonize",
        "--follow-forks",
        "--decode-fds=path",
        "--string-limit=65536",
        "--trace=write,writev,pwrite64,sendto,sendmsg,fsync,fdatasync",
        // Slow syncs let a reply that does not wait for one overtake it every time.
        "--inject=fdatasync:delay_enter=20000",
        &format!("--output={}", trace.display()),
    ]);
    node.serving().await;

    let api = node.api();
    let marker = |client, write| format!("marker-{client}-{write}-end");
    declare_leaderless(&api, "/v1/tables/synced").await;
    let write_some = async |client| {
        for write in 0..5 {
            if client % 2 == 1 {
                let row = format!("/v1/tables/synced/rows/{}", marker(client, write));
                api.patch(&row, json!({"data": {"a": 1}})).query("consistency", "one").await.ok();
                continue;
            }
            // Twice, because the log may split one of them across its blocks.
            let document = json!({"a": marker(client, write), "b": marker(client, write)});
            api.put(&format!("/v1/collections/synced/docs/{client}"), document).await.ok();
        }
    };
    join_all((0..8).map(write_some)).await;
    assert!(node.terminate().await.success());

    let last_line = format!("{} +++ exited", node.pid());
    let trace = eventually("the trace is complete", || async {
        let trace = std::fs::read_to_string(&trace).ok()?;
        let end = trace.lines().last()?.split_whitespace().collect::<Vec<_>>().join(" ");
        end.starts_with(&last_line).then_some(trace)
    });
    let trace = trace.await;
    let calls = system_calls(&trace);
    for marker in (0..8).flat_map(|client| (0..5).map(move |write| marker(client, write))) {
        assert!(is_synced_before_reply(&calls, &marker), "the reply to {marker} came first");
    }
}

#[test]
fn the_trace_check_notices_an_early_reply() {
    let write = "1 write(5</x/data/log/1.log>, \"marker\", 6) = 6";
    let begin = "1 fdatasync(5</x/data/log/1.log> <unfinished ...>";
    let end = "1 <... fdatasync resumed>) = 0";
    let reply = "2 writev(9<socket:[1]>, [\"HTTP/1.1 200 OK\", \"marker\"], 2) = 21";
    let holds =
        |lines: [&str; 4]| is_synced_before_reply(&system_calls(&lines.join("\n")), "marker");
    assert!(holds([write, begin, end, reply]));
    assert!(!holds([write, begin, reply, end]));
    assert!(!holds([begin, end, write, reply]));
}

#[tokio::test]
async fn a_full_disk_refuses_writes_and_then_recovers() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::one_node().await;
    let (node, api) = (cluster.node(0), cluster.api());
    let path = |id| format!("/v1/collections/notes/docs/{id}");
    api.put(&path("before"), json!({})).await.ok();

    node.set_faults(Faults { disk_full: true, ..Faults::default() }).await;
    let refusal = api.put(&path("during"), json!({})).query("timeout_ms", 1000).await;
    refusal.problem(503, "unavailable").mentions("disk").header("retry-after");
    api.get(&path("before")).await.expect(200);

    node.set_faults(Faults::default()).await;
    api.put(&path("after"), json!({})).await.ok();
    cluster.kill_and_restart().await;
    for (id, status) in [("before", 200), ("during", 404), ("after", 200)] {
        api.get(&path(id)).await.expect(status);
    }
}

#[tokio::test]
async fn a_write_that_the_disk_rejects_stops_the_node_and_loses_nothing() {
    let _turn = crate::share_of_machine().await;
    let node = Node::new([""; 0]);
    // With the signal ignored, a write past the limit on file size fails as on a full disk.
    node.launch_under(&["sh", "-c", r#"trap "" XFSZ; ulimit -f 2048; exec "$@""#, "sh"]);
    node.serving().await;
    let api = node.api();
    let path = |id| format!("/v1/collections/large/docs/d{id}");
    let document = json!({"text": "x".repeat(50_000)});
    let mut acknowledged = 0;
    let last = loop {
        match api.put(&path(acknowledged), &document).try_send().await {
            Ok(reply) if reply.is_ok() => acknowledged += 1,
            failed => break failed,
        }
        assert!(acknowledged < 1000, "the limit on file size has no effect");
    };
    assert!(acknowledged > 0, "{last:?}");
    assert_eq!(node.exited().await.code(), Some(1));
    assert!(node.log().contains("commit log") && node.log().contains("File too large"));

    node.start().await;
    for id in 0..acknowledged {
        assert_eq!(api.get(&path(id)).await.expect(200).json()["text"], document["text"]);
    }
    if let Ok(reply) = last
        && reply.status != 504
    {
        reply.problem(503, "unavailable");
        api.get(&path(acknowledged)).await.problem(404, "not_found");
    }
    api.put(&path(acknowledged), &document).await.ok();
}

async fn write_all_models(api: &Api, name: &str) {
    api.put(&format!("/v1/collections/{name}/docs/k"), json!({})).await.ok();
    api.patch(&format!("/v1/tables/{name}/rows/k"), json!({"data": {"a": 1}})).await.ok();
    let triple = api.post(&format!("/v1/rdf/{name}/data?default"), "<urn:k> <urn:a> 1 .");
    triple.content_type("text/turtle").await.ok();
}

/// Whether the document, the row and the triple are there.
async fn presence(api: &Api, name: &str) -> [bool; 3] {
    let found = async |path: String| match api.get(&path).await {
        reply if reply.status == 404 => false,
        reply => reply.expect(200).is_ok(),
    };
    let ask = api.get(&format!("/v1/rdf/{name}/sparql")).query("query", "ASK { ?s ?p ?o }");
    [
        found(format!("/v1/collections/{name}/docs/k")).await,
        found(format!("/v1/tables/{name}/rows/k")).await,
        ask.await.ok().json()["boolean"] == true,
    ]
}

#[tokio::test]
async fn what_is_deleted_stays_deleted() {
    let _turn = crate::share_of_machine().await;
    // A short history lets compaction drop old versions and tombstones.
    let cluster = Cluster::builder().flags(&["--history-ms=2000"]).start().await;
    let (node, api) = (cluster.node(0), cluster.api());
    let restart = async |cleanly| {
        if cleanly {
            assert!(node.terminate().await.success());
        }
        cluster.kill_and_restart().await;
    };
    write_all_models(&api, "kept").await;
    let mut gone = Vec::new();
    // A clean stop flushes, so the write and the delete each end up in the log or in a table file.
    for stops in [[false, false], [true, false], [false, true], [true, true]] {
        let (deleted, dropped) = (api.name("deleted"), api.name("dropped"));
        write_all_models(&api, &deleted).await;
        write_all_models(&api, &dropped).await;
        restart(stops[0]).await;
        api.delete(&format!("/v1/collections/{deleted}/docs/k")).await.ok();
        api.delete(&format!("/v1/tables/{deleted}/rows/k")).await.ok();
        let update =
            api.post(&format!("/v1/rdf/{deleted}/sparql"), "DELETE DATA { <urn:k> <urn:a> 1 }");
        update.content_type("application/sparql-update").await.ok();
        for model in ["collections", "tables", "rdf"] {
            api.delete(&format!("/v1/{model}/{dropped}")).await.ok();
        }
        restart(stops[1]).await;
        gone.extend([deleted, dropped]);
        for name in &gone {
            assert_eq!(presence(&api, name).await, [false; 3], "{name} after {stops:?}");
        }
        assert_eq!(presence(&api, "kept").await, [true; 3]);
    }
}
