//! Certificates, the two ports under TLS, and the refusal to listen without credentials.
//!
//! Every test on three guarded nodes also runs over TLS, relayed requests included.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use plait_client::{Client, ErrorKind};
use plait_tests::{
    Api, Cluster, Node, command_without_settings, plait_binary, run, run_plait, scratch_folder,
};

use super::{ADMIN_TOKEN, certificates, new_authority, one_node, three_nodes, tls_flag};

#[tokio::test]
async fn a_client_trusts_only_the_authority_that_it_is_given() {
    let (api, foreign) = (three_nodes().await.api(), new_authority().await);
    let status = api.client().cluster_status().await.unwrap();
    assert!(status.nodes.iter().all(|node| node.url.starts_with("https://")));
    let wary = Client::builder().urls(api.urls()).token(ADMIN_TOKEN);
    let wary = wary.ca_pem(fs::read(foreign.path().join("ca.pem")).unwrap()).build().unwrap();
    assert_eq!(wary.cluster_status().await.unwrap_err().kind(), ErrorKind::Tls);
    run_plait(&["status", "--url", &api.url()]).await.fails_with("cannot trust");
    let plain = Api::new(vec![api.url().replace("https", "http")]);
    plain.cli(&["status"]).await.fails_with("needs https://");
    let bench = ["bench", "--workload=c", "--seconds=1", "--records=2", "--clients=1"];
    api.cli(&bench).await.ok();
}

#[tokio::test]
async fn only_a_node_with_a_certificate_of_the_cluster_joins() {
    let (secure, plain, foreign) = (three_nodes().await, one_node().await, new_authority().await);
    let own_authority = fs::read_to_string(certificates().await.join("ca.pem")).unwrap();
    // This one trusts the cluster, so that it is the cluster that must refuse.
    let trusting = new_authority().await;
    let bundle = trusting.path().join("localhost/ca.pem");
    fs::write(&bundle, fs::read_to_string(&bundle).unwrap() + &own_authority).unwrap();
    for (cluster, flag, cause) in [
        (secure, "--zone=plain".into(), "only one of the two nodes speaks TLS"),
        (secure, tls_flag(foreign.path(), "localhost"), "invalid peer certificate"),
        (secure, tls_flag(trusting.path(), "localhost"), "received fatal alert"),
        (plain, tls_flag(foreign.path(), "localhost"), "only one of the two nodes speaks TLS"),
    ] {
        let node = Node::new([flag, format!("--join={}", cluster.node(0).peer_address())]);
        node.launch();
        assert_eq!(node.exited().await.code(), Some(1));
        assert!(node.log().contains(cause), "expected {cause:?}");
        let members = cluster.api().cluster_status().await.unwrap().nodes;
        assert_eq!(members.len(), cluster.nodes().len());
    }
}

#[tokio::test]
async fn a_later_certificate_is_of_the_same_authority_and_https_can_be_fetched() {
    let folder = certificates().await;
    let make = async |host| run_plait(&["certificates", folder.to_str().unwrap(), host]).await;
    make("later.test,10.0.0.9").await.ok();
    for (host, cause) in [("later.test", "exists"), ("a.test:7420", "port"), ("../a", "host name")]
    {
        make(host).await.fails_with(cause);
    }
    for key in ["ca-key.pem", "later.test/key.pem"] {
        assert_eq!(fs::metadata(folder.join(key)).unwrap().permissions().mode() & 0o077, 0);
    }

    // A node checks at its start that its authority has signed its certificate.
    let far = Cluster::builder().flags(&[&tls_flag(folder, "later.test")]).start().await;
    let update = |api: Api, text: String| {
        api.post("/v1/rdf/a/sparql", text).content_type("application/sparql-update")
    };
    update(far.api(), "INSERT DATA { <urn:s> <urn:p> 1 }".into()).await.ok();
    let (url, foreign) = (far.api().url(), new_authority().await);
    let fetch = format!(
        "LOAD <{url}/v1/rdf/a/data?default> ;
         INSERT {{ ?s <urn:q> ?o }} WHERE {{ SERVICE <{url}/v1/rdf/a/sparql> {{ ?s ?p ?o }} }}"
    );
    for (authority, statements) in [(folder, 2), (foreign.path(), 0)] {
        let hosts = url.replace("https://", "--fetch-hosts=");
        let trusted = format!("--fetch-ca={}", authority.join("ca.pem").display());
        let near = Cluster::builder().flags(&[&hosts, &trusted]).start().await;
        let reply = update(near.api(), fetch.clone()).await;
        assert_eq!(reply.detail().contains("certificate"), statements == 0, "{reply:?}");
        assert_eq!(near.api().get("/v1/rdf/a/data").await.ok().text().lines().count(), statements);
    }
}

/// Each node runs in a network namespace of its own, where it reaches nothing. One that gets as far
/// as listening then ends over its `--join`.
#[tokio::test]
async fn a_node_listens_beyond_loopback_only_with_credentials_or_when_told() {
    let isolated = ["unshare", "--map-root-user", "--net"];
    let probe = Command::new(isolated[0]).args(&isolated[1..]).arg("true").status();
    if !probe.is_ok_and(|status| status.success()) {
        _ = writeln!(std::io::stderr(), "skipped listening beyond loopback: no network namespaces");
        return;
    }
    let (folder, tls) = (scratch_folder(), tls_flag(certificates().await, "localhost"));
    let (clients, peers) = ("--listen=0.0.0.0:0", "--listen=0.0.0.0:0 --peer-listen=0.0.0.0:0");
    for (flags, has_token, cause) in [
        ("--listen=[::]:0".into(), false, "PLAIT_ADMIN_TOKEN, or give --insecure"),
        (format!("{clients} {tls}"), false, "PLAIT_ADMIN_TOKEN, or give --insecure"),
        (format!("{clients} --insecure=false"), false, "or give --insecure"),
        (peers.into(), true, "give --tls"),
        (clients.into(), true, "unencrypted"),
        (format!("{peers} {tls}"), true, "is not a peer address"),
        (format!("{peers} --insecure"), false, "is not a peer address"),
        (format!("{clients} --tls=absent"), true, "absent/ca.pem"),
        (format!("{clients} --tls-cert=absent"), true, "go together"),
    ] {
        let mut command = command_without_settings(isolated[0]);
        command.args(&isolated[1..]).arg(plait_binary()).arg("serve").args(flags.split(' '));
        command.arg("--join=nowhere").current_dir(folder.path());
        command.envs(has_token.then_some(("PLAIT_ADMIN_TOKEN", ADMIN_TOKEN)));
        run(command).await.fails_with(cause);
    }
    assert!(!folder.path().join("plait-data").exists());
}
