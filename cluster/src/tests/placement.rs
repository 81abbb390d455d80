//! A cluster's topology through joins and splits, with the real placement code and no nodes.

use std::collections::{BTreeMap, BTreeSet};

use plait_storage::{Position, ShardId, Space, Span};
use proptest::prelude::*;

use crate::NodeId;
use crate::membership::{Member, Placement, Topology};

fn member(number: usize, zones: usize) -> Member {
    Member {
        token: number as u128,
        address: String::new(),
        url: String::new(),
        zone: (zones > 0).then(|| format!("zone {}", number % zones)),
        priority: 1,
    }
}

fn shards(topology: &Topology) -> &[Placement] {
    topology.placements.split_last().unwrap().1
}

/// Carries out the splits too, as the primaries would.
fn join(topology: &mut Topology, member: Member) {
    topology.enroll(member);
    while let Some(ordered) = shards(topology).iter().find(|placement| !placement.cuts.is_empty()) {
        topology.finish_split(ordered.span);
    }
}

fn grown(nodes: usize, zones: usize, shards: Option<usize>, copies: usize) -> Topology {
    let mut topology = Topology::found(member(0, zones), shards, copies);
    (1..nodes).for_each(|number| join(&mut topology, member(number, zones)));
    topology
}

fn most(nodes: impl Iterator<Item = NodeId>) -> usize {
    let mut counts = BTreeMap::<NodeId, usize>::new();
    nodes.for_each(|node| *counts.entry(node).or_default() += 1);
    counts.into_values().max().unwrap_or(0)
}

/// What one join did.
#[derive(Debug)]
struct Figures {
    nodes: usize,
    shards: usize,
    /// Replicas for each node, which is also what the new one must be given.
    mean: f64,
    most: usize,
    moved: usize,
}

impl Figures {
    fn of_join(topology: &mut Topology, zones: usize) -> Self {
        let before = topology.clone();
        join(topology, member(before.members.len(), zones));
        let replicas = || shards(topology).iter().flat_map(|placement| placement.replicas.clone());
        let moved = |placement: &Placement| {
            let whole = before.placement(before.span_at(placement.span.start()).shard).unwrap();
            placement.replicas.difference(&whole.replicas).count()
        };
        Self {
            nodes: topology.members.len(),
            shards: shards(topology).len(),
            mean: replicas().count() as f64 / topology.members.len() as f64,
            most: most(replicas()),
            moved: shards(topology).iter().map(moved).sum(),
        }
    }

    fn is_even(&self) -> bool {
        self.most as f64 <= (1.25 * self.mean).ceil()
    }

    fn is_frugal(&self) -> bool {
        self.moved as f64 <= 2.0 * self.mean
    }
}

/// Every join from one node up to this many.
fn simulate(nodes: usize, zones: usize, shards: Option<usize>) -> Vec<Figures> {
    let mut topology = Topology::found(member(0, zones), shards, 3);
    let joins: Vec<_> = (1..nodes).map(|_| Figures::of_join(&mut topology, zones)).collect();
    for join in &joins {
        // A zone with fewer nodes than the others still holds a copy of everything.
        let is_lopsided = zones == 3 && join.nodes % 3 != 0;
        assert!((join.is_even() || is_lopsided) && join.is_frugal(), "{zones} zones: {join:?}");
    }
    joins
}

#[test]
fn every_join_leaves_the_load_even_and_moves_little() {
    for zones in [0, 3, 5] {
        for shards in [None, Some(16), Some(64)] {
            simulate(20, zones, shards);
        }
    }
}

