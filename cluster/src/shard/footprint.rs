//! What a transaction read and wrote on one shard, and whether two of those meet.

use std::collections::BTreeMap;

use plait_core::Timestamp;
use plait_storage::{Key, Range, Span};
use serde::{Deserialize, Serialize};

use super::command::{Write, Writes};
use crate::Program;

/// Each read comes with the snapshot that it saw, which differs under `read_committed`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reads {
    /// In key order.
    pub keys: Vec<(Key, Timestamp)>,
    pub ranges: Vec<(Range, Timestamp)>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Footprint {
    pub writes: Writes,
    /// For each write, the snapshot after which its key must not have changed.
    pub unchanged_since: Vec<Timestamp>,
    /// The writes whose values the primary is to compute, which may have changed at any time.
    pub rewrites: BTreeMap<Key, Vec<Program>>,
    pub reads: Reads,
    /// It is a single request's, which would join the queue of those that take locks. Any other
    /// passes their locks, since they can run again unseen and it cannot.
    pub would_queue: bool,
}

/// One bit for each key of a small footprint, and all bits for any other. Two that share no bit
/// share no key.
#[derive(Clone, Copy)]
pub struct Sketch(u128);

impl Sketch {
    pub const ALL: Self = Self(u128::MAX);
    const MOST_KEYS: usize = 32;

    pub fn of<'a>(keys: impl IntoIterator<Item = &'a Key>) -> Self {
        Self(keys.into_iter().fold(0, |bits, key| bits | 1 << (key.fingerprint() % 128)))
    }

    pub fn may_meet(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl Reads {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.ranges.is_empty()
    }

    pub fn size_bytes(&self) -> usize {
        let keys = self.keys.iter().map(|(key, _)| key.as_bytes().len());
        keys.chain(self.ranges.iter().map(|(range, _)| range.size_bytes())).sum()
    }

    pub fn meet(&self, writes: &[Write]) -> bool {
        any_shared(&self.keys, |(key, _)| key, writes, |_, _| true)
            || self.ranges.iter().any(|(range, _)| range_meets(range, writes))
    }
}

impl Footprint {
    /// What falls to one part of a shard that has split.
    pub fn within(&self, span: Span) -> Self {
        let is_own = |key: &Key| span.contains(key.position());
        let writes = self.writes.iter().zip(&self.unchanged_since);
        let writes = writes.filter(|(write, _)| is_own(&write.key));
        let (writes, unchanged_since): (Vec<_>, _) =
            writes.map(|(write, &since)| (write.clone(), since)).unzip();
        let (mut rewrites, mut reads) = (self.rewrites.clone(), self.reads.clone());
        rewrites.retain(|key, _| is_own(key));
        reads.keys.retain(|(key, _)| is_own(key));
        reads.ranges.retain(|(range, _)| range.touches(span));
        Self {
            writes: writes.into(),
            unchanged_since,
            rewrites,
            reads,
            would_queue: self.would_queue,
        }
    }

    pub fn sketch(&self) -> Sketch {
        let Self { writes, reads, .. } = self;
        if writes.len() + reads.keys.len() > Sketch::MOST_KEYS || !reads.ranges.is_empty() {
            return Sketch::ALL;
        }
        Sketch::of(writes.iter().map(|write| &write.key).chain(reads.keys.iter().map(|it| &it.0)))
    }

    pub fn written_bytes(&self) -> usize {
        let size = |write: &Write| {
            write.key.as_bytes().len() + write.mutation.value().map_or(0, |value| value.len())
        };
        self.writes.iter().map(size).sum()
    }

    /// Ensures of the same key do not meet: in either order they have the same effect.
    pub fn writes_meet(&self, writes: &[Write]) -> bool {
        let excludes =
            |own: &Write, other: &Write| !(own.mutation.is_ensure() && other.mutation.is_ensure());
        any_shared(&self.writes, |write| &write.key, writes, excludes)
    }

    /// Whether it would conflict with these writes if they committed first.
    pub fn must_precede(&self, writes: &[Write]) -> bool {
        let is_plain = |own: &Write, other: &Write| {
            !(self.rewrites.contains_key(&own.key)
                || own.mutation.is_ensure() && other.mutation.is_ensure())
        };
        any_shared(&self.writes, |write| &write.key, writes, is_plain) || self.reads.meet(writes)
    }

    /// Whether the two may not be in flight at once.
    pub fn excludes(&self, other: &Self) -> bool {
        self.writes_meet(&other.writes)
            || self.reads.meet(&other.writes)
            || other.reads.meet(&self.writes)
    }
}

pub fn key_meets(key: &Key, writes: &[Write]) -> bool {
    writes.binary_search_by(|write| write.key.cmp(key)).is_ok()
}

pub fn range_meets(range: &Range, writes: &[Write]) -> bool {
    range.candidates(writes, |write| &write.key).iter().any(|write| range.contains(&write.key))
}

/// Whether two sorted lists share a key that `counts`. It costs what the shorter one is long.
fn any_shared<T>(
    items: &[T],
    key: impl Fn(&T) -> &Key,
    writes: &[Write],
    counts: impl Fn(&T, &Write) -> bool,
) -> bool {
    if items.len() <= writes.len() {
        items.iter().any(|item| {
            let found = writes.binary_search_by(|write| write.key.cmp(key(item)));
            found.is_ok_and(|index| counts(item, &writes[index]))
        })
    } else {
        writes.iter().any(|write| {
            let found = items.binary_search_by(|item| key(item).cmp(&write.key));
            found.is_ok_and(|index| counts(&items[index], write))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use plait_storage::Space;
    use proptest::prelude::*;

    use super::*;
    use crate::shard::Mutation;

    fn key(number: u8) -> Key {
        Space::REPLIES.key(&[number], &[number])
    }

    prop_compose! {
        fn footprint()(
            writes in prop::collection::btree_map(0..24u8, any::<bool>(), 0..5),
            keys in prop::collection::btree_set(0..24u8, 0..5),
            ranges in prop::collection::vec((0..24u8, 0..4u8), 0..2),
        ) -> Footprint {
            let mutation = |ensure| if ensure { Mutation::Ensure("".into()) } else { Mutation::Delete };
            let mut writes: Vec<_> =
                writes.into_iter().map(|(number, ensure)| Write { key: key(number), mutation: mutation(ensure) }).collect();
            writes.sort_by(|left, right| left.key.cmp(&right.key));
            let mut keys: Vec<_> = keys.into_iter().map(|number| (key(number), Timestamp::ZERO)).collect();
            keys.sort();
            let range = |(start, length)| (Space::REPLIES.all().start(&[start]).end(&[start + length]), Timestamp::ZERO);
            let reads = Reads { keys, ranges: ranges.into_iter().map(range).collect() };
            Footprint { writes: Arc::new(writes), reads, ..Footprint::default() }
        }
    }

    fn disturbs(write: &Write, other: &Footprint) -> bool {
        let commutes = |own: &Write| own.mutation.is_ensure() && write.mutation.is_ensure();
        other.writes.iter().any(|own| own.key == write.key && !commutes(own))
            || other.reads.keys.iter().any(|(key, _)| *key == write.key)
            || other.reads.ranges.iter().any(|(range, _)| range.contains(&write.key))
    }

    proptest! {
        #[test]
        fn exclusion_agrees_with_comparing_every_pair(left in footprint(), right in footprint()) {
            let expected = left.writes.iter().any(|write| disturbs(write, &right))
                || right.writes.iter().any(|write| disturbs(write, &left));
            prop_assert_eq!(left.excludes(&right), expected);
        }
    }
}
