//! Locks through the Rust client.

use std::sync::Mutex;
use std::time::Duration;

use plait_client::{Activity, ErrorKind, LockMode, Locking, Model, Options, TransactionOptions};
use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

on_one_and_three!(a_rerun_keeps_its_age, locks_and_timeouts);

async fn a_rerun_keeps_its_age(api: Api) {
    let (client, name, attempts) = (&api.client(), &api.name("ages"), &Mutex::new(Vec::new()));
    let work = |transaction: plait_client::Transaction| async move {
        let open = client.transactions().await?.transactions;
        let own = open.into_iter().find(|open| open.id == transaction.id()).unwrap();
        assert_eq!((own.state, own.locking), (Activity::Idle, Locking::Pessimistic));
        attempts.lock().unwrap().push((own.began, own.age));
        if attempts.lock().unwrap().len() < 3 {
            client.abort_transaction(&own.id).await?;
        }
        transaction.collection::<Value>(name).put("a", &json!({})).await
    };
    client.transaction_with(TransactionOptions::new().pessimistic(), work).await.unwrap();
    let attempts = attempts.lock().unwrap();
    assert!(attempts.len() == 3 && attempts[2].0 > attempts[0].0, "{attempts:?}");
    assert!(attempts.iter().all(|(_, age)| *age == attempts[0].0), "{attempts:?}");
}

async fn locks_and_timeouts(api: Api) {
    let (client, name) = (api.client(), api.name("locked"));
    let options = TransactionOptions::new().pessimistic().lock_timeout(Duration::ZERO);
    let holder = client.begin_with(options.clone()).await.unwrap();
    let other = client.begin_with(options).await.unwrap();
    assert_eq!(holder.for_share().collection::<Value>(&name).get("a").await.unwrap(), None);
    other.lock(Model::Collection, &name, LockMode::Shared).await.unwrap();
    let hasty = client.with(Options::new().lock_timeout(Duration::ZERO));
    for refused in [
        other.for_update().collection::<Value>(&name).get("a").await.map(drop),
        other.lock(Model::Collection, &name, LockMode::Exclusive).await,
        hasty.collection::<Value>(&name).put("b", &json!({})).await.map(drop),
    ] {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::Locked);
    }
    holder.commit().await.unwrap();
    other.collection::<Value>(&name).put("a", &json!({})).await.unwrap();
    other.commit().await.unwrap();
}
