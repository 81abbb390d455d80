//! Child processes that cannot outlive the tests, and ports that nobody else will take.

use std::ffi::OsStr;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use tokio::net::TcpSocket;

use crate::{PATIENCE, plait_binary};

/// Below the range from which kernels pick ports for outgoing connections and for port 0.
const PORTS: std::ops::Range<u16> = 12_000..30_000;

/// Two loopback ports that stay reserved while their server is down, so that it can come back.
pub struct Ports {
    pub http: SocketAddr,
    pub peer: SocketAddr,
    /// Ports go in threes. Whoever listens on the first, in any process, owns the other two.
    _claim: TcpListener,
}

impl Ports {
    pub fn reserve() -> Self {
        let address = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        // Binding without listening tests the port, and cannot itself be in the server's way.
        let is_free = |address| {
            let socket = TcpSocket::new_v4().expect("a socket");
            socket.set_reuseaddr(true).and_then(|()| socket.bind(address)).is_ok()
        };
        let mut candidates = std::iter::repeat_with(|| fastrand::u16(PORTS) / 3 * 3).take(1000);
        let found = candidates.find_map(|first| {
            let claim = TcpListener::bind(address(first)).ok()?;
            let (http, peer) = (address(first + 1), address(first + 2));
            (is_free(http) && is_free(peer)).then_some(Self { http, peer, _claim: claim })
        });
        found.expect("free ports")
    }
}

/// `plait`, without the `PLAIT_*` settings of whoever runs the tests.
pub fn plait_command() -> Command {
    command_without_settings(plait_binary())
}

pub fn command_without_settings(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"PLAIT_") {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

/// Starts a process that, on Linux, is killed when this one ends.
pub fn spawn(mut command: Command) -> Child {
    type Job = (Command, Sender<std::io::Result<Child>>);
    // The kernel ties a child to the thread that started it, so one lasting thread starts them all.
    static PARENT: LazyLock<Sender<Job>> = LazyLock::new(|| {
        let (sender, jobs) = mpsc::channel::<Job>();
        std::thread::spawn(move || {
            for (mut command, reply) in jobs {
                let _ = reply.send(command.spawn());
            }
        });
        sender
    });
    die_with_parent(&mut command);
    let program = command.get_program().to_owned();
    let (reply, child) = mpsc::channel();
    PARENT.send((command, reply)).expect("the parent thread lives");
    let child = child.recv().expect("the parent thread lives");
    child.unwrap_or_else(|error| panic!("cannot start {program:?}: {error}"))
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    use rustix::process::{Signal, set_parent_process_death_signal};
    use std::os::unix::process::CommandExt;
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
}

#[cfg(not(target_os = "linux"))]
fn die_with_parent(_: &mut Command) {}

/// What a finished command left behind.
#[derive(Clone, Debug)]
pub struct Output {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "the command failed: {self:#?}");
        self
    }

    /// Asserts an orderly failure whose message holds `cause`.
    #[track_caller]
    pub fn fails_with(self, cause: &str) -> Self {
        assert!(matches!(self.code, Some(1..=100)), "expected an orderly failure: {self:#?}");
        assert!(self.stderr.contains(cause), "expected {cause:?} in the message: {self:#?}");
        self
    }
}

/// Runs a command to its end.
pub async fn run(mut command: Command) -> Output {
    let description = format!("{command:?}");
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let child = spawn(command);
    // A plain thread, because a runtime that shuts down would wait for a blocking task for ever.
    let (sender, output) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || sender.send(child.wait_with_output()));
    let Ok(Ok(Ok(output))) = tokio::time::timeout(PATIENCE * 2, output).await else {
        panic!("{description} did not end");
    };
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Output {
        code: output.status.code(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}

/// Runs `plait` with exactly these arguments.
pub async fn run_plait(arguments: &[&str]) -> Output {
    let mut command = plait_command();
    command.args(arguments);
    run(command).await
}

/// Only Linux tells.
pub(crate) fn cpu_time(pid: u32) -> Option<Duration> {
    /// In which it counts.
    const CLOCK_TICK: Duration = Duration::from_millis(10);
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let user_and_system = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
    Some(CLOCK_TICK * user_and_system.map(|ticks| ticks.parse::<u32>().ok()).sum::<Option<u32>>()?)
}
