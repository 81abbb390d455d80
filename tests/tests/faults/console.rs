//! The console in headless Chromium. The steps are in `tests/node/browser`.

use std::path::Path;
use std::process::Stdio;

use plait_client::NodeId;
use plait_tests::Cluster;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::whole_machine;

const TOKEN: &str = "the-token-of-the-console-test";

#[tokio::test]
async fn the_console_shows_data_queries_a_killed_node_and_the_election() {
    let _machine = whole_machine().await;
    let cluster = Cluster::builder().nodes(3).shards(6).admin_token(TOKEN).start().await;
    let node = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/node.sh");
    let mut command = Command::new(node);
    command.args(["node", "browser/main.js", &cluster.node(0).url(), TOKEN]);
    let mut browser = command.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();

    let (mut lines, mut last) = (BufReader::new(browser.stdout.take().unwrap()).lines(), None);
    while let Some(line) = lines.next_line().await.unwrap() {
        if let Some(id) = line.strip_prefix("kill ") {
            cluster.node_with_id(NodeId(id.parse().unwrap())).kill();
        }
        last = Some(line);
    }
    assert!(browser.wait().await.unwrap().success(), "the last step: {last:?}");
    assert_eq!(last.as_deref(), Some("passed watchFailover"));
}
