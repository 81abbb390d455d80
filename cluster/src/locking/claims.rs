//! A set of locks that one transaction wants or holds.

use std::collections::BTreeMap;

use plait_storage::{Key, ObjectId, Range, Span};
use serde::{Deserialize, Serialize};

use super::LockMode;

/// Locks of one mode and object that weigh more than this give way to one on the whole object.
const ESCALATION_BYTES: usize = 4 << 20;
/// What a lock costs in the table beyond its bytes.
const KEY_OVERHEAD_BYTES: usize = 256;
/// Ranges are searched one by one, so they count for more than their memory.
const RANGE_OVERHEAD_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub enum Target<'a> {
    Key(&'a Key),
    Range(&'a Range),
    Whole(ObjectId),
}

impl Target<'_> {
    pub fn object(self) -> ObjectId {
        match self {
            Self::Key(key) => key.object(),
            Self::Range(range) => range.object(),
            Self::Whole(object) => object,
        }
    }

    fn size_bytes(self) -> usize {
        match self {
            Self::Key(key) => key.as_bytes().len() + KEY_OVERHEAD_BYTES,
            Self::Range(range) => range.size_bytes() + RANGE_OVERHEAD_BYTES,
            Self::Whole(_) => KEY_OVERHEAD_BYTES,
        }
    }

    fn touches(self, span: Span) -> bool {
        match self {
            Self::Key(key) => span.contains(key.position()),
            Self::Range(range) => range.touches(span),
            Self::Whole(_) => span != Span::META,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Claims(BTreeMap<ObjectId, Within>);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Within {
    whole: Option<LockMode>,
    keys: BTreeMap<Key, LockMode>,
    ranges: Vec<(Range, LockMode)>,
    /// Of the keys and ranges of each mode.
    size_bytes: [usize; 2],
}

impl Within {
    /// The strongest mode of any lock on or in the object.
    fn intention(&self) -> LockMode {
        let has_exclusive = self.size_bytes[LockMode::Exclusive as usize] > 0;
        let parts = if has_exclusive { LockMode::Exclusive } else { LockMode::Shared };
        self.whole.map_or(parts, |whole| whole.max(parts))
    }

    fn take_whole(&mut self, mode: LockMode) {
        self.whole = self.whole.max(Some(mode));
        self.keys.retain(|_, own| *own > mode);
        self.ranges.retain(|(_, own)| *own > mode);
        self.size_bytes[..=mode as usize].fill(0);
    }
}

impl Claims {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count(&self) -> usize {
        let count = |within: &Within| {
            usize::from(within.whole.is_some()) + within.keys.len() + within.ranges.len()
        };
        self.0.values().map(count).sum()
    }

    pub fn size_bytes(&self) -> usize {
        self.iter().map(|(target, _)| target.size_bytes()).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Target<'_>, LockMode)> {
        self.0.iter().flat_map(|(&object, within)| {
            let whole = within.whole.map(|mode| (Target::Whole(object), mode));
            let keys = within.keys.iter().map(|(key, &mode)| (Target::Key(key), mode));
            let ranges = within.ranges.iter().map(|(range, mode)| (Target::Range(range), *mode));
            whole.into_iter().chain(ranges).chain(keys)
        })
    }

    pub(super) fn intentions(&self) -> impl Iterator<Item = (ObjectId, LockMode)> {
        self.0.iter().map(|(&object, within)| (object, within.intention()))
    }

    /// Whether holding these makes that lock needless.
    pub fn covers(&self, target: Target, mode: LockMode) -> bool {
        let Some(within) = self.0.get(&target.object()) else { return false };
        let mut ranges = within.ranges.iter().filter(|(_, own)| *own >= mode);
        within.whole >= Some(mode)
            || match target {
                Target::Key(key) => {
                    within.keys.get(key) >= Some(&mode) || ranges.any(|(own, _)| own.contains(key))
                }
                Target::Range(range) => ranges.any(|(own, _)| own.covers(range)),
                Target::Whole(_) => false,
            }
    }

    pub fn insert(&mut self, target: Target, mode: LockMode) {
        if self.covers(target, mode) {
            return;
        }
        let (within, size_bytes) =
            (self.0.entry(target.object()).or_default(), target.size_bytes());
        match target {
            Target::Whole(_) => return within.take_whole(mode),
            Target::Range(range) => within.ranges.push((range.clone(), mode)),
            Target::Key(key) => {
                if let Some(weaker) = within.keys.insert(key.clone(), mode) {
                    within.size_bytes[weaker as usize] -= size_bytes;
                }
            }
        }
        within.size_bytes[mode as usize] += size_bytes;
    }

    /// Adds a lock for a transaction that has `held`. Once it would have too many in one object,
    /// it wants the whole object instead.
    pub fn want(&mut self, target: Target, mode: LockMode, held: &Self) {
        if held.covers(target, mode) {
            return;
        }
        self.insert(target, mode);
        let object = target.object();
        let size_bytes = |claims: &Self| {
            claims.0.get(&object).map_or(0, |within| within.size_bytes[mode as usize])
        };
        // The server's own spaces, such as that of stored replies, are everybody's.
        if size_bytes(self) + size_bytes(held) > ESCALATION_BYTES && object != ObjectId::SYSTEM {
            self.insert(Target::Whole(object), mode);
        }
    }

    /// Those that lie in `span` and that `is_held` does not pick.
    pub fn missing_in(&self, span: Span, is_held: impl Fn(Target, LockMode) -> bool) -> Self {
        let mut missing = Self::default();
        for (target, mode) in self.iter() {
            if target.touches(span) && !is_held(target, mode) {
                missing.insert(target, mode);
            }
        }
        missing
    }

    /// Whether two transactions cannot hold both.
    pub(super) fn exclude(&self, other: &Self) -> bool {
        self.iter().any(|(target, mode)| other.exclude_one(target, mode))
    }

    pub fn exclude_one(&self, target: Target, mode: LockMode) -> bool {
        let Some(within) = self.0.get(&target.object()) else { return false };
        let mut ranges = within.ranges.iter().filter(|(_, own)| own.excludes(mode));
        within.whole.is_some_and(|whole| whole.excludes(mode))
            || match target {
                Target::Whole(_) => within.intention().excludes(mode),
                Target::Key(key) => {
                    within.keys.get(key).is_some_and(|own| own.excludes(mode))
                        || ranges.any(|(own, _)| own.contains(key))
                }
                Target::Range(range) => {
                    ranges.any(|(own, _)| own.overlaps(range))
                        || values_in(&within.keys, range).any(|own| own.excludes(mode))
                }
            }
    }
}

pub(super) fn values_in<'a, T>(
    keys: &'a BTreeMap<Key, T>,
    range: &'a Range,
) -> impl Iterator<Item = &'a T> {
    let positions = range.positions(Span::RING).take_while(|_| !keys.is_empty());
    positions.flat_map(|position| keys.range(range.bounds(position))).map(|(_, value)| value)
}
