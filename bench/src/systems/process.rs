//! A peer's server process, and how much memory a process takes.

use std::fs;
use std::process::{Child, Command, Stdio};

use plait_tests::benchmarks::peak_memory_bytes;
use rustix::process::{Pid, Signal, kill_process};

/// Ends its process when dropped.
pub struct Server {
    child: Child,
    farewell: Signal,
}

impl Server {
    pub fn start(mut command: Command, farewell: Signal) -> Self {
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        Self { child: plait_tests::spawn(command), farewell }
    }

    pub fn peak_bytes(&self) -> u64 {
        peak_memory_bytes(self.child.id()).unwrap_or(0)
    }

    /// What it and its children hold now. They share memory, so their peaks cannot be added.
    pub fn family_bytes(&self) -> u64 {
        let id = self.child.id();
        let children = fs::read_to_string(format!("/proc/{id}/task/{id}/children"));
        let children = children.unwrap_or_default();
        let family = children.split_whitespace().filter_map(|id| id.parse().ok()).chain([id]);
        family.filter_map(|id| rollup_bytes(id, "Pss:")).sum()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.child), self.farewell);
        let _ = self.child.wait();
    }
}

pub fn resident_bytes(process: u32) -> Option<u64> {
    rollup_bytes(process, "Rss:")
}

fn rollup_bytes(process: u32, label: &str) -> Option<u64> {
    let rollup = fs::read_to_string(format!("/proc/{process}/smaps_rollup")).ok()?;
    let figure = rollup.lines().find_map(|line| line.strip_prefix(label))?;
    Some(figure.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
