//! Backups of a cluster that is at work, and the clusters that are restored from them.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use futures::TryStreamExt;
use plait_tests::faults::Faults;
use plait_tests::workloads::{Clients, Transfers, Workload, declare_leaderless};
use plait_tests::{Api, Cluster, Node, Output, run_plait, scratch_folder, seed};
use serde_json::{Value, json};

const FILE: &str = "backup.plait";
const READINGS: &str = "/v1/tables/readings";
const PEOPLE: &str = "/v1/collections/people";
const CYPHER: &str = "/v1/graphs/town/cypher";
const HEADCOUNT: &str = "/v1/views/headcount";
const HOUR_MS: i64 = 3_600_000;

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

async fn restore(backup: &Path, data: &Path) -> Output {
    run_plait(&["restore", text(backup), "--data", text(data)]).await
}

async fn cypher(api: &Api, statement: &str) -> Value {
    api.post(CYPHER, json!({"statement": statement})).await.ok().json()["data"]["values"].take()
}

async fn add_to_counter(api: &Api, by: i64) -> Value {
    let increment = json!({"family": "data", "column": "n", "by": by});
    let path = format!("{READINGS}/rows/counter/increment");
    api.post(&path, increment).await.ok().json()["value"].take()
}

/// Something of every kind beside the accounts, and some things that are gone again.
async fn furnish(api: &Api) {
    api.put(&format!("{PEOPLE}/docs/dropped"), json!({})).await.ok();
    api.delete(PEOPLE).await.ok();
    let unique = json!({"keys": {"mail": 1}, "unique": true});
    api.put(&format!("{PEOPLE}/indexes/by_mail"), unique).await.ok();
    for name in ["ada", "alan", "deleted"] {
        api.put(&format!("{PEOPLE}/docs/{name}"), json!({"mail": name})).await.ok();
    }
    api.put(HEADCOUNT, json!({"collection": "people", "pipeline": [{"$count": "n"}]})).await.ok();
    api.delete(&format!("{PEOPLE}/docs/deleted")).await.ok();
    let trigger = json!({"when": "before", "event": "delete", "action": {"reject": "all stay"}});
    api.put(&format!("{PEOPLE}/triggers/keep"), trigger).await.ok();
    cypher(api, "CREATE (:House {n: 1})-[:NEXT]->(:House {n: 2})").await;

    declare_leaderless(api, READINGS).await;
    let rows: String = (0..60).map(|row| format!("r{row},{row}\n")).collect();
    api.post(&format!("{READINGS}/import"), format!("key,n\n{rows}")).await.ok();
    api.delete(&format!("{READINGS}/rows/r7")).await.ok();
    for _ in 0..3 {
        add_to_counter(api, 5).await;
    }
}

async fn contents(api: &Api, as_of: Option<u64>) -> Vec<String> {
    let mut contents = vec![api.get(&format!("{READINGS}/export")).await.ok().text()];
    for path in [
        "/v1/collections",
        "/v1/collections/people/export",
        "/v1/collections/people/indexes",
        "/v1/collections/people/docs/ada",
        "/v1/collections/headcount/export",
        "/v1/collections/accounts_bank/export",
        "/v1/collections/ledger_bank/export",
        "/v1/tables/accounts_bank/rows/a1?versions=1",
        "/v1/tables/accounts_bank/export",
        "/v1/rdf/accounts_bank/export",
        "/v1/graphs/town/export",
    ] {
        let call = as_of.iter().fold(api.get(path), |call, as_of| call.query("as_of", as_of));
        let reply = call.await.ok();
        contents.push(format!("{path} {:?} {}", reply.headers.get("etag"), reply.text()));
    }
    contents
}

#[tokio::test]
async fn a_backup_during_transfers_on_three_nodes_restores_to_one_which_others_then_join() {
    let _turn = crate::share_of_machine().await;
    let (source, folder) = (Cluster::three_nodes().await, scratch_folder());
    // The new cluster's clock is then behind everything that it is given.
    source.set_faults(Faults { clock_offset_ms: HOUR_MS, ..Faults::default() }).await;
    furnish(&source.api()).await;
    let bank = Arc::new(Transfers::new("bank"));
    let (workloads, mut random) = ([bank.clone() as Arc<dyn Workload>], Rng::with_seed(seed()));
    let clients = Clients::start(&source.api(), &workloads, 3, &mut random).await;
    clients.progress(10).await;
    let report = source.api().cli(&["backup", text(folder.path())]).await.ok().stdout;
    clients.progress(3).await;
    clients.stop().await;
    let snapshot: u64 = report.trim().rsplit(' ').next().unwrap().parse().unwrap();
    let expected = contents(&source.api(), Some(snapshot)).await;
    drop(source);

    let mut restored = Cluster::builder().shards(2).backup(folder.path()).start().await;
    let api = restored.api();
    assert_eq!(bank.total(&api).await, Transfers::TOTAL);
    assert_eq!(contents(&api, None).await, expected);
    let earlier = api.get(&format!("{PEOPLE}/docs/ada")).query("as_of", snapshot - 1);
    earlier.await.problem(410, "expired");

    restored.kill_and_restart().await;
    restored.add_node(&[]).await;
    restored.add_node(&[]).await;
    restored.settled().await;
    restored.node(0).terminate().await;
    let api = restored.node(1).api();
    assert_eq!(contents(&api, None).await, expected);
    let put = |mail: &str| api.put(&format!("{PEOPLE}/docs/grace"), json!({"mail": mail}));
    put("ada").await.problem(409, "duplicate_key");
    assert!(put("deleted").await.ok().timestamp() > snapshot);
    api.delete(&format!("{PEOPLE}/docs/ada")).await.mentions("all stay");
    // The changes since its timestamp are from before the backup, and so are gone.
    assert_eq!(
        api.post(&format!("{HEADCOUNT}/refresh"), "").await.ok().json()["full_refreshes"],
        2
    );
    assert_eq!(api.get("/v1/collections/headcount/export").await.json(), json!({"n": 3}));
    assert_eq!(add_to_counter(&api, 1).await, 16);
    cypher(&api, "CREATE (:House {n: 3})").await;
    assert_eq!(cypher(&api, "MATCH (h:House) RETURN sum(h.n)").await, json!([[6]]));
}