#[test]
#[ignore = "takes a minute: `make placement` runs it"]
fn placement_at_scale() {
    println!("zones  nodes  shards   mean  most  allowed  moved  moved/mean  worst of any join");
    for zones in [0, 3] {
        let (joins, mut worst) = (simulate(1000, zones, None), 0f64);
        for join @ Figures { nodes, shards, mean, most, moved } in &joins {
            let (allowed, ratio) = ((1.25 * mean).ceil(), *moved as f64 / mean);
            worst = worst.max(ratio);
            if [10, 100, 1000].contains(nodes) {
                println!(
                    "{zones:5}{nodes:7}{shards:8}{mean:7.2}{most:6}{allowed:9}{moved:7}{ratio:12.2}{worst:19.2}"
                );
                assert!(join.is_even(), "{join:?}");
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn arcs_cover_the_ring_once(count in 1..=256usize, cuts in prop::collection::vec(0..5000u16, 0..8)) {
        let mut topology = grown(1, 0, Some(count), 3);
        prop_assert!(count > 16 || shards(&topology).iter().all(|one| Space::REPLIES.all().touches(one.span)));
        for at in cuts.into_iter().map(Position) {
            let span = topology.span_at(at);
            if topology.order_split(span.shard, Some(at)).is_ok() {
                topology.finish_split(span);
                prop_assert!(topology.starts_at(at));
            }
        }
        let spans: Vec<Span> = topology.spans().collect();
        prop_assert_eq!((spans[0].shard, spans[spans.len() - 1]), (ShardId(0), Span::META));
        prop_assert!(spans.windows(2).all(|pair| pair[0].end == pair[1].start()));
        prop_assert!(spans.iter().all(|span| span.start() < span.end));
    }

    #[test]
    fn replicas_are_distinct_and_in_distinct_zones(
        count in 1..20usize, nodes in 1..8usize, zones in 0..4usize, copies in [1..5usize, 1..5],
    ) {
        let mut topology = grown(nodes, zones, Some(count), copies[0]);
        topology.replication_factor = copies[1];
        topology.place();
        for Placement { replicas, preferred, .. } in shards(&topology) {
            prop_assert_eq!(replicas.len(), copies[1].min(nodes));
            prop_assert!(replicas.contains(preferred));
            let used: BTreeSet<_> = replicas.iter().flat_map(|node| &topology.members[node].zone).collect();
            prop_assert_eq!(used.len(), replicas.len().min(zones.min(nodes)));
        }
        let placed = topology.clone();
        topology.place();
        prop_assert_eq!(topology, placed);
    }

    #[test]
    fn loads_are_even_after_a_node_has_gone(count in 1..=16usize, nodes in 2..9usize, gone: prop::sample::Index) {
        let mut topology = grown(nodes, 0, Some(count), 3);
        topology.members.remove(&NodeId(1 + gone.index(nodes) as u64));
        topology.place();
        let (shards, nodes) = (shards(&topology), nodes - 1);
        let held = most(shards.iter().flat_map(|placement| placement.replicas.clone()));
        prop_assert_eq!(held, (3.min(nodes) * count).div_ceil(nodes));
        prop_assert_eq!(most(shards.iter().map(|placement| placement.preferred)), count.div_ceil(nodes));
    }
}

#[test]
fn the_partitions_of_an_ordinary_space_are_spread_evenly_among_many_shards() {
    let topology = grown(6, 0, Some(128), 3);
    let majors = || shards(&topology).iter().filter(|one| Space::REPLIES.all().touches(one.span));
    assert_eq!(most(majors().flat_map(|placement| placement.replicas.clone())), 8);
    assert_eq!(most(majors().map(|placement| placement.preferred)), 3);
}

#[test]
fn joins_split_shards_unless_their_number_was_given() {
    let count = |nodes, given| shards(&grown(nodes, 0, given, 3)).len();
    assert_eq!([1, 2, 3, 4, 7, 8].map(|nodes| count(nodes, None)), [1, 4, 4, 8, 8, 16]);
    assert_eq!([1, 5].map(|given| count(8, Some(given))), [1, 5]);
}

#[test]
fn the_highest_priority_leads() {
    let mut topology = grown(3, 0, Some(8), 3);
    join(&mut topology, Member { priority: 9, ..member(1, 0) });
    assert!(topology.placements.iter().all(|placement| placement.preferred == NodeId(2)));
}
