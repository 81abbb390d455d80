//! The Rust client's core against real servers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures::TryStreamExt;
use plait_client::{
    Client, Consistency, Error, ErrorKind, Method, Model, Operation, Options, Precondition,
    TransactionOptions, TransactionState, Upload,
};
use plait_tests::{Api, Ports, eventually, on_one_and_three};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

on_one_and_three!(
    awkward_keys_arrive_as_themselves,
    options_reach_the_server,
    a_spawned_transaction_runs_again_after_a_conflict,
    a_transaction_that_is_given_up_leaves_nothing,
    a_lost_reply_is_settled,
    a_batch_is_all_or_nothing,
    streams_go_both_ways,
    a_record_is_asked_for_at_its_primary,
);

fn add_one() -> Value {
    json!({"$inc": {"count": 1}})
}

async fn awkward_keys_arrive_as_themselves(api: Api) {
    let name = api.name("../odd name?");
    let documents = api.client().collection::<Value>(&name);
    let mut keys = [".", "..", "...", "a/b", "a%2Fb", "a+b", "a b", "a\0b", "a?b#c", "ü", "\\"];
    for key in keys {
        documents.put(key, &json!({})).await.unwrap();
        assert_eq!(documents.get(key).await.unwrap(), Some(json!({"_id": key})));
    }
    keys.sort();
    let found = documents.find(json!({})).page_size(3).stream().into_vec().await.unwrap();
    assert_eq!(found, keys.map(|key| json!({"_id": key})));
    assert_eq!(documents.delete("").await.unwrap_err().kind(), ErrorKind::BadRequest);
    let huge = documents.get("k".repeat(100_000).as_str()).await;
    assert_eq!(huge.unwrap_err().kind(), ErrorKind::TooLarge);

    let client = api.client();
    assert!(client.list(Model::Collection).into_vec().await.unwrap().contains(&name));
    assert!(client.remove(Model::Collection, &name).await.unwrap());
    assert!(!client.remove(Model::Collection, &name).await.unwrap());
    assert_eq!(client.cluster_status().await.unwrap().nodes.len(), api.urls().len());
}

async fn options_reach_the_server(api: Api) {
    let (client, name) = (api.client(), api.name("options"));
    let documents = client.collection::<Value>(&name);
    let under = |precondition| documents.with(Options::new().precondition(precondition));
    let first = under(Precondition::Absent).put("a", &json!({"count": 1})).await.unwrap();
    let past = client.last_timestamp().unwrap();
    under(Precondition::Matches(first.clone())).patch("a", add_one()).await.unwrap();
    for precondition in [Precondition::Absent, Precondition::Matches(first)] {
        let error = under(precondition).put("a", &json!({})).await.unwrap_err();
        assert_eq!((error.kind(), error.status()), (ErrorKind::PreconditionFailed, Some(412)));
    }
    let once = documents.with(Options::new().idempotency_key(&name).timeout(Duration::MAX));
    for _ in 0..2 {
        assert_eq!(once.patch("a", add_one()).await.unwrap()["count"], 3);
    }

    let nearest =
        Options::new().consistency(Consistency::One).max_staleness(Duration::from_secs(60));
    let nearest = api.at(1).client().with(nearest.after(client.last_timestamp().unwrap()));
    let then = client.with(Options::new().as_of(past));
    let snapshot = then.begin().await.unwrap();
    for (database, count) in [(&*nearest, 3), (&*then, 1), (&*snapshot, 1)] {
        let found = database.collection::<Value>(&name).get("a").await.unwrap();
        assert_eq!(found.unwrap()["count"], count);
    }
    let misfit = client.collection::<u8>(&name).get("a").await;
    assert_eq!(misfit.unwrap_err().kind(), ErrorKind::Decode);
}

async fn a_spawned_transaction_runs_again_after_a_conflict(api: Api) {
    let name = api.name("contended");
    let (runs, all_have_read) =
        (Arc::new(AtomicUsize::new(0)), Arc::new(tokio::sync::Barrier::new(6)));
    let tasks = (0..6).map(|node| {
        let (client, name) = (api.at(node).client(), name.clone());
        let (runs, all_have_read) = (runs.clone(), all_have_read.clone());
        tokio::spawn(async move {
            let (name, runs, all_have_read) = (&name, &runs, &all_have_read);
            let work = client.transaction(|transaction| async move {
                let counters = transaction.collection::<Value>(name);
                let count =
                    counters.get("a").await?.map_or(0, |old| old["count"].as_u64().unwrap());
                if runs.fetch_add(1, SeqCst) < 6 {
                    all_have_read.wait().await;
                }
                counters.put("a", &json!({"count": count + 1})).await?;
                Ok(count)
            });
            work.await.unwrap()
        })
    });
    let mut counts = futures::future::try_join_all(tasks).await.unwrap();
    counts.sort();
    assert_eq!(counts, [0, 1, 2, 3, 4, 5]);
    assert!(runs.load(SeqCst) >= 11);
}

