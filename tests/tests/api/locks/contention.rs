//! Queues, deadlocks, and what meets a lock.

use futures::future::join_all;
use plait_tests::{Api, Call, on_one_and_three};
use serde_json::json;

use super::{assert_locked, begin, for_share, for_update, waiting};
use crate::slots::{Model, Slots};

on_one_and_three!(
    thirty_two_clients_increment_one_key_without_a_conflict,
    opposite_orders_always_finish,
    a_deadlock_costs_the_younger_and_a_rerun_keeps_its_age,
    a_younger_holder_is_left_to_finish_and_the_oldest_is_next,
    shared_locks_admit_each_other_and_can_be_upgraded,
    a_wait_ends_at_the_lock_timeout_or_the_deadline,
    an_optimistic_writer_conflicts_and_a_single_request_waits,
);

/// The machine may be slow, and that is not what is tested.
fn patiently(call: Call) -> Call {
    call.query("timeout_ms", 80_000)
}

async fn thirty_two_clients_increment_one_key_without_a_conflict(api: Api) {
    let slots = Slots::new(&api);
    let (document, row) = (slots.document("n"), slots.row("n"));
    let graph = format!("/v1/graphs/{}/cypher", slots.name);
    let cypher = |api: &Api, statement: &str| api.post(&graph, json!({"statement": statement}));
    // The entries of the index lie on other shards, and differ with each increment.
    let index = format!("/v1/collections/{}/indexes/by_value", slots.name);
    api.put(&index, json!({"keys": {"value": 1}})).await.ok();
    for model in Model::ALL {
        slots.put(&api, model, "n", 0).await.ok();
    }
    cypher(&api, "CREATE (:Counter {value: 0})").await.ok();

    let increment = async |way: usize, client: usize| {
        let inside = begin(&api.at(client)).await;
        let call = match way {
            0 if client.is_multiple_of(2) => inside.patch(&document, json!({"$inc": {"value": 1}})),
            0 => {
                let old = patiently(for_update(inside.get(&document))).await.ok().json();
                slots.put(&inside, Model::Document, "n", old["value"].as_i64().unwrap() + 1)
            }
            1 => inside.post(
                &format!("{row}/increment"),
                json!({"family": "data", "column": "value", "by": 1}),
            ),
            2 => {
                let update = "DELETE { <urn:slot:n> <urn:value> ?old } INSERT { <urn:slot:n> <urn:value> ?new }
                              WHERE { <urn:slot:n> <urn:value> ?old BIND(?old + 1 AS ?new) }";
                inside.post(&slots.sparql(), update).content_type("application/sparql-update")
            }
            _ => cypher(&inside, "MATCH (n:Counter) SET n.value = n.value + 1"),
        };
        patiently(call).await.ok();
        inside.commit().await.ok();
    };
    for way in 0..4 {
        join_all((0..32).map(|client| increment(way, client))).await;
    }
    for model in Model::ALL {
        assert_eq!(slots.get(&api, model, "n").await, Some(32), "{model:?}");
    }
    assert_eq!(slots.scan(&api, Model::Document, 1).await, [("n".into(), 32)].into());
    let counted = cypher(&api, "MATCH (n:Counter) RETURN n.value").await.ok().json();
    assert_eq!(counted["data"]["values"], json!([[32]]));
}

/// Six keys lie on more than one of four shards.
async fn opposite_orders_always_finish(api: Api) {
    const KEYS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
    let slots = Slots::new(&api);
    for key in KEYS {
        slots.put(&api, Model::Document, key, 0).await.ok();
    }
    let run = async |client: usize| {
        let (mut keys, mut settings) = (KEYS, json!({"locking": "pessimistic"}));
        keys.rotate_left(client / 2);
        if client % 2 == 1 {
            keys.reverse();
        }
        'attempts: loop {
            let opened = api.post("/v1/transactions", &settings).await.expect(201).json();
            let inside = api.within(opened["id"].as_str().unwrap());
            settings["age"] = opened["age"].clone();
            for key in keys {
                let call = inside.patch(&slots.document(key), json!({"$inc": {"value": 1}}));
                let reply = patiently(call).await;
                if !reply.is_ok() {
                    reply.problem(409, "conflict").mentions("deadlock");
                    continue 'attempts;
                }
            }
            break inside.commit().await.ok();
        }
    };
    join_all((0..8).map(run)).await;
    let values = slots.scan(&api, Model::Document, 0).await;
    assert_eq!(values, KEYS.map(|key| (key.into(), 8)).into());
}

