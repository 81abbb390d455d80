//! The range tombstones of one row.

use std::collections::BinaryHeap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::record::Stamp;

/// Deletes, through `stamp`, the cells whose suffixes lie from `start` up to `end`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap {
    pub start: Bytes,
    pub end: Bytes,
    pub stamp: Stamp,
}

/// In order and without overlaps: where two tombstones meet, the later one has the place.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gaps(Vec<Gap>);

impl Gaps {
    pub fn new(mut gaps: Vec<Gap>) -> Self {
        gaps.sort_by(|left, right| left.start.cmp(&right.start));
        let mut borders: Vec<&Bytes> = gaps.iter().flat_map(|gap| [&gap.start, &gap.end]).collect();
        borders.sort();
        borders.dedup();
        let (mut ahead, mut open) = (gaps.iter().peekable(), BinaryHeap::new());
        let mut result: Vec<Gap> = Vec::new();
        for (&start, &end) in borders.iter().zip(borders.iter().skip(1)) {
            while let Some(gap) = ahead.next_if(|gap| gap.start <= *start) {
                open.push((gap.stamp, &gap.end));
            }
            while open.peek().is_some_and(|&(_, ended)| ended <= start) {
                open.pop();
            }
            let Some(&(stamp, _)) = open.peek() else { continue };
            match result.last_mut().filter(|last| last.stamp == stamp && last.end == *start) {
                Some(last) => last.end = end.clone(),
                None => result.push(Gap { start: start.clone(), end: end.clone(), stamp }),
            }
        }
        Self(result)
    }

    pub fn merge(&mut self, other: Self) {
        if !other.0.is_empty() {
            *self = Self::new([std::mem::take(&mut self.0), other.0].concat());
        }
    }

    /// The stamp through which the cell with this suffix is deleted.
    pub fn cover(&self, suffix: &[u8]) -> Option<Stamp> {
        self.at(suffix).map(|gap| gap.stamp)
    }

    /// Whether one of these deletes all that `gap` does.
    pub fn includes(&self, gap: &Gap) -> bool {
        self.at(&gap.start).is_some_and(|own| own.end >= gap.end && own.stamp >= gap.stamp)
    }

    fn at(&self, suffix: &[u8]) -> Option<&Gap> {
        let first = self.0.partition_point(|gap| gap.end <= suffix);
        self.0.get(first).filter(|gap| gap.start <= suffix)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Gap> {
        self.0.iter()
    }

    pub fn stamps(&self) -> impl Iterator<Item = Stamp> {
        self.iter().map(|gap| gap.stamp)
    }

    pub fn retain(&mut self, keep: impl FnMut(&Gap) -> bool) {
        self.0.retain(keep);
    }

    pub fn size_bytes(&self) -> usize {
        self.iter().map(|gap| size_of::<Gap>() + gap.start.len() + gap.end.len()).sum()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::record::tests::stamp;

    proptest! {
        #[test]
        fn each_place_gets_its_latest_tombstone_in_any_order(
            ranges in prop::collection::vec((0..8u8, 0..8u8, 0..4u64), 0..8),
        ) {
            let gap = |&(start, end, time): &(u8, u8, u64)| {
                Gap { start: vec![start].into(), end: vec![end].into(), stamp: stamp(time) }
            };
            let gaps = Gaps::new(ranges.iter().map(gap).collect());
            for place in 0..8 {
                let covering = ranges.iter().filter(|(start, end, _)| (*start..*end).contains(&place));
                prop_assert_eq!(gaps.cover(&[place]), covering.map(|range| stamp(range.2)).max());
            }
            let mut one_by_one = Gaps::default();
            ranges.iter().rev().for_each(|range| one_by_one.merge(Gaps::new(vec![gap(range)])));
            prop_assert_eq!(one_by_one, gaps);
        }
    }
}
