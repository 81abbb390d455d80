//! What holds for every request: options, headers, errors, listings and the OpenAPI document.

use std::collections::BTreeSet;

use plait_tests::{Api, on_one_and_three, shared};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::slots::{Model, Slots};

on_one_and_three!(
    plait_after_gives_read_your_writes_at_any_node,
    objects_are_listed_from_one_snapshot_and_dropped,
    the_cluster_describes_itself,
);

async fn plait_after_gives_read_your_writes_at_any_node(api: Api) {
    let slots = Slots::new(&api);
    let path = slots.document("a");
    for (value, level) in (0..12).zip(["one", "quorum", "all"].iter().cycle()) {
        let write = slots.put(&api, Model::Document, "a", value).query("consistency", level);
        let written = write.await.ok().timestamp();
        let read = api.get(&path).query("consistency", "one").header("plait-after", written);
        let read = read.await.ok();
        assert_eq!(read.json()["value"], value);
        assert!(read.timestamp() >= written);
    }
    api.get(&path).query("consistency", "one").query("max_staleness_ms", 1).await.ok();
    let deleted = api.delete(&path).await.ok().timestamp();
    assert!(api.get(&path).query("consistency", "all").await.expect(404).timestamp() >= deleted);
}

async fn objects_are_listed_from_one_snapshot_and_dropped(api: Api) {
    let lists = [("collections", "collections"), ("tables", "tables"), ("rdf", "datasets")];
    for (model, (segment, member)) in Model::ALL.into_iter().zip(lists) {
        let all = format!("/v1/{segment}");
        let names = |page: &Value| -> Vec<String> {
            let entries = page[member].as_array().unwrap().iter();
            entries.map(|entry| entry["name"].as_str().unwrap().into()).collect()
        };
        let [kept, dropped] =
            [api.name("zz_kept"), api.name("zzz_dropped")].map(|name| Slots { name });
        kept.put(&api, model, "a", 1).await.ok();
        dropped.put(&api, model, "a", 1).await.ok();
        let first = api.get(&all).query("limit", 1).await.ok().json();
        let cursor = first["cursor"].as_str().unwrap();

        api.delete(&format!("{all}/{}", dropped.name)).await.expect(204);
        api.delete(&format!("{all}/{}", dropped.name)).await.problem(404, "not_found");
        assert_eq!(dropped.get(&api, model, "a").await, None);
        let rest = api.get(&all).query("cursor", cursor).query("limit", 100_000).await.ok().json();
        let then = [names(&first), names(&rest)].concat();
        assert!(then.is_sorted_by(|a, b| a < b) && rest["cursor"].is_null(), "{then:?}");
        assert!(then.contains(&kept.name) && then.contains(&dropped.name), "{then:?}");
        let now = names(&api.get(&all).query("limit", 100_000).await.ok().json());
        assert!(now.contains(&kept.name) && !now.contains(&dropped.name), "{now:?}");

        let elsewhere = api.get(&format!("/v1/tables/{}/rows", kept.name)).query("cursor", cursor);
        elsewhere.await.problem(400, "bad_request").mentions("another listing");
    }
}

async fn the_cluster_describes_itself(api: Api) {
    api.get("/health").await.expect(200);
    api.get("/ready").await.expect(200);
    let cluster = api.at(0).get("/v1/cluster").await.ok().json();
    let nodes = cluster["nodes"].as_array().unwrap();
    let urls: BTreeSet<_> = nodes.iter().map(|node| node["url"].as_str().unwrap()).collect();
    assert_eq!(urls, api.urls().iter().map(String::as_str).collect());
    assert!(nodes.iter().any(|node| node["id"] == cluster["node"] && node["url"] == api.urls()[0]));
    let shards = cluster["shards"].as_array().unwrap();
    assert!(shards.iter().all(|shard| shard["replicas"].as_array().unwrap().len() == nodes.len()));

    let status = api.cli(&["status"]).await.ok().stdout;
    for node in nodes {
        let (url, peers) = (node["url"].as_str().unwrap(), node["peer_address"].as_str().unwrap());
        assert!(status.lines().any(|line| line.contains(url) && line.contains(peers)), "{status}");
    }
    assert_eq!(
        status.lines().skip_while(|line| !line.starts_with("SHARD")).count(),
        shards.len() + 1
    );
}

