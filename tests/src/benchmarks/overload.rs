//! Offers a cluster many times the load that it can bear, and watches what that does to it.
//!
//! The load is transactions that write to several shards. They cost the cluster much more than they
//! cost this program, which therefore can offer enough of them from the same machine.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::future::join_all;
use serde_json::json;
use tokio::task::JoinSet;

use super::{Table, show_bytes, show_count, show_time, timed};
use crate::measure::sum_of_terms;
use crate::{Api, Cluster, eventually};

const DOCUMENTS: u32 = 1_000_000;
const WRITES_PER_TRANSACTION: usize = 8;
/// Enough to keep a cluster busy, and too few to be refused.
const CLIENTS: usize = 64;
/// Past this many unanswered requests no more are offered, which shows in the table.
const MOST_IN_FLIGHT: usize = 8192;
const TICK: Duration = Duration::from_millis(2);
const HEALTH_PAUSE: Duration = Duration::from_millis(100);
const ROWS: u32 = 6;

#[derive(clap::Args)]
pub struct Options {
    /// How many times the sustainable load to offer
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..))]
    factor: u8,
    #[arg(long, default_value_t = 120, value_parser = clap::value_parser!(u16).range(6..))]
    seconds: u16,
}

/// The times of the replies, by status. Zero stands for no reply.
type Replies = BTreeMap<u16, Vec<Duration>>;

struct Load {
    api: Api,
    replies: Mutex<Replies>,
}

impl Load {
    async fn transact(self: Arc<Self>) {
        let put = |_| {
            let path = format!("/v1/collections/overload/docs/{}", fastrand::u32(..DOCUMENTS));
            format!(r#"{{"method":"PUT","path":"{path}","body":{{"text":"{:x<100}"}}}}"#, "")
        };
        let operations = Vec::from_iter((0..WRITES_PER_TRANSACTION).map(put)).join(",");
        let call = self.api.post("/v1/batch", format!(r#"{{"operations":[{operations}]}}"#));
        let (reply, time) = timed(call.try_send()).await;
        let status = reply.map_or(0, |reply| reply.status);
        self.replies.lock().unwrap().entry(status).or_default().push(time);
    }

    /// Each client sends its next request when the last is answered.
    async fn sustain(self: &Arc<Self>, duration: Duration) {
        let start = Instant::now();
        let client = |_| async {
            while start.elapsed() < duration {
                self.clone().transact().await;
            }
        };
        join_all((0..CLIENTS).map(client)).await;
    }

    /// Sends at a fixed rate, whatever the replies. Returns how many it sent.
    async fn offer(self: &Arc<Self>, rate: f64, period: Duration, tasks: &mut JoinSet<()>) -> u64 {
        let (start, mut due, mut sent) = (Instant::now(), 0, 0);
        while start.elapsed() < period {
            while tasks.try_join_next().is_some() {}
            let now_due = (start.elapsed().as_secs_f64() * rate) as usize;
            let count = (now_due - due).min(MOST_IN_FLIGHT - tasks.len());
            (0..count).for_each(|_| drop(tasks.spawn(self.clone().transact())));
            (due, sent) = (now_due, sent + count as u64);
            tokio::time::sleep(TICK).await;
        }
        sent
    }

    fn take_replies(&self) -> Replies {
        std::mem::take(&mut self.replies.lock().unwrap())
    }
}

/// Whether the cluster kept its primaries, answered `/health` throughout, and recovered.
pub async fn run(cluster: &Cluster, options: Options) -> bool {
    // There is one connection for each request in flight.
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let raised = rustix::process::Rlimit { current: files.maximum, ..files };
    let _ = rustix::process::setrlimit(rustix::process::Resource::Nofile, raised);

    let load = Arc::new(Load { api: cluster.api(), replies: Mutex::default() });
    load.api.put("/v1/collections/overload/docs/first", json!({})).await.ok();
    let period = Duration::from_secs(options.seconds.into()) / ROWS;
    let terms = sum_of_terms(&cluster.settled().await);
    let report = Report { cluster, table: Table::start(HEADINGS) };

    let (sustainable, mut is_sound) = report.sustained(&load, "before", period).await;
    let (rate, mut tasks) = (sustainable * f64::from(options.factor), JoinSet::new());
    for row in 1..=ROWS {
        let (sent, health) = report.watch(load.offer(rate, period, &mut tasks)).await;
        let name = format!("{} s", (period * row).as_secs());
        is_sound &= report.row(&name, Some(sent), &load.take_replies(), health, period);
    }
    tasks.join_all().await;
    load.take_replies();
    eventually("the cluster is ready", || async { load.api.is_ready().await.then_some(()) }).await;
    is_sound &= report.sustained(&load, "after", period).await.1;

    let elections = sum_of_terms(&cluster.settled().await) - terms;
    println!("\n{elections} elections");
    is_sound && elections == 0
}

const HEADINGS: [&str; 8] = [
    "Period",
    "Offered/s",
    "Done/s",
    "503/s",
    "Other replies",
    "Median time: done, 503",
    "Slowest `/health`",
    "Peak memory",
];

struct Report<'a> {
    cluster: &'a Cluster,
    table: Table,
}

impl Report<'_> {
    /// The transactions done in a second, and whether all went well.
    async fn sustained(&self, load: &Arc<Load>, name: &str, period: Duration) -> (f64, bool) {
        let (((), time), health) = self.watch(timed(load.sustain(period))).await;
        let replies = load.take_replies();
        let rate = replies.get(&200).map_or(0, Vec::len) as f64 / time.as_secs_f64();
        (rate, self.row(name, None, &replies, health, time))
    }

    /// Also returns the slowest answer to `/health` meanwhile, unless one failed.
    async fn watch<T>(&self, work: impl Future<Output = T>) -> (T, Option<Duration>) {
        self.cluster.reset_peak_memory();
        let (api, mut slowest) = (self.cluster.api(), Some(Duration::ZERO));
        let probe = async {
            loop {
                let (reply, time) = timed(api.get("/health").try_send()).await;
                let is_alive = reply.is_ok_and(|reply| reply.is_ok());
                slowest = slowest.filter(|_| is_alive).map(|slowest| slowest.max(time));
                tokio::time::sleep(HEALTH_PAUSE).await;
            }
        };
        let outcome = tokio::select! {
            outcome = work => outcome,
            never = probe => never,
        };
        (outcome, slowest)
    }

    /// Whether work was done, and every request got a reply that overload excuses.
    fn row(
        &self,
        name: &str,
        offered: Option<u64>,
        replies: &Replies,
        health: Option<Duration>,
        period: Duration,
    ) -> bool {
        let rate = |count: usize| show_count((count as f64 / period.as_secs_f64()) as u64);
        let count = |status| replies.get(&status).map_or(0, Vec::len);
        let median = |status| {
            let times = replies.get(&status).cloned();
            times.map_or("-".into(), |times| show_time(super::median(times)))
        };
        let others = replies.keys().filter(|status| ![200, 503].contains(status));
        let others = Vec::from_iter(others.map(|&status| format!("{} × {status}", count(status))));
        self.table.row([
            name.into(),
            offered.map_or(format!("{CLIENTS} clients"), |sent| rate(sent as usize)),
            rate(count(200)),
            rate(count(503)),
            others.join(", "),
            format!("{}, {}", median(200), median(503)),
            health.map_or("failed".into(), show_time),
            self.cluster.peak_memory_bytes().map_or("?".into(), show_bytes),
        ]);
        let is_excused = |status: &u16| [200, 409, 422, 503, 504].contains(status);
        health.is_some() && count(200) > 0 && replies.keys().all(is_excused)
    }
}
