//! Places shards on nodes: as evenly as zones allow, and with as few moves as that takes.
//!
//! It starts from where the replicas are. A shard that lacks one takes the least loaded node in a
//! zone that it does not use yet. Then replicas go from the fullest nodes to the emptiest, until no
//! move would narrow a gap. So a new node takes its share from the others, and nothing else moves.
//! Among equals, a hash of shard and node decides, which keeps the same nodes from always pairing.
//!
//! With more than 16 shards, only some hold the partitions of an ordinary space. Those *major*
//! shards are evened out first and among themselves, and the others fill up the counts.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use plait_storage::{Position, ShardId, Space, Span};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Member, NodeId, Placement};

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

/// The replicas and the preferred primary of each placement, of which the meta group's is the last.
pub fn place(
    placements: &[Placement],
    members: &Members,
    replication_factor: usize,
    meta_voters: BTreeSet<NodeId>,
) -> Vec<(BTreeSet<NodeId>, NodeId)> {
    let shards = &placements[..placements.len() - 1];
    let mut board = Board::new(shards, members);
    for shard in 0..shards.len() {
        board.mend(shard, replication_factor.min(members.len()));
    }
    // A shard that is about to split would be moved whole, and then again in parts.
    if shards.iter().all(|placement| placement.cuts.is_empty()) {
        board.even_out(Tier::Major);
        board.even_out(Tier::Minor);
    }
    let primaries = board.spread_primaries(shards);

    let led = |node| primaries.iter().filter(|&&primary| board.nodes[primary].id == node).count();
    let is_new = |node| node != placements[shards.len()].preferred;
    let rank = |&node: &NodeId| (Reverse(members[&node].priority), led(node), is_new(node));
    let meta_primary = meta_voters.iter().copied().min_by_key(rank);
    let id = |&node: &usize| board.nodes[node].id;
    let placed = board.shards.iter().zip(&primaries);
    let placed =
        placed.map(|(shard, primary)| (shard.replicas.iter().map(id).collect(), id(primary)));
    placed.chain(meta_primary.map(|primary| (meta_voters, primary))).collect()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Tier {
    Major,
    Minor,
}

/// Nodes and shards are named by their indexes here.
struct Board {
    nodes: Vec<Node>,
    shards: Vec<Shard>,
}

struct Node {
    id: NodeId,
    zone: Option<usize>,
    priority: u8,
    majors: usize,
    replicas: usize,
}

struct Shard {
    id: ShardId,
    tier: Tier,
    replicas: Vec<usize>,
}

impl Board {
    fn new(placements: &[Placement], members: &Members) -> Self {
        let zones: BTreeSet<&String> = members.values().flat_map(|member| &member.zone).collect();
        let zones: BTreeMap<&String, usize> = zones.into_iter().zip(0..).collect();
        let node = |(&id, member): (&NodeId, &Member)| {
            let zone = member.zone.as_ref().map(|zone| zones[zone]);
            Node { id, zone, priority: member.priority, majors: 0, replicas: 0 }
        };
        let mut board = Self { nodes: members.iter().map(node).collect(), shards: Vec::new() };
        for (shard, Placement { span, replicas, .. }) in placements.iter().enumerate() {
            let tier = if Space::REPLIES.all().touches(*span) { Tier::Major } else { Tier::Minor };
            board.shards.push(Shard { id: span.shard, tier, replicas: Vec::new() });
            for id in replicas {
                if let Ok(node) = board.nodes.binary_search_by_key(id, |node| node.id) {
                    board.add(shard, node);
                }
            }
        }
        board
    }

    fn add(&mut self, shard: usize, node: usize) {
        self.shards[shard].replicas.push(node);
        self.nodes[node].replicas += 1;
        self.nodes[node].majors += usize::from(self.shards[shard].tier == Tier::Major);
    }

    fn remove(&mut self, shard: usize, node: usize) {
        self.shards[shard].replicas.retain(|&other| other != node);
        self.nodes[node].replicas -= 1;
        self.nodes[node].majors -= usize::from(self.shards[shard].tier == Tier::Major);
    }

    fn load(&self, node: usize, tier: Tier) -> usize {
        match tier {
            Tier::Major => self.nodes[node].majors,
            Tier::Minor => self.nodes[node].replicas,
        }
    }

    /// How many of the shard's replicas, other than `except`, are in the node's zone.
    fn zone_mates(&self, shard: usize, node: usize, except: usize) -> usize {
        let zone = self.nodes[node].zone;
        let is_mate = |&&other: &&usize| other != except && self.nodes[other].zone == zone;
        zone.map_or(0, |_| self.shards[shard].replicas.iter().filter(is_mate).count())
    }

    /// Lower is better: a zone of its own matters more than a fair share.
    fn misfit(&self, shard: usize, node: usize, except: usize) -> (usize, usize, usize, u64) {
        let Shard { id, tier, .. } = self.shards[shard];
        let lot = xxh3_64_with_seed(&self.nodes[node].id.0.to_be_bytes(), id.0.into());
        (
            self.zone_mates(shard, node, except),
            self.load(node, tier),
            self.nodes[node].replicas,
            lot,
        )
    }

    fn worst_replica(&self, shard: usize) -> Option<usize> {
        let replicas = self.shards[shard].replicas.iter().copied();
        replicas.max_by_key(|&node| self.misfit(shard, node, node))
    }

    fn best_newcomer(&self, shard: usize, instead_of: Option<usize>) -> Option<usize> {
        let others =
            (0..self.nodes.len()).filter(|node| !self.shards[shard].replicas.contains(node));
        others.min_by_key(|&node| self.misfit(shard, node, instead_of.unwrap_or(node)))
    }

    /// Gives a shard the right number of replicas, in as many zones as there can be.
    fn mend(&mut self, shard: usize, copies: usize) {
        while self.shards[shard].replicas.len() > copies
            && let Some(node) = self.worst_replica(shard)
        {
            self.remove(shard, node);
        }
        while self.shards[shard].replicas.len() < copies
            && let Some(node) = self.best_newcomer(shard, None)
        {
            self.add(shard, node);
        }
        while let Some(old) = self.worst_replica(shard)
            && let mates @ 1.. = self.zone_mates(shard, old, old)
            && let Some(new) = self.best_newcomer(shard, Some(old))
            && self.zone_mates(shard, new, old) < mates
        {
            self.remove(shard, old);
            self.add(shard, new);
        }
    }

    /// Each move lowers the sum of the loads' squares, so this ends.
    fn even_out(&mut self, tier: Tier) {
        let mut has_moved = true;
        while std::mem::take(&mut has_moved) {
            let mut nodes: Vec<usize> = (0..self.nodes.len()).collect();
            nodes.sort_by_key(|&node| self.load(node, tier));
            let fullest = nodes.last().map_or(0, |&node| self.load(node, tier));
            for to in nodes {
                while self.load(to, tier) + 1 < fullest
                    && let Some((shard, from)) = self.best_move(to, tier)
                {
                    self.remove(shard, from);
                    self.add(shard, to);
                    has_moved = true;
                }
            }
        }
    }

    /// A replica of a fuller node that `to` can take, with no loss of zones.
    fn best_move(&self, to: usize, tier: Tier) -> Option<(usize, usize)> {
        let shards = self.shards.iter().enumerate();
        let open = shards.filter(|(_, shard)| shard.tier == tier && !shard.replicas.contains(&to));
        open.flat_map(|(index, shard)| shard.replicas.iter().map(move |&from| (index, from)))
            .filter(|&(shard, from)| {
                self.load(from, tier) > self.load(to, tier) + 1
                    && self.zone_mates(shard, to, from) <= self.zone_mates(shard, from, from)
            })
            .max_by_key(|&(shard, from)| {
                let (_, load, replicas, lot) = self.misfit(shard, from, from);
                (load, replicas, lot)
            })
    }

    /// Gives each shard one of its replicas of the highest priority, as evenly as is possible, and
    /// the one that it had if that will do.
    fn spread_primaries(&self, placements: &[Placement]) -> Vec<usize> {
        let fittest = |shard: &Shard| {
            let highest = shard.replicas.iter().map(|&node| self.nodes[node].priority).max();
            let mut nodes = shard.replicas.clone();
            nodes.retain(|&node| Some(self.nodes[node].priority) == highest);
            nodes.sort_unstable();
            nodes
        };
        let mut seats = Seats {
            candidates: self.shards.iter().map(fittest).collect(),
            primaries: vec![0; self.shards.len()],
            movable: vec![Vec::new(); self.nodes.len()],
            led: vec![0; self.nodes.len()],
        };
        for tier in [Tier::Major, Tier::Minor] {
            seats.movable.iter_mut().for_each(Vec::clear);
            for shard in (0..placements.len()).filter(|&shard| self.shards[shard].tier == tier) {
                let is_new = |node: &usize| self.nodes[*node].id != placements[shard].preferred;
                let node = seats.candidates[shard].iter().copied().min_by_key(is_new);
                seats.seat(shard, node.expect("a shard has a replica"));
            }
            while seats.relieve() {}
        }
        seats.primaries
    }
}

/// A matching of shards to their primaries.
struct Seats {
    /// By shard.
    candidates: Vec<Vec<usize>>,
    primaries: Vec<usize>,
    /// By node.
    movable: Vec<Vec<usize>>,
    led: Vec<usize>,
}

impl Seats {
    fn seat(&mut self, shard: usize, node: usize) {
        self.primaries[shard] = node;
        self.movable[node].push(shard);
        self.led[node] += 1;
    }

    /// Finds a chain in which each node passes a shard on, from a busy node to one that leads at
    /// least two fewer. A node that a busier one has reached in vain need not be tried again.
    fn relieve(&mut self) -> bool {
        let mut nodes: Vec<usize> = (0..self.led.len()).collect();
        nodes.sort_by_key(|&node| Reverse(self.led[node]));
        let (mut is_reached, mut by_way_of) = (vec![false; nodes.len()], vec![0usize; nodes.len()]);
        for busy in nodes {
            let mut queue = VecDeque::new();
            queue.extend((!std::mem::replace(&mut is_reached[busy], true)).then_some(busy));
            while let Some(mut node) = queue.pop_front() {
                if self.led[node] + 1 < self.led[busy] {
                    while node != busy {
                        let shard = by_way_of[node];
                        let former = self.primaries[shard];
                        self.movable[former].retain(|&other| other != shard);
                        self.led[former] -= 1;
                        self.seat(shard, std::mem::replace(&mut node, former));
                    }
                    return true;
                }
                for &shard in &self.movable[node] {
                    for &next in &self.candidates[shard] {
                        if !std::mem::replace(&mut is_reached[next], true) {
                            by_way_of[next] = shard;
                            queue.push_back(next);
                        }
                    }
                }
            }
        }
        false
    }
}
