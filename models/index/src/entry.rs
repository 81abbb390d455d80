//! The keys of entries, which are part of the disk format, and intervals of them.
//!
//! The model encodes each value so that byte order is its order and no value is a prefix of
//! another. A key is a tuple's values one after the other and then, unless the index is unique,
//! the record's id. The entry's value is that id.
//!
//! A value longer than [`ORDERED_BYTES`] is cut there and ends with a hash of the whole. Equality
//! and uniqueness still hold for it, but values that differ only after the cut are in no order.

use bytes::Bytes;
use plait_cluster::{Key, Range, Space};
use plait_core::ordered;
use sha2::{Digest, Sha256};

pub const ORDERED_BYTES: usize = 1024;
const HASH_BYTES: usize = 16;

/// One value of a tuple. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Part(Bytes);

impl Part {
    pub fn new(value: Vec<u8>) -> Self {
        if value.len() <= ORDERED_BYTES {
            return Self(value.into());
        }
        Self([&value[..ORDERED_BYTES], &Sha256::digest(&value)[..HASH_BYTES]].concat().into())
    }
}

/// What one record has in one index. The default is that of a record that is not there.
#[derive(Clone, Debug, Default)]
pub struct Row {
    pub record: Bytes,
    /// None is empty, and repeats are harmless.
    pub tuples: Vec<Vec<Part>>,
    /// A bit for each column in which the record has a list of values, not just one.
    pub multivalued: u32,
}

impl Row {
    pub(crate) fn keys(&self, space: Space, is_unique: bool) -> impl Iterator<Item = Key> {
        let record = if is_unique { &[] } else { &self.record[..] };
        self.tuples.iter().map(move |tuple| space.key(&tuple[0].0, &joined(tuple, record)))
    }
}

fn joined(parts: &[Part], rest: &[u8]) -> Vec<u8> {
    let pieces: Vec<&[u8]> = parts.iter().map(|part| &part.0[..]).chain([rest]).collect();
    pieces.concat()
}

/// A run of keys in a space, which lies in one partition if they all have one partition key.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Interval {
    partition_key: Option<Bytes>,
    start: Vec<u8>,
    end: Option<Vec<u8>>,
}

impl Interval {
    /// The suffixes from `start` up to, and without, `end`.
    pub fn new(partition_key: Option<Bytes>, start: Vec<u8>, end: Option<Vec<u8>>) -> Self {
        Self { partition_key, start, end }
    }

    /// One key, which can be read without a scan.
    pub fn point(partition_key: Bytes, suffix: Vec<u8>) -> Self {
        let end = ordered::successor(&suffix);
        Self::new(Some(partition_key), suffix, Some(end))
    }

    /// The one entry that a unique index can have for a whole tuple.
    pub fn of_unique(tuple: &[Part]) -> Self {
        Self::point(tuple[0].0.clone(), joined(tuple, &[]))
    }

    /// The entries whose first values are `equal`.
    pub fn of(equal: &[Part]) -> Self {
        Self::between(equal, &[], None)
    }

    /// Of those, at least the ones whose next value is from `start` up to, and without, `end`.
    pub fn between(equal: &[Part], start: &[u8], end: Option<&[u8]>) -> Self {
        let cut = |bound: &[u8]| joined(equal, &bound[..bound.len().min(ORDERED_BYTES)]);
        let end = match end {
            Some(end) if end.len() <= ORDERED_BYTES => Some(cut(end)),
            end => ordered::prefix_end(&cut(end.unwrap_or_default())),
        };
        Self::new(equal.first().map(|first| first.0.clone()), cut(start), end)
    }

    /// The same keys in order, and each in only one interval.
    pub fn union(mut intervals: Vec<Self>) -> Vec<Self> {
        intervals.retain(|interval| interval.ends_after(&interval.start));
        intervals.sort_unstable_by(|left, right| left.start.cmp(&right.start));
        intervals.dedup_by(|next, kept| {
            let overlaps = kept.ends_after(&next.start);
            if overlaps {
                kept.end = kept.end.take().zip(next.end.take()).map(|(one, other)| one.max(other));
                kept.partition_key.take_if(|key| Some(&*key) != next.partition_key.as_ref());
            }
            overlaps
        });
        intervals
    }

