//! What limits a cluster as it grows: the oracle's rate, and the cost of moving a shard.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use serde_json::json;

use super::{Table, peak_memory_bytes, reset_peak_memory, show_bytes, show_count, show_time};
use crate::{Cluster, Node};

const COLLECTION: &str = "/v1/collections/ballast";
const DOCUMENT_BYTES: u64 = 4096;
const DOCUMENTS_PER_IMPORT: u64 = 4096;
const MOST_ADDED_BYTES: u64 = 256 << 20;
const PATIENCE: Duration = Duration::from_secs(1800);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Listing the collections takes one timestamp and no other call. `/health` takes none, and so
/// shows how much of the cost is HTTP.
pub fn oracle(cluster: &Cluster, duration: Duration) {
    let table =
        Table::start(["Clients", "Timestamps per second", "Each takes", "`/health` per second"]);
    let per_second = |count: usize| show_count((count as f64 / duration.as_secs_f64()) as u64);
    for clients in [1, 16, 256] {
        let mut stamps = hammer(cluster, "/v1/collections", clients, duration);
        let count = stamps.len();
        stamps.sort_unstable();
        stamps.dedup();
        assert!(stamps.len() == count && stamps[0].is_some(), "a timestamp came twice, or none");
        table.row([
            clients.to_string(),
            per_second(count),
            show_time(duration.mul_f64(clients as f64 / count as f64)),
            per_second(hammer(cluster, "/health", clients, duration).len()),
        ]);
    }
}

/// Returns each reply's timestamp. Plain sockets leave the machine to the servers.
fn hammer(cluster: &Cluster, path: &str, clients: usize, duration: Duration) -> Vec<Option<u64>> {
    let request = format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let end = Instant::now() + duration;
    let run = |node: &Node| {
        let stream = TcpStream::connect(node.url().trim_start_matches("http://"));
        let mut stream = BufReader::new(stream.expect("the node listens"));
        let mut stamps = Vec::new();
        while Instant::now() < end {
            stream.get_mut().write_all(request.as_bytes()).expect("the request is sent");
            stamps.push(read_reply(&mut stream));
        }
        stamps
    };
    std::thread::scope(|scope| {
        let nodes = cluster.nodes().iter().cycle().take(clients);
        let threads: Vec<_> = nodes.map(|node| scope.spawn(|| run(node))).collect();
        threads.into_iter().flat_map(|thread| thread.join().expect("no request fails")).collect()
    })
}

fn read_reply(stream: &mut BufReader<TcpStream>) -> Option<u64> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert!(stream.read_line(&mut head).expect("a reply") > 0, "the connection is closed");
    }
    assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    let number = |name: &str| head.split_once(name)?.1.split_once('\r')?.0.parse::<u64>().ok();
    let length = number("content-length: ").expect("a length");
    stream.read_exact(&mut vec![0; length as usize]).expect("a body");
    number("plait-timestamp: ")
}

/// Moves one shard of random text from one node to another. Returns whether memory stayed in bounds.
pub async fn shard_move(size_bytes: u64) -> bool {
    let mut cluster = Cluster::builder().shards(1).flags(&["--replicas=1"]).start().await;
    let empty_bytes = resident_bytes(cluster.node(0));
    let count = size_bytes.div_ceil(DOCUMENT_BYTES);
    for first in (0..count).step_by(DOCUMENTS_PER_IMPORT as usize) {
        let file: String = (first..count.min(first + DOCUMENTS_PER_IMPORT)).map(document).collect();
        cluster.api().post(&format!("{COLLECTION}/import"), file).patience(PATIENCE).await.ok();
    }
    // Memory that the import has freed would hide what the move takes.
    assert!(cluster.node(0).terminate().await.success());
    cluster.start_stopped().await;
    cluster.settled().await;

    let (before_bytes, start) = (resident_bytes(cluster.node(0)), Instant::now());
    cluster.add_node(&[]).await;
    let (sender, receiver) = (cluster.node(0), cluster.node(1));
    cluster.start_removal(sender.id()).await;
    let (sender_pid, mut sender_peak_bytes) = (sender.pid(), before_bytes);
    while sender.is_running() {
        assert!(start.elapsed() < PATIENCE, "the move does not end");
        sender_peak_bytes = peak_memory_bytes(sender_pid).unwrap_or(sender_peak_bytes);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    let (time, receiver_peak_bytes) = (start.elapsed(), peak_memory_bytes(receiver.pid()));
    let sender_added = sender_peak_bytes.saturating_sub(before_bytes);
    let receiver_added = receiver_peak_bytes.expect("Linux").saturating_sub(empty_bytes);
    let counted = receiver.api().post(&format!("{COLLECTION}/count"), json!({}));
    assert_eq!(counted.patience(PATIENCE).await.ok().json()["count"], count);

    let table = Table::start(["Shard", "Time", "Added at the sender", "Added at the receiver"]);
    table.row([
        show_bytes(size_bytes),
        show_time(time),
        show_bytes(sender_added),
        show_bytes(receiver_added),
    ]);
    sender_added.max(receiver_added) < MOST_ADDED_BYTES
}

/// Also starts the peak again.
fn resident_bytes(node: &Node) -> u64 {
    reset_peak_memory(node.pid());
    peak_memory_bytes(node.pid()).expect("Linux")
}

/// Random digits, which LZ4 cannot shrink.
fn document(id: u64) -> String {
    let digits = |_| format!("{:032x}", fastrand::u128(..));
    let text: String = (0..DOCUMENT_BYTES / 32).map(digits).collect();
    format!("{{\"_id\":{id},\"text\":\"{text}\"}}\n")
}
