//! The benchmarks of the data models, and what they share: clocks, peak memory and the report.
//!
//! Each is a subcommand of `measure`. It takes its size as an option, checks every answer that it
//! times, and prints a Markdown table.

pub mod derived;
pub mod documents;
pub mod feeds;
pub mod graph;
pub mod growth;
pub mod overload;
pub mod rdf;
mod unfollowed;

use std::time::{Duration, Instant};

use crate::Cluster;

pub async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let start = Instant::now();
    (work.await, start.elapsed())
}

pub fn median(times: impl IntoIterator<Item = Duration>) -> Duration {
    let mut times = Vec::from_iter(times);
    assert!(!times.is_empty(), "nothing was measured");
    times.sort_unstable();
    (times[(times.len() - 1) / 2] + times[times.len() / 2]) / 2
}

pub async fn median_of(runs: usize, mut work: impl AsyncFnMut()) -> Duration {
    let mut times = Vec::new();
    for _ in 0..runs {
        times.push(timed(work()).await.1);
    }
    median(times)
}

/// The most that a process has had resident. Only Linux tells.
pub fn peak_memory_bytes(pid: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(peak.trim().strip_suffix(" kB")?.parse::<u64>().ok()? * 1024)
}

/// Starts the peak again from what is resident now. Where the kernel refuses, the peak goes on
/// covering the process's whole life, and so errs upward.
pub fn reset_peak_memory(pid: u32) {
    let _ = std::fs::write(format!("/proc/{pid}/clear_refs"), "5");
}

impl Cluster {
    /// That of the largest node.
    pub fn peak_memory_bytes(&self) -> Option<u64> {
        self.nodes().iter().filter_map(|node| peak_memory_bytes(node.pid())).max()
    }

    pub fn reset_peak_memory(&self) {
        self.nodes().iter().for_each(|node| reset_peak_memory(node.pid()));
    }
}

pub fn show_time(time: Duration) -> String {
    match time.as_secs_f64() {
        seconds @ 1.0.. => format!("{} s", show_figure(seconds)),
        seconds => format!("{} ms", show_figure(seconds * 1000.0)),
    }
}

pub fn show_bytes(size_bytes: u64) -> String {
    let units = [("GiB", 1u64 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];
    match units.into_iter().find(|&(_, unit_bytes)| size_bytes >= unit_bytes) {
        Some((unit, unit_bytes)) => {
            format!("{} {unit}", show_figure(size_bytes as f64 / unit_bytes as f64))
        }
        None => format!("{size_bytes} B"),
    }
}

pub fn show_count(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", show_count(count / 1000), count % 1000),
    }
}

/// With no more digits than a repeated run would confirm.
fn show_figure(figure: f64) -> String {
    let decimals = usize::from(figure < 100.0) + usize::from(figure < 1.0);
    format!("{figure:.decimals$}")
}

/// A Markdown table that is printed as it grows, so that a run that is cut short still reports.
pub struct Table {
    columns: usize,
}

impl Table {
    pub fn start(headings: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let headings: Vec<String> = headings.into_iter().map(Into::into).collect();
        println!("\n{}\n{}|", line_of(&headings), "|---".repeat(headings.len()));
        Self { columns: headings.len() }
    }

    pub fn row(&self, cells: impl IntoIterator<Item = impl Into<String>>) {
        let cells: Vec<String> = cells.into_iter().map(Into::into).collect();
        assert_eq!(cells.len(), self.columns, "a cell for each heading: {cells:?}");
        println!("{}", line_of(&cells));
    }
}

fn line_of(cells: &[String]) -> String {
    let cells: Vec<_> = cells.iter().map(|cell| cell.replace('|', r"\|")).collect();
    format!("| {} |", cells.join(" | "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_shows_medians_and_units() {
        let time = median([9000, 3000, 1, 3200].map(Duration::from_micros));
        let cells = ["a|b".into(), show_count(1_002_003), show_time(time), show_bytes(212 << 20)];
        assert_eq!(line_of(&cells), r"| a\|b | 1,002,003 | 3.1 ms | 212 MiB |");
    }
}
