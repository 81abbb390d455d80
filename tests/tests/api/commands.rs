//! `plait serve`, `plait dev` and `plait status` as processes: settings, start and shutdown.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command};

use plait_tests::{
    Api, Cluster, Ports, eventually, plait_command, run, run_plait, scratch_folder, spawn,
};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const DOCUMENT: &str = "/v1/collections/kept/docs/a";

/// A command that runs until it is stopped, with its standard output in a file.
struct Running {
    child: Child,
    output: TempDir,
}

impl Running {
    /// Waits until `lines` lines are printed.
    async fn start(mut command: Command, lines: usize) -> Self {
        let output = scratch_folder();
        command.stdout(File::create(output.path().join("stdout")).unwrap());
        command.stderr(File::create(output.path().join("stderr")).unwrap());
        let mut running = Self { child: spawn(command), output };
        eventually("the command is ready", || {
            let log = fs::read_to_string(running.output.path().join("stderr")).unwrap();
            assert_eq!(running.child.try_wait().unwrap(), None, "{log}");
            std::future::ready((running.stdout().matches('\n').count() >= lines).then_some(()))
        })
        .await;
        running
    }

    fn stdout(&self) -> String {
        fs::read_to_string(self.output.path().join("stdout")).unwrap()
    }

    /// The words that follow `word` in the output.
    fn words_after(&self, word: &str) -> Vec<String> {
        let (output, word) = (self.stdout(), format!("{word} "));
        let rests = output.split(&word).skip(1);
        rests.map(|rest| rest.split([' ', ')', '\n']).next().unwrap().into()).collect()
    }

    fn api(&self) -> Api {
        Api::new(self.words_after("serving"))
    }