#[tokio::test]
async fn a_backup_keeps_its_snapshot_while_shards_split_and_move_and_history_passes() {
    let _turn = crate::share_of_machine().await;
    let flags = ["--history-ms=1", "--replicas=1"];
    let mut source = Cluster::builder().shards(2).flags(&flags).start().await;
    let (api, mut random) = (source.api(), Rng::with_seed(seed()));
    // More than the sockets hold, so that the node has to wait for the reader.
    for id in 0..48 {
        let noise: String = (0..250_000).map(|_| random.alphanumeric()).collect();
        api.put(&format!("{PEOPLE}/docs/{id}"), format!(r#"{{"noise":"{noise}"}}"#)).await.ok();
    }
    let export = format!("{PEOPLE}/export");
    let expected = api.get(&export).await.ok().body;
    let download = api.client().backup().await.unwrap();

    api.post(&format!("{PEOPLE}/delete"), json!({"filter": {}, "many": true})).await.ok();
    for shard in source.settled().await.shards {
        api.client().split_shard(shard.id, None).await.unwrap();
    }
    source.add_node(&[]).await;
    let (shards, first) = (source.settled().await.shards, source.node(0).id());
    assert!(shards.iter().any(|shard| !shard.replicas.contains(&first)), "{shards:?}");

    let (folder, chunks) = (scratch_folder(), download.try_collect::<Vec<_>>().await.unwrap());
    fs::write(folder.path().join(FILE), chunks.concat()).unwrap();
    let restored = Cluster::builder().backup(folder.path()).start().await;
    assert!(restored.api().get(&export).await.ok().body == expected);
}

#[tokio::test]
async fn grants_come_along_and_what_would_lose_or_mix_data_is_refused() {
    let _turn = crate::share_of_machine().await;
    let source = Cluster::builder().admin_token("the-administrators-own-secret").start().await;
    let scratch = scratch_folder();
    let (api, folder, data) =
        (source.api(), scratch.path().join("a/b"), scratch.path().join("data"));
    api.put(&format!("{PEOPLE}/docs/ada"), json!({})).await.ok();
    api.get("/v1/backup?consistency=one").await.problem(400, "bad_request").mentions("consistency");
    let grants = json!([{"level": "read", "prefix": ""}]);
    let made =
        api.post("/v1/tokens", json!({"name": "reader", "grants": grants})).await.ok().json();
    let reader = made["secret"].as_str();
    api.with_token(reader).cli(&["backup", text(&folder)]).await.fails_with("admin");
    restore(&folder, &data).await.fails_with("no whole backup");
    api.cli(&["backup", text(&folder)]).await.ok();
    api.cli(&["backup", text(&folder)]).await.fails_with("not empty");
    restore(&folder, &source.node(0).data()).await.fails_with("not empty");

    let (file, whole) = (folder.join(FILE), fs::read(folder.join(FILE)).unwrap());
    let (last, mut flipped) = (whole.len() - 1, whole.clone());
    flipped[last] ^= 1;
    for (bytes, cause) in [(&flipped[..], "damaged"), (&whole[..last], "incomplete")] {
        fs::write(&file, bytes).unwrap();
        restore(&folder, &data).await.fails_with(cause);
        run_plait(&["restore", text(&folder), "--verify-only"]).await.fails_with(cause);
        assert!(!data.exists());
    }
    fs::write(&file, whole).unwrap();
    run_plait(&["restore", text(&folder), "--verify-only"]).await.ok();

    let joiner = Node::new([format!("--join={}", source.node(0).peer_address())]);
    restore(&folder, &joiner.data()).await.ok();
    joiner.launch();
    assert!(joiner.serving_or_exited().await.is_err());
    assert!(joiner.log().contains("without --join"), "{}", joiner.log());

    let restored = Node::new(["--replicas=1"]);
    restore(&folder, &restored.data()).await.ok();
    restored.start().await;
    let (api, ada) = (restored.api(), format!("{PEOPLE}/docs/ada"));
    api.get(&ada).await.problem(401, "unauthenticated");
    api.with_token(reader).get(&ada).await.ok();
    api.with_token(reader).delete(&ada).await.problem(403, "forbidden");
}
