//! Whose answers make a read or a write count.
//!
//! | Level | A read | A write |
//! |---|---|---|
//! | `one` | one replica; while they change, a former one, which has everything | one replica |
//! | `quorum` | a majority of the replicas, and while they change also of the former ones | the same |
//! | `all` | every node that holds a copy | the same |

use std::collections::BTreeSet;

use plait_cluster::host::Placement;
use plait_cluster::{Consistency, NodeId};

pub type Nodes = BTreeSet<NodeId>;

/// So many of each of these sets.
#[derive(Clone, Debug)]
pub struct Need(Vec<(Nodes, usize)>);

impl Need {
    pub fn to_read(placement: &Placement, consistency: Consistency) -> Self {
        let former = &placement.custody.former;
        match consistency {
            Consistency::One if !former.is_empty() => Self(vec![(former.clone(), 1)]),
            _ => Self::to_write(placement, consistency),
        }
    }

    pub fn to_write(placement: &Placement, consistency: Consistency) -> Self {
        let majority = |nodes: &Nodes| (nodes.clone(), nodes.len() / 2 + 1);
        let (replicas, custody) = (&placement.replicas, &placement.custody);
        Self(match consistency {
            // A former replica may have handed over already, and be about to erase its copy.
            Consistency::One => vec![(replicas.clone(), 1)],
            Consistency::Quorum => [replicas, &custody.former]
                .into_iter()
                .filter(|set| !set.is_empty())
                .map(majority)
                .collect(),
            Consistency::All => {
                vec![(custody.tenures.keys().copied().collect(), custody.tenures.len())]
            }
        })
    }

    pub fn is_met(&self, nodes: &Nodes) -> bool {
        self.lacking(nodes).next().is_none()
    }

    /// Whether `node` would bring `nodes` closer.
    pub fn wants(&self, node: NodeId, nodes: &Nodes) -> bool {
        self.lacking(nodes).any(|(set, _)| set.contains(&node))
    }

    /// Such as "2 of 3 replicas, and 1 answered".
    pub fn describe(&self, answered: &Nodes) -> String {
        let describe = |(set, count): &(Nodes, usize)| {
            format!("{count} of {} replicas, and {} answered", set.len(), (set & answered).len())
        };
        self.lacking(answered).next().map(describe).unwrap_or_default()
    }

    fn lacking(&self, nodes: &Nodes) -> impl Iterator<Item = &(Nodes, usize)> {
        self.0.iter().filter(|(set, count)| set.intersection(nodes).count() < *count)
    }
}

#[cfg(test)]
mod tests {
    use plait_cluster::host::Custody;
    use plait_storage::Span;
    use proptest::prelude::*;

    use super::*;

    fn nodes(bits: u8) -> Nodes {
        (0..6).filter(|node| bits >> node & 1 == 1).map(NodeId).collect()
    }

    fn placement(replicas: Nodes, former: Nodes) -> Placement {
        let tenures = replicas.union(&former).map(|&node| (node, 1)).collect();
        let custody = Custody { pending: former.clone(), former, tenures };
        let (preferred, leaving) = (NodeId(0), Nodes::new());
        Placement {
            span: Span::RING,
            replicas,
            preferred,
            leaving,
            changed_epoch: 1,
            custody,
            cuts: Vec::new(),
        }
    }

    proptest! {
        /// Nodes learn of a change at different times, so either side may be a step behind.
        #[test]
        fn quorums_before_during_and_after_a_change_overlap(old in 1..64u8, new in 1..64u8) {
            let steps = [(old, 0), (new, old), (new, 0)];
            let quorums = steps.map(|(replicas, former)| {
                let placement = placement(nodes(replicas), nodes(former));
                let need = Need::to_write(&placement, Consistency::Quorum);
                (0..64).filter(|&bits| need.is_met(&nodes(bits))).collect::<Vec<u8>>()
            });
            for during in &quorums[1] {
                prop_assert!(quorums.iter().flatten().all(|other| during & other != 0));
            }
        }
    }
}
