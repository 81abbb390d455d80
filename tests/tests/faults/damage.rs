//! A data directory that is in use, foreign or damaged gets a clear error and never a wrong answer.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use plait_tests::{Api, Cluster, Node, Output, Reply, run_plait, seed};
use serde_json::{Value, json};

type Files = BTreeMap<PathBuf, Vec<u8>>;

/// Every file under `root`, by its path from there.
fn read_files(root: &Path) -> Files {
    let (mut files, mut folders) = (Files::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else {
                files.insert(path.strip_prefix(root).unwrap().into(), fs::read(&path).unwrap());
            }
        }
    }
    files
}

fn replace_files(root: &Path, files: &Files) {
    fs::remove_dir_all(root).unwrap();
    for (path, bytes) in files {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), bytes).unwrap();
    }
}

async fn serve(data: &Path) -> Output {
    let data = data.to_str().unwrap();
    run_plait(&["serve", "--data", data, "--listen=127.0.0.1:0", "--peer-listen=127.0.0.1:0"]).await
}

#[tokio::test]
async fn a_second_process_on_the_directory_is_refused() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::one_node().await;
    let api = cluster.api();
    api.put("/v1/collections/notes/docs/before", json!({})).await.ok();
    serve(&cluster.node(0).data()).await.fails_with("in use by another process");
    api.put("/v1/collections/notes/docs/after", json!({})).await.ok();
    cluster.kill_and_restart().await;
    assert_eq!(api.post("/v1/collections/notes/count", json!({})).await.ok().json()["count"], 2);
}

#[tokio::test]
async fn a_newer_or_foreign_directory_is_refused_untouched() {
    let _turn = crate::share_of_machine().await;
    let cluster = Cluster::one_node().await;
    let (node, data) = (cluster.node(0), cluster.node(0).data());
    cluster.api().put("/v1/collections/notes/docs/a", json!({})).await.ok();
    node.kill();
    let original = read_files(&data);
    for (format, cause) in [
        (Some("plait data format 200\n"), "newer"),
        (Some("something else\n"), "not a Plait data directory"),
        (None, "not a Plait data directory"),
    ] {
        let mut files = original.clone();
        files.remove(Path::new("FORMAT")).unwrap();
        files.extend(format.map(|text| ("FORMAT".into(), text.into())));
        replace_files(&data, &files);
        serve(&data).await.fails_with(cause);
        assert!(read_files(&data) == files, "the directory changed under {format:?}");
    }
    replace_files(&data, &original);
    node.start().await;
    cluster.api().get("/v1/collections/notes/docs/a").await.expect(200);
}

#[derive(Clone, Copy, Debug)]
enum Damage {
    FlipBit,
    Truncate,
    Remove,
}

#[tokio::test]
async fn a_damaged_file_never_gives_a_wrong_answer() {
    let _turn = crate::whole_machine().await;
    let mut random = fastrand::Rng::with_seed(seed());
    let node = Node::new([""; 0]);
    let mut documents = Vec::new();
    // The first documents end up in table files, and the last ones only in the commit log.
    for stops_cleanly in [true, false] {
        node.start().await;
        for _ in 0..30 {
            let text: String =
                std::iter::repeat_with(|| random.alphanumeric()).take(2000).collect();
            let document = json!({"_id": format!("d{:02}", documents.len()), "text": text});
            node.api().post("/v1/collections/notes/docs", &document).await.ok();
            documents.push(document);
        }
        if stops_cleanly {
            assert!(node.terminate().await.success());
        }
    }
    node.kill();

    let original = read_files(&node.data());
    let mut noticed = Vec::new();
    for (path, bytes) in
        original.iter().filter(|(path, bytes)| holds_state(path) && !bytes.is_empty())
    {
        for damage in [Damage::FlipBit, Damage::Truncate, Damage::Remove] {
            let mut files = original.clone();
            let place = random.usize(bytes.len() / 4..=bytes.len() * 3 / 4);
            match damage {
                Damage::FlipBit => files.get_mut(path).unwrap()[place] ^= 1 << random.u8(..8),
                Damage::Truncate => files.get_mut(path).unwrap().truncate(place),
                Damage::Remove => drop(files.remove(path)),
            }
            replace_files(&node.data(), &files);
            println!("{damage:?} at {place} of {} in {}", bytes.len(), path.display());
            if notices_damage(&node, &documents).await {
                noticed.push(path);
            }
        }
    }
    for (folder, extension) in [("log", "log"), ("data", "sst")] {
        let is_such = |path: &&PathBuf| {
            path.starts_with(folder) && path.extension() == Some(extension.as_ref())
        };
        assert!(noticed.iter().any(is_such), "no {folder}/*.{extension} mattered: {noticed:?}");
    }
}

/// RocksDB's diaries and copies of its options are never read back.
fn holds_state(path: &Path) -> bool {
    let name = path.file_name().unwrap().to_string_lossy();
    (path.starts_with("log") || path.starts_with("data"))
        && !name.starts_with("LOG")
        && !name.starts_with("OPTIONS")
}

/// Starts the node, which must report corruption or else give every document back.
async fn notices_damage(node: &Node, documents: &[Value]) -> bool {
    let old_log_bytes = node.log().len();
    node.launch();
    let answers = match node.serving_or_exited().await {
        Ok(()) => read_back(&node.api(), documents).await,
        Err(_) => None,
    };
    let Some(noticed) = answers else {
        assert_eq!(node.exited().await.code(), Some(1));
        let message = node.log().split_off(old_log_bytes).to_lowercase();
        assert!(message.contains("corrupt"), "the message does not name the cause: {message}");
        return true;
    };
    node.kill();
    noticed
}

/// Whether any read reported corruption; `None` if the node stopped instead.
async fn read_back(api: &Api, documents: &[Value]) -> Option<bool> {
    let mut noticed = false;
    let mut check = |reply: Reply, pointer, expected: &Value| {
        match reply.code().as_str() {
            "corruption" => noticed = true,
            "unavailable" => return None,
            _ => assert!(reply.ok().json().pointer(pointer) == Some(expected), "a wrong answer"),
        }
        Some(())
    };
    for document in documents {
        let path = format!("/v1/collections/notes/docs/{}", document["_id"].as_str().unwrap());
        check(api.get(&path).try_send().await.ok()?, "", document)?;
    }
    let all = api.post("/v1/collections/notes/find", json!({"sort": {"_id": 1}, "limit": 100}));
    check(all.try_send().await.ok()?, "/documents", &json!(documents))?;
    Some(noticed)
}