async fn a_transaction_that_is_given_up_leaves_nothing(api: Api) {
    let (client, name) = (api.client(), &api.name("given_up"));
    let refused = client.transaction(|transaction| async move {
        transaction.collection(name).put("a", &json!({})).await?;
        Err::<(), _>(Error::application(std::fmt::Error))
    });
    let refused = refused.await.unwrap_err();
    assert!(std::error::Error::source(&refused).unwrap().is::<std::fmt::Error>());

    for is_explicit in [true, false] {
        let transaction = client.begin().await.unwrap();
        let id = transaction.id().to_owned();
        transaction.collection(name).put("a", &json!({})).await.unwrap();
        assert_eq!(client.transaction_state(&id).await.unwrap(), TransactionState::Open);
        if is_explicit {
            transaction.rollback().await.unwrap();
        }
        drop(transaction);
        eventually("it is rolled back", || async {
            (client.transaction_state(&id).await.unwrap() == TransactionState::Aborted)
                .then_some(())
        })
        .await;
    }
    let reader = client.begin_with(TransactionOptions::new().read_only()).await.unwrap();
    let documents = reader.collection::<Value>(name);
    assert_eq!(documents.put("a", &json!({})).await.unwrap_err().kind(), ErrorKind::BadRequest);
    assert_eq!(documents.count(json!({})).await.unwrap(), 0);
}

/// Passes bytes to and from a server, but hangs up instead of passing on the reply to any request
/// that holds `victim`. Returns its address and a count of the replies that it lost.
async fn lossy_relay(server_url: String, victim: &'static str) -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, lost) =
        (listener.local_addr().unwrap().to_string(), Arc::new(AtomicUsize::new(0)));
    let relay = move |mut client: TcpStream, url: String, lost: Arc<AtomicUsize>| async move {
        let mut server = TcpStream::connect(url.trim_start_matches("http://")).await?;
        let (mut request, mut reply, mut is_doomed) = (vec![0; 4096], vec![0; 4096], false);
        loop {
            let (bytes, onward) = tokio::select! {
                size = client.read(&mut request) => (&request[..size?], &mut server),
                size = server.read(&mut reply) => (&reply[..size?], &mut client),
            };
            if bytes.is_empty() || (is_doomed && bytes.starts_with(b"HTTP/1.1")) {
                lost.fetch_add(is_doomed.into(), SeqCst);
                return std::io::Result::Ok(());
            }
            is_doomed |=
                !bytes.starts_with(b"HTTP/1.1") && String::from_utf8_lossy(bytes).contains(victim);
            onward.write_all(bytes).await?;
        }
    };
    let counter = lost.clone();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client, server_url.clone(), counter.clone()));
        }
    });
    (address, lost)
}

async fn a_lost_reply_is_settled(api: Api) {
    let (name, closed) = (&api.name("lossy"), Ports::reserve());
    let counters = api.client().collection::<Value>(name);
    counters.put("a", &json!({"count": 0})).await.unwrap();
    let behind_relay = async |victim| {
        let (relay, lost) = lossy_relay(api.url(), victim).await;
        (Client::new(&format!("{},{relay},{}", closed.http, api.url())).unwrap(), lost)
    };

    let (client, lost) = behind_relay("PATCH").await;
    assert_eq!(client.collection::<Value>(name).patch("a", add_one()).await.unwrap()["count"], 1);
    assert_eq!(lost.load(SeqCst), 1);
    for (victim, expected_runs, count) in [("/commit", 1, 2), ("PATCH", 2, 3)] {
        let ((client, lost), runs) = (behind_relay(victim).await, &AtomicUsize::new(0));
        let work = client.transaction(|transaction| async move {
            runs.fetch_add(1, SeqCst);
            // Even work that ignores the loss must not commit a write that it knows nothing of.
            Ok(transaction.collection::<Value>(name).patch("a", add_one()).await.is_ok())
        });
        assert!(work.await.unwrap());
        assert_eq!((lost.load(SeqCst), runs.load(SeqCst)), (1, expected_runs), "{victim}");
        assert_eq!(counters.get("a").await.unwrap().unwrap()["count"], count, "{victim}");
    }

    let (relay, _) = lossy_relay(api.url(), "PATCH").await;
    for (urls, kind) in [
        (closed.http.to_string(), ErrorKind::Unavailable),
        (format!("{relay},{}", closed.http), ErrorKind::OutcomeUnknown),
    ] {
        let client =
            Client::builder().urls(urls.split(',')).retry_period(Duration::from_millis(100));
        let counters = client.build().unwrap().collection::<Value>(name);
        assert_eq!(counters.patch("a", add_one()).await.unwrap_err().kind(), kind);
    }
}

