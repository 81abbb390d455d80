//! Values kept in the order of their keys: what `$first`, `$push`, `$addToSet` and `$topN` share.

use std::cmp::Ordering;

use plait_core::Result;
use plait_value::Value;

use crate::codec::{Decoder, Encoder, encode};

/// The values with the lowest keys, one for each key. It sorts only when it has doubled, so adding
/// takes logarithmic time on average.
#[derive(Default)]
pub struct Picks {
    items: Vec<(Vec<u8>, Value)>,
    /// This many are sorted and distinct.
    settled: usize,
    size_bytes: usize,
}

/// Orders values that are equal but spelled differently, such as `1` and `1.0`, so that the one
/// that is kept does not depend on which came first.
pub fn break_tie(left: &Value, right: &Value) -> Ordering {
    if left == right && !matches!(left, Value::Double(0.0)) {
        return Ordering::Equal;
    }
    encode(|out| out.value(left)).cmp(&encode(|out| out.value(right)))
}

fn size_of_item((key, value): &(Vec<u8>, Value)) -> usize {
    size_of::<(Vec<u8>, Value)>() + key.len() + value.memory_bytes()
}

impl Picks {
    pub fn wants(&self, key: &[u8], most: usize) -> bool {
        self.settled < most || key <= self.items[most - 1].0.as_slice()
    }

    pub fn add(&mut self, key: Vec<u8>, value: Value, most: usize) {
        let item = (key, value);
        self.size_bytes += size_of_item(&item);
        if self.items.is_empty() {
            // Most groups of a large grouping never get a second.
            self.items.reserve_exact(1);
        }
        self.items.push(item);
        if self.items.len() >= 2 * self.settled {
            self.settle(most);
        }
    }

    fn settle(&mut self, most: usize) {
        self.items
            .sort_by(|left, right| left.0.cmp(&right.0).then_with(|| break_tie(&left.1, &right.1)));
        let count = self.items.len();
        self.items.dedup_by(|later, earlier| later.0 == earlier.0);
        self.items.truncate(most);
        self.settled = self.items.len();
        if self.settled < count {
            self.size_bytes = self.items.iter().map(size_of_item).sum();
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn into_sorted(mut self, most: usize) -> Vec<(Vec<u8>, Value)> {
        self.settle(most);
        self.items
    }

    pub fn encode(self, most: usize, out: &mut Encoder) {
        out.list(&self.into_sorted(most), |out, (key, value)| {
            out.bytes(key);
            out.value(value);
        });
    }

    pub fn merge_encoded(&mut self, input: &mut Decoder, most: usize) -> Result<()> {
        for _ in 0..input.count()? {
            self.add(input.bytes()?.to_vec(), input.value()?, most);
        }
        Ok(())
    }
}
