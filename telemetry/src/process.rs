//! The metrics of the process, under the names that Prometheus's own clients use. Those that come
//! from `/proc` are absent where there is none.

use std::fs;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::process::{Resource, getrlimit};

use crate::metrics::Sheet;

/// Linux's `USER_HZ`.
const TICKS_PER_SECOND: f64 = 100.0;

static STARTED: LazyLock<Duration> =
    LazyLock::new(|| SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default());

pub fn note_start() {
    LazyLock::force(&STARTED);
}

pub fn describe(sheet: &mut Sheet) {
    let descriptors = fs::read_dir("/proc/self/fd").ok().map(|entries| entries.count() as f64);
    let limit = getrlimit(Resource::Nofile).current.map(|limit| limit as f64);
    for (name, help, value) in [
        ("process_start_time_seconds", "The start, since 1970", Some(STARTED.as_secs_f64())),
        ("process_resident_memory_bytes", "Memory in use", resident_bytes()),
        ("process_open_fds", "Open files and connections", descriptors),
        ("process_max_fds", "The limit on open files and connections", limit),
    ] {
        if let Some(value) = value {
            sheet.gauge(name, help).set(value);
        }
    }
    if let Some(seconds) = cpu_seconds() {
        sheet.counter("process_cpu_seconds", "User and system time").set(seconds);
    }
}

fn resident_bytes() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.split_once("VmRSS:")?.1.split_whitespace().next()?;
    Some(kibibytes.parse::<f64>().ok()? * 1024.0)
}

fn cpu_seconds() -> Option<f64> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    // The program's name, in parentheses, may hold spaces. `utime` and `stime` come 12th after it.
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    let ticks: Option<f64> = times.map(|ticks| ticks.parse::<f64>().ok()).sum();
    Some(ticks? / TICKS_PER_SECOND)
}
