//! Nodes that come back with another disk, or at another address.

use std::path::Path;

use plait_tests::{Node, scratch_folder};

use super::*;

fn copy_folder(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false => _ = std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap(),
        }
    }
}

fn restore(node: &Node, copy: &Path) {
    std::fs::remove_dir_all(node.data()).unwrap();
    copy_folder(copy, &node.data());
}

async fn await_waiting(node: &Node, old_log_bytes: usize) {
    eventually("the node waits for the others", || async {
        node.log()[old_log_bytes..].contains("is a copy, so this node waits").then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_copy_taken_while_the_node_ran_is_refused_although_its_files_look_the_same() {
    let _turn = crate::share_of_machine().await;
    let cluster = three_nodes(&[]).await;
    let (node, copy) = (cluster.node(2), scratch_folder());
    fill(&cluster.api(), 1).await;
    node.pause();
    copy_folder(&node.data(), copy.path());
    node.resume();
    persist(|| spread::write(&cluster.api(), 2).query("consistency", "all")).await.ok();
    node.kill();

    // As a snapshot of the whole device would, this brings back the very same format file.
    let format = (node.data().join("FORMAT"), node.data().with_file_name("FORMAT"));
    std::fs::rename(&format.0, &format.1).unwrap();
    restore(node, copy.path());
    std::fs::rename(&format.1, &format.0).unwrap();
    assert_refused(node, "is an old copy").await;
    // It remembers that when there is nobody to say so.
    cluster.nodes().iter().for_each(Node::kill);
    assert_refused(node, "is an old copy").await;
}

#[tokio::test]
async fn an_old_copy_does_not_vote_while_those_who_know_better_are_down() {
    let _turn = crate::share_of_machine().await;
    let cluster = three_nodes(&[]).await;
    let [keeper, laggard, restored] = [0, 1, 2].map(|index| cluster.node(index));
    let copy = scratch_folder();
    fill(&keeper.api(), 1).await;
    laggard.kill();
    assert!(restored.terminate().await.success());
    copy_folder(&restored.data(), copy.path());
    restored.start().await;
    write(&keeper.api(), 2).await;
    keeper.kill();
    restored.kill();
    restore(restored, copy.path());

    // The two that now run never saw the second write. As a majority, they would lose it.
    laggard.start().await;
    let old_log_bytes = restored.log().len();
    restored.launch();
    await_waiting(restored, old_log_bytes).await;
    spread::read(&laggard.api()).query("timeout_ms", 2000).await.problem(503, "unavailable");

    keeper.start().await;
    assert_eq!(restored.exited().await.code(), Some(1));
    assert!(restored.log().contains("is an old copy"));
    assert_holds(&laggard.api(), 2).await;
}

#[tokio::test]
async fn all_nodes_can_be_copied_to_new_addresses() {
    let _turn = crate::share_of_machine().await;
    let mut cluster = three_nodes(&[]).await;
    fill(&cluster.api(), 1).await;
    let ids: Vec<_> = cluster.nodes().iter().map(Node::id).collect();
    cluster.nodes().iter().for_each(Node::kill);
    cluster.node_mut(0).relocate(&[]);
    let join = format!("--join={}", cluster.node(0).peer_address());
    (1..3).for_each(|index| cluster.node_mut(index).relocate(&[&join]));
    // The second stays on its disk, and is up before the only node that it has been told of.
    for node in [cluster.node(0), cluster.node(2)] {
        let copy = scratch_folder();
        copy_folder(&node.data(), copy.path());
        restore(node, copy.path());
    }
    cluster.node(1).start().await;
    cluster.start_stopped().await;
    cluster.settled().await;
    await_status(&cluster.api(), "the new addresses are known", |status| {
        let pairs = status.nodes.iter().zip(cluster.nodes());
        pairs.into_iter().all(|(shown, node)| shown.peer_address == node.peer_address())
    })
    .await;
    assert_eq!(cluster.nodes().iter().map(Node::id).collect::<Vec<_>>(), ids);

    // Once found current, a copy restarts like any directory.
    cluster.nodes().iter().for_each(Node::kill);
    tokio::join!(cluster.node(1).start(), cluster.node(2).start());
    assert_holds(&cluster.node(2).api(), 1).await;
}