async fn a_deadlock_costs_the_younger_and_a_rerun_keeps_its_age(api: Api) {
    let slots = Slots::new(&api);
    let put = |inside: &Api, key| slots.put(inside, Model::Table, key, 1);
    let failed = api.post("/v1/transactions", json!({"locking": "pessimistic"})).await.json();
    api.within(failed["id"].as_str().unwrap()).rollback().await.expect(204);
    for older_waits_first in [true, false] {
        let younger = begin(&api).await;
        let older = api.begin_with(json!({"locking": "pessimistic", "age": failed["age"]})).await;
        put(&older, "a").await.ok();
        put(&younger, "b").await.ok();
        let (won, lost) = if older_waits_first {
            let won = waiting(&api, Some(&older), &younger, put(&older, "b")).await;
            let lost = put(&younger, "a").await;
            (won.await.unwrap(), lost)
        } else {
            let lost = waiting(&api, Some(&younger), &older, put(&younger, "a")).await;
            (put(&older, "b").await, lost.await.unwrap())
        };
        won.ok();
        lost.problem(409, "conflict").mentions("older transaction");
        younger.commit().await.problem(409, "conflict").mentions("older transaction");
        older.commit().await.ok();
    }
}

async fn a_younger_holder_is_left_to_finish_and_the_oldest_is_next(api: Api) {
    let slots = Slots::new(&api);
    slots.put(&api, Model::Document, "n", 0).await.ok();
    let add = |inside: &Api| inside.patch(&slots.document("n"), json!({"$inc": {"value": 1}}));
    let (oldest, older, holder) = (begin(&api).await, begin(&api).await, begin(&api).await);
    add(&holder).await.ok();
    // With a lock of its own it wounds the holder, which waits for nobody and so lives.
    slots.put(&oldest, Model::Document, "other", 0).await.ok();
    let third = waiting(&api, Some(&older), &holder, add(&older)).await;
    let second = waiting(&api, Some(&oldest), &holder, add(&oldest)).await;
    slots.put(&holder, Model::Table, "more", 0).await.ok();
    holder.commit().await.ok();
    assert_eq!(second.await.unwrap().ok().json()["value"], 2);
    oldest.commit().await.ok();
    assert_eq!(third.await.unwrap().ok().json()["value"], 3);
    older.commit().await.ok();
}

async fn shared_locks_admit_each_other_and_can_be_upgraded(api: Api) {
    let slots = Slots::new(&api);
    let path = slots.document("a");
    api.put(&path, json!({})).await.ok();
    let (writer, first, second) = (begin(&api).await, begin(&api).await, begin(&api).await);
    for_share(first.get(&path)).await.ok();
    for_share(second.get(&path)).await.ok();
    assert_locked(for_update(writer.get(&path))).await;
    assert_locked(first.put(&path, json!({}))).await;
    second.commit().await.ok();

    // A new reader stays behind the waiting writer, but the holder passes it.
    let written = waiting(&api, Some(&writer), &first, for_update(writer.get(&path))).await;
    assert_locked(for_share(begin(&api).await.get(&path))).await;
    first.put(&path, json!({"by": "first"})).await.ok();
    first.commit().await.ok();
    assert_eq!(written.await.unwrap().ok().json()["by"], "first");
    writer.commit().await.ok();
}

async fn a_wait_ends_at_the_lock_timeout_or_the_deadline(api: Api) {
    let slots = Slots::new(&api);
    let put = |inside: &Api, key, value| slots.put(inside, Model::Document, key, value);
    let holder = begin(&api).await;
    put(&holder, "a", 1).await.ok();

    let hasty = api.begin_with(json!({"locking": "pessimistic", "lock_timeout_ms": 20})).await;
    put(&hasty, "b", 2).await.ok();
    put(&hasty, "a", 2).await.problem(409, "locked").mentions("is 20");
    assert_locked(put(&hasty, "a", 2)).await;
    assert_locked(put(&api, "a", 2)).await;
    hasty.commit().await.ok();

    let late = begin(&api).await;
    put(&late, "b", 3).await.ok();
    put(&late, "a", 3).query("timeout_ms", 1000).await.problem(409, "conflict").mentions("lock");
    late.commit().await.problem(409, "conflict");
    put(&holder, "b", 1).await.ok();
    holder.rollback().await.expect(204);
    assert_eq!(slots.scan(&api, Model::Document, 0).await, [("b".into(), 2)].into());
}

async fn an_optimistic_writer_conflicts_and_a_single_request_waits(api: Api) {
    let slots = Slots::new(&api);
    for model in Model::ALL {
        slots.put(&api, model, "a", 0).await.ok();
        let (holder, optimist) = (begin(&api).await, api.begin().await);
        slots.put(&holder, model, "a", 1).await.ok();
        assert_eq!(slots.get(&api, model, "a").await, Some(0));
        slots.put(&optimist, model, "a", 2).await.ok();
        optimist.commit().await.problem(409, "conflict").mentions("locked");
        let single = waiting(&api, None, &holder, slots.put(&api, model, "a", 3)).await;
        let committed = holder.commit().await.ok().timestamp();
        assert!(single.await.unwrap().ok().timestamp() > committed);
        assert_eq!(slots.get(&api, model, "a").await, Some(3));
    }
}
