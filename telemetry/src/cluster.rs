//! The metrics of transactions, replication and membership.

use std::sync::atomic::Ordering::Relaxed;

use plait_cluster::readings::{GroupReadings, Readings};
use plait_cluster::{Node, ShardId};

use crate::metrics::{Metric, Sheet};

pub fn describe(sheet: &mut Sheet, node: &Node, readings: &Readings) {
    let identity = sheet.gauge("plait_node_info", "This node's id and version");
    identity.add(&[("node", &node.id()), ("version", &env!("CARGO_PKG_VERSION"))], 1.0);
    let up = sheet.gauge("plait_node_up", "Whether this node hears of each member");
    for (member, is_up) in &readings.members {
        up.add(&[("node", member)], f64::from(*is_up));
    }
    describe_transactions(sheet, node, readings);
    describe_replicas(sheet, node, readings);
}

fn describe_transactions(sheet: &mut Sheet, node: &Node, readings: &Readings) {
    let counters = node.counters();
    let help = "Attempts to commit writes, by how they ended";
    let commits = sheet.counter("plait_commits", help);
    for (outcome, counter) in [
        ("committed", &counters.commits),
        ("conflict", &counters.conflicts),
        ("refused", &counters.commits_refused),
        ("unknown", &counters.commits_in_doubt),
    ] {
        commits.add(&[("outcome", &outcome)], counter.load(Relaxed) as f64);
    }
    let help = "Commits that lost a conflict, whether or not the server then retried";
    sheet.count("plait_conflicts", help, &counters.conflicts);
    let help = "Attempts to commit across shards";
    sheet.count("plait_two_phase_commits", help, &counters.two_phase_attempts);
    let help = "Interactive transactions that this node coordinates";
    sheet.gauge("plait_open_transactions", help).set(readings.open_transactions as f64);
    let help = "Prepared and unresolved commits on this node's replicas";
    sheet.gauge("plait_intents", help).set(readings.intents as f64);
}

fn describe_replicas(sheet: &mut Sheet, node: &Node, readings: &Readings) {
    let help = "Times that a replica on this node became primary";
    sheet.count("plait_elections_won", help, &node.counters().elections_won);
    let each = |metric: &mut Metric, value: fn(&GroupReadings) -> f64| {
        for (shard, group) in &readings.replicas {
            metric.add(&[("shard", &label(*shard))], value(group));
        }
    };
    each(sheet.gauge("plait_shard_term", "Rises with every election"), |group| group.term as f64);
    let help = "Whether this node's replica leads";
    each(sheet.gauge("plait_shard_is_primary", help), |group| group.is_primary.into());
    let help = "Entries in this replica's log that it has not applied";
    each(sheet.gauge("plait_shard_unapplied_entries", help), |it| it.unapplied_entries as f64);

    let help = "Entries of the log that a replica lacks, as its primary reports";
    let lag = sheet.gauge("plait_replica_lag_entries", help);
    for (shard, group) in &readings.replicas {
        for (replica, entries) in &group.lags {
            lag.add(&[("shard", &label(*shard)), ("replica", replica)], *entries as f64);
        }
    }
}

fn label(shard: ShardId) -> String {
    if shard == ShardId::META { "meta".into() } else { shard.0.to_string() }
}

pub fn describe_leaderless(sheet: &mut Sheet, status: &plait_leaderless::Status) {
    let help = "Writes kept for replicas that missed them";
    sheet.gauge("plait_leaderless_hint_bytes", help).set(status.hint_bytes as f64);
    for (name, help, count) in [
        ("plait_leaderless_hints_dropped", "Hints left to anti-entropy", status.hints_dropped),
        ("plait_leaderless_read_repairs", "Reads that repaired a replica", status.read_repairs),
        ("plait_leaderless_repair_bytes", "Traffic of background repair", status.repair_bytes),
    ] {
        sheet.counter(name, help).set(count as f64);
    }
}
