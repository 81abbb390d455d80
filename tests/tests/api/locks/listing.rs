//! The operator's view of open transactions, and ending them.

use plait_tests::{Api, Cluster, on_one_and_three};
use serde_json::{Value, json};

use super::{begin, listed, waiting};
use crate::slots::{Model, Slots};

on_one_and_three!(an_operator_sees_who_waits_and_aborts_any_of_them);

async fn an_operator_sees_who_waits_and_aborts_any_of_them(api: Api) {
    let slots = Slots::new(&api);
    let put = |inside: &Api, value| slots.put(inside, Model::Document, "a", value);
    let (holder, first, second) = (begin(&api).await, begin(&api).await, begin(&api).await);
    put(&holder, 1).await.ok();
    let aborted = waiting(&api, Some(&first), &holder, put(&first, 2)).await;
    let served = waiting(&api, Some(&second), &holder, put(&second, 3)).await;
    let single = waiting(&api, None, &holder, put(&api, 4)).await;

    let shown = listed(&api, |one| one["id"] == holder.transaction_id()).await;
    let summary = ["state", "locking", "isolation", "waits_for"].map(|name| shown[name].clone());
    assert_eq!(json!(summary), json!(["idle", "pessimistic", "serializable", []]));
    assert!(shown["locks"].as_u64() > Some(0) && shown["written_bytes"].as_u64() > Some(0));
    assert_eq!(shown["age"], shown["began"]);

    first.rollback().await.expect(204);
    aborted.await.unwrap().problem(409, "conflict").mentions("rolled back");
    let is_ours = |one: &Value| one["single_request"] == true && one["waits_for"][0] == shown["id"];
    let request = listed(&api, is_ours).await;
    assert_eq!(request["state"], "waiting");
    api.within(request["id"].as_str().unwrap()).rollback().await.expect(204);
    single.await.unwrap().problem(409, "conflict").mentions("rolled back");
    holder.rollback().await.expect(204);
    holder.commit().await.problem(409, "conflict");
    served.await.unwrap().ok();
    second.commit().await.ok();
    assert_eq!(slots.get(&api, Model::Document, "a").await, Some(3));
}

#[tokio::test]
async fn the_listing_has_pages_and_an_expired_transaction_leaves_it_and_its_locks() {
    let cluster = Cluster::builder().flags(&["--idle-transaction-ms=2000"]).start().await;
    let api = cluster.api();
    let put = |inside: &Api| inside.put("/v1/collections/c/docs/a", json!({}));
    let opened = [api.begin().await, api.begin().await, begin(&api).await];
    let page = || api.get("/v1/transactions").query("limit", 2);
    let first = page().await.ok().json();
    let second = page().query("cursor", first["cursor"].as_str().unwrap()).await.ok().json();
    let pages = [&first, &second].map(|page| page["transactions"].as_array().unwrap());
    let ids: Vec<_> = pages.into_iter().flatten().map(|one| one["id"].as_str().unwrap()).collect();
    assert_eq!(ids, opened.each_ref().map(Api::transaction_id));
    assert!(second["cursor"].is_null());

    put(&opened[2]).await.ok();
    put(&api).query("timeout_ms", 60_000).await.ok();
    opened[2].commit().await.problem(410, "expired");
    let nothing = json!({"transactions": [], "cursor": null, "unreachable": []});
    assert_eq!(page().await.ok().json(), nothing);
}
