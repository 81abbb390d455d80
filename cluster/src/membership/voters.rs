//! Chooses the voters of the meta group.
//!
//! There are three, or five from five nodes on, spread over the zones. More voters are not always
//! safer: of five nodes in zones of three, one and one, the first zone would hold the majority.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::{Member, NodeId};

pub const FEWEST: usize = 3;
const MOST: usize = 5;

pub fn choose(members: &BTreeMap<NodeId, Member>) -> BTreeSet<NodeId> {
    // The oldest members, so that a join seldom changes them.
    let mut rest: Vec<NodeId> = members.keys().copied().collect();
    rest.sort_by_key(|node| Reverse(members[node].priority));
    let in_zone_of = |node: &NodeId, others: &[NodeId]| {
        let zone = &members[node].zone;
        others.iter().filter(|other| zone.is_some() && members[other].zone == *zone).count()
    };
    let mut chosen = Vec::new();
    while chosen.len() < MOST
        && let Some(next) = (0..rest.len()).min_by_key(|&index| in_zone_of(&rest[index], &chosen))
    {
        chosen.push(rest.remove(next));
    }
    let outlives_any_zone =
        |voters: &[NodeId]| voters.iter().all(|node| 2 * in_zone_of(node, voters) < voters.len());
    if chosen.len() < MOST || !outlives_any_zone(&chosen) && outlives_any_zone(&chosen[..FEWEST]) {
        chosen.truncate(FEWEST);
    }
    chosen.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn with_three_zones_none_holds_a_majority(nodes in prop::collection::vec((0..4u8, 0..3u8), 1..10)) {
            let member = |&(zone, priority): &(u8, u8)| {
                Member { zone: Some(zone.to_string()), priority, ..Member::example(0) }
            };
            let members: BTreeMap<_, _> = (1..).map(NodeId).zip(nodes.iter().map(member)).collect();
            let zones: BTreeSet<_> = members.values().map(|member| &member.zone).collect();
            let voters = choose(&members);
            prop_assert!([members.len().min(FEWEST), MOST].contains(&voters.len()));
            for zone in zones.iter().filter(|_| zones.len() >= 3) {
                let held = voters.iter().filter(|node| members[node].zone == **zone).count();
                prop_assert!(2 * held < voters.len());
            }
        }
    }
}