    async fn stop(&mut self, signal: Signal) -> Option<i32> {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        let ended = || std::future::ready(self.child.try_wait().unwrap());
        eventually("the command ends", ended).await.code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

fn plait_in(folder: &Path, arguments: &str) -> Command {
    let mut command = plait_command();
    command.current_dir(folder).args(arguments.split(' '));
    command
}

async fn refuses_connections(url: &str) {
    let address = url.trim_start_matches("http://");
    eventually("the port closes", || async { TcpStream::connect(address).await.err() }).await;
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let folder = scratch_folder();
    let file = "listen = '127.0.0.1:0'\nzone = 'file'\nmax_key_bytes = 10\nmax_nesting = 3\n";
    fs::write(folder.path().join("plait.toml"), file).unwrap();
    let mut command = plait_in(folder.path(), "serve --config plait.toml --zone flag");
    command.env("PLAIT_ZONE", "variable").env("PLAIT_MAX_KEY_BYTES", "20");
    let server = Running::start(command, 1).await;

    let api = server.api();
    assert_eq!(api.get("/v1/cluster").await.ok().json()["nodes"][0]["zone"], "flag");
    api.get(&format!("{DOCUMENT}{}", "a".repeat(20))).await.mentions("max_key_bytes is 20");
    api.put(DOCUMENT, r#"{"a":[[[1]]]}"#).await.mentions("max_nesting is 3");
    assert!(folder.path().join("plait-data").is_dir());
}

#[tokio::test]
async fn bad_settings_stop_the_start_and_create_nothing() {
    let folder = scratch_folder();
    fs::write(folder.path().join("typo.toml"), "zone = 'a'\nshard = 4\n").unwrap();
    let serve = |flags| plait_in(folder.path(), &format!("serve --listen 127.0.0.1:0 {flags}"));
    for (flags, cause) in [
        ("--config typo.toml", "unknown field `shard`"),
        ("--config typo.toml", "line 2"),
        ("--config absent.toml", "absent.toml"),
        ("--shards 0", "--shards"),
        ("--max-nesting 100000", "max_nesting is at most"),
        ("--join nowhere", "HOST:PORT"),
    ] {
        run(serve(flags)).await.fails_with(cause);
    }
    let mut protected = serve("--zone a");
    protected.env("PLAIT_ADMIN_TOKEN", "");
    run(protected).await.fails_with("the admin token is empty");
    assert!(!folder.path().join("plait-data").exists());
}

#[tokio::test]
async fn nodes_choose_peer_ports_of_their_own_and_keep_them() {
    let (folder, ports) = (scratch_folder(), Ports::reserve());
    let first = || plait_in(folder.path(), &format!("serve --data first --listen {}", ports.http));
    let mut server = Running::start(first(), 1).await;
    let line = server.stdout();
    let [id, peers] = ["node", "peers:"].map(|word| server.words_after(word).remove(0));
    assert_eq!(line, format!("plait: node {id} serving http://{} (peers: {peers})\n", ports.http));
    server.api().put(DOCUMENT, "{}").await.ok();

    run(first()).await.fails_with("first is in use by another process");
    let other_port = plait_in(folder.path(), "serve --data first --listen 127.0.0.1:0");
    run(other_port).await.fails_with("first is in use by another process");
    let other_data =
        plait_in(folder.path(), &format!("serve --data third --listen {}", ports.http));
    run(other_data).await.fails_with("--listen");
    let second = plait_in(folder.path(), "serve --data second --listen 127.0.0.1:0");
    Running::start(second, 1).await.api().get(DOCUMENT).await.problem(404, "not_found");

    assert_eq!(server.stop(Signal::INT).await, Some(0));
    assert_eq!(server.stdout(), line);
    run_plait(&["status", "--url", &server.api().url()]).await.fails_with(&ports.http.to_string());
    let server = Running::start(first(), 1).await;
    assert_eq!(server.stdout(), line);
    server.api().get(DOCUMENT).await.ok();
}

#[tokio::test]
async fn sigterm_lets_a_running_request_finish() {
    let cluster = Cluster::one_node().await;
    let node = cluster.node(0);
    let address = node.url().replace("http://", "");
    let _idle = TcpStream::connect(&address).await.unwrap();
    let mut connection = TcpStream::connect(&address).await.unwrap();
    let headers = "Host: localhost\r\nContent-Length: 2\r\nExpect: 100-continue";
    let head = format!("PUT {DOCUMENT} HTTP/1.1\r\n{headers}\r\n\r\n");
    connection.write_all(head.as_bytes()).await.unwrap();
    let mut go_ahead = *b"HTTP/1.1 100 Continue\r\n\r\n";
    connection.read_exact(&mut go_ahead).await.unwrap();

    node.signal(Signal::TERM);
    refuses_connections(&node.url()).await;
    connection.write_all(b"{}").await.unwrap();
    let mut reply = String::new();
    connection.read_to_string(&mut reply).await.unwrap();
    assert!(reply.starts_with("HTTP/1.1 20"), "{reply}");
    assert_eq!(node.exited().await.code(), Some(0));
    assert!(!node.log().contains("giving up"), "an idle connection held up the drain");

    node.start().await;
    node.api().get(DOCUMENT).await.ok();
}

#[tokio::test]
async fn dev_runs_a_cluster_that_restarts_and_never_outlives_it() {
    let folder = scratch_folder();
    let dev = |nodes| plait_in(folder.path(), &format!("dev --nodes {nodes} --listen 127.0.0.1:0"));
    let mut first_run = Running::start(dev(3), 4).await;
    let api = first_run.api();
    assert_eq!(api.urls().len(), 3);
    eventually("the cluster has settled", || async {
        api.cluster_status().await.filter(|status| status.settled && status.nodes.len() == 3)
    })
    .await;
    api.put(DOCUMENT, "{}").await.ok();
    assert_eq!(first_run.stop(Signal::INT).await, Some(0));

    run(dev(2)).await.fails_with("more than 2 nodes");
    let mut second_run = Running::start(dev(3), 4).await;
    let api = second_run.api();
    for _ in api.urls() {
        api.get(DOCUMENT).await.ok();
    }
    second_run.stop(Signal::KILL).await;
    for url in api.urls() {
        refuses_connections(url).await;
    }
}
