//! Issuing and revoking tokens, through the API, the client and the command line.

use std::fs;

use plait_client::ErrorKind;
use plait_tests::{Api, plait_command, run, scratch_folder, shared};
use serde_json::json;

use super::{ADMIN_TOKEN, forbidden, grants, named_holder, one_node};

on_guarded!(a_change_holds_on_every_node_at_once, every_command_takes_a_token_and_an_authority);

async fn a_change_holds_on_every_node_at_once(admin: Api) {
    let (client, collection) = (admin.client(), admin.name("notes"));
    let read = |api: &Api| {
        api.post(&format!("/v1/collections/{collection}/count"), "").query("consistency", "one")
    };
    let (api, name) = named_holder(&admin, "read:*").await;
    for _ in admin.urls() {
        read(&api).await.ok();
    }
    let again = client.create_token(&name, &[]).await.unwrap_err();
    assert_eq!(again.kind(), ErrorKind::DuplicateKey);

    let narrower = grants("write:table/a*/f admin:rdf/b");
    client.change_token(&name, &narrower).await.unwrap();
    for _ in admin.urls() {
        forbidden(read(&api), &name).await;
    }
    assert_eq!(client.token(&name).await.unwrap().unwrap().grants, narrower);
    let first = admin.get("/v1/tokens?limit=1").await.ok().json();
    let everything = json!([{"level": "admin", "prefix": ""}]);
    assert_eq!(first["tokens"], json!([{"name": "admin", "grants": everything}]));
    let rest = admin.get("/v1/tokens").query("cursor", first["cursor"].as_str().unwrap());
    assert!(rest.await.ok().text().contains(&name));

    assert!(client.revoke_token(&name).await.unwrap());
    for _ in admin.urls() {
        read(&api).await.problem(401, "unauthenticated");
        api.get("/v1/cluster").await.problem(401, "unauthenticated");
    }
    assert!(!client.revoke_token(&name).await.unwrap());
    let refused = api.client().cluster_status().await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Unauthenticated);
}

async fn every_command_takes_a_token_and_an_authority(admin: Api) {
    let (name, folder) = (admin.name("loaded"), scratch_folder());
    let grant = format!("write:collection/{name}");
    let secret = admin.cli(&["token", "create", &name, &grant]).await.ok().stdout;
    let listed = admin.cli(&["token", "list"]).await.ok().stdout;
    assert!(listed.lines().any(|line| line == format!("{name} {grant}")), "{listed}");

    let (api, file) = (admin.with_token(Some(secret.trim())), folder.path().join("a.jsonl"));
    fs::write(&file, "{\"_id\":1}\n").unwrap();
    api.cli(&["import", "collection", &name, file.to_str().unwrap()]).await.ok();
    assert_eq!(api.cli(&["export", "collection", &name]).await.ok().stdout, "{\"_id\":1}\n");
    api.cli(&["status"]).await.ok();
    api.cli(&["token", "list"]).await.fails_with("lacks admin on everything");
    admin.cli(&["token", "change", &name, "read:table/x"]).await.ok();
    api.cli(&["export", "collection", &name]).await.fails_with("forbidden");
    admin.cli(&["token", "revoke", &name]).await.ok();
    api.cli(&["status"]).await.fails_with("revoked");
    admin.with_token(None).cli(&["status"]).await.fails_with("asks for a token");
}

#[tokio::test]
async fn a_malformed_token_is_refused_with_its_cause() {
    let admin = one_node().await.api();
    let create =
        |name: &str, grant| admin.post("/v1/tokens", json!({"name": name, "grants": [grant]}));
    let sound = json!({"level": "read", "name": "a"});
    for (grant, cause) in [
        (json!({"level": "read"}), "either a name or a prefix"),
        (json!({"level": "read", "name": "a", "prefix": "a"}), "either a name or a prefix"),
        (json!({"level": "read", "name": ""}), "empty"),
        (json!({"level": "all", "name": "a"}), "all"),
        (json!({"level": "read", "name": "a", "famly": "f"}), "famly"),
        (json!({"level": "read", "name": "a", "family": "f"}), "only the model table"),
        (json!({"level": "admin", "model": "table", "name": "a", "family": "f"}), "whole table"),
    ] {
        create("sound", grant).await.problem(400, "bad_request").mentions(cause);
    }
    for name in ["", "a b", "a\n", "admin", &"a".repeat(129)] {
        create(name, sound.clone()).await.problem(400, "bad_request").mentions("name");
    }
    let many = json!({"name": "sound", "grants": vec![&sound; 257]});
    admin.post("/v1/tokens", many).await.problem(422, "limit_exceeded");
    create("sound", sound.clone()).header("idempotency-key", 1).await.problem(422, "unsupported");
    admin.get("/v1/tokens/sound").await.expect(404);
    admin.put("/v1/tokens/admin", json!({"grants": []})).await.problem(409, "constraint_violated");
    admin.delete("/v1/tokens/admin").await.expect(409).mentions("PLAIT_ADMIN_TOKEN");

    let open = shared::one_node().await;
    let first = open.post("/v1/tokens", json!({"name": "first", "grants": []}));
    first.await.problem(422, "unsupported").mentions("PLAIT_ADMIN_TOKEN");
}

#[tokio::test]
async fn secrets_reach_no_log_no_disk_and_no_message() {
    let cluster = one_node().await;
    let (admin, node) = (cluster.api(), cluster.node(0));
    let (api, name) = named_holder(&admin, "read:*").await;
    let (secret, client) = (api.token().unwrap(), admin.client());
    let mut shown = vec![
        api.put("/v1/collections/a/docs/1", "{}").await.expect(403).text(),
        admin.get("/v1/tokens").await.ok().text(),
        admin.delete(&format!("/v1/tokens/{secret}")).await.expect(404).text(),
        admin.get("/v1/cluster").header("authorization", secret).await.expect(400).text(),
        format!("{client:?} {:?}", api.client()),
    ];
    client.revoke_token(&name).await.unwrap();
    shown.push(api.get("/v1/cluster").await.expect(401).text());

    let folder = scratch_folder();
    fs::write(folder.path().join("plait.toml"), format!("admin_token = '{secret}'")).unwrap();
    let with_password =
        format!("status --url {}", node.url().replace("//", &format!("//:{secret}@")));
    for arguments in ["serve -h", "status --help", "serve --config plait.toml", &with_password] {
        let mut command = plait_command();
        command.current_dir(folder.path()).args(arguments.split(' '));
        command.env("PLAIT_ADMIN_TOKEN", ADMIN_TOKEN).env("PLAIT_TOKEN", secret);
        let output = run(command).await;
        assert_eq!(output.code == Some(0), arguments.contains("-h"), "{output:?}");
        shown.push(format!("{output:?}"));
    }

    let (mut folders, mut stored) = (vec![node.data()], String::new());
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            match fs::read(&path) {
                Ok(bytes) => stored += &String::from_utf8_lossy(&bytes),
                Err(_) => folders.extend(path.is_dir().then_some(path)),
            }
        }
    }
    assert!(stored.contains(&name), "the search must be able to find what is stored");
    for text in shown.into_iter().chain([node.log(), stored]) {
        assert!(!text.contains(secret) && !text.contains(ADMIN_TOKEN), "{text:.2000}");
    }
}