async fn a_batch_is_all_or_nothing(api: Api) {
    let (client, name) = (api.client(), api.name("batch"));
    let mut operations = vec![
        Operation::put_document(&name, "a/b", &json!({"count": 1})),
        Operation::patch_row(&name, "..", &json!({"data": {"count": 2}})),
        Operation::sparql_update(&name, "INSERT DATA { <urn:a> <urn:count> 3 }"),
        Operation::get_row(&name, ".."),
        Operation::patch_document(&name, "missing", &add_one()),
    ];
    assert_eq!(client.batch(&operations).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(client.collection::<Value>(&name).get("a/b").await.unwrap(), None);
    operations.pop();
    let results = client.batch(&operations).await.unwrap();
    assert_eq!(results[3].json::<Value>().unwrap()["cells"]["data"]["count"], 2);
    for model in [Model::Collection, Model::Table, Model::Rdf] {
        assert!(client.list(model).into_vec().await.unwrap().contains(&name), "{model:?}");
    }
}

async fn streams_go_both_ways(api: Api) {
    let (client, name) = (api.client(), api.name("streams"));
    let route = |method, route| client.request(method, &["collections", &name, route]);
    let document = |index| json!({"_id": format!("d{index:04}"), "text": "x".repeat(index)});
    let documents: Vec<Value> = (0..1000).map(document).collect();
    let file: String = documents.iter().map(|document| format!("{document}\n")).collect();
    let upload = Upload::from_reader(std::io::Cursor::new(file.clone()));
    let imported = route(Method::POST, "import").upload(upload).await.unwrap();
    assert_eq!(imported.json::<Value>().unwrap()["imported"], 1000);

    let export = route(Method::GET, "export").download().await.unwrap();
    assert!(export.json_lines::<Value>().try_collect::<Vec<_>>().await.unwrap() == documents);
    let (export, mut copy) = (route(Method::GET, "export").download().await.unwrap(), Vec::new());
    assert_eq!(export.write_to(&mut copy).await.unwrap(), file.len() as u64);

    let error =
        route(Method::POST, "import").upload(Upload::from_bytes("{}\n{]")).await.unwrap_err();
    assert!(error.detail().contains("line 2") && error.field("imported").is_some(), "{error:?}");
}

async fn a_record_is_asked_for_at_its_primary(api: Api) {
    let (name, client) = (api.name("routed"), api.client());
    for id in (0..12).map(|number| format!("id {number}")) {
        let path = format!("/v1/collections/{name}/docs/{}", id.replace(' ', "%20"));
        let written =
            api.put(&path, json!({})).header("prefer", "return=minimal").await.expect(204);
        assert!(written.body.is_empty());
        assert_eq!(written.header("etag"), api.get(&path).await.ok().header("etag"));

        // An election may come between two requests, which is why this is waited for.
        eventually("one node is named by all the others, and the client asks there", async || {
            let mut named = Vec::new();
            for (index, url) in api.urls().iter().enumerate() {
                let reply = api.at(index).get(&path).await.ok();
                let primary = reply.headers.get("plait-primary").map(|url| url.to_str().unwrap());
                named.push(primary.unwrap_or(url).to_owned());
            }
            let read = client.request(Method::GET, &["collections", &name, "docs", &id]);
            let is_direct = read.send().await.unwrap().header("plait-primary").is_none();
            (is_direct && named.iter().all(|url| *url == named[0])).then_some(())
        })
        .await;
    }
}
