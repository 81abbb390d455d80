//! Runs the curl commands of the README and the HTTP manual as they are written.

use std::path::Path;
use std::process::Command;

use plait_tests::{Cluster, run};

const ADDRESS: &str = "127.0.0.1:7420";

/// The output of the `sh` blocks that call curl, up to the first heading that matches `end`.
pub async fn run_examples(page: &str, end: &str, url: &str) -> String {
    let text = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(page));
    let text = text.unwrap();
    let blocks = text.split(end).next().unwrap().split("```sh\n").skip(1);
    let blocks = blocks.map(|rest| rest.split("```").next().unwrap());
    let script: String = blocks.filter(|block| block.contains("curl ")).collect();
    assert!(script.contains(ADDRESS), "{page} has no example");

    let mut shell = Command::new("sh");
    shell.arg("-ec").arg(script.replace(ADDRESS, url.trim_start_matches("http://")));
    shell.env("no_proxy", "*");
    let output = run(shell).await.ok().stdout;
    assert!(!output.contains("\"code\":"), "an example failed: {output}");
    output
}

#[tokio::test]
async fn the_examples_work_as_written() {
    let cluster = Cluster::one_node().await;
    let (api, url) = (cluster.api(), cluster.node(0).url());

    let output = run_examples("README.md", "\n## ", &url).await;
    assert!(output.contains(r#"{"results":[{"status":20"#), "{output}");
    let readme = include_str!("../../../README.md");
    let promised = readme.split("```text\n").nth(1).unwrap().split("```").next().unwrap();
    assert!(output.replace('\r', "").ends_with(promised), "{output}");

    run_examples("docs/http.md", "\n## Limits", &url).await;
    let balance = async |owner| {
        let account = api.get(&format!("/v1/collections/accounts/docs/{owner}")).await;
        account.ok().json()["balance"].clone()
    };
    assert_eq!([balance("ada").await, balance("alan").await], [70, 30]);
}
