//! One `plait serve` process, which keeps its folder and its ports across restarts.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::sync::{Mutex, MutexGuard, PoisonError};

use plait_client::NodeId;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tempfile::TempDir;

use crate::process::command_without_settings;
use crate::{Api, Ports, eventually, plait_binary, scratch_folder, spawn};

const LOG_LINES_SHOWN: usize = 40;

/// Dropping it kills the process and, in a failing test, shows the end of its log.
pub struct Node {
    ports: Ports,
    flags: Vec<String>,
    environment: Vec<(String, String)>,
    token: Option<String>,
    child: Mutex<Option<Child>>,
    id: Mutex<Option<NodeId>>,
    folder: TempDir,
}

impl Node {
    /// A node that is not yet running. `flags` follow `serve --data --listen --peer-listen`.
    pub fn new(flags: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            ports: Ports::reserve(),
            flags: flags.into_iter().map(Into::into).collect(),
            environment: Vec::new(),
            token: None,
            child: Mutex::new(None),
            id: Mutex::new(None),
            folder: scratch_folder(),
        }
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// What [`Self::api`] sends. The node itself is not told.
    pub fn reached_with(mut self, token: Option<String>) -> Self {
        self.token = token;
        self
    }

    /// From its next start on, it has new ports and these flags in place of its `--join`.
    pub fn relocate(&mut self, flags: &[&str]) {
        self.ports = Ports::reserve();
        self.flags.retain(|flag| !flag.starts_with("--join="));
        self.flags.extend(flags.iter().map(|&flag| flag.to_owned()));
    }

    /// The id that it last served under.
    pub fn id(&self) -> NodeId {
        lock(&self.id).expect("the node has served")
    }

    pub fn url(&self) -> String {
        let scheme = if self.authority().is_some() { "https" } else { "http" };
        format!("{scheme}://{}", self.ports.http)
    }

    /// The one in the folder that the flag `--tls=` names.
    fn authority(&self) -> Option<PathBuf> {
        let folder = self.flags.iter().find_map(|flag| flag.strip_prefix("--tls="))?;
        Some(PathBuf::from(folder).join("ca.pem"))
    }

    pub fn peer_address(&self) -> String {
        self.ports.peer.to_string()
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    /// Sends every request to this node.
    pub fn api(&self) -> Api {
        Api::trusting(vec![self.url()], self.authority().as_deref())
            .with_token(self.token.as_deref())
    }

    /// The standard error of all its runs.
    pub fn log(&self) -> String {
        self.read("log")
    }

    pub fn pid(&self) -> u32 {
        lock(&self.child).as_ref().expect("the node was started").id()
    }

    pub fn is_running(&self) -> bool {
        lock(&self.child).as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None)))
    }

    /// Starts it, or starts it again, and waits until it serves.
    pub async fn start(&self) {
        self.launch();
        self.serving().await;
    }

    /// Starts it without waiting.
    pub fn launch(&self) {
        self.launch_under(&[]);
    }

    /// Starts it as the last arguments of `wrapper`, which must become the server as `exec` does.
    pub fn launch_under(&self, wrapper: &[&str]) {
        assert!(!self.is_running(), "the node is already running");
        let mut command = self.command(wrapper);
        let log = File::options().create(true).append(true).open(self.folder.path().join("log"));
        command.stderr(log.expect("a log file"));
        command.stdout(File::create(self.folder.path().join("stdout")).expect("an output file"));
        *lock(&self.child) = Some(spawn(command));
    }

    pub async fn serving(&self) {
        if let Err(status) = self.serving_or_exited().await {
            panic!("the server ended ({status}) instead of serving");
        }
    }

    pub async fn serving_or_exited(&self) -> Result<(), ExitStatus> {
        let id = eventually("the server serves", || async {
            let output = self.read("stdout");
            let line = output.split_inclusive('\n').find(|line| line.contains(" serving http"));
            match line.filter(|line| line.ends_with('\n')) {
                Some(line) => Some(Ok(line.split(' ').nth(2)?.parse().expect("a node id"))),
                None => self.exit_status().map(Err),
            }
        });
        let id = NodeId(id.await?);
        *lock(&self.id) = Some(id);
        Ok(())
    }

    /// `kill -9`. Does nothing if the process has ended.
    pub fn kill(&self) {
        if let Some(child) = lock(&self.child).as_mut() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// SIGTERM, and waits for the process to end.
    pub async fn terminate(&self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.exited().await
    }

    pub async fn exited(&self) -> ExitStatus {
        eventually("the server ends", || async { self.exit_status() }).await
    }

    /// `None` while it runs.
    pub fn exit_status(&self) -> Option<ExitStatus> {
        lock(&self.child).as_mut()?.try_wait().expect("the process is a child of this one")
    }

    /// Returns once every thread has stopped, which is some time after the signal is sent.
    pub fn pause(&self) {
        self.signal(Signal::STOP);
        if let Some(child) = lock(&self.child).as_mut()
            && matches!(child.try_wait(), Ok(None))
        {
            let change = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            waitid(WaitId::Pid(Pid::from_child(child)), change).expect("the process stops");
        }
    }

    pub fn resume(&self) {
        self.signal(Signal::CONT);
    }

    /// Does nothing if the process has ended, since its id may then be another's.
    pub fn signal(&self, signal: Signal) {
        if let Some(child) = lock(&self.child).as_mut()
            && matches!(child.try_wait(), Ok(None))
        {
            kill_process(Pid::from_child(child), signal).expect("the signal is sent");
        }
    }

    pub(crate) fn show_log(&self) {
        let log = self.log();
        let lines: Vec<&str> = log.lines().collect();
        let end = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
        let id = lock(&self.id).map_or("?".into(), |id| id.to_string());
        eprintln!("---- the log of node {id} at {} ends:\n{end}", self.url());
    }

    fn command(&self, wrapper: &[&str]) -> Command {
        let mut words = wrapper.iter().map(PathBuf::from).chain([plait_binary()]);
        let mut command = command_without_settings(words.next().expect("a program"));
        command.args(words).arg("serve").arg("--data").arg(self.data());
        command.args(["--listen", &self.ports.http.to_string()]);
        command.args(["--peer-listen", &self.peer_address()]);
        command.args(&self.flags).envs(self.environment.iter().cloned());
        command
    }

    fn read(&self, file: &str) -> String {
        let bytes = fs::read(self.folder.path().join(file)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            self.show_log();
        }
    }
}

/// A failed test must still be able to end its processes.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
