//! Places shards on nodes, by consistent hashing with bounded loads.
//!
//! Each node holds many points on a ring. A shard's replicas are the next nodes clockwise from
//! it, passing over a node that already has its share and a zone that the shard already uses. So a
//! new node takes a little from everyone, and few other replicas move.

use std::collections::{BTreeMap, BTreeSet};

use plait_storage::{Position, ShardId, Space, Span};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Member, NodeId};

const POINTS_PER_NODE: u64 = 64;

type Members = BTreeMap<NodeId, Member>;

/// Cuts the ring into arcs that hold as nearly equal numbers of partitions as can be.
pub fn cut(shards: usize) -> Vec<Span> {
    let units = shards.next_power_of_two().max(Space::DEFAULT_PARTITIONS.into());
    let boundary =
        |index: usize| (index * units / shards * usize::from(Position::RING_SIZE) / units) as u16;
    (0..shards)
        .map(|index| Span { shard: ShardId(boundary(index)), end: Position(boundary(index + 1)) })
        .collect()
}

/// The replicas and the preferred primary of each span.
pub fn place(
    spans: &[Span],
    members: &Members,
    replication_factor: usize,
) -> Vec<(BTreeSet<NodeId>, NodeId)> {
    let mut ring: Vec<(u64, NodeId)> = members
        .keys()
        .flat_map(|&node| {
            (0..POINTS_PER_NODE)
                .map(move |point| (xxh3_64_with_seed(&node.0.to_be_bytes(), point), node))
        })
        .collect();
    ring.sort_unstable();

    let copies = replication_factor.min(members.len());
    let shards = spans.iter().filter(|&&span| span != Span::META).count();
    let share = (shards * copies).div_ceil(members.len());
    let mut loads: BTreeMap<NodeId, usize> = BTreeMap::new();
    let mut replicas = Vec::new();
    for &span in spans {
        let chosen = if span == Span::META {
            // The oldest members, and an odd number of them once there are three.
            let voters = if members.len() >= 5 { 5 } else { members.len().min(3) };
            let mut nodes: Vec<_> = members.keys().copied().collect();
            nodes.sort_by_key(|node| std::cmp::Reverse(members[node].priority));
            choose(&nodes, voters, members, |_| 0)
        } else {
            let point = u64::from(span.shard.0) << (u64::BITS - Position::RING_BITS);
            let (before, after) = ring.split_at(ring.partition_point(|&(at, _)| at < point));
            let clockwise: Vec<_> = after.iter().chain(before).map(|&(_, node)| node).collect();
            let excess = |node| (loads.get(&node).unwrap_or(&0) + 1).saturating_sub(share);
            let chosen = choose(&clockwise, copies, members, excess);
            chosen.iter().for_each(|&node| *loads.entry(node).or_default() += 1);
            chosen
        };
        replicas.push(chosen);
    }
    let primaries = spread_primaries(&replicas, members);
    replicas.into_iter().zip(primaries).collect()
}

/// Takes the first nodes that fit best: a zone of its own matters more than a fair share.
fn choose(
    order: &[NodeId],
    count: usize,
    members: &Members,
    excess: impl Fn(NodeId) -> usize,
) -> BTreeSet<NodeId> {
    let mut chosen = BTreeSet::new();
    for _ in 0..count {
        let zone_mates = |node: &NodeId| {
            let zone = &members[node].zone;
            chosen.iter().filter(|other| zone.is_some() && members[other].zone == *zone).count()
        };
        let unused = order.iter().filter(|node| !chosen.contains(*node));
        let best = unused.min_by_key(|node| (zone_mates(node), excess(**node))).copied();
        chosen.extend(best);
    }
    chosen
}