#[tokio::test]
async fn every_mistake_gets_a_problem_that_names_it() {
    let api = shared::one_node().await;
    let slots = Slots::new(&api);
    let (path, find) = (slots.document("a"), format!("/v1/collections/{}/find", slots.name));
    for (call, cause) in [
        (api.put(&path, "{}").query("consistancy", "all"), "unknown option \"consistancy\""),
        (api.put(&path, "{}").query("consistency", "most"), "one, quorum or all"),
        (api.put(&path, "{}").query("timeout_ms", -1), "timeout_ms"),
        (api.put(&path, "{}").header("plait-transacton", "1"), "unknown header"),
        (api.put(&path, "{}").header("plait-after", "soon"), "Plait-After"),
        (api.put(&path, "{}").header("if-match", "\"open"), "if-match"),
        (api.put(&slots.document("100%"), "{}"), "%25"),
        (api.put(&slots.document("%ff"), "{}"), "UTF-8"),
        (api.get("/health").query("verbose", 1), "unknown option"),
        (api.get("/v1/tables").query("limit", "ten"), "limit"),
        (api.get("/v1/tables").query("limit", 0), "limit"),
        (api.get("/v1/tables").query("limit", 1).query("limit", 2), "limit"),
        (api.get("/v1/tables").query("cursor", "AAAA"), "cursor"),
        (api.post(&find, json!({ "fliter": {} })), "fliter"),
        (api.post("/v1/batch", "{\n  \"operations\": oops"), "line 2 column 17"),
        (api.post("/v1/batch", "[[]]"), "must be a JSON object"),
        (api.post("/v1/batch", ""), "operations"),
    ] {
        call.await.problem(400, "bad_request").mentions(cause);
    }
    assert!(slots.scan(&api, Model::Document, 0).await.is_empty());

    api.get("/v1/nothing").await.problem(404, "not_found").mentions("/v1/nothing");
    let allowed = api.post(&path, "{}").await.problem(405, "bad_request").header("allow");
    assert!(["GET", "PUT", "PATCH", "DELETE"].iter().all(|method| allowed.contains(method)));
    assert_eq!(api.request("HEAD", "/v1/tables").await.expect(200).text(), "");
    let conditional =
        api.delete(&format!("/v1/collections/{}", slots.name)).header("if-match", "*");
    conditional.await.problem(422, "unsupported").mentions("If-Match");
    api.get("/v1/tables").query("timeout_ms", u64::MAX).await.ok();
}

/// Announces `missing_bytes` more than it sends, and reads only once it has sent everything.
async fn send_then_read(api: &Api, line: &str, body: &str, missing_bytes: usize) -> String {
    let mut stream = TcpStream::connect(api.url().trim_start_matches("http://")).await.unwrap();
    let length = body.len() + missing_bytes;
    let headers = format!("Host: localhost\r\nConnection: close\r\nContent-Length: {length}");
    stream
        .write_all(format!("{line} HTTP/1.1\r\n{headers}\r\n\r\n{body}").as_bytes())
        .await
        .unwrap();
    if missing_bytes > 0 {
        stream.shutdown().await.unwrap();
    }
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await.unwrap();
    reply
}

#[tokio::test]
async fn an_early_refusal_reaches_a_client_that_is_still_sending() {
    let api = shared::one_node().await;
    let collection = format!("/v1/collections/{}", api.name("refused"));
    let body = format!("{{}}\n{{oops\n{}", "{}\n".repeat(12_000_000));
    for (line, status) in [
        (format!("PUT {collection}/docs/a"), 413),
        (format!("POST {collection}/import"), 400),
        (format!("POST {collection}/nothing"), 404),
    ] {
        let reply = send_then_read(&api, &line, &body, 0).await;
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{line}: {reply}");
    }
}

#[tokio::test]
async fn a_body_that_is_cut_short_writes_nothing() {
    let api = shared::one_node().await;
    let path = Slots::new(&api).document("a");
    let reply = send_then_read(&api, &format!("PUT {path}"), "{}", 1).await;
    assert!(!reply.starts_with("HTTP/1.1 2"), "{reply}");
    api.get(&path).await.problem(404, "not_found");
}

#[tokio::test]
async fn openapi_describes_every_route() {
    let api = shared::one_node().await;
    let document = api.get("/openapi.json").await.ok().json();
    assert_references_resolve(&document, &document);

    let mut ids = BTreeSet::new();
    for (template, operations) in document["paths"].as_object().unwrap() {
        let path = template.replace(['{', '}'], "");
        let allowed = api.request("TRACE", &path).await.expect(405).header("allow").to_lowercase();
        let served: BTreeSet<_> = allowed.split(',').chain(["head"]).collect();
        let operations = operations.as_object().unwrap();
        assert_eq!(served, operations.keys().map(String::as_str).chain(["head"]).collect());

        for operation in operations.values() {
            assert!(ids.insert(operation["operationId"].to_string()), "{operation}");
            assert!(operation["summary"].is_string(), "{template} has no summary");
            assert!(operation["responses"]["default"].is_object(), "{operation}");
            let parameters = operation["parameters"].as_array().unwrap().iter();
            let segments = parameters.filter(|parameter| parameter["in"] == "path").count();
            assert_eq!(segments, template.matches('{').count(), "{template}");
        }
    }
    for path in [
        "/health",
        "/v1/batch",
        "/v1/cluster",
        "/v1/transactions/{id}/commit",
        "/v1/collections/{name}/docs/{id}",
        "/v1/tables/{name}/rows/{key}",
        "/v1/rdf/{name}/sparql",
    ] {
        assert!(document["paths"][path].is_object(), "{path} is missing");
    }
}

fn assert_references_resolve(document: &Value, part: &Value) {
    if let Some(reference) = part["$ref"].as_str() {
        assert!(document.pointer(&reference[1..]).is_some(), "{reference} leads nowhere");
    }
    let members = part.as_object().into_iter().flat_map(|members| members.values());
    let children = members.chain(part.as_array().into_iter().flatten());
    children.for_each(|child| assert_references_resolve(document, child));
}
