//! The Merkle tree of a copy: its partitions, and under each a tree of sixteen ways by key hash.
//!
//! The sums of the partitions and of the two levels below are stored, so comparing two equal
//! copies reads almost nothing. Deeper ones are added up from the digests, which lie in hash order.

use plait_cluster::host::wall_clock;
use plait_cluster::{Direction, Key};
use plait_core::Result;
use plait_peers::codec::{decode, encode};
use serde::{Deserialize, Serialize};

use super::Reader;
use crate::layout::{self, Partition, Sum};
use crate::message::{Compare, Outcome};

const BITS_PER_LEVEL: u32 = 4;
const WAYS: usize = 1 << BITS_PER_LEVEL;
/// The stored leaves go by this many bits of the hash.
const LEAF_BITS: u32 = 8;

pub type Children = [Sum; WAYS];

/// The records of a partition whose hashes start with the first `bits` of `first`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Branch {
    partition: Partition,
    bits: u32,
    first: u64,
}

impl Branch {
    pub fn root(partition: Partition) -> Self {
        Self { partition, bits: 0, first: 0 }
    }

    pub fn can_fork(self) -> bool {
        self.bits + BITS_PER_LEVEL < u64::BITS
    }

    pub fn child(self, way: usize) -> Self {
        let bits = self.bits + BITS_PER_LEVEL;
        Self { bits, first: self.first | (way as u64) << (u64::BITS - bits), ..self }
    }

    fn way_of(self, hash: u64) -> usize {
        (hash << self.bits >> (u64::BITS - BITS_PER_LEVEL)) as usize
    }

    fn last(self) -> u64 {
        self.first | u64::MAX >> self.bits
    }
}

pub fn total(partitions: &[(Partition, Sum)]) -> Sum {
    partitions.iter().fold(Sum::default(), |total, (_, sum)| total.plus(*sum))
}

impl Reader<'_> {
    /// The encoded reply.
    pub fn compare(&self, compare: Compare) -> Outcome<Vec<u8>> {
        Ok(match compare {
            Compare::Describe => encode(&Outcome::Ok((self.purges, wall_clock()))),
            Compare::Root(sum) => {
                let partitions = Some(self.partitions()?).filter(|own| total(own) != sum);
                encode(&Outcome::Ok((self.purges, partitions)))
            }
            Compare::Children(branches) => {
                let children = branches.into_iter().map(|branch| self.children(branch));
                encode(&Outcome::Ok(children.collect::<Result<Vec<_>>>()?))
            }
            Compare::Has(offers) => {
                let has = |(key, digest)| Ok(self.digest(&key)? == Some(digest));
                encode(&Outcome::Ok(offers.into_iter().map(has).collect::<Result<Vec<_>>>()?))
            }
        })
    }

    pub fn partitions(&self) -> Result<Vec<(Partition, Sum)>> {
        let mut partitions = super::partitions(&self.view)?;
        partitions.retain(|(partition, _)| self.span.contains(partition.position()));
        Ok(partitions)
    }

    pub fn children(&self, branch: Branch) -> Result<Children> {
        let mut children = Children::default();
        let mut add = |hash, sum| {
            let child = &mut children[branch.way_of(hash)];
            *child = child.plus(sum);
        };
        let (partition, first, last) = (branch.partition, branch.first, branch.last());
        if branch.bits < LEAF_BITS {
            for pair in self.view.scan(partition.leaves(first, last), Direction::Forward) {
                let (key, sum) = pair?;
                add(u64::from(key[key.len() - 1]) << (u64::BITS - LEAF_BITS), decode(&sum)?);
            }
        } else {
            for pair in self.view.scan(partition.digests(first, last), Direction::Forward) {
                let (key, digest) = pair?;
                add(layout::split_numbered(&key)?.0, Sum::of(layout::decode_digest(&digest)?));
            }
        }
        Ok(children)
    }

    pub fn digests(&self, branch: Branch) -> impl Iterator<Item = Result<(Key, u128)>> {
        let keys = branch.partition.digests(branch.first, branch.last());
        self.view.scan(keys, Direction::Forward).map(|pair| {
            let (key, digest) = pair?;
            Ok((layout::split_numbered(&key)?.1, layout::decode_digest(&digest)?))
        })
    }

    pub fn digest(&self, key: &Key) -> Result<Option<u128>> {
        let stored = self.view.get(&layout::digest_key(key))?;
        stored.map(|digest| layout::decode_digest(&digest)).transpose()
    }
}