    /// Whether a result of [`Self::union`] has a suffix.
    pub fn any_contains(union: &[Self], suffix: &[u8]) -> bool {
        let begun = union.partition_point(|interval| interval.start.as_slice() <= suffix);
        union[..begun].last().is_some_and(|interval| interval.ends_after(suffix))
    }

    fn ends_after(&self, suffix: &[u8]) -> bool {
        self.end.as_deref().is_none_or(|end| suffix < end)
    }

    pub fn partition_key(&self) -> Option<&[u8]> {
        self.partition_key.as_deref()
    }

    pub fn is_point(&self) -> bool {
        let after_start = self.end.as_ref().and_then(|end| end.strip_prefix(self.start.as_slice()));
        self.partition_key.is_some() && after_start == Some(&[0])
    }

    /// The key of a point.
    pub fn key(&self, space: Space) -> Key {
        space.key(self.partition_key().unwrap_or_default(), &self.start)
    }

    pub fn range(&self, space: Space) -> Range {
        let range = self.partition_key().map_or(space.all(), |key| space.partition(key));
        self.end.iter().fold(range.start(&self.start), |range, end| range.end(end))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SPACE: Space = Space::REPLIES;

    fn key_of(values: &[&[u8]], is_unique: bool) -> Key {
        let tuple = values.iter().map(|value| Part::new(value.to_vec())).collect();
        let row = Row { record: "id".into(), tuples: vec![tuple], multivalued: 0 };
        row.keys(SPACE, is_unique).next().unwrap()
    }

    #[test]
    fn the_keys_are_fixed() {
        assert_eq!(key_of(&[b"a.", b"b."], false), SPACE.key(b"a.", b"a.b.id"));
        assert_eq!(key_of(&[b"a.", b"b."], true), SPACE.key(b"a.", b"a.b."));
        let long = key_of(&[&[b'x'; 2000]], true);
        let (kept, hash) = long.suffix().split_at(1024);
        assert_eq!(kept, [b'x'; 1024]);
        assert_eq!(hash, 0x5c0e0ea421571c300b5df6aec0a118b5_u128.to_be_bytes());
    }

    /// Bytes that are short, or that differ only around the cut.
    fn bound() -> impl Strategy<Value = Vec<u8>> {
        let tail = prop::collection::vec(prop::sample::select(vec![1, 2, 0xFF]), 0..4);
        let shared = prop::sample::select(vec![0, ORDERED_BYTES - 2, ORDERED_BYTES]);
        (shared, tail).prop_map(|(shared, tail)| [vec![2; shared], tail].concat())
    }

    proptest! {
        #[test]
        fn an_interval_has_every_value_in_its_bounds(start in bound(), end in bound(), mut value in bound()) {
            value.push(0);
            let first = Part::new(b"a.".to_vec());
            let key = key_of(&[b"a.", &value], false);
            let found = Interval::between(std::slice::from_ref(&first), &start, Some(&end));
            let found = found.range(SPACE).contains(&key);
            let is_inside = start <= value && value < end;
            let is_cut = start.len().max(end.len()) > ORDERED_BYTES;
            prop_assert!(found == is_inside || found && is_cut);
            prop_assert!(Interval::of(&[first, Part::new(value)]).range(SPACE).contains(&key));
        }

        #[test]
        fn a_union_has_each_key_once(bounds in prop::collection::vec((0..12u8, prop::option::of(0..12u8)), 0..5)) {
            let interval = |&(start, end): &(u8, Option<u8>)| Interval::new(None, vec![start], end.map(|end| vec![end]));
            let union = Interval::union(bounds.iter().map(interval).collect());
            for byte in 0..13 {
                let expected = bounds.iter().any(|&(start, end)| start <= byte && end.is_none_or(|end| byte < end));
                let holders = union.iter().filter(|part| part.range(SPACE).contains(&SPACE.key(&[], &[byte])));
                prop_assert_eq!(holders.count(), usize::from(expected));
                prop_assert_eq!(Interval::any_contains(&union, &[byte]), expected);
            }
        }
    }
}