/// Gives each shard one of its replicas of the highest priority, as evenly as is possible.
///
/// This is a matching: a shard takes a node with room, or else one that can pass another shard
/// on. The room of every node grows by one until all shards have found a place.
fn spread_primaries(replicas: &[BTreeSet<NodeId>], members: &Members) -> Vec<NodeId> {
    let eligible: Vec<Vec<NodeId>> = replicas
        .iter()
        .map(|nodes| {
            let highest = nodes.iter().map(|node| members[node].priority).max();
            nodes.iter().copied().filter(|node| Some(members[node].priority) == highest).collect()
        })
        .collect();
    let mut primaries = vec![None; replicas.len()];
    for room in 1..=replicas.len() {
        // The meta group goes last, so that the shards alone are even too.
        for shard in 0..replicas.len() - 1 {
            if primaries[shard].is_none() {
                seat(shard, room, &eligible, &mut primaries, &mut BTreeSet::new());
            }
        }
    }
    let load =
        |node: &&NodeId| primaries.iter().filter(|&&primary| primary == Some(**node)).count();
    let meta = eligible.last().and_then(|nodes| nodes.iter().min_by_key(load)).copied();
    primaries.into_iter().flatten().chain(meta).collect()
}

fn seat(
    shard: usize,
    room: usize,
    eligible: &[Vec<NodeId>],
    primaries: &mut [Option<NodeId>],
    tried: &mut BTreeSet<NodeId>,
) -> bool {
    for &node in &eligible[shard] {
        if !tried.insert(node) {
            continue;
        }
        let seated: Vec<_> =
            (0..primaries.len()).filter(|&other| primaries[other] == Some(node)).collect();
        if seated.len() < room
            || seated.into_iter().any(|other| seat(other, room, eligible, primaries, tried))
        {
            primaries[shard] = Some(node);
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn members(count: u64, zones: u64) -> Members {
        let member = |node| Member {
            token: 0,
            address: String::new(),
            url: String::new(),
            zone: (zones > 0).then(|| format!("zone {}", node % zones)),
            priority: 1,
        };
        (1..=count).map(|node| (NodeId(node), member(node))).collect()
    }

    fn plan(shards: usize, members: &Members, copies: usize) -> Vec<(BTreeSet<NodeId>, NodeId)> {
        let mut plan = place(&[cut(shards), vec![Span::META]].concat(), members, copies);
        assert_eq!(plan.len(), shards + 1);
        plan.pop();
        plan
    }

    proptest! {
        #[test]
        fn arcs_cover_the_ring_once(shards in 1..=256usize) {
            let spans = cut(shards);
            prop_assert_eq!((spans[0].start(), spans[shards - 1].end), (Position(0), Span::RING.end));
            prop_assert!(spans.windows(2).all(|pair| pair[0].end == pair[1].start()));
            prop_assert!(spans.iter().all(|span| span.start() < span.end));
            prop_assert!(shards > 16 || spans.iter().all(|&span| Space::REPLIES.all().touches(span)));
        }

        #[test]
        fn replicas_are_distinct_and_in_distinct_zones(shards in 1..20usize, nodes in 1..8u64, zones in 0..4u64, copies in 1..5usize) {
            let members = members(nodes, zones);
            for (replicas, primary) in plan(shards, &members, copies) {
                prop_assert_eq!(replicas.len(), copies.min(members.len()));
                prop_assert!(replicas.contains(&primary));
                let used: BTreeSet<_> = replicas.iter().flat_map(|node| &members[node].zone).collect();
                prop_assert_eq!(used.len(), replicas.len().min(zones.min(nodes) as usize));
            }
        }

        #[test]
        fn loads_are_bounded(shards in 1..33usize, nodes in 1..8u64) {
            let plan = plan(shards, &members(nodes, 0), 3);
            for node in (1..=nodes).map(NodeId) {
                let held = plan.iter().filter(|(replicas, _)| replicas.contains(&node)).count();
                let led = plan.iter().filter(|(_, primary)| *primary == node).count();
                prop_assert!(held <= (3 * shards).div_ceil(nodes as usize) + 1);
                prop_assert!(led <= shards.div_ceil(nodes as usize));
            }
        }
    }

    #[test]
    fn the_highest_priority_leads() {
        let mut members = members(3, 0);
        members.get_mut(&NodeId(2)).unwrap().priority = 9;
        assert!(plan(8, &members, 3).iter().all(|(_, primary)| *primary == NodeId(2)));
    }
}
