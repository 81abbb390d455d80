//! Picks one page of results from documents that arrive in any order, in a page's memory.
//!
//! It holds the first documents seen so far. When they no longer fit it lets the last one go,
//! and from then on turns away everything that comes after that one, even if there is room again.
//! So what it holds is always an unbroken start of the whole order.

use std::collections::BTreeMap;

use bytes::Bytes;

pub(super) struct Picker<T> {
    /// By place, each document and the memory that it counts for.
    held: BTreeMap<Bytes, (T, usize)>,
    held_bytes: usize,
    after: Bytes,
    first_left_out: Option<Bytes>,
    max_documents: usize,
    max_bytes: usize,
}

impl<T> Picker<T> {
    /// A page holds at least one document, whatever its size. Every place is after the empty one.
    pub fn new(after: Bytes, max_documents: usize, max_bytes: usize) -> Self {
        let held = BTreeMap::new();
        Self { held, held_bytes: 0, after, first_left_out: None, max_documents, max_bytes }
    }

    pub fn has_left_some_out(&self) -> bool {
        self.first_left_out.is_some()
    }

    pub fn offer(&mut self, place: Bytes, document: T, size_bytes: usize) {
        if place <= self.after || self.first_left_out.as_ref().is_some_and(|first| place >= *first)
        {
            return;
        }
        self.held.insert(place, (document, size_bytes));
        self.held_bytes += size_bytes;
        while self.held.len() > 1
            && (self.held.len() > self.max_documents || self.held_bytes > self.max_bytes)
            && let Some((place, (_, size_bytes))) = self.held.pop_last()
        {
            self.held_bytes -= size_bytes;
            self.first_left_out = Some(place);
        }
    }

    /// The page, and whether more documents follow it.
    pub fn finish(self) -> (Vec<T>, bool) {
        let has_more = self.has_left_some_out();
        (self.held.into_values().map(|(document, _)| document).collect(), has_more)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn pages_hold_everything_once_in_order_and_within_bounds(
            arrivals in prop::collection::btree_map(any::<u8>(), 1..600usize, 0..30)
                .prop_flat_map(|sizes| Just(Vec::from_iter(sizes)).prop_shuffle()),
            max_documents in 1..8usize,
            max_bytes in 0..2000usize,
        ) {
            let mut listed: Vec<(u8, usize)> = Vec::new();
            loop {
                let after = listed.last().map(|(key, _)| *key).into_iter().collect();
                let mut picker = Picker::new(after, max_documents, max_bytes);
                for &(key, size_bytes) in &arrivals {
                    picker.offer(vec![key].into(), (key, size_bytes), size_bytes);
                }
                let (page, has_more) = picker.finish();
                prop_assert!(page.len() <= max_documents);
                prop_assert!(page.len() == 1 || page.iter().map(|(_, size)| size).sum::<usize>() <= max_bytes);
                listed.extend(page);
                if !has_more {
                    break;
                }
            }
            let mut expected = arrivals.clone();
            expected.sort_unstable();
            prop_assert_eq!(listed, expected);
        }
    }
}
